/* What a stream remembers. */
#ifndef CALAD_STREAM_H
#define CALAD_STREAM_H

#include "health.h"

/* Channels that went out together. Its members carry its id. */
typedef struct {
    calad_event event; /* is_open is 0 until its channel has values */
    double peak_measured, peak_expected;
    int64_t id, grown_step;
    int32_t named_count, named[CALAD_MOST_BLAMED];
} episode;

typedef struct {
    int64_t rows, steps, episode_count, high_ticks, is_raised, follows_gap, was_dead;
    calad_event anomaly;
} counters;

#define STREAM_ARRAYS(X)                                                                           \
    X(counters, now, 1)                                                                            \
    X(double, held, n.channels)                                                                    \
    X(int64_t, held_rows, n.channels)                                                              \
    X(int64_t, present_ticks, n.channels)                                                          \
    X(double, ring, (size_t)n.window *n.channels)                                                  \
    X(float, scores, n.window)                                                                     \
    X(float, blame, n.channels)                                                                    \
    X(episode, episodes, n.channels)                                                               \
    X(int64_t, member_of, n.channels) /* an episode's id, or 0 */                                  \
    X(int64_t, rank, n.channels)      /* the lowest member is the one at fault */

struct calad_stream {
    const calad_model *model;
    health *health;
    size_t state_bytes; /* of the arrays below, which lie together from `now` on */
#define DECLARE(type, name, count) type *name;
    STREAM_ARRAYS(DECLARE)
#undef DECLARE
    /* Within one push */
    double *tick;
    float *contribution;
    flag *stale;
    int32_t *order;
    void *scratch;
    calad_event *news;
    int news_count;
};

/* events.c */
void calad_anomaly_tick(calad_stream *s, const calad_result *result);
void calad_conditions_step(calad_stream *s);

#endif
