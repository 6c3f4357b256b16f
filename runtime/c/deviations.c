/* Expected values, and which channels have left them: deviations.py and faults.py. */
#include <math.h>
#include <string.h>

#include "health.h"

#define CLIPPED_AT 2.0
#define TRUSTED_BEYOND 0.5
#define EXCESS_DOUBT 2.0
#define DENIED 0.4
#define TIE 0.8
#define RETURNED 0.4
#define LOAD_SLACK 0.25
#define LOAD_FALL 0.1
enum { SHAPES_SEARCHED = 256 }; /* keeps opening a stream linear in the terms */

const double calad_horizon_steps[HORIZONS] = {6, 24, 96, 192};

int calad_involves(const calad_model *m, int64_t r, int64_t c) {
    for (int32_t i = m->relations[r].first_input; i < m->relations[r].end_input; i++)
        if (m->inputs[i] == c) return 1;
    return m->relations[r].target == c;
}

static size_t at(const health *h, int64_t horizon, int64_t r) {
    return (size_t)(horizon * h->model->n.relations + r);
}

static int is_same_shape(const term *a, const term *b) {
    return a->channel == b->channel && a->partner == b->partner && a->low == b->low &&
           a->high == b->high;
}

void calad_deviations_open(health *h) {
    const calad_model *m = h->model;
    for (int32_t i = 0; i < m->n.terms; i++) {
        const term *t = &m->terms[i];
        int32_t shape = h->shapes > SHAPES_SEARCHED ? h->shapes - SHAPES_SEARCHED : 0;
        while (shape < h->shapes && !is_same_shape(t, &m->terms[h->shape_terms[shape]])) shape++;
        if (shape == h->shapes) h->shape_terms[h->shapes++] = i;
        h->shape[i] = shape;
        h->rate[i] = t->rate;
        h->term_centre[i] = t->centre;
        h->weight[i] = t->weight;
        h->term_doubt[i] = fabs(t->weight) * t->spread;
    }
    for (int horizon = 0; horizon < HORIZONS; horizon++)
        for (int32_t r = 0; r < m->n.relations; r++)
            h->limits[at(h, horizon, r)] = m->relations[r].limits[horizon] / h->strictness;
}

static double shape_now(const health *h, const term *t) {
    const size_t channels = (size_t)h->model->n.channels;
    const double *own = h->scaled + t->channel, mean = h->means[t->channel];
    double sums[4] = {0};
    if (t->partner == NONE) { /* most steps lie on one side of a bend */
        if (isnan(mean) || (t->low <= h->lowest[t->channel] && h->highest[t->channel] <= t->high))
            return mean;
        if (h->highest[t->channel] <= t->low) return t->low;
    }
    for (size_t tick = 0; tick < STEP_TICKS; tick += 4) {
        for (size_t i = 0; i < 4; i++) {
            const size_t row = (tick + i) * channels;
            const double bent = clip(own[row], t->low, t->high);
            sums[i] += t->partner == NONE ? bent : bent * h->scaled[row + t->partner];
        }
    }
    return ((sums[0] + sums[1]) + (sums[2] + sums[3])) / STEP_TICKS;
}

/* Sets `excess`, `unknown` and `is_guess`. Returns whether any channel is outside its range. */
static int find_unknown(health *h) {
    const calad_model *m = h->model;
    int is_outside = 0, is_unknown = 0;
    for (int32_t c = 0; c < m->n.channels; c++) {
        const channel *own = &m->channels[c];
        const double excess = fabs(h->means[c] - clip(h->means[c], own->low, own->high));
        const int unknown = !(excess <= TRUSTED_BEYOND * (own->high - own->low) + 1e-6);
        h->excess[c] = excess;
        h->unknown[c] = (flag)unknown;
        is_outside |= excess != 0;
        is_unknown |= unknown;
    }
    memset(h->is_guess, 0, m->n.terms * sizeof *h->is_guess);
    for (int32_t r = 0; is_unknown && r < m->n.relations; r++) {
        const relation *own = &m->relations[r];
        for (int32_t i = own->first_term; !own->is_range && i < own->end_term; i++) {
            const term *t = &m->terms[i];
            h->is_guess[i] =
                h->unknown[t->channel] || (t->partner != NONE && h->unknown[t->partner]);
        }
    }
    return is_outside;
}

static void lag(double *restrict lagged, double *restrict unsure, const health *h) {
    const double *rate = h->rate, *now = h->now, *is_guess = h->is_guess, *centre = h->term_centre;
    for (int32_t i = 0, terms = h->model->n.terms; i < terms; i++) {
        const double centred = now[i] - centre[i];
        const double known = is_guess[i] != 0 || isnan(centred) ? 0 : centred;
        const double share = unsure[i] + rate[i] * (is_guess[i] - unsure[i]);
        lagged[i] += rate[i] * (known - lagged[i]);
        unsure[i] = share < 1 / UNBOUNDED ? 0 : share;
    }
}

