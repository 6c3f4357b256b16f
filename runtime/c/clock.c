/* Rows become ticks on the model's clock. As codes.py, clock.py and unwrap.py. */
#include <math.h>
#include <string.h>

#include "stream.h"

/* Sets how many ticks the next row moves the clock on, and whether it is late or follows a gap. */
static void time_row(calad_stream *s) {
    const calad_model *m = s->model;
    cursor *at = &s->at;
    numbers *now = s->now;
    at->is_late = 0;
    at->is_gap = now->follows_gap;
    at->steps = now->follows_gap ? m->n.window + 1 : 1;
    now->follows_gap = 0;
    if (at->rows->times_s) {
        const double time_s = at->rows->times_s[at->next_row], before_s = now->newest_s;
        const double period_s = m->saved->period_s;
        now->late_run = time_s < before_s ? now->late_run + 1 : 0;
        const int resets = now->late_run > m->n.window; /* one time was wrong, and far ahead */
        now->late_run *= !resets;
        at->is_late = now->late_run > 0;
        now->late_rows += at->is_late;
        now->repeated_rows += time_s == before_s;
        if (!at->is_late) now->newest_s = time_s;
        const double elapsed = period_s > 0 ? (now->newest_s - before_s) / period_s : 0;
        at->is_gap = resets || elapsed > (m->pace.gap_ticks ? m->pace.gap_ticks : m->n.window);
        if (!(period_s > 0)) {
            at->steps = !at->is_late && time_s != before_s;
        } else if (at->is_gap) {
            now->anchor_s = time_s;
            at->steps = (int64_t)clip(elapsed, 1, 2147483648.0);
        } else {
            const double steps = floor((now->newest_s - now->anchor_s) / period_s + 0.5) -
                                 floor((before_s - now->anchor_s) / period_s + 0.5);
            at->steps = steps > 0 ? (int64_t)smaller(steps, elapsed + 2) : 0;
        }
    }
    at->owed_ticks = at->is_gap || !at->steps ? 0 : at->steps - 1;
    at->has_begun = 1;
}

static int is_code(const calad_model *m, const double *row, int32_t i) {
    return (float)clip(row[m->code_channels[i]], -LARGEST_VALUE, LARGEST_VALUE) ==
           (float)m->codes[i];
}

/* The usual case: the row can serve as its tick, as it is. */
static int is_plain(const calad_stream *s, const double *row) {
    const calad_model *m = s->model;
    int64_t unusable = s->at.is_late || s->now->is_between || s->unwraps || !s->at.steps;
    for (size_t c = 0, channels = (size_t)m->n.channels; c < channels; c++)
        unusable |= !(fabs(row[c]) <= LARGEST_VALUE);
    for (int32_t i = 0; i < m->n.codes; i++) unusable |= is_code(m, row, i);
    return !unusable;
}

/* Takes the row's good values. Those between two ticks may hold a spike. */
static void hold(calad_stream *s, const double *given) {
    const size_t channels = (size_t)s->model->n.channels;
    double *row = memcpy(s->row, given, channels * sizeof *given);
    double *low = s->between + channels, *high = low + channels;
    for (int32_t i = 0; i < s->model->n.codes; i++)
        if (is_code(s->model, given, i)) row[s->model->code_channels[i]] = NAN;
    for (size_t c = 0; c < channels; c++) {
        if (!s->at.steps && !s->now->is_between) {
            s->between[c] = s->held[c];
            low[c] = high[c] = NAN;
        }
        if (s->at.is_late || !isfinite(row[c])) continue;
        s->held[c] = row[c];
        s->seen_tick[c] = s->now->tick;
        if (s->at.steps) continue;
        low[c] = fmin(low[c], row[c]);
        high[c] = fmax(high[c], row[c]);
    }
}

static void read_held(calad_stream *s) {
    for (int32_t c = 0; c < s->model->n.channels; c++) {
        const int64_t age = s->now->tick - s->seen_tick[c];
        s->tick_values[c] = (double)age <= s->model->channels[c].hold_rows ? s->held[c] : NAN;
        s->tick_is_new[c] = age == 0;
    }
}

