/* The one rule: a signal is out when a quick average leaves a slower one. As limits.py. */
#include <math.h>

#include "stream.h"

static size_t place(const calad_stream *s, int64_t horizon, int32_t signal) {
    return (size_t)horizon * s->model->signal_count + signal;
}

static int64_t slower(const calad_stream *s, int64_t horizon) {
    return least_of_2(horizon + SLOWER, s->model->pace.horizons);
}

static double squared(double value) { return value * value; }

void calad_forget_limits(calad_stream *s) {
    double tails[MOST_HORIZONS], usual[MOST_HORIZONS];
    for (int32_t i = 0; i < s->model->signal_count; i++) {
        calad_signal(s->model, i, tails, usual);
        for (int32_t h = 0; h < s->model->pace.horizons; h++) {
            const size_t at = place(s, h, i);
            s->tails[at] = tails[h];
            s->usual_squared[at] = s->least_squared[at] = squared(usual[h]);
            s->trained[at] = larger(tails[h], usual[h]);
        }
    }
}

double calad_limit(const calad_stream *s, int64_t horizon, int32_t signal) {
    const size_t at = place(s, horizon, signal);
    return larger(s->tails[at], sqrt(s->usual_squared[at])) / s->strictness;
}

double calad_change(const calad_stream *s, int64_t horizon, int32_t signal) {
    return s->averages[place(s, horizon, signal)] -
           s->averages[place(s, slower(s, horizon), signal)];
}

/* Where it stands is its new baseline. */
void calad_rebase(calad_stream *s, int32_t signal, int widens) {
    s->horizon[signal] = NONE;
    for (int32_t h = 0; h <= s->model->pace.horizons; h++) {
        const size_t at = place(s, h, signal);
        s->averages[at] = s->before[signal] + s->offset[signal];
        if (widens && s->follows && h < s->model->pace.horizons)
            s->usual_squared[at] = smaller(squared(WIDENING) * s->usual_squared[at],
                                           squared(MOST_LEARNT * s->trained[at]));
    }
}

static double load_of(const calad_stream *s, int32_t signal) {
    const channel *own = &s->model->channels[s->signals[signal].target];
    return fabs(s->step.expected[signal] + own->centre / own->scale) * *s->step.activity;
}

/* Whether it would say that its channel stands still: by its stillness, or by being calm for that.
 */
static int says_still(const calad_stream *s, int32_t i, double change) {
    const int is_often_still = i + 1 < s->model->signal_count &&
                               s->signals[i + 1].kind == STILLNESS &&
                               s->averages[place(s, 0, i + 1)] > OFTEN_STILL;
    return s->signals[i].kind == STILLNESS ||
           (s->signals[i].kind == ROUGHNESS && change < 0 && is_often_still);
}

/* Effects can fail to follow a cause. So they accuse it only if it has lost its reading. */
static int is_moot(const calad_stream *s, int32_t i, double average) {
    const int32_t c = s->signals[i].target;
    if (s->signals[i].kind != LEVEL || !s->model->feed.has_knowledge) return 0;
    const double expected = s->step.expected[i] + s->centre[c] / s->model->channels[c].scale;
    const int is_lost = fabs(expected + s->step.deviation[i]) < LOST_SHARE * fabs(expected);
    return (s->model->known[c].is_cause != 0 && !(is_lost && average * expected < 0)) ||
           !calad_matters(s, c, average);
}

