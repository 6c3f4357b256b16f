/* Joins the signals that are out into conditions: one event for one fault. As conditions.py. */
#include <math.h>
#include <string.h>

#include "stream.h"

#define STILL_SIZE 1e6
#define EXPLAINED 0.1
#define ACCEPTED_REACH 1.5
#define SPILL_SHARE 0.3

static int is_out(const calad_stream *s, int32_t signal) { return s->horizon[signal] != NONE; }
static int32_t target_of(const calad_stream *s, int32_t signal) {
    return s->signals[signal].target;
}

static double size_of(const calad_stream *s, int32_t signal) {
    const signal_spec *own = &s->signals[signal];
    const double root = sqrt(fabs(s->offset[signal]));
    return (own->kind == STILLNESS ? STILL_SIZE : 1) * root * sqrt(root) / own->noise;
}

/* About the most that a change in that channel can move the signal by. */
static double weight_of(const calad_stream *s, int32_t signal, int32_t c) {
    const calad_model *m = s->model;
    double sum = 0;
    for (int32_t i = s->signals[signal].first_term; i < s->signals[signal].end_term; i++) {
        const term *t = &m->terms[i];
        if (t->channel == c || t->channel == c + m->n.channels || t->partner == c)
            sum += fabs(t->weight);
    }
    return sum;
}

static int reads(const calad_stream *s, int32_t signal, int32_t other) {
    return target_of(s, signal) != target_of(s, other) &&
           weight_of(s, signal, target_of(s, other)) > 0;
}

static int is_young(const calad_stream *s, int64_t slot) {
    return s->now->steps - s->born_step[slot] < s->model->pace.join_steps;
}

/* Whether the one could come from the other: by its size, or through its own weights. */
static int spills(const calad_stream *s, int32_t source, int32_t signal) {
    const int is_less = size_of(s, signal) < size_of(s, source);
    if (s->signals[signal].kind != s->signals[source].kind)
        return s->signals[source].kind == STILLNESS && reads(s, signal, source);
    if (!reads(s, signal, source)) return is_less && reads(s, source, signal);
    return is_less || fabs(s->offset[signal]) <
                          weight_of(s, signal, target_of(s, source)) * fabs(s->offset[source]);
}

/* An acceptance ends when the channel is back, or when its mark is undone. */
static void review(calad_stream *s, int32_t signal) {
    const size_t count = (size_t)s->model->signal_count, horizons = (size_t)s->model->pace.horizons;
    double *averages = s->averages + signal;
    const double baseline = averages[horizons * count];
    if (!calad_is_accepted(s, signal, baseline)) {
        for (size_t h = 1; h <= horizons; h++) averages[h * count] = 0;
        s->is_accepted[signal] = 0;
    } else if (larger(fabs(averages[0]), fabs(averages[(horizons - 1) * count])) <
               fabs(baseline) / 2) {
        s->is_accepted[signal] = 0;
    }
}

/* Whether it is no more than what an accepted change spills into it. */
static int follows_accepted(const calad_stream *s, int32_t signal) {
    const double *baselines =
        s->averages + (size_t)s->model->pace.horizons * s->model->signal_count;
    for (int32_t source = 0; source < s->model->signal_count; source++)
        if (s->is_accepted[source] && s->signals[source].kind == LEVEL &&
            s->signals[signal].kind == LEVEL && reads(s, signal, source) &&
            fabs(s->before[signal] + s->offset[signal]) <
                weight_of(s, signal, target_of(s, source)) * fabs(baselines[source]) *
                    ACCEPTED_REACH)
            return 1;
    return 0;
}

static void admit(calad_stream *s, int32_t signal) {
    int64_t best = NONE;
    if (!is_out(s, signal) || s->slot_of[target_of(s, signal)] != NONE) return;
    if (follows_accepted(s, signal)) {
        calad_rebase(s, signal, 0);
        return;
    }
    for (int32_t other = 0; other < s->model->signal_count; other++) {
        const int64_t slot = s->slot_of[target_of(s, other)];
        if (is_out(s, other) && slot != NONE &&
            (best == NONE || s->born_step[slot] > s->born_step[best]) &&
            (is_young(s, slot) || spills(s, other, signal)))
            best = slot;
    }
    if (best == NONE) {
        for (best = 0; best < s->model->n.channels - 1 && s->born_step[best];) best++;
        s->born_step[best] = s->now->steps;
    }
    s->slot_of[target_of(s, signal)] = best;
}

static void admit_largest_first(calad_stream *s) {
    for (int32_t left = s->gone_out_count; left; left--) {
        int32_t best = 0;
        for (int32_t i = 1; i < left; i++)
            if (size_of(s, s->gone_out[i]) > size_of(s, s->gone_out[best])) best = i;
        admit(s, s->gone_out[best]);
        for (; best + 1 < left; best++) s->gone_out[best] = s->gone_out[best + 1];
    }
}

