/* What earlier releases stored, in today's form. As the folder calad_runtime/legacy. */
#include <math.h>
#include <string.h>

#include "stream.h"

pacing calad_old_pace(void) {
    return (pacing){
        .step_ticks = OLD_STEP_TICKS, .horizons = OLD_HORIZONS, .join_steps = OLD_JOIN_STEPS};
}

/* The first of the two signals that follow the relations, for the channel `end` if it can freeze.
 */
static int32_t signals_before(const calad_model *m, int32_t end) {
    int32_t count = m->n.signals;
    for (int32_t c = 0; m->is_old && c < end; c++)
        count += 2 * (m->channels[c].in_training.habit.frozen_steps != 0);
    return count;
}

int32_t calad_signal_count(const calad_model *m) { return signals_before(m, m->n.channels); }

manner calad_manner(const calad_model *m, int32_t c) {
    if (!m->is_old) return m->channels[c].in_training.manner;
    const habit own = m->channels[c].in_training.habit;
    const double slack = OLD_TRUSTED_BEYOND * (own.high - own.low) + 1e-6;
    const double steepest =
        larger(larger(own.rough_slope * own.low, own.rough_slope * own.high), 0);
    return (manner){own.low - slack, own.high + slack, own.rough + steepest, own.rest, 0, 0};
}

static signal_spec old_signal(const calad_model *m, int32_t i, double *tails) {
    if (i < m->n.signals) {
        const relation *own = &m->relations[i];
        memcpy(tails, own->limits, sizeof own->limits);
        return (signal_spec){own->bias,       own->noise,   0, own->target, LEVEL,
                             own->first_term, own->end_term};
    }
    int32_t c = -1;
    for (int32_t left = (i - m->n.signals) / 2; left >= 0;)
        left -= m->channels[++c].in_training.habit.frozen_steps != 0;
    const int is_rough = (i - m->n.signals) % 2 == 0;
    for (int h = 0; h < OLD_HORIZONS; h++)
        tails[h] = is_rough ? ROUGH_LIMIT
                            : 1 - pow(1 - 1 / horizon_steps(h),
                                      m->channels[c].in_training.habit.frozen_steps);
    return is_rough ? (signal_spec){ROUGH_BIAS, ROUGH_NOISE, 0, c, ROUGHNESS, 0, 0}
                    : (signal_spec){0, 1, 0, c, STILLNESS, 0, 0};
}

signal_spec calad_signal(const calad_model *m, int32_t i, double *tails, double *usual) {
    const size_t horizons = (size_t)m->pace.horizons;
    if (!m->is_old) {
        memcpy(tails, m->limits + 2 * horizons * i, horizons * sizeof *tails);
        memcpy(usual, m->limits + 2 * horizons * i + horizons, horizons * sizeof *usual);
        return m->signals[i];
    }
    signal_spec own = old_signal(m, i, tails);
    own.slew = larger(SLEW * own.noise, tails[0]);
    for (int h = 0; h < OLD_HORIZONS; h++) usual[h] = USUAL_SHARE * tails[h];
    return own;
}

feed calad_feed(const calad_model *m) {
    return m->has_ranges
               ? *m->stored_feed
               : (feed){still_steps(m->pace.step_ticks), !m->pace.pauses_often, 0, 0, 0, 0};
}

/* Before version 3, only each channel's extremes were stored, with a slack. */
extent calad_extent(const calad_model *m, int32_t c) {
    if (m->has_ranges) return m->extents[c];
    const manner known = calad_manner(m, c);
    const double slack = m->is_old ? OLD_TRUSTED_BEYOND : TRUSTED_BEYOND;
    const double span = (known.high - known.low) / (1 + 2 * slack);
    if (!(known.high < UNLIMITED)) return (extent){-UNLIMITED, UNLIMITED, 1, 0, 0, UNLIMITED};
    return (extent){
        known.low + slack * span, known.high - slack * span, larger(span, 1), 0, 0, UNLIMITED};
}

usual_range calad_usual_range(const calad_model *m, int32_t c, int32_t horizon) {
    if (m->has_ranges) return m->usual_ranges[c * m->pace.horizons + horizon];
    const extent seen = calad_extent(m, c);
    if (!(m->is_monitored[c] > 0) || m->channels[c].has_no_level != 0 || !(seen.most < UNLIMITED))
        return (usual_range){-UNLIMITED, UNLIMITED, 1, 1};
    return (usual_range){seen.least, seen.most, MARGIN * seen.span, MARGIN * seen.span};
}

