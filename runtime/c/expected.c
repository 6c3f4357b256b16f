/* Measures each signal over a step, and says what the other channels expect. As expected.py. */
#include <math.h>
#include <string.h>

#include "stream.h"

enum { MISSED_STEP_COST = 2 };
enum { SUM, MOVED, MOVES }; /* the rows of `summary` */

static void add_tick(double *restrict sum, double *restrict moved, const double *values,
                     const double *before, size_t channels) {
    for (size_t c = 0; c < channels; c++) {
        sum[c] += values[c];
        moved[c] += fabs(values[c] - before[c]);
    }
}

/* So that each channel's ticks lie together, and a term's loop over them vectorises. */
static void turn_over(double *restrict out, const calad_stream *s) {
    const size_t channels = (size_t)s->model->n.channels, ticks = (size_t)s->model->pace.step_ticks;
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

/* Sets `means` and `measured`. Returns whether any monitored channel had news. */
static int measure(calad_stream *s, findings step) {
    const calad_model *m = s->model;
    const size_t channels = (size_t)m->n.channels, ticks = (size_t)m->pace.step_ticks;
    const double *newest = s->values + (ticks - 1) * channels, share = 1 / (double)ticks;
    double *sum = s->summary, *moved = sum + channels, *moves = moved + channels, activity = 0;
    double *level = s->measured, *roughness = level + channels, *stillness = roughness + channels;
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
        const double motion = is_whole       ? moved[c] * share
                              : moves[c] > 0 ? moved[c] / moves[c]
                                             : NAN;
        const double mean = (sum[c] * share - s->centre[c]) * s->scale_gain[c];
        has_news |= is_news && m->is_monitored[c] > 0;
        activity += smaller(fabs(sum[c] * share) * s->size_gain[c], 1);
        s->means[c] = mean;
        s->is_trusted[c] = s->manners[c].low <= mean && mean <= s->manners[c].high;
        level[c] = is_news ? mean : NAN;
        roughness[c] = 1 + motion * s->motion_gain[c];
        stillness[c] = 0 * motion + (motion == 0 && newest[c] != s->manners[c].rest);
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
static double bent_sum(const double *values, const double *factors, const term *t, size_t count) {
    const double low = t->low, high = t->high;
    double sums[4] = {0, 0, 0, 0};
    size_t at = 0;
    for (; at + 4 <= count; at += 4)
        for (size_t i = 0; i < 4; i++) sums[i] += clip(values[at + i], low, high) * factors[at + i];
    for (; at < count; at++) sums[0] += clip(values[at], low, high) * factors[at];
    return sums[0] + sums[2] + (sums[1] + sums[3]);
}

/* The step's mean of clip(channel, low, high) * partner, or NaN if an input is unknown. */
static double shape_of(const calad_stream *s, const double *by_channel, const term *t,
                       const signal_spec *of) {
    static const double ones[MOST_STEP_TICKS] = {1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1};
    const size_t c = (size_t)t->channel, ticks = (size_t)s->model->pace.step_ticks;
    if (t->channel >= s->model->n.channels)
        return clip(s->measured[c], t->low, t->high); /* rough */
    if (!s->is_trusted[c] && !(t->channel == of->target && of->kind == LEVEL)) return NAN;
    if (t->partner != NONE && !s->is_trusted[t->partner]) return NAN;
    if (t->partner == NONE && t->low <= -UNBOUNDED && t->high >= UNBOUNDED && s->is_trusted[c])
        return s->means[c];
    const double *factors = t->partner == NONE ? ones : by_channel + t->partner * ticks;
    return bent_sum(by_channel + c * ticks, factors, t, ticks) * (1 / (double)ticks);
}

static int is_same_shape(const term *a, const term *b) {
    return a->channel == b->channel && a->partner == b->partner && a->low == b->low &&
           a->high == b->high;
}

static void expect(calad_stream *s, double *by_channel, findings step) {
    const calad_model *m = s->model;
    const int has_news = measure(s, step);
    turn_over(by_channel, s);
    for (int32_t i = 0; i < m->signal_count; i++) {
        const signal_spec *own = &s->signals[i];
        double sum = 0, shape = 0;
        int is_blind = 0;
        for (int32_t j = own->first_term; j < own->end_term; j++) {
            const term *t = &m->terms[j];
            if (j == own->first_term || !is_same_shape(t, t - 1))
                shape = shape_of(s, by_channel, t, own);
            is_blind |= isnan(shape) != 0;
            if (!isnan(shape)) s->lagged[j] += t->rate * (shape - t->centre - s->lagged[j]);
            sum += t->weight * s->lagged[j];
        }
        step.expected[i] = own->bias + sum;
        double deviation = s->measured[own->kind * m->n.channels + own->target] - step.expected[i];
        if (s->unwraps && circle_of(s, own) > 0)
            deviation -= circle_of(s, own) * floor(deviation / circle_of(s, own) + 0.5);
        step.deviation[i] = is_blind || s->wait_steps[i] > 0 ? NAN : deviation;
        const int has_missed = (is_blind || !has_news) && !m->pace.pauses_often;
        const int64_t change = has_missed ? MISSED_STEP_COST : -(s->wait_steps[i] > 0);
        s->wait_steps[i] = least_of_2(s->wait_steps[i] + change, s->settle_steps[i]);
    }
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
    if (place + 1 == ticks) expect(s, b->by_channel, step_at(m, b, b->count / ticks));
}

WIDEST(calad_gather, gather, s->model, (calad_stream * s, block *b, const tick *t), (s, b, t))
