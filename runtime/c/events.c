/* Joins alarming rows into anomalies, and one fault's events into an incident. As events.py. */
#include <math.h>
#include <string.h>

#include "stream.h"

static double or_zero(double value) { return isnan(value) ? 0 : value; }

static calad_details details_of(const record *event) {
    return (calad_details){event->start_s, event->end_s, event->peak_s, event->learnt,
                           (int64_t)event->incident};
}

/* One row brings at most one opening and one closing for each channel, and for the whole. */
static calad_event *add_news(calad_stream *s, const record *from) {
    if (s->news_count == 2 * s->model->n.channels + 4) s->news_count--;
    calad_event *event = &s->news[s->news_count];
    s->told[s->news_count++] = *from;
    *event = (calad_event){.start_row = (int64_t)from->start_row,
                           .end_row = (int64_t)from->end_row,
                           .peak_row = (int64_t)from->peak_row,
                           .peak_score = from->peak_score,
                           .threshold = from->threshold,
                           .measured = or_zero(from->measured),
                           .expected = or_zero(from->expected),
                           .kind = from->cause != 0 ? CALAD_CONDITION : CALAD_ANOMALY,
                           .cause = (int32_t)from->cause,
                           .is_open = from->is_open != 0};
    for (int i = 0; i < CALAD_MOST_BLAMED && from->channels[i] >= 0; i++)
        event->channels[event->channel_count++] = (int32_t)from->channels[i];
    return event;
}

/* The open condition that an anomaly on this channel is part of; or null. */
static const record *condition_on(const calad_stream *s, int64_t c) {
    if (s->now->stuck.is_open != 0) return &s->now->stuck;
    if (c == NONE || s->slot_of[c] == NONE) return NULL;
    return s->events[s->slot_of[c]].is_open != 0 ? &s->events[s->slot_of[c]] : NULL;
}

/* An anomaly joins its channel's condition. Else an event joins what just began, or went on on its
 * channel; but two conditions are two faults. */
static int64_t join(calad_stream *s, const record *event) {
    const int64_t row = (int64_t)event->start_row, first = (int64_t)event->channels[0],
                  window = s->model->n.window;
    numbers *now = s->now;
    const record *known = event->cause == 0 ? condition_on(s, first) : NULL;
    int64_t incident = known ? (int64_t)known->incident : 0;
    int is_near = row <= now->first_row + window || (first != NONE && s->latest_names[first]);
    for (int32_t slot = 0; event->cause != 0 && slot < s->model->n.channels; slot++)
        is_near &= s->events[slot].incident != (double)now->latest;
    if (!incident && row <= now->until_row && is_near) incident = now->latest;
    if (!incident) incident = ++now->incidents;
    if (incident != now->latest || row > now->until_row) {
        now->latest = incident;
        now->first_row = now->until_row = row;
        memset(s->latest_names, 0, (size_t)s->model->n.channels);
    }
    for (int i = 0; i < CALAD_MOST_BLAMED && event->channels[i] >= 0; i++)
        s->latest_names[(int)event->channels[i]] = 1;
    const int64_t lapses = event->cause == 0 ? FOR_EVER : row + LINK_WINDOWS * window;
    now->until_row = now->until_row > lapses ? now->until_row : lapses;
    return incident;
}

void calad_tell(calad_stream *s, record *event, change what) {
    const calad_helpers *helpers = s->at.helpers;
    if (what == OPENED)
        event->incident = (double)join(s, event);
    else if (what == CLOSED && event->cause == 0 && s->now->until_row == FOR_EVER)
        s->now->until_row = (int64_t)event->end_row + (int64_t)LINK_WINDOWS * s->model->n.window;
    if (s->listener) s->listener(s->listener_context, s->at.stream, what, event);
    if (what == RAISED) return;
    const calad_event *news = add_news(s, event);
    const calad_details details = details_of(event);
    if (helpers->on_event) helpers->on_event(helpers->context, s->at.stream, news, &details);
}

/* A condition has ended by itself. If it soon returns, that is the same fault. */
void calad_await_return(calad_stream *s, const record *event, moment now) {
    const int64_t lapses = (int64_t)now.row + (int64_t)LINK_WINDOWS * s->model->n.window;
    if (event->is_open != 0 && event->incident == (double)s->now->latest &&
        lapses > s->now->until_row)
        s->now->until_row = lapses;
}

/* A priority falls only from high to medium. `place` is the condition's slot, or after them the
 * anomaly's. */