const char *calad_unit(const calad_model *m, int32_t c) {
    return m->has_ranges && c >= 0 && c < m->n.channels ? nth_text(m->units, c) : "";
}

size_t calad_band_kinds(const marks_head *marks) {
    return ((const envelope *)(const void *)marks - 1)->version == 1 ? SIGNAL_KINDS : BAND_KINDS;
}

/* An open condition that an earlier release described. */
static void adopt(calad_stream *s, int64_t slot, record event) {
    const int32_t c = (int32_t)larger(event.channels[0], 0);
    const int is_still = event.cause == CALAD_FROZEN || event.cause == CALAD_DEAD;
    event.band_kind = is_still ? STILLNESS : event.cause == CALAD_ROUGH ? ROUGHNESS : LEVEL;
    const double least = s->model->channels[c].scale * s->manners[c].least_motion;
    event.deviation = event.cause == CALAD_ROUGH
                          ? log((least + event.measured) / (least + event.expected))
                          : (event.measured - event.expected) * s->scale_gain[c];
    s->events[slot] = s->dominant[slot] = event;
}

/* What is in a condition stays there, although the plain signals are yet to find it. */
static void keep_together(calad_stream *s) {
    if (s->now->anomaly.is_open != 0) s->now->anomaly = calad_blamed(s);
    for (int32_t c = 0; c < s->model->n.channels; c++) {
        s->was_gross[c] = s->slot_of[c] != NONE ? IS_INHERITED : 0;
    }
}

/* A state of version 1 */

typedef struct {
    calad_event event;
    double unused_peak[2];
    int64_t id, grown_step;
    int32_t named_count, named[CALAD_MOST_BLAMED];
} episode;

typedef struct {
    int64_t rows, steps, episode_count, high_ticks, is_raised, follows_gap, was_dead;
    calad_event anomaly;
} counters;

/* From the numbers of channels C and relations R. What the new rule has no use for is `unused`. */
/* clang-format off */
#define OLD_ARRAYS(X) \
    X(counters, now, 1) X(double, held, C) \
    X(int64_t, held_rows, C) X(int64_t, present_ticks, C) \
    X(double, ring, m->n.window * C) X(float, scores, m->n.window) \
    X(float, blame, C) X(episode, episodes, C) \
    X(int64_t, member_of, C) X(int64_t, unused_ranks, C) \
    X(double, values, OLD_STEP_TICKS * C) X(float, unused_peaks, C) \
    X(double, unused_numbers, 2 + C) X(flag, unused_out, C) \
    X(double, lagged, m->n.terms) X(double, unsure, m->n.terms) \
    X(double, unused_averages, (2 * OLD_HORIZONS + 1) * R) X(flag, unused_judged, R) \
    X(int64_t, relation, C) X(int64_t, horizon, C) \
    X(int64_t, unused_rivals, C) X(double, lately, C) \
    X(double, offset, C) X(double, unused_clipped, C) \
    X(double, load, C) X(double, last, C) \
    X(int64_t, unused_still, C) X(flag, frozen, C) \
    X(int64_t, unused_against, C) X(flag, rough, C) \
    X(double, roughness, C) X(double, unused_levels, 2 * C + 1) \
    X(double, floor, C) X(flag, unused_shifted, C) \
    X(double, unused_ages, 3)
/* clang-format on */

typedef struct {
#define DECLARE(type, name, count) const type *name;
    OLD_ARRAYS(DECLARE)
#undef DECLARE
} old_state;

static size_t locate(const calad_model *m, const char *arrays, old_state *old) {
    const size_t C = (size_t)m->n.channels, R = (size_t)m->n.signals;
    size_t used = 0;
#define LOCATE(type, name, count)                                                                  \
    old->name = arrays ? (const void *)(arrays + used) : NULL;                                     \
    used += (sizeof(type) * (size_t)(count) + 7) / 8 * 8;
    OLD_ARRAYS(LOCATE)
#undef LOCATE
    return used;
}

static int is_sound_event(const calad_event *event, int32_t channels) {
    const int64_t rows[] = {event->start_row, event->end_row, event->peak_row};
    int is_sound = calad_all_within(rows, 3, 0, -NEVER / 2) &&
                   (unsigned)event->cause <= CALAD_SHIFT &&
                   (unsigned)event->channel_count <= CALAD_MOST_BLAMED;
    for (int i = 0; i < CALAD_MOST_BLAMED; i++)
        is_sound &= (unsigned)event->channels[i] < (unsigned)channels;
    return is_sound;
}

