/* What is wrong with one channel now, from its signals that are out. As findings.py. */
#include <math.h>

#include "stream.h"

/* A relation may expect more than the channel can show. */
double calad_possible(const calad_stream *s, int32_t c, double expected, double measured) {
    const extent *seen = &s->extents[c];
    const double slack = TRUSTED_BEYOND * (seen->most - seen->least);
    return clip(expected, seen->least - slack * (measured < seen->least),
                seen->most + slack * (measured > seen->most));
}

static double in_users_units(const calad_stream *s, int32_t c, double level) {
    return s->centre[c] + s->model->channels[c].scale * level;
}

static int reads_itself(const calad_stream *s, int32_t signal) {
    for (int32_t i = s->signals[signal].first_term; i < s->signals[signal].end_term; i++)
        if (s->model->terms[i].channel == s->signals[signal].target) return 1;
    return 0;
}

static int is_stale(const calad_stream *s, int32_t signal) {
    return (double)s->unjudged_steps[signal] >
           larger(UNJUDGED_DAYS * s->day_steps, LEAST_UNJUDGED_STEPS);
}

static void find_level(const calad_stream *s, int32_t c, int32_t i, finding *found) {
    const double scale = s->model->channels[c].scale, turn = s->manners[c].turn;
    const double now = isnan(s->step.measured[c]) ? s->lately[i] : s->step.measured[c];
    const double measured = is_stale(s, i) ? now : s->lately[i];
    const double expected =
        calad_possible(s, c, is_stale(s, i) ? measured : measured - found->deviation, measured);
    found->cause = is_stale(s, i)       ? CALAD_UNJUDGED
                   : reads_itself(s, i) ? CALAD_RANGE
                                        : CALAD_DEVIATION;
    found->expected = within_turn(in_users_units(s, c, expected), turn);
    found->measured = found->expected + scale * (measured - expected);
    found->size = is_stale(s, i)
                      ? 0
                      : fabs(found->deviation) / (turn != 0 ? turn / scale : s->extents[c].span);
    const int is_sudden = s->first_horizon[i] <= s->quick_horizon;
    found->severity =
        found->size * (is_sudden ? 1 : GRADUAL) * smaller(found->in_limits / CLEAR_LIMITS, 1);
}

static void find_roughness(const calad_stream *s, int32_t c, int32_t i, finding *found) {
    const double least = s->model->channels[c].scale * s->manners[c].least_motion;
    const double expected =
        clip(s->lately[i] - found->deviation, s->extents[c].calmest, s->extents[c].roughest);
    found->cause = CALAD_ROUGH;
    found->measured = least * expm1(larger(s->lately[i], 0));
    found->expected = least * expm1(expected);
    found->size = ROUGH_SIZE * fabs(found->deviation);
    found->severity = smaller(found->size, MEDIUM_SEVERITY);
}

static void find_stillness(const calad_stream *s, int32_t c, finding *found) {
    const double value = within_turn(s->step.last[c], s->manners[c].turn);
    found->cause = isnan(value) ? CALAD_DEAD : CALAD_FROZEN;
    found->measured = value;
    found->expected = isnan(value) ? NAN : within_turn(s->centre[c], s->manners[c].turn);
    found->size = found->severity = MEDIUM_SEVERITY;
    found->is_proven = 1;
}

static finding of_signal(const calad_stream *s, int32_t i) {
    const int32_t c = s->signals[i].target, kind = s->signals[i].kind;
    const double limit = calad_limit(s, s->first_horizon[i], i);
    finding found = {.signal = i,
                     .band_kind = kind,
                     .deviation = s->before[i] + s->offset[i],
                     .in_limits = fabs(s->offset[i]) / limit,
                     .learnt = limit * s->strictness /
                               s->trained[s->first_horizon[i] * s->model->signal_count + i]};
    if (kind == LEVEL)
        find_level(s, c, i, &found);
    else if (kind == ROUGHNESS && s->still_steps[c] < still_steps(s->model->pace.step_ticks))
        find_roughness(s, c, i, &found);
    else
        find_stillness(s, c, &found);
    return found;
}