static void expect(health *h, int32_t r, int is_outside) {
    const relation *own = &h->model->relations[r];
    double expected = own->bias, guessed = 0, outside = 0;
    for (int32_t i = own->first_term; i < own->end_term; i++) {
        expected += h->weight[i] * h->lagged[i];
        guessed += h->term_doubt[i] * h->unsure[i];
    }
    for (int32_t i = own->first_input; is_outside && i < own->end_input; i++)
        outside += h->excess[h->model->inputs[i]];
    const double deviation = h->means[own->target] - expected, limit = h->limits[r];
    const double doubt = guessed + EXCESS_DOUBT * limit * outside;
    const int judged = guessed < limit && !isnan(deviation + outside);
    h->expected[r] = expected;
    h->deviation[r] = deviation;
    h->doubt[r] = doubt;
    h->beyond[r] = copysign(larger(fabs(deviation) - doubt, 0), deviation);
    h->pace[r] = judged;
    h->judged[r] = (flag)judged;
}

/* Returns whether an average is over its limit. */
static int average(double *restrict averages, double *restrict plain, const double *limits,
                   double rate, const health *h) {
    const double *pace = h->pace, *beyond = h->beyond, *deviation = h->deviation;
    int64_t broken = 0;
    for (int32_t r = 0, relations = h->model->n.relations; r < relations; r++) {
        const double bound = CLIPPED_AT * limits[r];
        const double to_clipped = rate * (clip(beyond[r], -bound, bound) - averages[r]);
        const double to_plain = rate * (deviation[r] - plain[r]);
        const double clipped = averages[r] + (pace[r] != 0 ? to_clipped : 0);
        const double whole = plain[r] + (pace[r] != 0 ? to_plain : 0);
        /* An average that only decays would end as slow subnormal numbers. */
        averages[r] = fabs(clipped) < 1e-100 ? 0 : clipped;
        plain[r] = fabs(whole) < 1e-100 ? 0 : whole;
        broken += fabs(clipped) > limits[r];
    }
    return broken != 0;
}

static int deviations_step(health *h) {
    const calad_model *m = h->model;
    const int is_outside = find_unknown(h);
    int is_broken = 0;
    for (int32_t i = 0; *h->follows_gap && i < m->n.terms; i++) {
        h->lagged[i] = 0;
        h->unsure[i] = 1;
    }
    for (int32_t i = 0; i < h->shapes; i++)
        h->shapes_now[i] = shape_now(h, &m->terms[h->shape_terms[i]]);
    for (int32_t i = 0; i < m->n.terms; i++) h->now[i] = h->shapes_now[h->shape[i]];
    lag(h->lagged, h->unsure, h);
    for (int32_t r = 0; r < m->n.relations; r++) expect(h, r, is_outside);
    for (int horizon = 0; horizon < HORIZONS; horizon++) {
        const size_t first = at(h, horizon, 0);
        is_broken |= average(h->averages + first, h->plain + first, h->limits + first,
                             1 / calad_horizon_steps[horizon], h);
    }
    return is_broken;
}

WIDEST(int, calad_deviations_step, deviations_step, (health * h), (h))

static void forget(health *h, int32_t c) {
    const calad_model *m = h->model;
    for (int32_t r = 0; r < m->n.relations; r++) {
        const relation *own = &m->relations[r];
        if (!calad_involves(m, r, c) && !calad_involves(m, own->second, c)) continue;
        for (int horizon = 0; horizon < HORIZONS; horizon++)
            h->averages[at(h, horizon, r)] = h->plain[at(h, horizon, r)] = 0;
        for (int32_t i = own->first_term; i < own->end_term; i++) h->unsure[i] = 1;
    }
}

static double load_of(const health *h, int32_t c) {
    return fabs(h->expected[h->relation[c]] +
                h->model->channels[c].centre / h->model->channels[c].scale);
}

static void follow(health *h, int32_t c) {
    const int64_t r = h->relation[c];
    const double limit = limit_of(h, r, h->horizon[c]), deviation = h->deviation[r];
    if (!h->judged[r] || (RETURNED * limit < h->doubt[r] && h->doubt[r] > fabs(deviation) - limit))
        return;
    const double rate = 1 / calad_horizon_steps[h->horizon[c]],
                 more_load = load_of(h, c) - h->load[c];
    if (fabs(deviation) > limit)
        h->load[c] += rate * more_load * (more_load > 0 ? 1 : LOAD_FALL);
    else if (more_load < -LOAD_SLACK && !h->model->relations[r].is_range)
        return;
    h->lately[c] += rate * (h->expected[r] - h->lately[c]);
    h->offset[c] += rate * (deviation - h->offset[c]);
    h->clipped[c] +=
        rate * (clip(deviation, -CLIPPED_AT * limit, CLIPPED_AT * limit) - h->clipped[c]);
    if (fabs(h->clipped[c]) < RETURNED * limit) {
        h->relation[c] = NONE;
        forget(h, c);
    }
}

