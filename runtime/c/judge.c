/* From scored ticks to each row's results. It gathers the ticks into steps. As judge.py. */
#include <math.h>
#include <string.h>

#include "stream.h"

static moment moment_of(const calad_stream *s, size_t row) {
    const double *times_s = s->at.rows->times_s;
    return (moment){(double)s->at.first_row + (double)row, times_s ? times_s[row] : NAN};
}

static void copy_flags(flag *out, const flag *flags, size_t count, flag otherwise) {
    if (flags)
        memcpy(out, flags, count);
    else
        memset(out, otherwise, count);
}

/* The rows before `end` get the latest tick's results. */
static void tell_rows(calad_stream *s, size_t end, const float *contribution, const flag *stale) {
    const size_t channels = (size_t)s->model->n.channels;
    const calad_rows *out = s->at.rows;
    numbers *now = s->now;
    for (; s->at.told_rows < end; s->at.told_rows++) {
        const size_t at = s->at.stream * out->count + s->at.told_rows;
        const moment own = moment_of(s, s->at.told_rows);
        if (out->score) out->score[at] = now->score;
        if (out->threshold) out->threshold[at] = now->threshold;
        if (out->label) out->label[at] = now->label;
        if (out->condition) out->condition[at] = now->condition;
        if (out->drift) out->drift[at] = now->drift;
        if (out->marked) out->marked[at] = now->marked;
        if (out->contribution)
            memcpy(out->contribution + at * channels, contribution, channels * sizeof(float));
        if (out->stale) copy_flags(out->stale + at * channels, stale, channels, 0);
        if (now->label || now->anomaly.is_open != 0) calad_anomaly(s, own, contribution);
        now->time_s = own.time_s;
        now->rows++;
    }
}

static void add_up(float *restrict sums, float *restrict peaks, const float *restrict contribution,
                   size_t channels) {
    for (size_t c = 0; c < channels; c++) {
        sums[c] += contribution[c];
        peaks[c] = peaks[c] > contribution[c] ? peaks[c] : contribution[c];
    }
}

static void step(calad_stream *s, moment now) {
    const size_t channels = (size_t)s->model->n.channels;
    calad_expect(s);
    s->gone_out_count = 0;
    if (!s->now->is_excused) calad_watch(s);
    calad_conditions(s, now);
    if (s->follows) calad_learn(s);
    memset(s->sums, 0, channels * sizeof *s->sums);
    memset(s->peaks, 0, channels * sizeof *s->peaks);
    s->now->is_excused = 0;
}

static void take(calad_stream *s, const tick *t, const float *contribution) {
    const calad_model *m = s->model;
    const size_t channels = (size_t)m->n.channels,
                 place = (size_t)(s->now->ticks % m->pace.step_ticks);
    numbers *now = s->now;
    memcpy(s->values + place * channels, t->values, channels * sizeof(double));
    copy_flags(s->is_new + place * channels, t->is_new, channels, 1);
    now->is_excused |= now->marked;
    if (!now->marked) add_up(s->sums, s->peaks, contribution, channels);
    if (t->restarts && !m->pace.pauses_often) /* nobody knows what the lagged values have done */
        memcpy(s->wait_steps, s->settle_steps, m->signal_count * sizeof *s->wait_steps);
    calad_label(s, t, contribution);
    now->ticks++;
    if (place + 1 == (size_t)m->pace.step_ticks) step(s, moment_of(s, t->row));
    now->condition = s->has_condition;
    now->marked |= s->is_marked;
}

static void judge(calad_stream *s, const block *b, const float *score, float *contribution) {
    const size_t channels = (size_t)s->model->n.channels;
    const float *latest = s->contribution;
    const flag *stale = s->stale;
    for (size_t i = 0; i < b->count; i++) {
        const tick *t = &b->ticks[i];
        float *own = contribution + i * channels;
        tell_rows(s, t->row, latest, stale);
        if (t->is_blind) memset(own, 0, channels * sizeof *own);
        s->now->score = t->is_blind ? NAN : score[i];
        s->now->marked = (flag)calad_is_excused(s, b, i, own);
        take(s, t, own);
        latest = own;
        stale = t->stale;
    }
    tell_rows(s, s->at.is_waiting ? s->at.waiting.row : s->at.next_row, latest, stale);
    if (!b->count) return;
    memcpy(s->contribution, latest, channels * sizeof *latest);
    copy_flags(s->stale, stale, channels, 0);
}

WIDEST(calad_judge, judge, s->model,
       (calad_stream * s, const block *b, const float *score, float *contribution),
       (s, b, score, contribution))