static void leave(calad_stream *s, int32_t i, int64_t horizon) {
    const double now = s->averages[place(s, horizon, i)];
    const double before = s->averages[place(s, slower(s, horizon), i)];
    const int64_t still_for = s->still_steps[s->signals[i].target];
    const int is_still = says_still(s, i, now - before);
    /* A channel that still moves is only renewed less often, or in coarser steps. */
    const int has_changed =
        is_still && (!still_for || (s->signals[i].kind == STILLNESS && now < before));
    if (fabs(now) < HOMEWARD * fabs(before) || has_changed) {
        for (int64_t h = horizon; h <= s->model->pace.horizons; h++)
            if (has_changed || fabs(s->averages[place(s, h, i)]) > fabs(now))
                s->averages[place(s, h, i)] = now;
        return;
    }
    if ((is_still && still_for < still_steps(s->model->pace.step_ticks)) || is_moot(s, i, now))
        return;
    s->horizon[i] = s->first_horizon[i] = horizon;
    s->before[i] = before;
    s->clipped[i] = s->signals[i].kind == STILLNESS ? 1 : now - before;
    s->offset[i] = (horizon ? now : s->step.deviation[i]) - before;
    s->peak[i] = fabs(now - before);
    s->lately[i] = s->step.expected[i] + s->step.deviation[i];
    s->load[i] = load_of(s, i);
    s->unjudged_steps[i] = 0;
    s->gone_out[s->gone_out_count++] = i;
}

/* It is as it was before it went out. */
void calad_withdraw(calad_stream *s, int32_t signal) {
    s->horizon[signal] = NONE;
    for (int64_t h = 0; h <= s->first_horizon[signal]; h++)
        s->averages[place(s, h, signal)] = s->before[signal];
}

static void come_back(calad_stream *s, int32_t i) {
    const int64_t horizon = s->first_horizon[i];
    const size_t at = place(s, horizon, i);
    calad_withdraw(s, i);
    const double most = smaller(MOST_LESSON * calad_limit(s, horizon, i) * s->strictness,
                                MOST_LEARNT * s->trained[at]);
    if (s->follows) s->tails[at] = larger(s->tails[at], smaller(LESSON * s->peak[i], most));
}

static void follow(calad_stream *s, int32_t i) {
    const int64_t horizon = s->horizon[i];
    const double side = (s->clipped[i] > 0) - (s->clipped[i] < 0), steps = horizon_steps(horizon);
    const double limit = calad_limit(s, horizon, i), offset = s->step.deviation[i] - s->before[i];
    const double measured = s->step.expected[i] + s->step.deviation[i];
    const int is_angle = circle_of(s, &s->signals[i]) != 0;
    if (s->signals[i].kind == STILLNESS) { /* one jump is not yet movement */
        s->unjudged_steps[i] = 0;
        s->clipped[i] += (measured - s->clipped[i]) / horizon_steps(0);
        if (s->clipped[i] < STILL_SHARE) come_back(s, i);
        return;
    }
    if (side * offset > limit) {
        s->load[i] +=
            (load_of(s, i) - s->load[i]) / larger(steps, smaller(s->day_steps, LOAD_STEPS));
    } else if (s->signals[i].kind == LEVEL && !is_angle && load_of(s, i) < LOADED * s->load[i]) {
        s->load[i] -= s->load[i] / larger(s->model->pace.month_steps, LOAD_STEPS);
        return; /* a stopped machine proves nothing */
    }
    const int is_fresh = is_angle || (double)s->unjudged_steps[i] > lately_steps(s, horizon);
    s->unjudged_steps[i] = 0;
    s->lately[i] += (measured - s->lately[i]) / (is_fresh ? 1 : lately_steps(s, horizon));
    s->offset[i] += (offset - s->offset[i]) / steps;
    s->clipped[i] += (clip(offset, -limit / RETURNED, limit / RETURNED) - s->clipped[i]) / steps;
    s->peak[i] = larger(s->peak[i], fabs(s->offset[i]));
    if (side * s->clipped[i] < RETURNED * limit) {
        come_back(s, i);
    } else if (horizon && side * s->offset[i] > calad_limit(s, horizon - 1, i)) {
        s->horizon[i] = horizon - 1;
        s->clipped[i] = s->offset[i];
    }
}

static void average(double *restrict averages, const calad_stream *s, double rate) {
    const double *deviation = s->step.deviation, *slew = s->slew, *calm = s->calm;
    for (size_t i = 0, count = (size_t)s->model->signal_count; i < count; i++) {
        const double pull = clip(deviation[i] - averages[i], -slew[i], slew[i]) * rate;
        averages[i] += calm[i] > 0 ? pull : 0;
    }
}

