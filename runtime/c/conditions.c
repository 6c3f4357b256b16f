/* Joins the signals that are out into conditions: one event for one fault. As conditions.py. */
#include <math.h>
#include <string.h>

#include "stream.h"

static int is_out(const calad_stream *s, int32_t signal) { return s->horizon[signal] != NONE; }
static int32_t target_of(const calad_stream *s, int32_t signal) {
    return s->signals[signal].target;
}

/* About the most that a change in that channel can move the signal by. */
double calad_weight(const calad_stream *s, int32_t signal, int32_t c) {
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
           calad_weight(s, signal, target_of(s, other)) > 0;
}

static int is_young(const calad_stream *s, int64_t slot) {
    return s->now->steps - s->born_step[slot] < s->model->pace.join_steps;
}

/* Whether the one could come from the other: by its size, or through its own weights. */
static int spills(const calad_stream *s, int32_t source, int32_t signal) {
    const int is_less = calad_blame(s, signal) < calad_blame(s, source);
    if (s->signals[signal].kind != s->signals[source].kind) return 0;
    if (!reads(s, signal, source)) return is_less && reads(s, source, signal);
    const int is_further =
        s->signals[signal].kind == LEVEL && signal != s->first_signal[target_of(s, signal)];
    return is_less || is_further ||
           fabs(s->offset[signal]) <
               calad_weight(s, signal, target_of(s, source)) * fabs(s->offset[source]);
}

/* An acceptance ends when the channel is back, or when its mark is undone. */
static void review(calad_stream *s, int32_t signal) {
    const size_t count = (size_t)s->model->signal_count, horizons = (size_t)s->model->pace.horizons;
    double *averages = s->averages + signal;
    const double baseline = averages[horizons * count];
    if (!calad_is_accepted(s, target_of(s, signal), s->signals[signal].kind, baseline)) {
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
                calad_weight(s, signal, target_of(s, source)) * fabs(baselines[source]) *
                    ACCEPTED_REACH)
            return 1;
    return 0;
}

static void end(calad_stream *s, int64_t slot, moment now) {
    for (int32_t c = 0; c < s->model->n.channels; c++)
        if (s->slot_of[c] == slot) s->slot_of[c] = NONE;
    s->born_step[slot] = 0;
    calad_close(s, slot, now);
}

/* Into that slot; or with NONE, into a new one. A slot that it leaves empty ends. */
static void move(calad_stream *s, int32_t c, int64_t slot, moment now) {
    const int64_t before = s->slot_of[c];
    int has_others = before == NONE || before == slot;
    s->slot_of[c] = NONE;
    for (int32_t other = 0; other < s->model->n.channels; other++)
        has_others |= s->slot_of[other] == before;
    if (!has_others) end(s, before, now);
    if (slot == NONE) {
        for (slot = 0; slot < s->model->n.channels - 1 && s->born_step[slot];) slot++;
        s->born_step[slot] = s->now->steps;
    }
    s->slot_of[c] = slot;
}

static int64_t younger(const calad_stream *s, int64_t slot, int64_t other) {
    return slot == NONE || s->born_step[other] > s->born_step[slot] ? other : slot;
}

static int32_t lead_of(const calad_stream *s, int64_t slot) {
    return s->events[slot].is_open != 0 ? (int32_t)s->events[slot].channels[0] : NONE;
}

/* A sudden, plain fault belongs only with what began when it did. */
static void admit_proven(calad_stream *s, int32_t c, moment now) {
    const double began_steps =
        ONSET_STEPS + (s->is_sudden[c] ? (double)s->plain_steps[c] +
                                             ONSET_HORIZONS * lately_steps(s, s->plain_horizon[c])
                                       : (double)s->still_steps[c]);
    int64_t best = NONE;
    if (s->slot_of[c] != NONE && s->exposure[s->slot_of[c]] > 0 && lead_of(s, s->slot_of[c]) == c)
        return;
    for (int32_t other = 0; other < s->model->n.channels; other++) {
        const int64_t slot = s->slot_of[other];
        if (slot != NONE && (double)(s->now->steps - s->born_step[slot]) < began_steps &&
            (slot == s->slot_of[c] || is_young(s, slot)))
            best = younger(s, best, slot);
    }
    move(s, c, best, now);
}

/* One that crept out belongs with what it explains, or with the rest of its season. */
static void admit_creeping(calad_stream *s, int32_t c, moment now) {
    int64_t best = NONE;
    for (int32_t other = 0; other < s->model->n.channels; other++) {
        const int64_t slot = s->slot_of[other];
        const finding *found = &s->findings[other];
        if (slot == NONE || !found->cause) continue;
        const int is_like = other == lead_of(s, slot) && !found->is_proven &&
                            (found->signal == NONE || calad_weight(s, found->signal, c) > 0);
        if (is_young(s, slot) || is_like) best = younger(s, best, slot);
    }
    move(s, c, best, now);
}

