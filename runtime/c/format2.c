/* Models of format 2, and their states, on today's rule. As format2.py and upgrade.py. */
#include <math.h>
#include <string.h>

#include "stream.h"

#define TRUSTED_BEYOND 0.5
#define USUAL_SHARE 0.5
#define SLEW 5.5
#define ROUGH_BIAS 0.2
#define ROUGH_NOISE 0.25
#define ROUGH_LIMIT 0.5
#define ECHO_SHARE 0.4
#define LOUDEST_ECHO 3.2
enum { STEP_TICKS = 16, HORIZONS = 4, JOIN_STEPS = 32 };

pacing calad_old_pace(void) {
    return (pacing){.step_ticks = STEP_TICKS, .horizons = HORIZONS, .join_steps = JOIN_STEPS};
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
    const double slack = TRUSTED_BEYOND * (own.high - own.low) + 1e-6;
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
    for (int h = 0; h < HORIZONS; h++)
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
    for (int h = 0; h < HORIZONS; h++) usual[h] = USUAL_SHARE * tails[h];
    return own;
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
    X(double, values, STEP_TICKS * C) X(float, unused_peaks, C) \
    X(double, unused_numbers, 2 + C) X(flag, unused_out, C) \
    X(double, lagged, m->n.terms) X(double, unsure, m->n.terms) \
    X(double, unused_averages, (2 * HORIZONS + 1) * R) X(flag, unused_judged, R) \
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

size_t calad_old_state_bytes(const calad_model *m) {
    old_state unused;
    return locate(m, NULL, &unused);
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
                calad_all_within(old->horizon, channels, 0, HORIZONS - 1) &&
                calad_all_within(old->relation, channels, NONE, m->n.signals - 1) &&
                is_sound_event(&old->now->anomaly, m->n.channels);
    for (int64_t i = 0; sound && i < old->now->episode_count; i++)
        sound = is_sound_event(&old->episodes[i].event, m->n.channels) &&
                calad_all_within(&old->episodes[i].grown_step, 1, 0, -NEVER);
    return sound;
}

static record as_record(calad_stream *s, const calad_event *event) {
    record own = {(double)event->start_row,
                  (double)event->end_row,
                  (double)event->peak_row,
                  NAN,
                  NAN,
                  NAN,
                  event->peak_score,
                  event->threshold,
                  event->cause ? event->measured : NAN,
                  event->cause ? event->expected : NAN,
                  1,
                  (double)++s->now->incidents,
                  1,
                  event->cause,
                  {0}};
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
    s->lately[signal] = expected;
}

/* Each stays open on its signals. One that was only a `shift` closes at the next step. */
static void take_condition(calad_stream *s, const old_state *old, int64_t slot) {
    const episode *own = &old->episodes[slot];
    s->born_step[slot] = own->grown_step + !own->grown_step;
    if (own->event.is_open) {
        s->events[slot] = as_record(s, &own->event);
        calad_keep_peak(s, slot, 0);
        s->of_condition[own->event.channels[0]] = s->now->incidents;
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
    for (size_t i = 0; i < STEP_TICKS * channels; i++)
        s->is_new[i] = !isnan(s->values[i] = old->values[i]);
    int is_unsure = 0;
    for (int32_t i = 0; i < s->model->n.terms; i++) {
        s->lagged[i] = old->lagged[i];
        is_unsure |= old->unsure[i] > 0.01;
    }
    for (int32_t i = 0; i < s->model->signal_count; i++) s->wait_steps[i] *= is_unsure;
}

calad_status calad_restore_old(calad_stream *s, const char *arrays) {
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
