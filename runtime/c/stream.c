/* Opens a stream, and walks its rows through a tick's path: fill a block, score it, judge it. */
#include "stream.h"

#include <math.h>
#include <string.h>

#define DEFAULT_PER_MONTH 0.5
#define TAIL 0.15
#define REACH 16.0
#define BEYOND_REACH 0.03
#define CONDITION_EXPONENT 0.1
#define LATEST_S 1e11

/* The memory for scoring a block of each stream. */
typedef struct {
    block *blocks;
    float *series, *score, *contribution;
    void *scratch;
} work;

static size_t lay_out_work(const calad_model *m, size_t streams, size_t windows, void *memory,
                           work *w) {
    const size_t channels = (size_t)m->n.channels, cells = windows * channels;
    const size_t series_cells = cells + (m->n.window - 1) * channels;
    carver from = {memory, 0};
    w->blocks = carve(&from, streams * sizeof(block));
    w->series = carve(&from, streams * series_cells * sizeof(float));
    w->score = carve(&from, streams * windows * sizeof(float));
    w->contribution = carve(&from, streams * cells * sizeof(float));
    w->scratch = carve(&from, calad_scratch_bytes(m, windows));
    for (size_t i = 0; i < streams; i++) {
        block b = {.capacity = windows, .series = memory ? w->series + i * series_cells : NULL};
        b.ticks = carve(&from, windows * sizeof(tick));
        b.origin = carve(&from, channels * sizeof(double));
        b.copies = carve(&from, cells * sizeof(double));
        b.is_new = carve(&from, cells);
        b.stale = carve(&from, cells);
        if (memory) w->blocks[i] = b;
    }
    return from.used;
}

size_t calad_work_bytes(const calad_model *model, size_t streams, size_t windows) {
    work unused;
    return lay_out_work(model, streams, windows, NULL, &unused);
}

static size_t lay_out(const calad_model *m, void *memory, calad_stream *s) {
    COUNTS_OF(m);
    carver from = {memory, 0};
    carve(&from, sizeof *s);
    const size_t before_state = from.used;
    s->now = carve(&from, sizeof *s->now);
#define LOCATE(type, name, key, count) s->name = carve(&from, sizeof(type) * (size_t)(count));
    STATE_ARRAYS(LOCATE)
    s->state_bytes = from.used - before_state;
    WORK_ARRAYS(LOCATE)
#undef LOCATE
    s->own_work = carve(&from, calad_work_bytes(m, 1, 1));
    return from.used;
}

size_t calad_stream_bytes(const calad_model *model) {
    calad_stream unused;
    return lay_out(model, NULL, &unused);
}

/* Until a lagged value that began wrong no longer shows. */
static int64_t settle_steps(const calad_model *m, const signal_spec *own) {
    double steps = 0;
    for (const term *t = m->terms + own->first_term; t < m->terms + own->end_term; t++) {
        const double error = fabs(t->weight) * t->spread / own->noise;
        if (error > 1 && t->rate < 1) steps = larger(log(error) / t->rate, steps);
    }
    return (int64_t)smaller(steps, 1e9);
}

static void take_tables(calad_stream *s) {
    const calad_model *m = s->model;
    double unused[2][MOST_HORIZONS];
    for (int32_t c = 0; c < m->n.channels; c++) {
        s->manners[c] = calad_manner(m, c);
        s->unwraps |= s->manners[c].turn != 0 || s->manners[c].is_counter != 0;
    }
    for (int32_t i = 0; i < m->signal_count; i++) {
        s->signals[i] = calad_signal(m, i, unused[0], unused[1]);
        s->settle_steps[i] = settle_steps(m, &s->signals[i]);
        s->slew[i] = s->signals[i].slew;
    }
}

static double threshold_for(const calad_model *m, double per_month) {
    const int32_t last = m->n.peaks - 1;
    const double wanted_ticks = m->saved->month_ticks / per_month;
    const double beyond = larger(wanted_ticks / m->every_ticks[last], 1),
                 reached = smaller(beyond, REACH);
    double seen = m->peaks[0];
    for (int32_t i = 0; i < last && wanted_ticks > m->every_ticks[i]; i++) {
        const double share =
            log(wanted_ticks / m->every_ticks[i]) / log(m->every_ticks[i + 1] / m->every_ticks[i]);
        seen = m->peaks[i] + smaller(share, 1) * (m->peaks[i + 1] - m->peaks[i]);
    }
    return seen * pow(reached, TAIL) * pow(beyond / reached, BEYOND_REACH);
}

static double first_set(double given, double saved) { return given != 0 ? given : saved; }

calad_status calad_stream_open(const calad_model *model, const calad_options *options, void *memory,
                               size_t bytes, calad_stream **stream) {
    if (!model || !stream) return CALAD_NULL_ARGUMENT;
    const calad_status status = calad_check_memory(memory, bytes, calad_stream_bytes(model));
    if (status) return status;
    const settings *saved = model->saved;
    const calad_options given = options ? *options : (calad_options){0, 0, 0, 0};
    const double sensitivity = first_set(given.sensitivity, first_set(saved->sensitivity, 1));
    const double budget = first_set(given.false_alarms, saved->false_alarms);
    const double per_month = first_set(budget, saved->per_month);
    const double own =
        given.is_fixed ? given.threshold : first_set(given.threshold, saved->own_threshold);
    if (!(sensitivity >= 0.01 && sensitivity <= 100 && per_month >= 0.001 && per_month <= 1e4 &&
          own >= 0 && isfinite(own)))
        return CALAD_BAD_OPTION;

    calad_stream *s = memset(memory, 0, sizeof *s);
    lay_out(model, memory, s);
    const double trained =
        first_set(own, budget != 0 ? threshold_for(model, budget) : saved->threshold);
    s->model = model;
    s->marks = model->marks;
    s->base = (float)(trained / sensitivity);
    s->strictness = sensitivity * pow(per_month / DEFAULT_PER_MONTH, CONDITION_EXPONENT);
    s->follows = own == 0 && (given.is_fixed < 0 || (!given.is_fixed && saved->is_fixed == 0));
    take_tables(s);
    calad_start_afresh(s);
    *stream = s;
    return CALAD_OK;
}

