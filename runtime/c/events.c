/* Joins alarming rows into anomalies, and channels that are out into conditions: events.py and
 * conditions.py. */
#include <string.h>

#include "stream.h"

#define LEAST_SHARE 0.4F
enum { QUIET_ROWS = 16, JOIN_STEPS = 32 };

static int contains(const int32_t *list, int32_t count, int64_t item) {
    for (int32_t i = 0; i < count; i++)
        if (list[i] == item) return 1;
    return 0;
}

static void name_blamed(const calad_stream *s, calad_event *event) {
    for (event->channel_count = 0; event->channel_count < CALAD_MOST_BLAMED;) {
        int32_t best = NONE;
        for (int32_t c = 0; c < s->model->n.channels; c++)
            if (!contains(event->channels, event->channel_count, c) &&
                (best == NONE || s->blame[c] > s->blame[best]))
                best = c;
        if (best == NONE ||
            !(s->blame[best] >
              LEAST_SHARE * s->blame[event->channel_count ? event->channels[0] : best]))
            return;
        event->channels[event->channel_count++] = best;
    }
}

void calad_anomaly_tick(calad_stream *s, const calad_result *result) {
    calad_event *event = &s->now->anomaly;
    const int64_t row = s->now->rows;
    const int opens = result->label && !event->is_open;
    if (opens)
        *event =
            (calad_event){.start_row = row, .kind = CALAD_ANOMALY, .is_open = 1, .peak_score = -1};
    if (result->label) {
        event->end_row = row;
        if (result->score > event->peak_score) {
            event->peak_row = row;
            event->peak_score = result->score;
            event->threshold = result->threshold;
        }
        for (int32_t c = 0; c < s->model->n.channels; c++)
            if (opens || s->contribution[c] > s->blame[c]) s->blame[c] = s->contribution[c];
    }
    const int closes = event->is_open && row - QUIET_ROWS >= event->end_row;
    if (closes) event->is_open = 0;
    if (opens || closes) {
        name_blamed(s, event);
        s->news[s->news_count++] = *event;
    }
}

/* Writes the members into `order`, the one at fault first, and returns their number. */
static int32_t list_members(const calad_stream *s, const episode *e) {
    int32_t count = 0;
    for (int32_t c = 0; c < s->model->n.channels; c++) {
        if (s->member_of[c] != e->id) continue;
        int32_t place = count++;
        for (; place && s->rank[s->order[place - 1]] > s->rank[c]; place--)
            s->order[place] = s->order[place - 1];
        s->order[place] = c;
    }
    return count;
}

/* Whether the expected value of `c` comes from `other`. */
static int reads(const calad_model *m, int32_t c, int32_t other) {
    return m->first[c] != NONE && calad_involves(m, m->first[c], other);
}

static void name_members(const calad_stream *s, episode *e) {
    const int32_t members = list_members(s, e), lead = s->order[0];
    int32_t *named = e->named;
    int32_t count = 0;
    named[count++] = lead;
    if (s->health->relation[lead] != NONE && s->health->rival[lead] != NONE)
        named[count++] = (int32_t)s->health->rival[lead];
    for (int32_t i = 1; i < members && count < CALAD_MOST_BLAMED; i++) {
        int is_spill = contains(named, count, s->order[i]);
        for (int32_t j = 0; j < count; j++) is_spill |= reads(s->model, s->order[i], named[j]);
        if (!is_spill) named[count++] = s->order[i];
    }
    e->named_count = count;
}

static void admit(calad_stream *s, int32_t c) {
    counters *now = s->now;
    if (!now->episode_count ||
        (now->episode_count < s->model->n.channels &&
         now->steps - JOIN_STEPS > s->episodes[now->episode_count - 1].grown_step))
        s->episodes[now->episode_count++] = (episode){.id = now->steps};
    episode *e = &s->episodes[now->episode_count - 1];
    const int32_t members = list_members(s, e);
    const int leads =
        members && reads(s->model, s->order[0], c) && !reads(s->model, c, s->order[0]);
    s->rank[c] = !members ? 0
                 : leads  ? s->rank[s->order[0]] - 1
                          : s->rank[s->order[members - 1]] + 1;
    s->member_of[c] = e->id;
    e->grown_step = now->steps;
    name_members(s, e);
}

static void describe(calad_stream *s, episode *e, int32_t c, finding found) {
    calad_event *event = &e->event;
    const int64_t row = s->now->rows;
    const int opens = !event->is_open;
    if (opens)
        *event = (calad_event){.start_row = row,
                               .end_row = row,
                               .threshold = 1,
                               .kind = CALAD_CONDITION,
                               .is_open = 1};
    if (opens || event->cause != (int32_t)found.cause || event->channels[0] != c ||
        found.size > event->peak_score) {
        event->peak_row = row;
        event->peak_score = found.size;
        e->peak_measured = found.measured;
        e->peak_expected = found.expected;
    }
    event->cause = found.cause;
    event->measured = found.measured;
    event->expected = found.expected;
    event->channels[0] = c;
    event->channel_count = 1;
    for (int32_t i = 0; i < e->named_count && event->channel_count < CALAD_MOST_BLAMED; i++)
        if (e->named[i] != c) event->channels[event->channel_count++] = e->named[i];
    if (opens) s->news[s->news_count++] = *event;
}

/* Returns whether the episode goes on. */
static int update(calad_stream *s, episode *e) {
    const int32_t members = list_members(s, e);
    for (int32_t i = 0; i < members; i++) {
        if (!s->health->out[s->order[i]]) continue;
        const finding found = calad_health_finding(s->health, s->order[i]);
        if (found.cause) describe(s, e, s->order[i], found);
        return 1;
    }
    for (int32_t i = 0; i < members; i++) s->member_of[s->order[i]] = 0;
    if (e->event.is_open) {
        e->event.is_open = 0;
        e->event.end_row = s->now->rows;
        e->event.measured = e->peak_measured;
        e->event.expected = e->peak_expected;
        s->news[s->news_count++] = e->event;
    }
    return 0;
}

void calad_conditions_step(calad_stream *s) {
    int64_t kept = 0;
    s->now->steps++;
    for (int32_t c = 0; c < s->model->n.channels; c++)
        if (s->health->out[c] && !s->member_of[c]) admit(s, c);
    for (int64_t i = 0; i < s->now->episode_count; i++)
        if (update(s, &s->episodes[i]))
            memmove(&s->episodes[kept++], &s->episodes[i], sizeof(episode));
    s->now->episode_count = kept;
}

calad_status calad_open_events(calad_stream *stream, const calad_event **events, int *count) {
    if (!stream || !events || !count) return CALAD_NULL_ARGUMENT;
    *events = stream->news;
    *count = 0;
    if (stream->now->anomaly.is_open) {
        name_blamed(stream, &stream->now->anomaly);
        stream->news[(*count)++] = stream->now->anomaly;
    }
    for (int64_t i = 0; i < stream->now->episode_count; i++) {
        if (!stream->episodes[i].event.is_open) continue;
        stream->news[*count] = stream->episodes[i].event;
        stream->news[(*count)++].end_row = stream->now->rows - 1;
    }
    return CALAD_OK;
}