/* A hard limit heads a condition, but never takes over one about an older fault. */
static void admit_limit(calad_stream *s, int32_t c, moment now) {
    const int64_t own = s->slot_of[c];
    int64_t best = NONE;
    if (own != NONE && (is_young(s, own) || lead_of(s, own) == c || lead_of(s, own) == NONE))
        return;
    for (int32_t other = 0; other < s->model->n.channels; other++)
        if (s->slot_of[other] != NONE && is_young(s, s->slot_of[other]))
            best = younger(s, best, s->slot_of[other]);
    move(s, c, best, now);
}

static void admit(calad_stream *s, int32_t signal, moment now) {
    const int32_t c = target_of(s, signal);
    const int64_t own_slot = s->slot_of[c];
    int64_t best = NONE;
    if (!is_out(s, signal)) return;
    if (own_slot != NONE &&
        (is_young(s, own_slot) || lead_of(s, own_slot) == c || lead_of(s, own_slot) == NONE ||
         s->findings[c].is_proven || s->signals[signal].kind != LEVEL))
        return;
    if (own_slot == NONE && follows_accepted(s, signal)) {
        calad_rebase(s, signal, 0);
        return;
    }
    const double began_steps =
        ONSET_STEPS + ONSET_HORIZONS * horizon_steps(s->first_horizon[signal]);
    for (int32_t other = 0; other < s->model->n.channels; other++) {
        const int64_t slot = s->slot_of[other];
        if (slot != NONE && is_young(s, slot) &&
            (!s->findings[other].is_proven ||
             (double)(s->now->steps - s->born_step[slot]) < began_steps))
            best = younger(s, best, slot);
    }
    for (int32_t other = 0; other < s->model->signal_count; other++) {
        const int32_t source = target_of(s, other);
        if (is_out(s, other) && s->slot_of[source] != NONE && !s->findings[source].is_proven &&
            (own_slot == NONE || source == lead_of(s, s->slot_of[source])) &&
            spills(s, other, signal))
            best = younger(s, best, s->slot_of[source]);
    }
    move(s, c, best, now);
}

static void admit_largest_first(calad_stream *s, moment now) {
    for (int32_t left = s->gone_out_count; left; left--) {
        int32_t best = 0;
        for (int32_t i = 1; i < left; i++)
            if (calad_blame(s, s->gone_out[i]) > calad_blame(s, s->gone_out[best])) best = i;
        admit(s, s->gone_out[best], now);
        for (; best + 1 < left; best++) s->gone_out[best] = s->gone_out[best + 1];
    }
}

/* A faulty channel is left out: the signals that read it are not judged. Those that it put out
 * are withdrawn. Those that were out before stay so. */
static void sideline_readers(calad_stream *s, int32_t c, int withdraws) {
    EACH_USER (i, s, c) {
        const int32_t reader = target_of(s, i);
        if (reader == c || calad_weight(s, i, c) == 0) continue;
        s->sidelined_steps[i] = 1 + s->settle_steps[i];
        const int is_spill =
            s->slot_of[reader] == NONE || (withdraws && s->slot_of[reader] == s->slot_of[c] &&
                                           s->findings[c].is_sure && is_young(s, s->slot_of[c]));
        if (is_out(s, i) && is_spill) calad_withdraw(s, i);
    }
}

static void find_all(calad_stream *s) {
    for (int32_t c = 0; c < s->model->n.channels; c++)
        s->findings[c].cause = s->is_confirmed[c] || s->held_steps[c];
    for (int32_t i = 0; i < s->model->signal_count; i++)
        s->findings[target_of(s, i)].cause |= is_out(s, i);
    for (int32_t c = 0; c < s->model->n.channels; c++) {
        if (s->findings[c].cause)
            calad_find(s, c, &s->findings[c]);
        else
            s->findings[c] = (finding){.signal = NONE};
    }
}

/* Whether another of its channel's relations is judged, calm, and would have shown so much. */
static int is_refuted(const calad_stream *s, int32_t signal) {
    for (int32_t i = 0; s->signals[signal].kind == LEVEL && i < s->model->signal_count; i++) {
        if (target_of(s, i) != target_of(s, signal) || s->signals[i].kind != LEVEL ||
            isnan(s->step.deviation[i]) || s->sidelined_steps[i])
            continue;
        const double calm = fabs(s->averages[i]) + calad_limit(s, 0, i);
        if (!is_out(s, i) && calad_weight(s, i, target_of(s, i)) == 0 &&
            calm < fabs(s->offset[signal]))
            return 1;
    }
    return 0;
}