void calad_raise(calad_stream *s, record *event, int32_t place, int priority, moment now) {
    const int rises = priority > event->priority;
    event->priority = rises ? priority : smaller(event->priority, larger(priority, CALAD_MEDIUM));
    if (!rises) return;
    event->end_row = now.row;
    event->end_s = now.time_s;
    s->is_raised[place] = 1;
    calad_tell(s, event, RAISED);
}

/* The anomaly, with the channels that are most to blame so far. */
record calad_blamed(const calad_stream *s) {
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
            !(s->blame[best] > (float)LEAST_SHARE * s->blame[i ? (int)event.channels[0] : best]))
            break;
        event.channels[i] = before = best;
    }
    return event;
}

/* What the block's tick before `place` read, and what was expected. A counter is told by its rise.
 */
static void read_tick(const calad_stream *s, const block *b, size_t place, int32_t c,
                      double *pair) {
    const calad_model *m = s->model;
    const size_t channels = (size_t)m->n.channels, rows = (size_t)m->n.window - 1;
    const float *newest = b->series + (place + rows - 1) * channels + c;
    const double value = *newest + b->origin[c], scale = m->channels[c].scale;
    if (calad_counts(m, c)) {
        pair[0] = (double)*newest - *(newest - channels);
        pair[1] = ((double)*(newest - channels) - *(newest - rows * channels)) / (double)(rows - 1);
        return;
    }
    const double expected =
        calad_possible(s, c, s->is_sudden[c] ? calad_usual_level(s, c) : s->usual_now[c],
                       (value - s->centre[c]) / scale);
    const double turn = s->manners[c].turn, gap = value - (s->centre[c] + scale * expected);
    pair[1] = within_turn(s->centre[c] + scale * expected, turn);
    pair[0] = pair[1] + (turn != 0 ? within_turn(gap + turn / 2, turn) - turn / 2 : gap);
}

static double gap_of(const double *pair) { return fabs(pair[0] - pair[1]); }

/* Its first channel as it reads now; or at its furthest, if it has mostly returned. */
static void describe(calad_stream *s, const double *now) {
    record *event = &s->now->anomaly;
    const double *furthest = s->at_peak + 2 * (size_t)larger(event->channels[0], 0);
    const double *shown = now && gap_of(now) >= RETURNED * gap_of(furthest) ? now : furthest;
    event->measured = shown[0];
    event->expected = shown[1];
}

/* `place` is 0 for a row that brought no tick. */
static void alarm(calad_stream *s, moment now, const float *contribution, const block *b,
                  size_t place) {
    record *event = &s->now->anomaly;
    const int opens = event->is_open == 0;
    const int32_t lead = opens ? NONE : (int32_t)event->channels[0];
    const int is_gross = lead != NONE && calad_is_gross(s, lead);
    const int is_strong = s->now->score > MEDIUM_THRESHOLDS * s->now->threshold;
    const int priority = calad_ranked(s, is_gross    ? CALAD_HIGH
                                         : is_strong ? CALAD_MEDIUM
                                                     : CALAD_LOW);
    double pair[2] = {0, 0};
    if (opens)
        *event = (record){
            .start_row = now.row, .start_s = now.time_s, .is_open = 1, .priority = priority};
    for (int32_t c = 0; c < s->model->n.channels; c++) {
        s->blame[c] = opens || contribution[c] > s->blame[c] ? contribution[c] : s->blame[c];
        if (opens) s->at_peak[2 * (size_t)c] = s->at_peak[2 * (size_t)c + 1] = 0;
        if (!place || !(contribution[c] > 0)) continue;
        read_tick(s, b, place, c, pair);
        if (gap_of(pair) >= gap_of(s->at_peak + 2 * (size_t)c))
            memcpy(s->at_peak + 2 * (size_t)c, pair, sizeof pair);
    }
    *event = calad_blamed(s);
    calad_recognise(s, event);
    const int32_t first = (int32_t)larger(event->channels[0], 0);
    if (place && contribution[first] > 0) read_tick(s, b, place, first, pair);
    if (place) describe(s, place && contribution[first] > 0 ? pair : NULL);
    event->end_row = now.row;
    event->end_s = now.time_s;
    if (opens || s->now->score > event->peak_score) {
        event->peak_row = now.row;
        event->peak_s = now.time_s;
        event->peak_score = s->now->score;
        event->threshold = s->now->threshold;
        event->learnt = s->now->threshold / s->base;
    }
    if (opens) calad_tell(s, event, OPENED);
    if (priority > event->priority) calad_raise(s, event, s->model->n.channels, priority, now);
}