static int has_rows_left(const calad_stream *s) { return s->at.told_rows < s->at.rows->count; }

/* One tick's whole path, for each tick of one stream. */
static void walk_alone(calad_stream *s, const work *w) {
    while (has_rows_left(s)) {
        calad_fill(s, w->blocks);
        calad_score(s->model, w->series, 1, w->blocks->count, w->scratch, w->score, NULL,
                    w->contribution);
        calad_judge(s, w->blocks, w->score, w->contribution);
    }
}

/* The same with another scorer, which gets the streams' series side by side, all of one length. */
static calad_status walk_together(calad_stream *const *streams, size_t count,
                                  const calad_helpers *helpers) {
    const calad_model *m = streams[0]->model;
    const size_t channels = (size_t)m->n.channels, lead_cells = (m->n.window - 1) * channels;
    for (int is_left = 1; is_left;) {
        work w;
        size_t windows = 0;
        lay_out_work(m, count, helpers->windows, helpers->work, &w);
        for (size_t i = 0; i < count; i++) {
            calad_fill(streams[i], &w.blocks[i]);
            if (w.blocks[i].count > windows) windows = w.blocks[i].count;
        }
        for (size_t i = 0, cells = lead_cells + windows * channels; i < count; i++) {
            block *b = &w.blocks[i];
            const size_t own_cells = b->count ? lead_cells + b->count * channels : 0;
            if (b->series != w.series + i * cells)
                b->series = memmove(w.series + i * cells, b->series, own_cells * sizeof(float));
            memset(b->series + own_cells, 0, (cells - own_cells) * sizeof(float));
        }
        if (windows &&
            helpers->score(helpers->context, w.series, count, windows, w.score, w.contribution))
            return CALAD_SCORER_FAILED;
        is_left = 0;
        for (size_t i = 0; i < count; i++) {
            calad_judge(streams[i], &w.blocks[i], w.score + i * windows,
                        w.contribution + i * windows * channels);
            is_left |= has_rows_left(streams[i]);
        }
    }
    return CALAD_OK;
}

static calad_status check_call(calad_stream *const *streams, size_t count, const calad_rows *rows,
                               const calad_helpers *helpers) {
    if (!streams || !count || !rows || (rows->count && !rows->values)) return CALAD_NULL_ARGUMENT;
    for (size_t i = 0; i < count; i++) {
        if (!streams[i]) return CALAD_NULL_ARGUMENT;
        if (streams[i]->model->checksum != streams[0]->model->checksum) return CALAD_OTHER_MODEL;
    }
    for (size_t row = 0; rows->times_s && row < rows->count; row++)
        if (!(fabs(rows->times_s[row]) < LATEST_S)) return CALAD_BAD_TIME;
    if (!helpers->work && !helpers->score) return CALAD_OK;
    if (!helpers->windows) return CALAD_BAD_OPTION;
    return calad_check_memory(
        helpers->work, helpers->work_bytes,
        calad_work_bytes(streams[0]->model, helpers->score ? count : 1, helpers->windows));
}

calad_status calad_push_rows(calad_stream *const *streams, size_t count, const calad_rows *rows,
                             const calad_helpers *helpers) {
    static const calad_helpers none;
    helpers = helpers ? helpers : &none;
    const calad_status status = check_call(streams, count, rows, helpers);
    if (status) return status;
    for (size_t i = 0; i < count; i++) {
        streams[i]->at = (cursor){
            .rows = rows, .helpers = helpers, .stream = i, .first_row = streams[i]->now->rows};
        streams[i]->news_count = 0;
    }
    if (helpers->score) return walk_together(streams, count, helpers);
    for (size_t i = 0; i < count; i++) {
        work w;
        lay_out_work(streams[i]->model, 1, helpers->work ? helpers->windows : 1,
                     helpers->work ? helpers->work : streams[i]->own_work, &w);
        walk_alone(streams[i], &w);
    }
    return CALAD_OK;
}

static calad_status push_row(calad_stream *s, const double *row, int channels, const double *time_s,
                             calad_result *result) {
    if (!s || !row || !result) return CALAD_NULL_ARGUMENT;
    if (channels != s->model->n.channels) return CALAD_WRONG_CHANNELS;
    const calad_rows rows = {.count = 1, .values = row, .times_s = time_s};
    const calad_status status = calad_push_rows(&s, 1, &rows, NULL);
    s->at = (cursor){0};
    *result = (calad_result){.score = s->now->score,
                             .threshold = s->now->threshold,
                             .label = s->now->label,
                             .condition = s->now->condition,
                             .drift = s->now->drift,
                             .contribution = s->contribution,
                             .stale = s->stale,
                             .events = s->news,
                             .event_count = status ? 0 : s->news_count};
    return status;
}

calad_status calad_push(calad_stream *stream, const double *row, int channels,
                        calad_result *result) {
    return push_row(stream, row, channels, NULL, result);
}

calad_status calad_push_at(calad_stream *stream, const double *row, int channels, double time_s,
                           calad_result *result) {
    return push_row(stream, row, channels, &time_s, result);
}

calad_status calad_gap(calad_stream *stream) {
    if (!stream) return CALAD_NULL_ARGUMENT;
    stream->now->follows_gap = 1;
    return CALAD_OK;
}
