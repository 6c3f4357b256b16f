/* What each condition says now, how urgent it is, and what it says once closed. As headlines.py. */
#include <math.h>

#include "stream.h"

/* Several channels that are off without reading each other are no fault of one sensor. */
static int suspect_of(const calad_stream *s, int64_t slot, int32_t lead) {
    int witnesses = 0;
    if (s->findings[lead].band_kind == STILLNESS) return CALAD_SENSOR;
    for (int32_t c = 0; c < s->model->n.channels; c++)
        witnesses += s->slot_of[c] == slot && s->findings[c].is_sure &&
                     s->findings[c].severity > 0 && s->findings[c].band_kind != STILLNESS &&
                     !s->has_leapt[c];
    return witnesses > 1 ? CALAD_MACHINE : CALAD_NO_SUSPECT;
}

static int priority_of(calad_stream *s, int64_t slot) {
    double severity = 0;
    for (int32_t c = 0; c < s->model->n.channels; c++)
        if (s->slot_of[c] == slot) severity = larger(severity, s->findings[c].severity);
    const double dose = smaller(severity * DAY_HOURS / s->day_steps, MOST_DOSE);
    const double change = severity >= GROSS_SEVERITY             ? dose
                          : severity < RETURNED * GROSS_SEVERITY ? -MOST_EXPOSURE / s->day_steps
                                                                 : 0;
    s->exposure[slot] = clip(s->exposure[slot] + change, 0, MOST_EXPOSURE);
    return s->exposure[slot] >= 1        ? CALAD_HIGH
           : severity >= MEDIUM_SEVERITY ? CALAD_MEDIUM
                                         : CALAD_LOW;
}

/* A closed event tells of the finding that led for longest, weighed by its size, at its peak. */
static void keep_dominant(calad_stream *s, int64_t slot, const finding *found, moment now) {
    record *event = &s->events[slot], *dominant = &s->dominant[slot];
    double *weight = s->dominance + 2 * slot, *peak = weight + 1;
    const int is_same = dominant->is_open != 0 && dominant->channels[0] == event->channels[0] &&
                        dominant->cause == event->cause;
    *weight += is_same ? found->size : -found->size;
    if (is_same ? found->size <= NEW_PEAK * *peak : *weight >= 0 && dominant->is_open != 0) return;
    *weight = fabs(*weight);
    *peak = found->size;
    event->peak_row = now.row;
    event->peak_s = now.time_s;
    event->peak_score = found->in_limits;
    event->learnt = found->learnt;
    const double highest = dominant->priority;
    *dominant = *event;
    dominant->priority = highest;
}

static void open_at(record *event, moment now) {
    event->start_row = event->end_row = event->peak_row = now.row;
    event->start_s = event->end_s = event->peak_s = now.time_s;
    event->threshold = event->is_open = 1;
}

void calad_describe(calad_stream *s, int32_t slot, const int32_t *named, int32_t count,
                    moment now) {
    record *event = &s->events[slot];
    const finding *found = &s->findings[named[0]];
    const int opens = event->is_open == 0, by_size = calad_ranked(s, priority_of(s, slot)),
              priority = found->cause == CALAD_LIMIT ? CALAD_HIGH : by_size;
    if (opens) open_at(event, now);
    event->cause = found->cause;
    event->measured = found->measured;
    event->expected = found->expected;
    event->deviation = found->deviation;
    event->band_kind = found->band_kind;
    event->suspect = suspect_of(s, slot, named[0]);
    for (int32_t i = 0; i < CALAD_MOST_BLAMED; i++)
        event->channels[i] = i < count ? named[i] : NONE;
    calad_recognise(s, event);
    keep_dominant(s, slot, found, now);
    if (opens) {
        event->priority = priority;
        calad_tell(s, event, OPENED);
    }
    calad_raise(s, event, slot, priority, now);
    s->dominant[slot].priority = larger(s->dominant[slot].priority, priority);
}

void calad_close(calad_stream *s, int64_t slot, moment now) {
    const record before = s->events[slot];
    record event = s->dominant[slot];
    s->is_raised[slot] = 0;
    s->events[slot] = s->dominant[slot] = (record){0};
    s->exposure[slot] = s->dominance[2 * slot] = s->dominance[2 * slot + 1] = 0;
    if (before.is_open == 0) return;
    event.is_open = 0;
    event.incident = before.incident;
    event.fault = before.fault;
    event.likeness = before.likeness;
    event.end_row = now.row;
    event.end_s = now.time_s;
    calad_tell(s, &event, CLOSED);
}

/* All channels stand still: the logger or the link has stopped, and goes on repeating itself. */
void calad_watch_standstill(calad_stream *s, int stands_still, moment now) {
    const int32_t channels = s->model->n.channels;
    const double *stillness = s->step.measured + (size_t)STILLNESS * channels;
    record *event = &s->now->stuck;
    if (!stands_still && s->now->stuck_steps) { /* a step without any row proves nothing */
        int moves = 0;
        for (int32_t c = 0; c < channels; c++) moves |= !isnan(s->step.measured[c]);
        if (!moves) return;
    }
    s->now->stuck_steps = stands_still ? s->now->stuck_steps + 1 : 0;
    const int is_stuck = s->now->stuck_steps >= s->model->feed.stuck_steps && stands_still &&
                         !calad_is_accepted(s, 0, STANDSTILL, 1);
    if (is_stuck && event->is_open == 0) {
        *event = (record){.cause = CALAD_STUCK,
                          .measured = NAN,
                          .expected = NAN,
                          .peak_score = 1,
                          .learnt = 1,
                          .priority = CALAD_MEDIUM,
                          .suspect = CALAD_DATA,
                          .deviation = 1,
                          .band_kind = STANDSTILL};
        for (int32_t i = 0, c = 0; i < CALAD_MOST_BLAMED; i++, c++) {
            while (c < channels && !(stillness[c] == 1 && !isnan(s->step.last[c]))) c++;
            event->channels[i] = c < channels ? c : NONE;
        }
        open_at(event, now);
        calad_tell(s, event, OPENED);
    } else if (!is_stuck && event->is_open != 0) {
        record closed = *event;
        *event = (record){0};
        closed.is_open = 0;
        closed.end_row = now.row;
        closed.end_s = now.time_s;
        calad_tell(s, &closed, CLOSED);
    }
}