static int32_t largest_of(const float *values, int32_t count) {
    int32_t first = 0;
    for (int32_t c = 1; c < count; c++)
        if (values[c] > values[first]) first = c;
    return first;
}

/* Whether a condition already shows this alarm, and no other channel would alarm alone. */
static int is_known(const calad_stream *s, const float *raw) {
    const int32_t first = largest_of(s->levelled, s->model->n.channels);
    const record *own = condition_on(s, first),
                 *loudest = condition_on(s, largest_of(raw, s->model->n.channels));
    if (!own && s->levelled[first] > s->base) return 0;
    return s->now->is_muted || (own && own->priority >= CALAD_MEDIUM) ||
           (loudest && loudest->priority >= CALAD_MEDIUM);
}

/* Whether any channel that is to blame is off by what the engineer cares about. */
static int matters(const calad_stream *s, const float *contribution, const block *b, size_t place) {
    const float most = contribution[largest_of(contribution, s->model->n.channels)];
    for (int32_t c = 0; c < s->model->n.channels; c++) {
        double pair[2] = {0, 0};
        if (contribution[c] < (float)LEAST_SHARE * most) continue;
        if (place) read_tick(s, b, place, c, pair);
        if (calad_matters(s, c, (pair[0] - pair[1]) / s->model->channels[c].scale)) return 1;
    }
    return 0;
}

void calad_anomaly(calad_stream *s, moment now, const float *contribution, const block *b,
                   size_t place) {
    record *event = &s->now->anomaly;
    for (int32_t c = 0; s->now->label && c < s->model->n.channels; c++)
        s->levelled[c] = (float)(contribution[c] * (s->trained_base / s->each[c]));
    s->now->is_muted = s->now->label && event->is_open == 0 && is_known(s, contribution);
    if (s->now->label && !s->now->is_muted) {
        if (event->is_open != 0 || matters(s, s->levelled, b, place))
            alarm(s, now, s->levelled, b, place);
    } else if (event->is_open != 0 && now.row - event->end_row >= QUIET_ROWS) {
        describe(s, NULL);
        if (s->follows) calad_learn_gain(s, event);
        record closed = *event;
        *event = (record){0};
        closed.is_open = s->is_raised[s->model->n.channels] = 0;
        calad_tell(s, &closed, CLOSED);
    }
}

static calad_status list_events(calad_stream *s, int only_raised, const calad_event **events,
                                int *count) {
    if (!s || !events || !count) return CALAD_NULL_ARGUMENT;
    const int32_t channels = s->model->n.channels;
    s->news_count = 0;
    if (s->now->anomaly.is_open != 0 && (!only_raised || s->is_raised[channels]))
        add_news(s, &s->now->anomaly);
    for (int32_t slot = NONE; s->has_condition && slot < channels; slot++) {
        record condition = slot == NONE ? s->now->stuck : s->events[slot];
        condition.end_row = (double)s->now->rows - 1;
        condition.end_s = s->now->time_s;
        if (condition.is_open != 0 && (!only_raised || (slot != NONE && s->is_raised[slot])))
            add_news(s, &condition);
    }
    *events = s->news;
    *count = s->news_count;
    return CALAD_OK;
}

calad_status calad_open_events(calad_stream *stream, const calad_event **events, int *count) {
    return list_events(stream, 0, events, count);
}

calad_status calad_raised_events(calad_stream *stream, const calad_event **events, int *count) {
    return list_events(stream, 1, events, count);
}

calad_status calad_event_description(const calad_stream *stream, const calad_event *event,
                                     calad_description *description, size_t bytes) {
    if (!stream || !event || !description) return CALAD_NULL_ARGUMENT;
    for (int32_t i = 0; i < stream->news_count; i++) {
        if (event != &stream->news[i]) continue;
        const record *told = &stream->told[i];
        const char *name = calad_fault_words(stream, told->fault);
        const calad_description whole = {
            details_of(told),
            (int32_t)told->priority,
            (int32_t)told->suspect,
            event->channel_count ? calad_unit(stream->model, event->channels[0]) : "",
            name,
            nth_text(name, 1),
            *name ? told->likeness : 0};
        memset(description, 0, bytes);
        memcpy(description, &whole, bytes < sizeof whole ? bytes : sizeof whole);
        return CALAD_OK;
    }
    return CALAD_NO_SUCH_EVENT;
}

calad_status calad_event_details(const calad_stream *stream, const calad_event *event,
                                 calad_details *details) {
    return calad_event_description(stream, event, (calad_description *)details, sizeof *details);
}