/* Whether a channel that it reads is out, and does not read it in turn. */
static int is_explained(const calad_stream *s, int32_t signal) {
    const calad_model *m = s->model;
    for (int32_t i = 2 * s->signals[signal].first_term; i < 2 * s->signals[signal].end_term; i++) {
        const int32_t c = i % 2 ? m->terms[i / 2].partner : m->terms[i / 2].channel % m->n.channels;
        const int32_t source = c == NONE || c == target_of(s, signal) ? NONE : s->largest[c];
        if (source != NONE && !reads(s, source, signal) && spills(s, source, signal)) return 1;
    }
    return 0;
}

/* Writes each named channel's largest signal, the most to blame first, and returns their number.
 * A channel with no signal out in the slot has NONE in `totals`. */
static int32_t rank(calad_stream *s, int32_t slot, int32_t *named) {
    const int32_t channels = s->model->n.channels;
    int32_t count = 0, members = 0;
    for (int32_t c = 0; c < channels; c++) s->totals[c] = s->largest[c] = NONE;
    for (int32_t i = 0; i < s->model->signal_count; i++) {
        const int32_t c = target_of(s, i);
        if (!is_out(s, i) || s->slot_of[c] != slot) continue;
        members += s->largest[c] == NONE;
        s->totals[c] = (s->largest[c] == NONE ? 0 : s->totals[c]) + size_of(s, i);
        if (s->largest[c] == NONE || size_of(s, i) > size_of(s, s->largest[c])) s->largest[c] = i;
    }
    for (int32_t c = 0; c < channels; c++) {
        if (members > 1 && s->largest[c] != NONE && is_explained(s, s->largest[c]))
            s->totals[c] *= EXPLAINED;
    }
    for (; members && count < CALAD_MOST_BLAMED; members--) {
        int32_t best = NONE;
        for (int32_t c = 0; c < channels; c++)
            if (s->largest[c] != NONE && (best == NONE || s->totals[c] > s->totals[best])) best = c;
        if (best == NONE) break;
        if (!count || s->totals[best] > SPILL_SHARE * s->totals[target_of(s, named[0])] ||
            !reads(s, s->largest[best], named[0]))
            named[count++] = s->largest[best];
        s->largest[best] = NONE;
    }
    return count;
}

/* A level that reads the channel at fault yields to its channel's other opinion. */
static void clear_spills(calad_stream *s, int32_t slot) {
    int32_t named[CALAD_MOST_BLAMED];
    const int32_t count = rank(s, slot, named) ? s->model->signal_count : 0;
    for (int32_t i = 0; i < count; i++) {
        if (!is_out(s, i) || s->signals[i].kind != LEVEL || !reads(s, i, named[0])) continue;
        for (int32_t other = 0; other < count && is_out(s, i); other++)
            if (target_of(s, other) == target_of(s, i) && s->signals[other].kind == LEVEL &&
                weight_of(s, other, target_of(s, i)) == 0 && !reads(s, other, named[0]))
                calad_withdraw(s, i);
    }
}

static double within_turn(double value, double turn) {
    return turn != 0 ? value - turn * floor(value / turn) : value;
}

/* Sets its cause, and measured against expected in the user's units. */
static void find(const calad_stream *s, int32_t signal, record *event) {
    const int32_t c = target_of(s, signal);
    const double centre = s->model->channels[c].centre, scale = s->model->channels[c].scale;
    const double expected = s->lately[signal], deviation = s->before[signal] + s->offset[signal];
    if (s->signals[signal].kind == LEVEL) {
        event->cause = weight_of(s, signal, c) > 0 ? CALAD_RANGE : CALAD_DEVIATION;
        event->expected = within_turn(centre + scale * expected, s->manners[c].turn);
        event->measured = event->expected + scale * deviation;
    } else if (s->signals[signal].kind == ROUGHNESS) {
        event->cause = CALAD_ROUGH;
        event->expected = scale * s->manners[c].least_motion * expm1(larger(expected, 0));
        event->measured =
            scale * s->manners[c].least_motion * expm1(larger(expected + deviation, 0));
    } else {
        event->cause = isnan(s->step.last[c]) ? CALAD_DEAD : CALAD_FROZEN;
        event->expected = centre;
        event->measured =
            isnan(s->step.last[c]) ? centre : within_turn(s->step.last[c], s->manners[c].turn);
    }
}

/* A closed event tells of its peak. */
void calad_keep_peak(calad_stream *s, int64_t slot, double blame) {
    const record *event = &s->events[slot];
    const double numbers[] = {blame, event->measured, event->expected, event->cause};
    memcpy(s->at_peak + slot * AT_PEAK, numbers, sizeof numbers);
    memcpy(s->at_peak + slot * AT_PEAK + 4, event->channels, sizeof event->channels);
}