static int is_sound(const calad_model *m, const old_state *old) {
    const size_t channels = (size_t)m->n.channels;
    const int64_t counts[] = {old->now->rows, old->now->steps, old->now->high_ticks};
    int sound = calad_all_within(counts, 3, 0, -NEVER / 2) &&
                calad_all_within(&old->now->episode_count, 1, 0, m->n.channels) &&
                calad_all_within(old->held_rows, channels, 0, -NEVER / 2) &&
                calad_all_within(old->present_ticks, channels, 0, m->n.window) &&
                calad_all_within(old->horizon, channels, 0, OLD_HORIZONS - 1) &&
                calad_all_within(old->relation, channels, NONE, m->n.signals - 1) &&
                is_sound_event(&old->now->anomaly, m->n.channels);
    for (int64_t i = 0; sound && i < old->now->episode_count; i++)
        sound = is_sound_event(&old->episodes[i].event, m->n.channels) &&
                calad_all_within(&old->episodes[i].grown_step, 1, 0, -NEVER);
    return sound;
}

static record as_record(calad_stream *s, const calad_event *event) {
    record own = {.start_row = (double)event->start_row,
                  .end_row = (double)event->end_row,
                  .peak_row = (double)event->peak_row,
                  .start_s = NAN,
                  .end_s = NAN,
                  .peak_s = NAN,
                  .peak_score = event->peak_score,
                  .threshold = event->threshold,
                  .measured = event->cause ? event->measured : NAN,
                  .expected = event->cause ? event->expected : NAN,
                  .learnt = 1,
                  .incident = (double)++s->now->incidents,
                  .is_open = 1,
                  .cause = event->cause};
    for (int i = 0; i < CALAD_MOST_BLAMED; i++)
        own.channels[i] = i < event->channel_count ? event->channels[i] : NONE;
    return own;
}

static void put_out(calad_stream *s, int64_t signal, int64_t horizon, double offset,
                    double expected) {
    const double bound = 2 * s->tails[horizon * s->model->signal_count + signal];
    s->horizon[signal] = s->first_horizon[signal] = horizon;
    s->offset[signal] = offset;
    s->peak[signal] = fabs(offset);
    s->clipped[signal] = clip(offset, -bound, bound);
    s->lately[signal] = expected + offset;
}

/* Each stays open on its signals. One that was only a `shift` closes at the next step. */
static void take_condition(calad_stream *s, const old_state *old, int64_t slot) {
    const episode *own = &old->episodes[slot];
    s->born_step[slot] = own->grown_step + !own->grown_step;
    if (own->event.is_open) {
        adopt(s, slot, as_record(s, &own->event));
    }
    for (int32_t c = 0; c < s->model->n.channels; c++) {
        if (old->member_of[c] != own->id) continue;
        s->slot_of[c] = slot;
        if (old->relation[c] != NONE) {
            put_out(s, old->relation[c], old->horizon[c], old->offset[c], old->lately[c]);
            s->load[old->relation[c]] = old->load[c];
        }
        if (s->model->channels[c].in_training.habit.frozen_steps == 0) continue;
        const double roughness = log1p(old->roughness[c] / s->manners[c].least_motion);
        if (old->frozen[c])
            put_out(s, signals_before(s->model, c) + 1, 0, 1, 0);
        else if (old->rough[c])
            put_out(s, signals_before(s->model, c), 0, roughness - ROUGH_BIAS, ROUGH_BIAS);
    }
}

