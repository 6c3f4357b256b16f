/* Measures each signal over a step, and says what the other channels expect. As expected.py. */
#include <math.h>
#include <string.h>

#include "stream.h"

enum { MISSED_STEP_COST = 2 };
enum { SUM, LOWEST, HIGHEST, MOVED, MOVES }; /* the rows of `summary` */

static void add_tick(double *restrict sum, double *restrict lowest, double *restrict highest,
                     double *restrict moved, const double *values, const double *before,
                     size_t channels) {
    for (size_t c = 0; c < channels; c++) {
        sum[c] += values[c];
        lowest[c] = smaller(lowest[c], values[c]);
        highest[c] = larger(highest[c], values[c]);
        moved[c] += fabs(values[c] - before[c]);
    }
}

/* A held value is no news. Returns whether the channel had any. */
static int count_news(calad_stream *s, size_t c) {
    const size_t channels = (size_t)s->model->n.channels;
    double moved = 0, moves = 0, before = s->last[c];
    int has_news = 0;
    for (size_t at = c; at < s->model->pace.step_ticks * channels; at += channels) {
        const double change = fabs(s->values[at] - before);
        const int is_news = s->is_new[at] || change > 0, counts = is_news && !isnan(change);
        has_news |= is_news;
        moved += counts ? change : 0;
        moves += counts;
        before = s->values[at];
    }
    s->summary[MOVED * channels + c] = moved;
    s->summary[MOVES * channels + c] = moves;
    return has_news;
}

/* Sets `means` and `measured`. Returns whether any monitored channel had news. */
static int measure(calad_stream *s) {
    const calad_model *m = s->model;
    const size_t channels = (size_t)m->n.channels, ticks = (size_t)m->pace.step_ticks;
    const double *newest = s->values + (ticks - 1) * channels;
    double *sum = s->summary, *lowest = sum + channels, *highest = lowest + channels;
    double *moved = highest + channels, *moves = moved + channels;
    flag *is_all_new = s->is_all_new;
    int has_news = 0;
    double activity = 0;
    for (size_t c = 0; c < channels; c++) {
        sum[c] = moved[c] = 0;
        lowest[c] = highest[c] = newest[c];
        moves[c] = (double)ticks;
        is_all_new[c] = 1;
    }
    for (size_t at = 0; at < ticks * channels; at += channels)
        add_tick(sum, lowest, highest, moved, s->values + at,
                 at ? s->values + at - channels : s->last, channels);
    for (const flag *held = s->is_new, *end = held + ticks * channels;
         (held = memchr(held, 0, (size_t)(end - held))) != NULL; held++)
        is_all_new[(size_t)(held - s->is_new) % channels] = 0;
    for (size_t c = 0; c < channels; c++) {
        const double centre = m->channels[c].centre, gain = 1 / m->channels[c].scale;
        const int is_news = (is_all_new[c] && !isnan(moved[c])) || count_news(s, c);
        const double motion = moves[c] > 0 ? moved[c] / moves[c] : NAN;
        has_news |= is_news && m->is_monitored[c] > 0;
        activity +=
            smaller(fabs(sum[c] / (double)ticks) / (fabs(centre) + m->channels[c].scale), 1);
        s->means[c] = (sum[c] / (double)ticks - centre) * gain;
        lowest[c] = (lowest[c] - centre) * gain;
        highest[c] = (highest[c] - centre) * gain;
        s->measured[LEVEL * channels + c] = is_news ? s->means[c] : NAN;
        s->measured[ROUGHNESS * channels + c] = log(1 + motion * gain / s->manners[c].least_motion);
        s->measured[STILLNESS * channels + c] =
            0 * motion + (motion == 0 && newest[c] != s->manners[c].rest);
    }
    for (size_t c = 0; c < channels; c++) {
        if (has_news && isnan(newest[c])) s->measured[STILLNESS * channels + c] = 1; /* dead */
        s->last[c] = newest[c];
    }
    s->activity = activity / (double)channels;
    return has_news;
}

static int is_trusted(const calad_stream *s, int32_t c) {
    return s->manners[c].low <= s->means[c] && s->means[c] <= s->manners[c].high;
}

/* The step's mean of clip(channel, low, high) * partner, or NaN if an input is unknown. */
static double shape_of(const calad_stream *s, const term *t, const signal_spec *of) {
    const calad_model *m = s->model;
    const size_t channels = (size_t)m->n.channels, c = (size_t)t->channel;
    if (c >= channels) return clip(s->measured[c], t->low, t->high); /* a roughness */
    if (t->channel == of->target && of->kind == LEVEL ? isnan(s->means[c])
                                                      : !is_trusted(s, t->channel))
        return NAN;
    if (t->partner == NONE) {
        if (s->summary[HIGHEST * channels + c] <= t->low) return t->low;
        if (t->low <= s->summary[LOWEST * channels + c] &&
            s->summary[HIGHEST * channels + c] <= t->high)
            return s->means[c];
    } else if (!is_trusted(s, t->partner)) {
        return NAN;
    }
    const channel *own = &m->channels[c],
                  *partner = &m->channels[t->partner == NONE ? 0 : t->partner];
    const double gain = 1 / own->scale, *values = s->values;
    double sum = 0;
    for (int32_t i = 0; i < m->pace.step_ticks; i++, values += channels) {
        const double bent = clip((values[c] - own->centre) * gain, t->low, t->high);
        sum += t->partner == NONE ? bent : bent * (values[t->partner] - partner->centre);
    }
    return sum / m->pace.step_ticks / (t->partner == NONE ? 1 : partner->scale);
}

static int is_same_shape(const term *a, const term *b) {
    return a->channel == b->channel && a->partner == b->partner && a->low == b->low &&
           a->high == b->high;
}

static void expect(calad_stream *s) {
    const calad_model *m = s->model;
    const int has_news = measure(s);
    for (int32_t i = 0; i < m->signal_count; i++) {
        const signal_spec *own = &s->signals[i];
        double sum = 0, shape = 0;
        int is_blind = 0;
        for (int32_t j = own->first_term; j < own->end_term; j++) {
            const term *t = &m->terms[j];
            if (j == own->first_term || !is_same_shape(t, t - 1)) shape = shape_of(s, t, own);
            is_blind |= isnan(shape) != 0;
            if (!isnan(shape)) s->lagged[j] += t->rate * (shape - t->centre - s->lagged[j]);
            sum += t->weight * s->lagged[j];
        }
        s->expected[i] = own->bias + sum;
        double deviation = s->measured[own->kind * m->n.channels + own->target] - s->expected[i];
        if (s->unwraps && circle_of(s, own) > 0)
            deviation -= circle_of(s, own) * floor(deviation / circle_of(s, own) + 0.5);
        s->deviation[i] = is_blind || s->wait_steps[i] > 0 ? NAN : deviation;
        const int has_missed = (is_blind || !has_news) && !m->pace.pauses_often;
        const int64_t change = has_missed ? MISSED_STEP_COST : -(s->wait_steps[i] > 0);
        s->wait_steps[i] = least_of_2(s->wait_steps[i] + change, s->settle_steps[i]);
    }
}

WIDEST(calad_expect, expect, s->model, (calad_stream * s), (s))
