/* Walks rows through a tick's path: fill blocks, score them, judge them.
 *
 * Filling and judging share no state, and a block carries all that passes between them. So
 * Python's binding can fill with a copy of a stream, on another thread, while a GPU scores. */
#include <math.h>
#include <string.h>

#include "stream.h"

static size_t series_cells(const calad_model *m, size_t windows) {
    return (windows + m->n.window - 1) * m->n.channels;
}

/* The blocks lie first. What only filling needs, they share. */
static size_t lay_out_blocks(const calad_model *m, size_t count, size_t windows, void *memory) {
    const size_t channels = (size_t)m->n.channels, cells = windows * channels;
    const size_t steps = (windows + m->pace.step_ticks - 1) / m->pace.step_ticks;
    carver from = {memory, 0};
    block *blocks = carve(&from, count * sizeof(block)), b = {.capacity = windows};
    b.copies = carve(&from, cells * sizeof(double));
    b.by_channel = carve(&from, m->pace.step_ticks * channels * sizeof(double));
    for (size_t i = 0; i < count; i++) {
        b.ticks = carve(&from, windows * sizeof(tick));
        b.origin = carve(&from, channels * sizeof(double));
        b.steps = carve(&from, steps * step_numbers(m) * sizeof(double));
        b.stale = carve(&from, cells);
        if (memory) blocks[i] = b;
    }
    return from.used;
}

size_t calad_blocks_bytes(const calad_model *model, size_t count, size_t windows) {
    return lay_out_blocks(model, count, windows, NULL);
}

/* The memory for a block of each stream, and for scoring it. */
typedef struct {
    block *blocks;
    float *series, *score, *contribution;
    void *scratch;
} work;

static size_t lay_out_work(const calad_model *m, size_t streams, size_t windows, void *memory,
                           work *w) {
    carver from = {memory, 0};
    w->blocks = carve(&from, calad_blocks_bytes(m, streams, windows));
    w->series = carve(&from, streams * series_cells(m, windows) * sizeof(float));
    w->score = carve(&from, streams * windows * sizeof(float));
    w->contribution = carve(&from, streams * windows * m->n.channels * sizeof(float));
    w->scratch = carve(&from, calad_scratch_bytes(m, windows));
    return from.used;
}

size_t calad_work_bytes(const calad_model *model, size_t streams, size_t windows) {
    work unused;
    return lay_out_work(model, streams, windows, NULL, &unused);
}

static int has_rows_left(const calad_stream *s) {
    return s->at.is_waiting || s->at.next_row < s->at.rows->count;
}

void calad_begin(calad_stream *const *streams, size_t count, const calad_rows *rows, int is_each,
                 const calad_helpers *helpers) {
    for (size_t i = 0; i < count; i++) {
        streams[i]->at = (cursor){.rows = is_each ? &rows[i] : rows,
                                  .helpers = helpers,
                                  .stream = i,
                                  .offset = is_each ? 0 : i * rows->count,
                                  .first_row = streams[i]->now->rows,
                                  .ticks = streams[i]->now->ticks};
        streams[i]->news_count = 0;
        memset(streams[i]->is_raised, 0, (size_t)streams[i]->model->n.channels + 2);
    }
}

size_t calad_fill_blocks(calad_stream *const *streams, size_t count, size_t *next, void *memory,
                         size_t most, size_t windows, float *series) {
    const calad_model *m = streams[0]->model;
    const size_t cells = series_cells(m, windows);
    size_t used = 0;
    lay_out_blocks(m, most, windows, memory);
    while (*next < count && (used < most || !has_rows_left(streams[*next]))) {
        if (!has_rows_left(streams[*next])) {
            ++*next;
            continue;
        }
        block *b = (block *)memory + used;
        b->series = series + used++ * cells;
        calad_fill(streams[*next], b);
        const size_t filled = b->count ? series_cells(m, b->count) : 0;
        memset(b->series + filled, 0, (cells - filled) * sizeof(float));
    }
    return used;
}

void calad_judge_blocks(calad_stream *const *streams, const void *memory, size_t used,
                        const float *score, const float *contribution) {
    for (const block *b = memory, *end = b + used; b < end; b++) {
        calad_judge(streams[b->stream], b, score, contribution);
        score += b->capacity;
        contribution += b->capacity * streams[0]->model->n.channels;
    }
}

/* One tick's whole path, for each tick of one stream. */
static void walk_alone(calad_stream *s, size_t windows, void *memory) {
    work w;
    lay_out_work(s->model, 1, windows, memory, &w);
    lay_out_blocks(s->model, 1, windows, w.blocks);
    w.blocks->series = w.series;
    while (has_rows_left(s)) {
        calad_fill(s, w.blocks);
        calad_score(s->model, w.series, 1, w.blocks->count, w.scratch, w.score, NULL,
                    w.contribution);
        calad_judge(s, w.blocks, w.score, w.contribution);
    }
}

/* The same with another scorer, which gets the blocks' series side by side. */
static calad_status walk_together(calad_stream *const *streams, size_t count, size_t windows,
                                  const calad_helpers *helpers) {
    work w;
    lay_out_work(streams[0]->model, count, windows, helpers->work, &w);
    for (size_t next = 0; next < count;) {
        const size_t used =
            calad_fill_blocks(streams, count, &next, w.blocks, count, windows, w.series);
        if (used &&
            helpers->score(helpers->context, w.series, used, windows, w.score, w.contribution))
            return CALAD_SCORER_FAILED;
        calad_judge_blocks(streams, w.blocks, used, w.score, w.contribution);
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
    calad_begin(streams, count, rows, 0, helpers);
    if (helpers->score)
        return walk_together(streams, count,
                             rows->count < helpers->windows ? rows->count : helpers->windows,
                             helpers);
    for (size_t i = 0; i < count; i++)
        walk_alone(streams[i], helpers->work ? helpers->windows : 1,
                   helpers->work ? helpers->work : streams[i]->own_work);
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