static void take_ticks(calad_stream *s, const old_state *old) {
    const size_t channels = (size_t)s->model->n.channels, window = (size_t)s->model->n.window;
    numbers *now = s->now;
    now->ticks = now->rows = old->now->rows;
    now->tick = now->rows - 1;
    now->steps = old->now->steps;
    now->high_ticks = old->now->high_ticks;
    now->label = now->raised = old->now->is_raised != 0;
    now->follows_gap = old->now->follows_gap != 0;
    now->echo_ticks = (int64_t)window;
    for (size_t c = 0; c < channels; c++) {
        s->held[c] = old->held[c];
        s->seen_tick[c] = now->tick - old->held_rows[c];
        s->present_ticks[c] = old->present_ticks[c];
        s->blame[c] = old->blame[c];
        s->last[c] = old->last[c];
        s->usual[c] = old->floor[c];
    }
    for (size_t row = 0; row < window; row++) {
        const double echo = smaller(LOUDEST_ECHO, ECHO_SHARE * old->scores[row]);
        s->echoes[row] = echo > s->base ? echo : 0;
        if (row)
            memcpy(s->lead + (row - 1) * channels,
                   old->ring + ((uint64_t)now->rows + row) % window * channels,
                   channels * sizeof(double));
    }
    for (size_t i = 0; i < OLD_STEP_TICKS * channels; i++)
        s->is_new[i] = !isnan(s->values[i] = old->values[i]);
    int is_unsure = 0;
    for (int32_t i = 0; i < s->model->n.terms; i++) {
        s->lagged[i] = old->lagged[i];
        is_unsure |= old->unsure[i] > 0.01;
    }
    for (int32_t i = 0; i < s->model->signal_count; i++) s->wait_steps[i] *= is_unsure;
}

static calad_status restore_version_1(calad_stream *s, const char *arrays) {
    old_state old;
    locate(s->model, arrays, &old);
    if (!is_sound(s->model, &old)) return CALAD_DAMAGED;
    calad_start_afresh(s);
    take_ticks(s, &old);
    for (int64_t slot = 0; slot < old.now->episode_count; slot++) take_condition(s, &old, slot);
    if (old.now->anomaly.is_open) {
        s->now->anomaly = as_record(s, &old.now->anomaly);
        s->now->latest = s->now->incidents;
        s->now->until_row = -NEVER;
    }
    return CALAD_OK;
}

/* A state of version 2. Most of its parts are as today's. */

typedef struct {
    double as_today[14], channels[CALAD_MOST_BLAMED];
} record_2;

typedef struct {
    int64_t rows;
    double time_s;
    int64_t tick;
    double anchor_s, newest_s;
    int64_t late_run, late_rows, repeated_rows, ticks, steps, unused_calm_ticks, high_ticks,
        echo_ticks, idle_ticks, settling_ticks, incidents, latest, first_row, until_row;
    record_2 anomaly;
    float score, threshold;
    flag label, drift, marked, condition, is_between, is_excused, unused_had_condition, raised,
        follows_gap;
} numbers_2;

/* clang-format off */
#define NUMBERS_2(X) \
    X(rows) X(time_s) X(tick) X(anchor_s) X(newest_s) X(late_run) X(late_rows) X(repeated_rows) \
    X(ticks) X(steps) X(high_ticks) X(echo_ticks) X(idle_ticks) X(settling_ticks) X(incidents) \
    X(latest) X(first_row) X(until_row) X(score) X(threshold) X(label) X(drift) X(marked) \
    X(condition) X(is_between) X(is_excused) X(raised) X(follows_gap)
#define ARRAYS_2(SAME, OTHER) \
    OTHER(numbers_2, now, 1) SAME(double, held, C) SAME(int64_t, seen_tick, C) \
    SAME(double, between, 3 * C) SAME(double, reading, C) SAME(double, shift, C) \
    SAME(double, stride, C) SAME(double, lead, (m->n.window - 1) * C) \
    SAME(int64_t, present_ticks, C) SAME(float, contribution, C) SAME(flag, stale, C) \
    SAME(double, values, m->pace.step_ticks * C) SAME(flag, is_new, m->pace.step_ticks * C) \
    SAME(float, sums, C) OTHER(float, unused_peaks, C) SAME(double, last, C) \
    SAME(double, lagged, m->n.terms) SAME(int64_t, wait_steps, S) \
    SAME(double, averages, (H + 1) * S) SAME(double, tails, H * S) \
    SAME(double, usual_squared, H * S) SAME(int64_t, horizon, S) SAME(int64_t, first_horizon, S) \
    SAME(double, before, S) SAME(double, offset, S) SAME(double, clipped, S) SAME(double, peak, S) \
    SAME(double, lately, S) SAME(double, load, S) SAME(int64_t, slot_of, C) \
    SAME(int64_t, born_step, C) OTHER(double, unused_at_peak, 9 * C) OTHER(record_2, events, C) \
    SAME(flag, is_accepted, S) OTHER(double, bands, C * 2 * SIGNAL_KINDS) SAME(double, usual, C) \
    SAME(double, gain, C) OTHER(double, unused_loudest, C) SAME(double, echoes, m->n.window) SAME(float, blame, C) \
    OTHER(int64_t, unused_incidents, C) SAME(flag, latest_names, C)