static finding of_plain(const calad_stream *s, int32_t c) {
    double end = 0, margins = 0;
    const double level = calad_plain_level(s, c, &end, &margins),
                 size = fabs(level - calad_usual_level(s, c)) / s->extents[c].span;
    const int misses_runs = calad_misses_runs(s, c);
    return (finding){.cause = CALAD_RANGE,
                     .signal = NONE,
                     .band_kind = PLAIN,
                     .is_proven = s->is_sudden[c],
                     .measured = in_users_units(s, c, level),
                     .expected = in_users_units(s, c, end),
                     .deviation = level - end,
                     .size = size,
                     .severity = s->is_sudden[c] ? larger(size, GROSS_SEVERITY)
                                                 : misses_runs * MEDIUM_SEVERITY,
                     .in_limits = margins,
                     .learnt = 1};
}

/* In noises, a fault is larger than what it spills into other relations. */
double calad_blame(const calad_stream *s, int32_t signal) {
    const double root = sqrt(fabs(s->offset[signal]));
    return root * sqrt(root) / s->signals[signal].noise;
}

/* As a flow or a power has, and unlike a temperature or an angle. */
static int has_natural_zero(const calad_stream *s, int32_t c) {
    const double span = s->model->channels[c].scale * s->extents[c].span;
    return s->manners[c].turn == 0 &&
           in_users_units(s, c, s->extents[c].least) > -STOPPED_SHARE * span;
}

/* Stillness says most, then the level, and roughness least. */
static void find_signals(const calad_stream *s, int32_t c, finding *found) {
    static const int ranks[] = {[CALAD_UNJUDGED] = 1,  [CALAD_ROUGH] = 2,  [CALAD_RANGE] = 3,
                                [CALAD_DEVIATION] = 3, [CALAD_FROZEN] = 4, [CALAD_DEAD] = 4};
    double blame = 0, severity = 0;
    *found = (finding){.signal = NONE};
    EACH_USER (i, s, c) {
        if (s->signals[i].target != c || s->horizon[i] == NONE) continue;
        const finding next = of_signal(s, i);
        const int rank = ranks[next.cause] - ranks[found->cause];
        if (rank > 0 || (!rank && calad_blame(s, i) > calad_blame(s, found->signal))) *found = next;
        blame += calad_blame(s, i) * (next.cause == CALAD_UNJUDGED ? EXPLAINED : 1);
        severity = larger(severity, next.severity);
    }
    int is_proven = found->is_proven;
    const int has_stopped = found->cause == CALAD_DEVIATION && has_natural_zero(s, c) &&
                            fabs(found->measured) < LOST_SHARE * fabs(found->expected);
    if (s->is_confirmed[c] || (s->is_sudden[c] && found->cause)) {
        const finding plain = of_plain(s, c);
        const int agrees = found->band_kind == LEVEL && found->cause &&
                           found->deviation / plain.deviation >= 1 &&
                           (double)s->unjudged_steps[found->signal] <= horizon_steps(0);
        if (!is_proven && !agrees) *found = plain;
        found->size = larger(found->size, plain.size);
        severity = larger(severity, plain.severity);
        is_proven |= plain.is_proven;
    }
    found->is_proven = is_proven;
    found->is_sure = is_proven || has_stopped;
    found->severity = severity;
    found->blame = is_proven ? PROVEN_BLAME * (1 + severity)
                             : blame * (has_stopped ? STOPPED_BLAME : 1) + 1 / PROVEN_BLAME;
}

void calad_find(const calad_stream *s, int32_t c, finding *found) {
    find_signals(s, c, found);
    if (!s->held_steps[c]) return;
    const known *own = &s->model->known[c];
    const double limit = s->reached[c] > own->highest ? own->highest : own->lowest,
                 deviation = (s->reached[c] - limit) / s->model->channels[c].scale,
                 size = 1 + fabs(deviation) / s->extents[c].span;
    *found = (finding){.cause = CALAD_LIMIT,
                       .signal = NONE,
                       .band_kind = PLAIN,
                       .is_proven = found->is_proven,
                       .is_sure = found->is_sure,
                       .measured = s->reached[c],
                       .expected = limit,
                       .deviation = deviation,
                       .size = size,
                       .severity = larger(found->severity, MEDIUM_SEVERITY),
                       .blame = LIMIT_BLAME * size,
                       .in_limits = size,
                       .learnt = 1};
}