/* A spike is what lies furthest outside the span of the two ticks' own values. */
static void take_spikes(calad_stream *s) {
    const size_t channels = (size_t)s->model->n.channels;
    for (size_t c = 0; c < channels; c++) {
        const double low = s->between[channels + c], high = s->between[2 * channels + c];
        const double below = fmin(s->between[c], s->held[c]) - low;
        const double above = high - fmax(s->between[c], s->held[c]);
        if ((above > 0 || below > 0) && !isnan(s->tick_values[c]))
            s->tick_values[c] = above >= below ? high : low;
    }
}

/* Angles and counters run on where their readings jump back. */
static void bound_and_unwrap(calad_stream *s) {
    for (int32_t c = 0; c < s->model->n.channels; c++) {
        const double value = s->tick_values[c] =
            clip(s->tick_values[c], -LARGEST_VALUE, LARGEST_VALUE);
        const double turn = s->manners[c].turn;
        if ((turn == 0 && s->manners[c].is_counter == 0) || isnan(value)) continue;
        const double before = s->reading[c], change = value - before;
        if (!isnan(change) && turn != 0)
            s->shift[c] -= turn * floor(change / turn + 0.5);
        else if (change < -fabs(before) / 2 ||
                 (before == 0 && change > LEAP_STRIDES * fabs(s->stride[c])))
            s->shift[c] += s->stride[c] - change;
        else if (!isnan(change))
            s->stride[c] = change;
        s->reading[c] = value;
        s->tick_values[c] += s->shift[c];
    }
}

static void remember(const calad_stream *s, const tick *t) {
    const size_t channels = (size_t)s->model->n.channels;
    const double *times_s = s->at.rows->times_s;
    double *entry = s->history + (*s->history_count)++ % s->history_size * (2 + channels);
    entry[0] = (double)s->at.first_row + (double)t->row;
    entry[1] = times_s ? times_s[t->row] : NAN;
    memcpy(entry + 2, t->values, channels * sizeof *entry);
}

static void take_plain(calad_stream *s, const double *row) {
    const size_t channels = (size_t)s->model->n.channels;
    const int64_t now = s->now->tick;
    double *restrict held = s->held;
    int64_t *restrict seen_tick = s->seen_tick;
    for (size_t c = 0; c < channels; c++) {
        held[c] = row[c];
        seen_tick[c] = now;
    }
}

/* Takes the row in hand. Returns whether it brings a tick. */
static int take_row(calad_stream *s, tick *next) {
    cursor *at = &s->at;
    const double *row = at->rows->values + (at->offset + at->next_row++) * s->model->n.channels;
    const size_t row_bytes = s->model->n.channels * sizeof *row;
    fetch(row, ROWS_AHEAD * row_bytes, row_bytes);
    at->has_begun = 0;
    s->now->tick += at->is_gap ? at->steps : at->steps > 0;
    next->restarts = at->is_gap;
    if (is_plain(s, row)) {
        take_plain(s, row);
        next->values = row;
        next->is_new = NULL;
    } else {
        hold(s, row);
        const int may_have_spikes = s->now->is_between && !at->is_gap;
        s->now->is_between = !at->steps;
        if (!at->steps) return 0;
        read_held(s);
        if (may_have_spikes) take_spikes(s);
    }
    if (s->history) remember(s, next);
    return 1;
}

static void next_tick(calad_stream *s, tick *next, int *is_found) {
    cursor *at = &s->at;
    while (!*is_found && at->next_row < at->rows->count) {
        if (!at->has_begun) time_row(s);
        *next = (tick){.values = s->tick_values, .is_new = s->tick_is_new, .row = at->next_row};
        *is_found = at->owed_ticks > 0;
        if (*is_found) { /* a skipped tick knows only the rows before it */
            at->owed_ticks--;
            s->now->tick++;
            read_held(s);
        } else {
            *is_found = take_row(s, next);
        }
    }
    if (*is_found && next->is_new) bound_and_unwrap(s);
}

WIDEST(calad_next_tick, next_tick, s->model, (calad_stream * s, tick *next, int *is_found),
       (s, next, is_found))