/* A signal that cannot be judged does not outlast a gross fault, or another's word against it. */
static void withdraw_refuted(calad_stream *s) {
    for (int32_t i = 0; i < s->model->signal_count; i++) {
        const int32_t c = target_of(s, i);
        const int has_ended = s->was_gross[c] == 1 && !s->findings[c].is_proven;
        const int goes_on =
            s->signals[i].kind == LEVEL && !s->sidelined_steps[i] &&
            (s->step.deviation[i] - s->before[i]) * ((s->offset[i] > 0) - (s->offset[i] < 0)) >
                RETURNED * s->peak[i];
        if (is_out(s, i) && ((has_ended && !goes_on) ||
                             (s->unjudged_steps[i] > LEAST_UNJUDGED_STEPS && is_refuted(s, i))))
            calad_withdraw(s, i);
    }
}

/* Less, if a channel that it reads is out, and does not read it in turn. */
static double blame_in(const calad_stream *s, int64_t slot, int32_t c) {
    const finding *found = &s->findings[c];
    for (int32_t other = 0;
         found->signal != NONE && !found->is_sure && other < s->model->n.channels; other++) {
        const int32_t source = s->findings[other].signal;
        if (s->slot_of[other] == slot && source != NONE && reads(s, found->signal, source) &&
            !reads(s, source, found->signal) && spills(s, source, found->signal))
            return EXPLAINED * found->blame;
    }
    return found->blame;
}

/* Writes the channels to name, the most to blame first, and returns their number. */
static int32_t rank(calad_stream *s, int64_t slot, int32_t *named) {
    const int32_t channels = s->model->n.channels,
                  leader = is_young(s, slot) ? NONE : lead_of(s, slot);
    int32_t count = 0;
    double first_blame = 0;
    for (int32_t c = 0; c < channels; c++) {
        if (s->slot_of[c] == slot && !s->findings[c].cause) s->slot_of[c] = NONE;
    }
    for (int32_t c = 0; c < channels; c++)
        s->blames[c] = s->slot_of[c] == slot ? blame_in(s, slot, c) : 0;
    while (count < CALAD_MOST_BLAMED) {
        int32_t best = NONE;
        double most = 0;
        for (int32_t c = 0; c < channels; c++) {
            const double blame = s->blames[c] * (c == leader && !count ? LEAD_FAVOUR : 1);
            if (blame > most) best = c;
            most = larger(blame, most);
        }
        if (best == NONE) break;
        const int32_t signal = s->findings[best].signal;
        if (!count) first_blame = s->blames[best];
        if (!count || signal == NONE || s->findings[best].is_proven ||
            s->blames[best] > SPILL_SHARE * first_blame || calad_weight(s, signal, named[0]) == 0)
            named[count++] = best;
        s->blames[best] = 0;
    }
    return count;
}

static void accept_members(calad_stream *s, int32_t slot, int32_t lead) {
    const int is_told = s->events[slot].is_open != 0;
    for (int32_t i = 0; i < s->model->signal_count; i++) {
        if (!is_out(s, i) || s->slot_of[target_of(s, i)] != slot) continue;
        calad_rebase(s, i, is_told);
        s->is_accepted[i] = i == s->findings[lead].signal;
    }
    for (int32_t c = 0; c < s->model->n.channels; c++) {
        if (s->slot_of[c] != slot || s->plain_horizon[c] == NONE) continue;
        calad_allow(s, c);
        s->plain_is_accepted[c] = c == lead;
    }
}

/* Returns how many are named then. */
static int32_t name_second(int32_t *named, int32_t count, int32_t c) {
    int32_t place = 1;
    if (c == NONE) return count;
    while (place < count && named[place] != c) place++;
    count += place == count && count < CALAD_MOST_BLAMED;
    for (place = (int32_t)least_of_2(place, count - 1); place > 1; place--)
        named[place] = named[place - 1];
    named[1] = c;
    return count;
}

/* What is neither large nor sure must last a while, to be a condition. */
static int may_pass(const calad_stream *s, int32_t slot, int32_t c) {
    const finding *found = &s->findings[c];
    const int is_sure =
        s->is_confirmed[c] || found->cause == CALAD_LIMIT || (found->is_sure && !s->is_sudden[c]);
    const int32_t most_steps = MOST_PROVING_TICKS / s->model->pace.step_ticks;
    return !is_sure && found->in_limits < AT_ONCE_LIMITS &&
           (double)(s->now->steps - s->born_step[slot]) <
               smaller(PROVING_DAYS * s->day_steps, (double)most_steps);
}

