/* A stream's state as bytes: an envelope, the model's checksum, then the arrays as they lie. */
#include <string.h>

#include "stream.h"

#define MAGIC "CALADSTA"
#define MOST_COUNTED ((int64_t)1 << 60)

typedef struct {
    envelope envelope;
    uint64_t model_checksum;
} preamble;

size_t calad_state_bytes(const calad_model *model) {
    const sizes n = model->n;
    carver from = {NULL, sizeof(preamble)};
#define STREAM_SIZE(type, name, count) carve(&from, sizeof(type) * (size_t)(count));
#define HEALTH_SIZE(type, name, key, count) STREAM_SIZE(type, name, count)
    STREAM_ARRAYS(STREAM_SIZE)
    HEALTH_ARRAYS(HEALTH_SIZE)
    return from.used;
}

calad_status calad_state_save(const calad_stream *stream, void *state, size_t bytes) {
    if (!stream) return CALAD_NULL_ARGUMENT;
    const size_t needed_bytes = calad_state_bytes(stream->model);
    const calad_status status = calad_check_memory(state, bytes, needed_bytes);
    if (status) return status;
    preamble *first = state;
    char *arrays = (char *)(first + 1);
    memcpy(first->envelope.magic, MAGIC, sizeof first->envelope.magic);
    first->envelope.version = STATE_VERSION;
    first->model_checksum = stream->model->checksum;
    memcpy(arrays, stream->now, stream->state_bytes);
    memcpy(arrays + stream->state_bytes, stream->health->values, stream->health->state_bytes);
    first->envelope.checksum = calad_crc32(&first->model_checksum, needed_bytes - sizeof(envelope));
    return CALAD_OK;
}

static int all_within(const int64_t *values, int32_t count, int64_t least, int64_t most) {
    for (int32_t i = 0; i < count; i++)
        if (values[i] < least || values[i] > most) return 0;
    return 1;
}

static int names_channels(const int32_t *named, int32_t count, int32_t channels) {
    if (count < 0 || count > CALAD_MOST_BLAMED) return 0;
    for (int32_t i = 0; i < count; i++)
        if (named[i] < 0 || named[i] >= channels) return 0;
    return 1;
}

/* A checksum shows damage, not intent. So whatever indexes or counts is checked as well. */
static int is_sound(const calad_stream *live, const char *arrays) {
    const sizes n = live->model->n;
#define OF_STREAM(name)                                                                            \
    (const void *)(arrays + ((const char *)live->name - (const char *)live->now))
#define OF_HEALTH(name)                                                                            \
    (const void *)(arrays + live->state_bytes +                                                    \
                   ((const char *)live->health->name - (const char *)live->health->values))
    const counters *now = OF_STREAM(now);
    const episode *episodes = OF_STREAM(episodes);
    const int64_t counts[] = {now->rows, now->steps, now->high_ticks};
    const int64_t *const per_channel[] = {OF_STREAM(held_rows), OF_STREAM(present_ticks),
                                          OF_STREAM(rank), OF_HEALTH(still_steps),
                                          OF_HEALTH(against_steps)};
    int sound = all_within(counts, 3, 0, MOST_COUNTED) &&
                all_within(&now->episode_count, 1, 0, n.channels) &&
                all_within(OF_HEALTH(filled), 1, 0, STEP_TICKS - 1) &&
                all_within(OF_HEALTH(horizon), n.channels, 0, HORIZONS - 1) &&
                all_within(OF_HEALTH(relation), n.channels, NONE, n.relations - 1) &&
                all_within(OF_HEALTH(rival), n.channels, NONE, n.channels - 1);
    for (size_t i = 0; i < sizeof per_channel / sizeof *per_channel; i++)
        sound = sound && all_within(per_channel[i], n.channels, -MOST_COUNTED, MOST_COUNTED);
    for (int64_t i = 0; sound && i < now->episode_count; i++)
        sound =
            names_channels(episodes[i].named, episodes[i].named_count, n.channels) &&
            names_channels(episodes[i].event.channels, episodes[i].event.channel_count, n.channels);
    return sound;
}

calad_status calad_state_restore(calad_stream *stream, const void *state, size_t bytes) {
    const preamble *first = state;
    const calad_status status =
        stream ? calad_check_envelope(state, bytes, MAGIC, STATE_VERSION) : CALAD_NULL_ARGUMENT;
    if (status) return status;
    if (bytes < sizeof *first) return CALAD_DAMAGED;
    if (first->model_checksum != stream->model->checksum) return CALAD_OTHER_MODEL;
    const char *arrays = (const char *)(first + 1);
    if (bytes != calad_state_bytes(stream->model) || !is_sound(stream, arrays))
        return CALAD_DAMAGED;
    memcpy(stream->now, arrays, stream->state_bytes);
    memcpy(stream->health->values, arrays + stream->state_bytes, stream->health->state_bytes);
    return CALAD_OK;
}