/* Sizes swing with the load, so the channel that led early on stays first while it is out. */
static int32_t keep_lead(const calad_stream *s, int32_t slot, int32_t *named, int32_t count) {
    const double first = s->events[slot].channels[0];
    int32_t lead = NONE, place = 0;
    if (s->events[slot].is_open == 0 || is_young(s, slot)) return count;
    for (int32_t i = 0; i < s->model->signal_count; i++)
        if (is_out(s, i) && target_of(s, i) == first && s->slot_of[target_of(s, i)] == slot &&
            (lead == NONE || size_of(s, i) > size_of(s, lead)))
            lead = i;
    if (lead == NONE) return count;
    while (place < count && place < CALAD_MOST_BLAMED - 1 && named[place] != lead) place++;
    memmove(named + 1, named, (size_t)place * sizeof *named);
    named[0] = lead;
    return place == count ? count + 1 : count;
}

static void describe(calad_stream *s, int32_t slot, const int32_t *named, int32_t count,
                     moment now) {
    record *event = &s->events[slot];
    const int opens = event->is_open == 0;
    const int32_t lead = named[0];
    const double limit = calad_limit(s, s->first_horizon[lead], lead),
                 size = fabs(s->offset[lead]) / limit;
    find(s, lead, event);
    for (int32_t i = 0; i < CALAD_MOST_BLAMED; i++)
        event->channels[i] = i < count ? target_of(s, named[i]) : NONE;
    if (opens || size_of(s, lead) > s->at_peak[(size_t)slot * AT_PEAK]) {
        calad_keep_peak(s, slot, size_of(s, lead));
        event->peak_row = now.row;
        event->peak_s = now.time_s;
        event->peak_score = size;
        event->learnt = limit * s->strictness /
                        s->trained[s->first_horizon[lead] * s->model->signal_count + lead];
    }
    if (!opens) return;
    event->start_row = event->end_row = now.row;
    event->start_s = event->end_s = now.time_s;
    event->threshold = event->is_open = 1;
    calad_tell(s, event);
}

static void end(calad_stream *s, int32_t slot, moment now) {
    const double *peak = s->at_peak + (size_t)slot * AT_PEAK;
    record event = s->events[slot];
    for (int32_t c = 0; c < s->model->n.channels; c++)
        if (s->slot_of[c] == slot) s->slot_of[c] = NONE;
    s->born_step[slot] = 0;
    s->events[slot] = (record){0};
    if (event.is_open == 0) return;
    event.is_open = 0;
    event.end_row = now.row;
    event.end_s = now.time_s;
    event.measured = peak[1];
    event.expected = peak[2];
    event.cause = peak[3];
    memcpy(event.channels, peak + 4, sizeof event.channels);
    calad_tell(s, &event);
}

static void update(calad_stream *s, int32_t slot, moment now) {
    int32_t named[CALAD_MOST_BLAMED];
    const int32_t count = rank(s, slot, named);
    for (int32_t c = 0; c < s->model->n.channels; c++)
        if (s->slot_of[c] == slot && !(s->totals[c] >= 0)) s->slot_of[c] = NONE;
    const int is_told = s->events[slot].is_open != 0;
    if (count && !calad_is_accepted(s, named[0], s->before[named[0]] + s->offset[named[0]])) {
        describe(s, slot, named, keep_lead(s, slot, named, count), now);
        return;
    }
    if (count && !is_told && is_young(s, slot)) return; /* what it spills into is yet to come */
    for (int32_t i = 0; count && i < s->model->signal_count; i++) {
        if (!is_out(s, i) || s->slot_of[target_of(s, i)] != slot) continue;
        calad_rebase(s, i, is_told);
        s->is_accepted[i] = i == named[0];
    }
    end(s, slot, now);
}

void calad_conditions_resume(calad_stream *s) {
    s->has_condition = s->is_marked = 0;
    for (int32_t slot = 0; slot < s->model->n.channels; slot++) {
        s->has_condition |= s->events[slot].is_open != 0;
        s->is_marked |= s->born_step[slot] && s->events[slot].is_open == 0;
    }
    for (int32_t i = 0; i < s->model->signal_count; i++) s->is_marked |= s->is_accepted[i];
}

void calad_conditions(calad_stream *s, moment now) {
    s->now->steps++;
    if (!s->has_condition && !s->is_marked && !s->gone_out_count) return;
    for (int32_t i = 0; s->is_marked && i < s->model->signal_count; i++)
        if (s->is_accepted[i]) review(s, i);
    for (int32_t slot = 0; slot < s->model->n.channels; slot++)
        if (s->born_step[slot]) clear_spills(s, slot);
    admit_largest_first(s);
    for (int32_t slot = 0; slot < s->model->n.channels; slot++)
        if (s->born_step[slot]) update(s, slot, now);
    calad_conditions_resume(s);
}
