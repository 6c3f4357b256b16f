/* A stream's state as bytes: an envelope, the model's checksum, then its parts as they lie. */
#include <math.h>
#include <string.h>

#include "stream.h"

#define MAGIC "CALADSTA"
#define MOST_COUNTED (-NEVER)

typedef struct {
    envelope envelope;
    uint64_t model_checksum;
} preamble;

static void resume(calad_stream *s) {
    if (!s->follows) calad_forget_limits(s);
    for (int32_t c = 0; !s->follows && c < s->model->n.channels; c++) {
        s->usual[c] = 0;
        s->gain[c] = 1;
    }
    calad_window_resume(s);
    calad_thresholds_resume(s);
    calad_conditions_resume(s);
}

void calad_start_afresh(calad_stream *s) {
    const calad_model *m = s->model;
    numbers *now = memset(s->now, 0, s->state_bytes);
    now->tick = -1;
    now->run_ticks = LONG_RUN_TICKS;
    now->anchor_s = now->newest_s = -INFINITY;
    now->time_s = now->score = NAN;
    now->threshold = (float)s->base;
    now->first_row = now->until_row = NEVER;
    for (int32_t c = 0; c < m->n.channels; c++) {
        s->held[c] = s->reading[c] = s->last[c] = NAN;
        s->seen_tick[c] = NEVER;
        s->slot_of[c] = NONE;
        s->gain[c] = s->stale[c] = 1;
    }
    for (int32_t i = 0; i < (m->n.window - 1) * m->n.channels; i++) s->lead[i] = ABSENT;
    for (int32_t i = 0; i < m->signal_count; i++) {
        s->horizon[i] = NONE;
        s->wait_steps[i] = s->settle_steps[i];
    }
    calad_forget_limits(s);
    calad_start_plainly(s);
    resume(s);
}

size_t calad_state_bytes(const calad_model *model) {
    const calad_model *m = model;
    COUNTS_OF(m);
    carver from = {NULL, sizeof(preamble)};
    carve(&from, sizeof(numbers));
#define SIZE(type, name, key, count) carve(&from, sizeof(type) * (size_t)(count));
    STATE_ARRAYS(SIZE)
#undef SIZE
    /* A buffer of this size also takes an older state. Only version 1 can be larger. */
    const size_t old_bytes = sizeof(preamble) + calad_old_state_bytes(m, 1);
    return from.used > old_bytes ? from.used : old_bytes;
}

calad_status calad_state_save(const calad_stream *stream, void *state, size_t bytes) {
    if (!stream) return CALAD_NULL_ARGUMENT;
    const calad_status status = calad_check_memory(state, bytes, calad_state_bytes(stream->model));
    if (status) return status;
    preamble *first = memset(state, 0, calad_state_bytes(stream->model));
    memcpy(first->envelope.magic, MAGIC, sizeof first->envelope.magic);
    first->envelope.version = STATE_VERSION;
    first->model_checksum = stream->model->checksum;
    memcpy(first + 1, stream->now, stream->state_bytes);
    first->envelope.checksum =
        calad_crc32(&first->model_checksum, sizeof first->model_checksum + stream->state_bytes);
    return CALAD_OK;
}

int calad_all_within(const int64_t *values, size_t count, int64_t least, int64_t most) {
    for (size_t i = 0; i < count; i++)
        if (values[i] < least || values[i] > most) return 0;
    return 1;
}

int calad_is_sound_event(const record *event, int32_t channels) {
    const double counts[] = {event->start_row, event->end_row, event->peak_row, event->incident};
    int is_sound = event->cause >= 0 && event->cause <= CALAD_LIMIT && event->band_kind >= 0 &&
                   event->band_kind < BAND_KINDS && event->priority >= 0 &&
                   event->priority <= CALAD_HIGH && event->suspect >= 0 &&
                   event->suspect <= CALAD_MACHINE;
    for (int i = 0; i < 4; i++) is_sound &= counts[i] >= 0 && counts[i] < (double)MOST_COUNTED;
    for (int i = 0; i < CALAD_MOST_BLAMED; i++)
        is_sound &= event->channels[i] >= NONE && event->channels[i] < channels;
    return is_sound;
}