static int is_explained(const health *h, const relation *r) {
    for (int32_t i = r->first_input; i <= r->end_input; i++) {
        const int32_t c = i < r->end_input ? h->model->inputs[i] : r->target;
        if (h->frozen[c] || h->relation[c] != NONE) return 1;
    }
    return 0;
}

/* Sets `credible`, and `ratios` where that is so. */
static void weigh_relations(health *h) {
    for (int32_t r = 0; r < h->model->n.relations; r++) {
        const int32_t second = h->model->relations[r].second;
        const int is_heard = h->judged[r] && !is_explained(h, &h->model->relations[r]);
        for (int horizon = 0; horizon < HORIZONS; horizon++) {
            const size_t i = at(h, horizon, r);
            const double size = fabs(h->averages[i]);
            const int could_tell = h->judged[second] && limit_of(h, second, horizon) < 2 * size;
            h->credible[i] = is_heard && !(could_tell && fabs(h->averages[at(h, horizon, second)]) <
                                                             DENIED * size);
            h->ratios[i] = h->credible[i] ? size / limit_of(h, r, horizon) : 0;
        }
    }
}

/* How strongly relation `r` speaks for its own channel as the cause of `broken`; else below 0. */
static double evidence_of(const health *h, int32_t r, int32_t broken, int horizon) {
    const relation *own = &h->model->relations[r];
    if (!h->credible[at(h, horizon, r)] || own->is_range ||
        !calad_involves(h->model, broken, own->target))
        return -1;
    const double size = fabs(h->plain[at(h, horizon, r)]);
    const int is_denied = fabs(h->plain[at(h, horizon, own->second)]) < DENIED * size &&
                          size > 2 * h->model->relations[own->second].noise;
    return size / own->noise * (is_denied ? DENIED : 1);
}

/* Of the relations with enough evidence, and not on channel `but`: the smallest fault. */
static int32_t smallest_tied(const health *h, int32_t broken, int horizon, double least,
                             int32_t but) {
    int32_t best = NONE;
    for (int32_t r = 0; r < h->model->n.relations; r++) {
        if (h->model->relations[r].target != but && evidence_of(h, r, broken, horizon) >= least &&
            (best == NONE ||
             fabs(h->plain[at(h, horizon, r)]) < fabs(h->plain[at(h, horizon, best)])))
            best = r;
    }
    return best;
}

/* Opens the fault that best explains `broken`, unless that is still within its limit. */
static int blame(health *h, int32_t broken, int horizon) {
    const relation *relations = h->model->relations;
    int32_t r = broken, other = NONE;
    if (!relations[broken].is_range) {
        double strongest = 0;
        for (int32_t i = 0; i < h->model->n.relations; i++)
            strongest = larger(evidence_of(h, i, broken, horizon), strongest);
        r = smallest_tied(h, broken, horizon, TIE * strongest, NONE);
        if (r == NONE) return 0;
        other = smallest_tied(h, broken, horizon, TIE * strongest, relations[r].target);
    }
    const size_t i = at(h, horizon, r);
    if (!h->credible[i] || !(fabs(h->averages[i]) / limit_of(h, r, horizon) > 1)) return 0;
    const int32_t c = relations[r].target;
    h->relation[c] = r;
    h->horizon[c] = horizon;
    h->rival[c] = other == NONE ? NONE : relations[other].target;
    h->lately[c] = h->expected[r];
    h->clipped[c] = h->averages[i];
    h->offset[c] = horizon ? h->clipped[c] : h->deviation[r];
    h->load[c] = load_of(h, c);
    return 1;
}

void calad_faults_step(health *h, int is_broken) {
    const sizes n = h->model->n;
    for (int32_t c = 0; c < n.channels; c++)
        if (h->relation[c] != NONE) follow(h, c);
    if (!is_broken) return;
    weigh_relations(h);
    for (;;) {
        int32_t worst = 0;
        for (int32_t i = 1; i < HORIZONS * n.relations; i++)
            if (h->ratios[i] > h->ratios[worst]) worst = i;
        if (!(h->ratios[worst] > 1) || blame(h, worst % n.relations, worst / n.relations)) return;
        h->ratios[worst] = 0;
    }
}
