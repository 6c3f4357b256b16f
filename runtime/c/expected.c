/* Measures each signal over a step, and says what the other channels expect. As expected.py. */
#include <math.h>
#include <string.h>

#include "stream.h"

enum { AS_BEFORE, STRAIGHT, OF_ROUGHNESS, OF_ITSELF, BENT }; /* the forms of terms */
enum { SUM, MOVED, MOVES };                                  /* the rows of `summary` */

static void add_tick(double *restrict sum, double *restrict moved, const double *values,
                     const double *before, size_t channels) {
    for (size_t c = 0; c < channels; c++) {
        sum[c] += values[c];
        moved[c] += fabs(values[c] - before[c]);
    }
}

/* So that each channel's ticks lie together, and a term's loop over them vectorises. */
static void turn_over(double *restrict out, const calad_stream *s, size_t ticks) {
    const size_t channels = (size_t)s->model->n.channels;
    for (size_t c = 0; c < channels; c++) {
        const double *values = s->values + c, centre = s->centre[c], gain = s->scale_gain[c];
        for (size_t i = 0; i < ticks; i++) *out++ = (values[i * channels] - centre) * gain;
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

static int is_at_rest(const calad_stream *s, size_t c, double value) {
    const double rest = s->manners[c].rest;
    return fabs(value - rest) <= ROUNDING * (fabs(rest) + s->model->channels[c].scale);
}

/* Sets `trusted` and `measured`. Returns whether any monitored channel had news. */
static int measure(calad_stream *s, step_view step, size_t ticks) {
    const calad_model *m = s->model;
    const size_t channels = (size_t)m->n.channels;
    const double *newest = s->values + (ticks - 1) * channels, share = 1 / (double)ticks;
    double *sum = s->summary, *moved = sum + channels, *moves = moved + channels, activity = 0;
    double *level = step.measured, *roughness = level + channels, *stillness = roughness + channels;
    flag *is_all_new = memset(s->is_all_new, 1, channels);
    int has_news = 0;
    memset(sum, 0, 2 * channels * sizeof *sum);
    for (size_t at = 0; at < ticks * channels; at += channels)
        add_tick(sum, moved, s->values + at, at ? s->values + at - channels : s->last, channels);
    for (const flag *held = s->is_new, *end = held + ticks * channels;
         (held = memchr(held, 0, (size_t)(end - held))) != NULL; held++)
        is_all_new[(size_t)(held - s->is_new) % channels] = 0;
    for (size_t c = 0; c < channels; c++) {
        const int is_whole = is_all_new[c] && !isnan(moved[c]),
                  is_news = is_whole || count_news(s, c);
        const double seen = is_whole ? moved[c] * share : moves[c] > 0 ? moved[c] / moves[c] : NAN;
        const int is_rounding =
            seen < ROUNDED_VALUE * fabs(newest[c]) && seen * s->motion_gain[c] < ROUNDED_MOTION;
        const double motion = is_rounding ? 0 : seen;
        const double mean = (sum[c] * share - s->centre[c]) * s->scale_gain[c];
        has_news |= is_news && m->is_monitored[c] > 0;
        activity += smaller(fabs(sum[c] * share) * s->size_gain[c], 1);
        s->trusted[c] = s->manners[c].low <= mean && mean <= s->manners[c].high ? mean : NAN;
        level[c] = is_news ? mean : NAN;
        roughness[c] = 1 + motion * s->motion_gain[c];
        stillness[c] = 0 * motion + (motion == 0 && !is_at_rest(s, c, newest[c]));
    }
    for (size_t c = 0; c < channels; c++) {
        roughness[c] = log(roughness[c]);
        if (has_news && isnan(newest[c])) stillness[c] = 1; /* it is dead, while others live */
        s->last[c] = step.last[c] = newest[c];
    }
    *step.activity = activity / (double)channels;
    return has_news;
}

/* Of clip(values) * factors, with four sums that need not wait for each other. */
static double bent_mean(const double *values, const double *factors, const term *t, size_t count) {
    const double low = t->low, high = t->high;
    double sums[4] = {0, 0, 0, 0};
    size_t at = 0;
    for (; at + 4 <= count; at += 4)
        LANES_FOR (size_t i = 0; i < 4; i++)
            sums[i] += clip(values[at + i], low, high) * factors[at + i];
    for (; at < count; at++) sums[0] += clip(values[at], low, high) * factors[at];
    return (sums[0] + sums[2] + (sums[1] + sums[3])) * (1 / (double)count);
}

static flag form_of(const calad_model *m, const signal_spec *of, const term *t) {
    if (t > m->terms + of->first_term && t->channel == t[-1].channel &&
        t->partner == t[-1].partner && t->low == t[-1].low && t->high == t[-1].high)
        return AS_BEFORE;
    if (t->channel >= m->n.channels) return OF_ROUGHNESS;
    if (t->channel == of->target && of->kind == LEVEL) return OF_ITSELF;
    return t->partner == NONE && t->low <= -UNBOUNDED && t->high >= UNBOUNDED ? STRAIGHT : BENT;
}

void calad_find_forms(calad_stream *s) {
    for (const signal_spec *own = s->signals; own < s->signals + s->model->signal_count; own++)
        for (int32_t j = own->first_term; j < own->end_term; j++)
            s->forms[j] = form_of(s->model, own, &s->model->terms[j]);
}

/* Moves the signal's lagged values on. Returns the sum of its terms, or NaN if one is unknown. */
static double sum_terms(double *restrict lagged, const calad_stream *s, const signal_spec *own,
                        const double *by_channel, const double *measured, size_t ticks) {
    static const double ones[MOST_STEP_TICKS] = {1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1};
    const double *trusted = s->trusted;
    double sum = 0, shape = 0; /* the step's mean of clip(channel, low, high) * partner */
    for (int32_t j = own->first_term; j < own->end_term; j++) {
        const term *t = &s->model->terms[j];
        const flag form = s->forms[j];
        if (form == STRAIGHT) {
            shape = trusted[t->channel];
        } else if (form == OF_ROUGHNESS) {
            shape = clip(measured[t->channel], t->low, t->high);
        } else if (form != AS_BEFORE) {
            const double *factors = t->partner == NONE ? ones : by_channel + t->partner * ticks;
            shape = bent_mean(by_channel + t->channel * ticks, factors, t, ticks);
            if (form == BENT && isnan(trusted[t->channel])) shape = NAN;
            if (t->partner != NONE && isnan(trusted[t->partner])) shape = NAN;
        }
        const double moved = lagged[j] + t->rate * (shape - t->centre - lagged[j]);
        if (!isnan(shape)) lagged[j] = moved;
        sum += t->weight * moved;
    }
    return sum;
}

static void count_down(int64_t *restrict wait_steps, double *restrict deviation,
                       const double *expected, const calad_stream *s, int has_news) {
    const int64_t *settle_steps = s->settle_steps, waits = !s->model->pace.pauses_often;
    for (size_t i = 0, count = (size_t)s->model->signal_count; i < count; i++) {
        const int64_t has_missed = waits & ((expected[i] != expected[i]) | !has_news);
        const int64_t change = has_missed ? MISSED_STEP_COST : -(int64_t)(wait_steps[i] > 0);
        deviation[i] = wait_steps[i] > 0 ? NAN : deviation[i];
        wait_steps[i] = least_of_2(wait_steps[i] + change, settle_steps[i]);
    }
}

static void expect(calad_stream *s, double *by_channel, step_view step, size_t ticks,
                   int is_slower) {
    const size_t channels = (size_t)s->model->n.channels, count = (size_t)s->model->signal_count;
    const int has_news = measure(s, step, ticks);
    calad_find_furthest(s, step.furthest);
    turn_over(by_channel, s, ticks);
    for (size_t i = 0; i < count; i++) {
        const signal_spec *own = &s->signals[i];
        step.expected[i] =
            own->bias + sum_terms(s->lagged, s, own, by_channel, step.measured, ticks);
        if (own->kind == ROUGHNESS)
            step.expected[i] = clip(step.expected[i], s->extents[own->target].calmest,
                                    s->extents[own->target].roughest);
        step.deviation[i] = step.measured[own->kind * channels + own->target] - step.expected[i];
    }
    for (size_t i = 0; s->unwraps && i < count; i++) {
        const double circle = circle_of(s, &s->signals[i]);
        if (circle > 0) step.deviation[i] -= circle * floor(step.deviation[i] / circle + 0.5);
    }
    count_down(s->wait_steps, step.deviation, step.expected, s, has_news || is_slower);
}

/* Takes the block's next tick into its step. */
static void gather(calad_stream *s, block *b, const tick *t) {
    const calad_model *m = s->model;
    const size_t channels = (size_t)m->n.channels, ticks = (size_t)m->pace.step_ticks;
    const size_t place = (size_t)s->at.ticks++ % ticks;
    memcpy(s->values + place * channels, t->values, channels * sizeof(double));
    copy_flags(s->is_new + place * channels, t->is_new, channels, 1);
    if (t->restarts && !m->pace.pauses_often) /* nobody knows what the lagged values have done */
        memcpy(s->wait_steps, s->settle_steps, m->signal_count * sizeof *s->wait_steps);
    const step_view step = step_at(m, b, b->count / ticks);
    const size_t share_bytes = step_numbers(m) * sizeof(double) / MOST_STEP_TICKS;
    fetch(step.expected, place * share_bytes, share_bytes);
    if (place + 1 < ticks) return;
    if (ticks == MOST_STEP_TICKS) /* as a constant, it unrolls the loops */
        expect(s, b->by_channel, step, MOST_STEP_TICKS, t->is_slower);
    else
        expect(s, b->by_channel, step, ticks, t->is_slower);
}

WIDEST(calad_gather, gather, s->model, (calad_stream * s, block *b, const tick *t), (s, b, t))