/* A checksum shows damage, not intent. So whatever indexes or counts is checked as well. */
static int is_sound(const calad_stream *live, const char *parts) {
    COUNTS_OF(live->model);
#define STORED(name) (const void *)(parts + ((const char *)live->name - (const char *)live->now))
    const numbers *now = STORED(now);
    const record *events = STORED(events);
    const int64_t counts[] = {now->rows,          now->tick + (now->tick == NONE),
                              now->late_run,      now->late_rows,
                              now->repeated_rows, now->ticks,
                              now->steps,         now->stuck_steps,
                              now->lateness,      now->slower_ticks,
                              now->high_ticks,    now->echo_ticks,
                              now->idle_ticks,    now->settling_ticks,
                              now->incidents,     now->run_ticks};
    int sound = calad_all_within(counts, sizeof counts / sizeof *counts, 0, MOST_COUNTED) &&
                calad_all_within(&now->first_row, 1, NEVER, MOST_COUNTED) &&
                calad_all_within(STORED(seen_tick), C, NEVER, MOST_COUNTED) &&
                calad_all_within(STORED(present_ticks), C, 0, MOST_COUNTED) &&
                calad_all_within(STORED(born_step), C, 0, MOST_COUNTED) &&
                calad_all_within(STORED(wait_steps), S, 0, MOST_COUNTED) &&
                calad_all_within(STORED(slot_of), C, NONE, (int64_t)C - 1) &&
                calad_all_within(STORED(horizon), S, NONE, (int64_t)H - 1) &&
                calad_all_within(STORED(first_horizon), S, 0, (int64_t)H - 1) &&
                calad_all_within(STORED(plain_horizon), C, NONE, (int64_t)H - 1) &&
                calad_all_within(STORED(unjudged_steps), S, 0, MOST_COUNTED) &&
                calad_all_within(STORED(sidelined_steps), S, 0, MOST_COUNTED) &&
                calad_all_within(STORED(still_steps), C, 0, MOST_COUNTED) &&
                calad_all_within(STORED(plain_steps), C, 0, MOST_COUNTED) &&
                calad_all_within(STORED(held_steps), C, 0,
                                 (int64_t)MOST_HELD_STEPS * live->model->feed.has_knowledge) &&
                calad_all_within(STORED(was_gross), C, 0, IS_INHERITED) &&
                calad_is_sound_event(&now->anomaly, (int32_t)C) &&
                calad_is_sound_event(&now->stuck, (int32_t)C);
    const record *dominant = STORED(dominant);
    const int64_t *horizons = STORED(plain_horizon);
    const flag *is_sudden = STORED(is_sudden), *is_confirmed = STORED(is_confirmed);
#undef STORED
    for (size_t slot = 0; slot < C; slot++)
        sound &= (horizons[slot] != NONE || !(is_sudden[slot] || is_confirmed[slot])) &&
                 calad_is_sound_event(&events[slot], (int32_t)C) &&
                 calad_is_sound_event(&dominant[slot], (int32_t)C);
    return sound;
}

/* Takes the parts as they lie in a stream. */
BOUND calad_status calad_state_set(calad_stream *stream, const void *parts);
calad_status calad_state_set(calad_stream *stream, const void *parts) {
    if (!is_sound(stream, parts)) return CALAD_DAMAGED;
    memcpy(stream->now, parts, stream->state_bytes);
    resume(stream);
    return CALAD_OK;
}

calad_status calad_state_restore(calad_stream *stream, const void *state, size_t bytes) {
    const preamble *first = state;
    calad_status status = stream
                              ? calad_check_head(state, bytes, sizeof *first, MAGIC, STATE_VERSION)
                              : CALAD_NULL_ARGUMENT;
    if (status) return status;
    if (first->model_checksum != stream->model->checksum) return CALAD_OTHER_MODEL;
    const uint32_t version = first->envelope.version;
    const size_t length = version == STATE_VERSION ? stream->state_bytes
                                                   : calad_old_state_bytes(stream->model, version);
    if (!length || !calad_is_whole(state, bytes, sizeof *first + length)) return CALAD_DAMAGED;
    if (version == STATE_VERSION) return calad_state_set(stream, first + 1);
    status = calad_restore_old(stream, (const char *)(first + 1), version);
    resume(stream);
    return status;
}