static void update(calad_stream *s, int32_t slot, moment now) {
    int32_t named[CALAD_MOST_BLAMED];
    int32_t count = rank(s, slot, named);
    if (count) {
        const finding *found = &s->findings[named[0]];
        if (found->cause == CALAD_LIMIT ||
            !calad_is_accepted(s, named[0], found->band_kind, found->deviation)) {
            if (s->events[slot].is_open == 0 && may_pass(s, slot, named[0])) return;
            if (found->band_kind == LEVEL && !found->is_sure)
                count = name_second(named, count, calad_likeliest_input(s, slot, found->signal));
            calad_describe(s, slot, named, count, now);
            return;
        }
        /* What an accepted change spills into is yet to come. */
        if (s->events[slot].is_open == 0 && is_young(s, slot)) return;
        accept_members(s, slot, named[0]);
    }
    calad_await_return(s, &s->events[slot], now);
    end(s, slot, now);
}

void calad_conditions_resume(calad_stream *s) {
    s->has_condition = s->now->stuck.is_open != 0;
    s->is_marked = s->has_slots = 0;
    for (int32_t c = 0; c < s->model->n.channels; c++) {
        const int is_untold = s->slot_of[c] != NONE && s->events[s->slot_of[c]].is_open == 0;
        s->has_condition |= s->events[c].is_open != 0;
        s->has_slots |= s->born_step[c] != 0;
        s->is_marked |= s->plain_is_accepted[c] || (is_untold && calad_has_bands(s, c));
    }
    for (int32_t i = 0; i < s->model->signal_count; i++) s->is_marked |= s->is_accepted[i];
}

static void review_accepted(calad_stream *s) {
    for (int32_t i = 0; i < s->model->signal_count; i++) {
        if (s->is_accepted[i]) review(s, i);
        if (s->is_accepted[i] && s->signals[i].kind == STILLNESS && s->still_steps[target_of(s, i)])
            sideline_readers(s, target_of(s, i), 0);
    }
    for (int32_t c = 0; c < s->model->n.channels; c++)
        if (s->plain_is_accepted[c] && !calad_has_bands(s, c))
            s->allowance[2 * (size_t)c] = s->allowance[2 * (size_t)c + 1] =
                s->plain_is_accepted[c] = 0;
}

static int is_plainly_out(const calad_stream *s) {
    int64_t steps = 0;
    for (int32_t c = 0; c < s->model->n.channels; c++)
        steps |= s->plain_steps[c] | s->held_steps[c];
    return steps != 0;
}

void calad_conditions(calad_stream *s, moment now, int stands_still) {
    const int32_t channels = s->model->n.channels;
    s->now->steps++;
    if (!s->has_condition && !s->has_slots && !s->is_marked && !s->gone_out_count &&
        !is_plainly_out(s) && !stands_still && !s->now->stuck_steps)
        return;
    calad_watch_standstill(s, stands_still, now);
    if (s->is_marked) review_accepted(s);
    find_all(s);
    withdraw_refuted(s);
    for (int32_t c = 0; c < channels; c++) {
        if (s->findings[c].is_proven && !s->was_gross[c]) admit_proven(s, c, now);
        if (s->was_gross[c] == 1 && !s->findings[c].is_proven) calad_restart_plainly(s, c);
        if (s->was_gross[c] != IS_INHERITED || s->findings[c].is_proven)
            s->was_gross[c] = s->findings[c].is_proven;
    }
    for (int32_t c = 0; c < channels; c++)
        if (s->findings[c].is_proven || s->is_sudden[c] ||
            (s->findings[c].is_sure && s->slot_of[c] != NONE && lead_of(s, s->slot_of[c]) == c))
            sideline_readers(s, c, 1);
    admit_largest_first(s, now);
    for (int32_t c = 0; c < channels; c++)
        if (s->is_confirmed[c] && s->slot_of[c] == NONE) admit_creeping(s, c, now);
    for (int32_t c = 0; c < channels; c++)
        if (s->held_steps[c]) admit_limit(s, c, now);
    find_all(s);
    for (int32_t slot = 0; slot < channels; slot++)
        if (s->born_step[slot]) update(s, slot, now);
    for (int32_t i = 0; i < s->model->signal_count; i++) s->unjudged_steps[i] += is_out(s, i);
    for (int32_t c = 0; c < channels; c++) s->was_gross[c] *= s->slot_of[c] != NONE;
    calad_conditions_resume(s);
}