/* clang-format on */

typedef struct {
#define DECLARE(type, name, count) const type *name;
    ARRAYS_2(DECLARE, DECLARE)
#undef DECLARE
} state_2;

static size_t locate_2(const calad_model *m, const char *arrays, state_2 *old) {
    COUNTS_OF(m);
    size_t used = 0;
#define LOCATE(type, name, count)                                                                  \
    old->name = arrays ? (const void *)(arrays + used) : NULL;                                     \
    used += (sizeof(type) * (size_t)(count) + 7) / 8 * 8;
    ARRAYS_2(LOCATE, LOCATE)
#undef LOCATE
    return used;
}

static record from_record_2(const record_2 *old) {
    record event = {0};
    memcpy(&event, old->as_today, sizeof old->as_today);
    memcpy(event.channels, old->channels, sizeof old->channels);
    return event;
}

static int is_sound_2(const calad_model *m, const state_2 *old) {
    COUNTS_OF(m);
    const numbers_2 *now = old->now;
    const record anomaly = from_record_2(&now->anomaly);
    const int64_t counts[] = {now->rows,           now->tick + (now->tick == NONE),
                              now->late_run,       now->late_rows,
                              now->repeated_rows,  now->ticks,
                              now->steps,          now->high_ticks,
                              now->echo_ticks,     now->idle_ticks,
                              now->settling_ticks, now->incidents};
    int sound = calad_all_within(counts, sizeof counts / sizeof *counts, 0, -NEVER) &&
                calad_all_within(&now->first_row, 1, NEVER, -NEVER) &&
                calad_all_within(old->seen_tick, C, NEVER, -NEVER) &&
                calad_all_within(old->present_ticks, C, 0, -NEVER) &&
                calad_all_within(old->born_step, C, 0, -NEVER) &&
                calad_all_within(old->wait_steps, S, 0, -NEVER) &&
                calad_all_within(old->slot_of, C, NONE, (int64_t)C - 1) &&
                calad_all_within(old->horizon, S, NONE, (int64_t)H - 1) &&
                calad_all_within(old->first_horizon, S, 0, (int64_t)H - 1) &&
                calad_is_sound_event(&anomaly, m->n.channels);
    for (size_t slot = 0; slot < C; slot++) {
        const record event = from_record_2(&old->events[slot]);
        sound &= calad_is_sound_event(&event, m->n.channels);
    }
    return sound;
}

static calad_status restore_version_2(calad_stream *s, const char *arrays) {
    const calad_model *m = s->model;
    COUNTS_OF(m);
    state_2 old;
    locate_2(m, arrays, &old);
    if (!is_sound_2(m, &old)) return CALAD_DAMAGED;
    calad_start_afresh(s);
#define NUMBER(name) s->now->name = old.now->name;
#define COPY(type, name, count) memcpy(s->name, old.name, sizeof(type) * (size_t)(count));
#define SKIP(type, name, count)
    NUMBERS_2(NUMBER)
    ARRAYS_2(COPY, SKIP)
    s->now->anomaly = from_record_2(&old.now->anomaly);
    for (size_t c = 0; c < C; c++) {
        memcpy(s->bands + c * 2 * BAND_KINDS, old.bands + c * 2 * SIGNAL_KINDS,
               sizeof(double) * 2 * SIGNAL_KINDS);
        if (from_record_2(&old.events[c]).is_open != 0)
            adopt(s, (int64_t)c, from_record_2(&old.events[c]));
    }
    for (size_t i = 0; i < S; i++) {
        s->lately[i] += s->before[i] + s->offset[i];
        if (s->signals[i].kind == STILLNESS) s->clipped[i] = 1;
    }
    return CALAD_OK;
}

/* 0 for a version that this model never had. */
size_t calad_old_state_bytes(const calad_model *m, uint32_t version) {
    old_state first;
    state_2 second;
    if (version == 1) return m->is_old ? locate(m, NULL, &first) : 0;
    return m->has_ranges ? 0 : locate_2(m, NULL, &second);
}

calad_status calad_restore_old(calad_stream *s, const char *arrays, uint32_t version) {
    const calad_status status =
        version == 1 ? restore_version_1(s, arrays) : restore_version_2(s, arrays);
    if (!status) keep_together(s);
    return status;
}