/* Sets `beyond` to this horizon where its change passes the limit; else the limit learns from it.
 */
static void compare(double *restrict beyond, double *restrict usual, const calad_stream *s,
                    int64_t horizon) {
    const size_t at = place(s, horizon, 0);
    const double *quick = s->averages + at, *slow = s->averages + place(s, slower(s, horizon), 0);
    const double *tails = s->tails + at, *trained = s->trained + at, *least = s->least_squared + at;
    const double *calm = s->calm,
                 strictness = squared(s->strictness / (s->now->is_slower ? SLOWER_LEEWAY : 1)),
                 own = (double)horizon;
    const double rate =
        s->follows / larger(s->model->pace.month_steps, LEARNING_HORIZONS * horizon_steps(horizon));
    for (size_t i = 0, count = (size_t)s->model->signal_count; i < count; i++) {
        const double square = squared(quick[i] - slow[i]), before = usual[i];
        const double excess = calm[i] * (square * strictness - larger(squared(tails[i]), before));
        const double learnt = clip(before + rate * (USUAL * USUAL * square - before), least[i],
                                   squared(MOST_LEARNT * trained[i]));
        beyond[i] = excess > 0 ? own : beyond[i];
        usual[i] = ((excess > 0) | (calm[i] == 0)) ? before : learnt;
    }
}

/* Returns whether any signal is out. */
static int find_calm(double *restrict calm, double *restrict beyond, const calad_stream *s) {
    const double *deviation = s->step.deviation;
    const int64_t *horizon = s->horizon, *sidelined = s->sidelined_steps;
    int64_t is_out = 0;
    for (size_t i = 0, count = (size_t)s->model->signal_count; i < count; i++) {
        calm[i] = ((deviation[i] == deviation[i]) & (horizon[i] == NONE) & !sidelined[i]) ? 1 : 0;
        beyond[i] = NONE;
        is_out |= horizon[i] != NONE;
    }
    return is_out != 0;
}

/* A lively channel that repeats its value may only be renewed less often. Until it counts as
 * frozen, no level is judged by that value. */
static void sideline_repeats(calad_stream *s) {
    const double *stillness = s->step.measured + (size_t)STILLNESS * s->model->n.channels;
    const int32_t least = still_steps(s->model->pace.step_ticks);
    for (int32_t c = 0; c < s->model->n.channels; c++) {
        s->still_steps[c] = stillness[c] == 0 ? 0 : s->still_steps[c] + (stillness[c] == 1);
        if (!s->still_steps[c] || s->still_steps[c] >= least || !s->is_lively[c]) continue;
        for (int32_t i = 0; i < s->model->signal_count; i++)
            if (s->signals[i].kind == LEVEL && !s->sidelined_steps[i] &&
                (s->signals[i].target == c || calad_weight(s, i, c) > 0))
                s->sidelined_steps[i] = 1;
    }
}

static void watch(calad_stream *s) {
    const int32_t count = s->model->signal_count, horizons = s->model->pace.horizons;
    sideline_repeats(s);
    if (find_calm(s->calm, s->beyond, s))
        for (int32_t i = 0; i < count; i++)
            if (s->horizon[i] != NONE && !isnan(s->step.deviation[i]) && !s->sidelined_steps[i])
                follow(s, i);
    for (int32_t i = 0; i < count; i++) s->sidelined_steps[i] -= s->sidelined_steps[i] > 0;
    for (int32_t h = 0; h < horizons; h++)
        average(s->averages + place(s, h, 0), s, 1 / horizon_steps(h));
    for (int32_t h = horizons - 1; h >= 0; h--)
        compare(s->beyond, s->usual_squared + place(s, h, 0), s, h);
    for (int32_t i = 0; i < count; i++)
        if (s->beyond[i] != NONE) leave(s, i, (int64_t)s->beyond[i]);
}

WIDEST(calad_watch, watch, s->model, (calad_stream * s), (s))
