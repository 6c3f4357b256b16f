/* Lays ticks behind those that their windows need, as the series that is scored. As recent.py. */
#include <math.h>
#include <string.h>

#include "stream.h"

#define PRECISE_SCALES 1000 /* how far from its origin float32 keeps a counter's changes */

static int is_dead(const calad_model *m, const double *values) {
    for (int32_t i = 0; i < m->n.monitored; i++)
        if (values[m->monitored[i]] < ABSENT) return 0;
    return 1;
}

void calad_window_resume(calad_stream *s) {
    s->was_dead =
        (flag)is_dead(s->model, s->lead + (size_t)(s->model->n.window - 2) * s->model->n.channels);
    s->is_whole = 0;
}

/* A stale value becomes ABSENT. */
static void narrow(float *restrict out, const double *restrict values,
                   const double *restrict origin, size_t channels) {
    for (size_t c = 0; c < channels; c++) out[c] = (float)smaller(values[c] - origin[c], ABSENT);
}

static void keep(double *restrict out, const double *restrict values, size_t channels) {
    for (size_t c = 0; c < channels; c++) out[c] = smaller(values[c], ABSENT);
}

static int has_left_origin(const calad_model *m, const block *b, const double *values) {
    for (int32_t i = 0; i < m->n.drifting; i++) {
        const channel *own = &m->channels[m->drifting[i]];
        const double distance = fabs(values[m->drifting[i]] - b->origin[m->drifting[i]]);
        if (own->has_no_level != 0 && distance > PRECISE_SCALES * own->scale) return 1;
    }
    return 0;
}

/* After a stop, the first tick stands in for the window before it, and is scored at once. */
static void begin(calad_stream *s, block *b, const double *values, int resumes) {
    const calad_model *m = s->model;
    const size_t channels = (size_t)m->n.channels;
    for (size_t c = 0; c < channels; c++) {
        const int follows = m->channels[c].has_no_level != 0 && !isnan(values[c]);
        b->origin[c] = follows ? values[c] : m->channels[c].origin;
        if (resumes) s->present_ticks[c] = m->n.window;
    }
    for (size_t at = 0; at < (m->n.window - 1) * channels; at += channels) {
        if (resumes) keep(s->lead + at, values, channels);
        narrow(b->series + at, s->lead + at, b->origin, channels);
    }
}

/* Which channels the tick's window lacks, and whether that leaves nothing to score. */
static void find_stale(calad_stream *s, tick *t, flag *stale, int breaks) {
    const sizes n = s->model->n;
    s->is_whole = t->is_blind = 1;
    for (int32_t c = 0; c < n.channels; c++) {
        const int64_t before = breaks ? 0 : s->present_ticks[c];
        s->present_ticks[c] = isnan(t->values[c]) ? 0 : least_of_2(before + 1, n.window);
        stale[c] = s->present_ticks[c] < n.window;
        s->is_whole &= !stale[c];
    }
    for (int32_t i = 0; i < n.monitored; i++) t->is_blind &= stale[s->model->monitored[i]];
    for (int32_t c = 0; t->is_blind && c < n.channels; c++) stale[c] = isnan(t->values[c]) != 0;
    t->stale = stale;
}

static int has_news(const calad_model *m, const tick *t) {
    for (int32_t i = 0; t->is_new && i < m->n.monitored; i++)
        if (t->is_new[m->monitored[i]]) return 1;
    return !t->is_new;
}

/* Ticks without a row add to the feed's lateness, and those with one take from it. */
static int is_slower(calad_stream *s, const tick *t, int lacks_all) {
    const int64_t change = t->restarts && s->at.ticks ? GAP_LATENESS
                           : lacks_all                ? 0
                           : t->has_news              ? -1
                                                      : IDLE_LATENESS;
    const int64_t lateness = least_of_2(s->now->lateness + change, MOST_LATENESS);
    s->now->lateness = lateness > 0 && s->model->feed.is_steady ? lateness : 0;
    return s->now->lateness > SLOWER_LATENESS;
}

/* Returns 0 if the tick needs a block of its own. */
static int place(calad_stream *s, block *b, tick t) {
    const calad_model *m = s->model;
    const size_t channels = (size_t)m->n.channels, at = b->count * channels;
    const int64_t number = s->at.ticks;
    const int is_warming = number < m->n.window && !(m->pace.gap_ticks && t.restarts && number);
    const int lacks_all = is_dead(m, t.values);
    const int resumes = !is_warming && !lacks_all && (s->was_dead || t.restarts);
    if (b->count && (resumes || has_left_origin(m, b, t.values))) return 0;
    if (!b->count) begin(s, b, t.values, resumes);
    s->was_dead = (flag)lacks_all;
    if (t.is_new) t.values = memcpy(b->copies + at, t.values, channels * sizeof *t.values);
    t.has_news = (flag)has_news(m, &t);
    t.is_slower = (flag)is_slower(s, &t, lacks_all);
    if (t.is_new || !s->is_whole || t.restarts)
        find_stale(s, &t, b->stale + at, t.restarts && is_warming);
    const size_t row_bytes = channels * sizeof *b->series; /* of the next block, and its lead */
    fetch(b->series + 2 * at, (b->capacity + m->n.window - 1) * row_bytes, 2 * row_bytes);
    narrow(b->series + (m->n.window - 1) * channels + at, t.values, b->origin, channels);
    calad_follow_run(s, &t);
    calad_gather(s, b, &t);
    b->ticks[b->count++] = t;
    return 1;
}

static void fill(calad_stream *s, block *b) {
    const size_t channels = (size_t)s->model->n.channels,
                 lead_rows = (size_t)s->model->n.window - 1;
    for (b->count = 0; b->count < b->capacity;) {
        int is_found = s->at.is_waiting;
        if (!is_found) calad_next_tick(s, &s->at.waiting, &is_found);
        s->at.is_waiting = is_found && !place(s, b, s->at.waiting);
        if (!is_found || s->at.is_waiting) break;
    }
    b->stream = s->at.stream;
    b->end_row = s->at.is_waiting ? s->at.waiting.row : s->at.next_row;
    const size_t fresh = b->count < lead_rows ? b->count : lead_rows, old = lead_rows - fresh;
    memmove(s->lead, s->lead + fresh * channels, old * channels * sizeof *s->lead);
    for (size_t i = 0; i < fresh; i++)
        keep(s->lead + (old + i) * channels, b->ticks[b->count - fresh + i].values, channels);
}

WIDEST(calad_fill, fill, s->model, (calad_stream * s, block *b), (s, b))
