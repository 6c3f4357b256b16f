/* Joins alarming rows into anomalies, and one fault's events into an incident. As events.py. */
#include <math.h>
#include <string.h>

#include "stream.h"

#define LEAST_SHARE 0.4F
#define FOR_EVER (-NEVER)
enum { QUIET_ROWS = 16, LINK_WINDOWS = 4 };

static void publish(const record *from, calad_event *event, calad_details *details) {
    const int is_condition = from->cause != 0;
    *event = (calad_event){.start_row = (int64_t)from->start_row,
                           .end_row = (int64_t)from->end_row,
                           .peak_row = (int64_t)from->peak_row,
                           .peak_score = from->peak_score,
                           .threshold = from->threshold,
                           .measured = is_condition ? from->measured : 0,
                           .expected = is_condition ? from->expected : 0,
                           .kind = is_condition ? CALAD_CONDITION : CALAD_ANOMALY,
                           .cause = (int32_t)from->cause,
                           .is_open = from->is_open != 0};
    for (int i = 0; i < CALAD_MOST_BLAMED && from->channels[i] >= 0; i++)
        event->channels[event->channel_count++] = (int32_t)from->channels[i];
    *details = (calad_details){from->start_s, from->end_s, from->peak_s, from->learnt,
                               (int64_t)from->incident};
}

/* One row brings at most one opening and one closing for each channel, and one anomaly. */
static void add_news(calad_stream *s, const record *event) {
    if (s->news_count == 2 * s->model->n.channels + 2) s->news_count--;
    publish(event, &s->news[s->news_count], &s->details[s->news_count]);
    s->news_count++;
}

/* The open condition of its only channel; else what went on just now, there or from the same
 * moment. */
static int64_t join(calad_stream *s, const record *event) {
    const int64_t row = (int64_t)event->start_row, first = (int64_t)event->channels[0],
                  window = s->model->n.window;
    numbers *now = s->now;
    int64_t incident = first == NONE || event->channels[1] != NONE ? 0 : s->of_condition[first];
    const int is_near = row <= now->first_row + window || (first != NONE && s->latest_names[first]);
    if (!incident && row <= now->until_row && is_near) incident = now->latest;
    if (!incident) incident = ++now->incidents;
    if (incident != now->latest || row > now->until_row) {
        now->latest = incident;
        now->first_row = now->until_row = row;
        memset(s->latest_names, 0, (size_t)s->model->n.channels);
    }
    for (int i = 0; i < CALAD_MOST_BLAMED && event->channels[i] >= 0; i++)
        s->latest_names[(int)event->channels[i]] = 1;
    if (event->cause != 0 && first != NONE) s->of_condition[first] = incident;
    const int64_t lapses = event->cause == 0 ? FOR_EVER : row + LINK_WINDOWS * window;
    now->until_row = now->until_row > lapses ? now->until_row : lapses;
    return incident;
}

/* Takes an event that opens or closes. */
void calad_tell(calad_stream *s, record *event) {
    const calad_helpers *helpers = s->at.helpers;
    if (event->is_open != 0) {
        event->incident = (double)join(s, event);
    } else if (event->cause != 0) {
        for (int32_t c = 0; c < s->model->n.channels; c++)
            if ((double)s->of_condition[c] == event->incident) s->of_condition[c] = 0;
    } else if (s->now->until_row == FOR_EVER) {
        s->now->until_row = (int64_t)event->end_row + (int64_t)LINK_WINDOWS * s->model->n.window;
    }
    add_news(s, event);
    if (helpers->on_event)
        helpers->on_event(helpers->context, s->at.stream, &s->news[s->news_count - 1],
                          &s->details[s->news_count - 1]);
}

/* The anomaly, with the channels that are most to blame so far. */
static record blamed(const calad_stream *s) {
    record event = s->now->anomaly;
    int32_t before = NONE;
    for (int i = 0; i < CALAD_MOST_BLAMED; i++) event.channels[i] = NONE;
    for (int i = 0; i < CALAD_MOST_BLAMED; i++) {
        int32_t best = NONE;
        for (int32_t c = 0; c < s->model->n.channels; c++) {
            const int is_left = before == NONE || s->blame[c] < s->blame[before] ||
                                (s->blame[c] == s->blame[before] && c > before);
            if (is_left && (best == NONE || s->blame[c] > s->blame[best])) best = c;
        }
        if (best == NONE ||
            !(s->blame[best] > LEAST_SHARE * s->blame[i ? (int)event.channels[0] : best]))
            break;
        event.channels[i] = before = best;
    }
    return event;
}

void calad_anomaly(calad_stream *s, moment now, const float *contribution) {
    record *event = &s->now->anomaly;
    const int opens = event->is_open == 0;
    if (!s->now->label) {
        if (now.row - event->end_row < QUIET_ROWS) return;
        record closed = blamed(s);
        closed.is_open = 0;
        *event = (record){0};
        calad_tell(s, &closed);
        return;
    }
    for (int32_t c = 0; c < s->model->n.channels; c++)
        s->blame[c] = opens || contribution[c] > s->blame[c] ? contribution[c] : s->blame[c];
    if (opens) {
        *event = (record){.start_row = now.row,
                          .start_s = now.time_s,
                          .measured = NAN,
                          .expected = NAN,
                          .is_open = 1};
        *event = blamed(s);
    }
    event->end_row = now.row;
    event->end_s = now.time_s;
    if (opens || s->now->score > event->peak_score) {
        event->peak_row = now.row;
        event->peak_s = now.time_s;
        event->peak_score = s->now->score;
        event->threshold = s->now->threshold;
        event->learnt = s->now->threshold / s->base;
    }
    if (opens) calad_tell(s, event);
}

calad_status calad_open_events(calad_stream *stream, const calad_event **events, int *count) {
    if (!stream || !events || !count) return CALAD_NULL_ARGUMENT;
    stream->news_count = 0;
    if (stream->now->anomaly.is_open != 0) {
        const record anomaly = blamed(stream);
        add_news(stream, &anomaly);
    }
    for (int32_t slot = 0; stream->has_condition && slot < stream->model->n.channels; slot++) {
        record condition = stream->events[slot];
        condition.end_row = (double)stream->now->rows - 1;
        condition.end_s = stream->now->time_s;
        if (condition.is_open != 0) add_news(stream, &condition);
    }
    *events = stream->news;
    *count = stream->news_count;
    return CALAD_OK;
}

calad_status calad_event_details(const calad_stream *stream, const calad_event *event,
                                 calad_details *details) {
    if (!stream || !event || !details) return CALAD_NULL_ARGUMENT;
    for (int32_t i = 0; i < stream->news_count; i++) {
        if (event != &stream->news[i]) continue;
        *details = stream->details[i];
        return CALAD_OK;
    }
    return CALAD_NO_SUCH_EVENT;
}
