/* One tick's path: hold missing values, fill the window, score, label. As group.py, on a steady
 * clock. */
#include "stream.h"

#include <math.h>
#include <string.h>

#define RELEASE 0.7F
#define LASTING 0.77F
#define ECHO_SHARE 0.4F
#define LOUDEST_ECHO 3.2F
#define DEFAULT_PER_MONTH 0.5
#define TAIL 0.15
#define REACH 16.0
#define BEYOND_REACH 0.03
#define CONDITION_EXPONENT 0.1
enum { LASTING_TICKS = 4 };

static size_t lay_out(const calad_model *m, void *memory, calad_stream *s) {
    const sizes n = m->n;
    const size_t channels = (size_t)n.channels;
    carver from = {memory, 0};
    carve(&from, sizeof *s);
    const size_t before_state = from.used;
#define LOCATE(type, name, count) s->name = carve(&from, sizeof(type) * (size_t)(count));
    STREAM_ARRAYS(LOCATE)
#undef LOCATE
    s->state_bytes = from.used - before_state;
    s->health = carve(&from, calad_health_bytes(m));
    s->tick = carve(&from, channels * sizeof(double));
    s->contribution = carve(&from, channels * sizeof(float));
    s->stale = carve(&from, channels);
    s->order = carve(&from, channels * sizeof(int32_t));
    s->scratch = carve(&from, calad_ring_scratch_bytes(m));
    s->news = carve(&from, (channels + 1) * sizeof(calad_event));
    return from.used;
}

size_t calad_stream_bytes(const calad_model *model) {
    calad_stream unused;
    return lay_out(model, NULL, &unused);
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

    calad_stream *s = memset(memory, 0, calad_stream_bytes(model));
    lay_out(model, memory, s);
    s->model = model;
    const double trained =
        first_set(own, budget != 0 ? threshold_for(model, budget) : saved->threshold);
    calad_health_open(model, s->health, (float)(trained / sensitivity),
                      sensitivity * pow(per_month / DEFAULT_PER_MONTH, CONDITION_EXPONENT),
                      own == 0 && !given.is_fixed && saved->is_fixed == 0);
    for (int32_t c = 0; c < model->n.channels; c++) s->held[c] = NAN;
    for (int32_t i = 0; i < model->n.window * model->n.channels; i++) s->ring[i] = ABSENT;
    s->now->was_dead = 1;
    *stream = s;
    return CALAD_OK;
}

calad_status calad_gap(calad_stream *stream) {
    if (!stream) return CALAD_NULL_ARGUMENT;
    stream->now->follows_gap = 1;
    for (int32_t c = 0; c < stream->model->n.channels; c++)
        stream->held_rows[c] += stream->model->n.window;
    return CALAD_OK;
}

/* Sets `tick`: the last good value stands in for a while, and then the channel is NaN. */
static void hold(calad_stream *s, const double *row) {
    const calad_model *m = s->model;
    memcpy(s->tick, row, m->n.channels * sizeof *row);
    for (int32_t i = 0; i < m->n.codes; i++)
        if ((float)clip(row[m->code_channels[i]], -LARGEST_VALUE, LARGEST_VALUE) ==
            (float)m->codes[i])
            s->tick[m->code_channels[i]] = NAN;
    for (int32_t c = 0; c < m->n.channels; c++) {
        s->held_rows[c] = isfinite(s->tick[c]) ? 0 : s->held_rows[c] + 1;
        if (!s->held_rows[c]) s->held[c] = clip(row[c], -LARGEST_VALUE, LARGEST_VALUE);
        s->tick[c] = (double)s->held_rows[c] <= m->channels[c].hold_rows ? s->held[c] : NAN;
    }
}

/* Moves the window on, and sets `stale`. Returns whether any monitored channel fills it. */
static int extend(calad_stream *s) {
    const sizes n = s->model->n;
    int is_dead = 1, can_score = 0;
    for (int32_t i = 0; i < n.monitored; i++)
        is_dead &= isnan(s->tick[s->model->monitored[i]]) != 0;
    const int is_warm = s->now->rows >= n.window;
    const int resumes = is_warm && !is_dead && (s->now->was_dead || s->now->follows_gap);
    s->now->was_dead = is_dead;
    for (int32_t c = 0; c < n.channels; c++) {
        const double value = isnan(s->tick[c]) ? ABSENT : s->tick[c];
        s->ring[s->now->rows % n.window * n.channels + c] = value;
        for (int32_t row = 0; resumes && row < n.window; row++)
            s->ring[row * n.channels + c] = value;
        if (resumes) s->present_ticks[c] = n.window;
        if (s->now->follows_gap && !is_warm) s->present_ticks[c] = 0;
        s->present_ticks[c] =
            isnan(s->tick[c]) ? 0 : s->present_ticks[c] + (s->present_ticks[c] < n.window);
        s->stale[c] = s->present_ticks[c] < n.window;
    }
    for (int32_t i = 0; i < n.monitored; i++) can_score |= !s->stale[s->model->monitored[i]];
    for (int32_t c = 0; !can_score && c < n.channels; c++) s->stale[c] = isnan(s->tick[c]) != 0;
    return can_score;
}

static void label(calad_stream *s, calad_result *result) {
    const float score = result->score;
    float loudest = 0;
    s->scores[s->now->rows % s->model->n.window] = isnan(score) ? 0 : score;
    for (int32_t i = 0; s->health->follows && i < s->model->n.window; i++)
        loudest = s->scores[i] > loudest ? s->scores[i] : loudest;
    result->threshold = fmaxf(result->threshold, fminf(ECHO_SHARE * loudest, LOUDEST_ECHO));
    s->now->high_ticks = score > LASTING * result->threshold
                             ? s->now->high_ticks + (s->now->high_ticks < LASTING_TICKS)
                             : 0;
    s->now->is_raised = score > result->threshold || s->now->high_ticks >= LASTING_TICKS ||
                        (s->now->is_raised && score >= RELEASE * result->threshold);
    result->label = (int)s->now->is_raised;
}

calad_status calad_push(calad_stream *stream, const double *row, int channels,
                        calad_result *result) {
    calad_stream *s = stream;
    if (!s || !row || !result) return CALAD_NULL_ARGUMENT;
    if (channels != s->model->n.channels) return CALAD_WRONG_CHANNELS;
    const flag follows_gap = s->now->follows_gap != 0;
    flag drift = 0;
    hold(s, row);
    memset(s->contribution, 0, channels * sizeof(float));
    *result = (calad_result){
        .score = extend(s)
                     ? calad_score_ring(s->model, s->ring, (s->now->rows + 1) % s->model->n.window,
                                        s->scratch, s->contribution)
                     : NAN,
        .contribution = s->contribution,
        .stale = s->stale,
        .events = s->news};
    calad_health_advance(s->health, s->tick, &follows_gap, &result->score, s->contribution, 1, 0,
                         &result->threshold, &drift);
    label(s, result);
    s->news_count = 0;
    calad_anomaly_tick(s, result);
    if (*s->health->filled == 0) calad_conditions_step(s);
    for (int64_t i = 0; i < s->now->episode_count; i++)
        result->condition |= s->episodes[i].event.is_open;
    result->drift = drift;
    result->event_count = s->news_count;
    s->now->follows_gap = 0;
    s->now->rows++;
    return CALAD_OK;
}
