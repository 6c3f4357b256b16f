/* From scored ticks to each row's results. As judge.py. */
#include <math.h>
#include <string.h>

#include "stream.h"

static moment moment_of(const calad_stream *s, size_t row) {
    const double *times_s = s->at.rows->times_s;
    return (moment){(double)s->at.first_row + (double)row, times_s ? times_s[row] : NAN};
}

/* The rows before `end` get the latest tick's results. */
static void tell_rows(calad_stream *s, size_t end, const float *contribution, const flag *stale,
                      const block *b, size_t place) {
    const size_t channels = (size_t)s->model->n.channels;
    const calad_rows *out = s->at.rows;
    numbers *now = s->now;
    for (; s->at.told_rows < end; s->at.told_rows++) {
        const size_t at = s->at.offset + s->at.told_rows;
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
        if (now->label || now->is_muted || now->anomaly.is_open != 0)
            calad_anomaly(s, own, contribution, b,
                          place && b->ticks[place - 1].row == s->at.told_rows ? place : 0);
        now->time_s = own.time_s;
        now->rows++;
    }
}

static void add_up(float *restrict sums, const float *restrict contribution, size_t channels) {
    for (size_t c = 0; c < channels; c++) sums[c] += contribution[c];
}

/* Whether no channel moves, although some are not at rest. */
static int stands_still(const calad_stream *s) {
    const size_t channels = (size_t)s->model->n.channels;
    const double *roughness = s->step.measured + ROUGHNESS * channels,
                 *stillness = s->step.measured + STILLNESS * channels;
    int frozen = 0;
    for (size_t c = 0; c < channels - (size_t)s->model->feed.of_siblings; c++) {
        if (roughness[c] > 0) return 0;
        frozen += roughness[c] == 0 && stillness[c] == 1;
    }
    return frozen >= LEAST_STUCK_CHANNELS;
}

/* What an anomaly holds each channel against: its relation, or else its own recent past. */
static void keep_expected(calad_stream *s) {
    for (int32_t c = 0; c < s->model->n.channels; c++) {
        const int32_t i = s->first_signal[c];
        const double level = s->step.measured[c], before = s->usual_now[c];
        if (i != NONE && !isnan(s->step.deviation[i]) && !s->sidelined_steps[i])
            s->usual_now[c] = s->step.expected[i];
        else if (!isnan(level) && s->now->anomaly.is_open == 0 && !s->now->label)
            s->usual_now[c] = before + (level - before) / horizon_steps(0);
    }
}

static void step(calad_stream *s, moment now, int is_settled) {
    const int is_still = is_settled && stands_still(s);
    s->gone_out_count = 0;
    calad_watch_limits(s, is_settled);
    if (is_settled) calad_follow_symptoms(s, now);
    if (!s->now->is_excused &&
        !(is_still && s->now->stuck_steps + STUCK_TICKS >= s->model->feed.stuck_steps)) {
        calad_watch_plainly(s);
        calad_watch(s);
    }
    calad_conditions(s, now, is_still);
    keep_expected(s);
    if (s->follows) calad_learn(s);
    memset(s->sums, 0, s->model->n.channels * sizeof *s->sums);
    s->now->is_excused = 0;
}

static void judge(calad_stream *s, const block *b, const float *score, const float *contribution) {
    const size_t channels = (size_t)s->model->n.channels;
    const int64_t step_ticks = s->model->pace.step_ticks;
    const size_t row_bytes = channels * sizeof *contribution;
    const size_t share_bytes = step_numbers(s->model) * sizeof(double) / MOST_STEP_TICKS;
    const float *latest = s->contribution;
    const flag *stale = s->stale;
    numbers *now = s->now;
    int64_t ticks_to_step = step_ticks - now->ticks % step_ticks;
    for (size_t i = 0, steps = 0; i < b->count; i++) {
        const tick *t = &b->ticks[i];
        fetch(contribution, (i + ROWS_AHEAD) * row_bytes, row_bytes);
        fetch(step_at(s->model, b, steps).expected,
              (size_t)(step_ticks - ticks_to_step) * share_bytes, share_bytes);
        tell_rows(s, t->row, latest, stale, b, i);
        latest = t->is_blind ? s->no_blame : contribution + i * channels;
        stale = t->stale;
        now->score = t->is_blind ? NAN : score[i];
        now->marked = t->is_idle || calad_is_excused(s, b, i, latest);
        now->is_excused |= now->marked;
        if (!now->marked) add_up(s->sums, latest, channels);
        calad_label(s, t, latest);
        now->ticks++;
        if (!--ticks_to_step) {
            s->step = step_at(s->model, b, steps++);
            step(s, moment_of(s, t->row), t->is_settled);
            ticks_to_step = step_ticks;
        }
        now->condition = s->has_condition;
        now->marked |= s->is_marked;
    }
    tell_rows(s, b->end_row, latest, stale, b, b->count);
    if (!b->count) return;
    memcpy(s->contribution, latest, channels * sizeof *latest);
    copy_flags(s->stale, stale, channels, 0);
}

WIDEST(calad_judge, judge, s->model,
       (calad_stream * s, const block *b, const float *score, const float *contribution),
       (s, b, score, contribution))
