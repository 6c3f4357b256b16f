/* Each channel's own averages, against the ranges that they had in training. As plain.py. */
#include <math.h>

#include "stream.h"

static double *averages_of(const calad_stream *s, int32_t c) {
    return s->plain_averages + (size_t)c * s->model->pace.horizons;
}

static usual_range range_of(const calad_stream *s, int32_t c, int64_t horizon) {
    const usual_range trained = s->usual_ranges[(int64_t)c * s->model->pace.horizons + horizon];
    return (usual_range){trained.low - s->allowance[2 * (size_t)c],
                         trained.high + s->allowance[2 * (size_t)c + 1],
                         trained.low_margin / s->strictness, trained.high_margin / s->strictness};
}

/* How many margins it lies past the end on that side. */
static double excess(usual_range range, double side, double value) {
    return side > 0 ? (value - range.high) / range.high_margin
                    : (range.low - value) / range.low_margin;
}

static double middle_of(const calad_stream *s, int32_t c) {
    const usual_range *slowest = s->usual_ranges + (size_t)(c + 1) * s->model->pace.horizons - 1;
    return (slowest->low + slowest->high) / 2;
}

void calad_start_plainly(calad_stream *s) {
    for (int32_t c = 0; c < s->model->n.channels; c++) {
        s->plain_horizon[c] = NONE;
        for (int32_t h = 0; h < s->model->pace.horizons; h++)
            averages_of(s, c)[h] = middle_of(s, c);
    }
}

static double in_scale_units(const calad_stream *s, int32_t c, double level) {
    return s->extents[c].is_log != 0 ? (exp(level) - s->centre[c]) * s->scale_gain[c] : level;
}

double calad_usual_level(const calad_stream *s, int32_t c) {
    return in_scale_units(s, c, middle_of(s, c));
}

/* What shows the fault: the recent level, unless only a slower average is out. */
static double showing(const calad_stream *s, int32_t c) {
    const int64_t horizon = s->plain_horizon[c];
    const int shows =
        excess(range_of(s, c, horizon), s->plain_side[c], s->plain_lately[c]) > RETURNED;
    return shows ? s->plain_lately[c] : averages_of(s, c)[horizon];
}

/* The level of a channel that is out. Sets the end of its range, and the margins between. */
double calad_plain_level(const calad_stream *s, int32_t c, double *end, double *margins) {
    const int64_t horizon = s->plain_horizon[c];
    const usual_range trained = s->usual_ranges[(int64_t)c * s->model->pace.horizons + horizon];
    *end = in_scale_units(s, c, s->plain_side[c] > 0 ? trained.high : trained.low);
    *margins = excess(trained, s->plain_side[c], showing(s, c)) * s->strictness;
    return in_scale_units(s, c, showing(s, c));
}

/* Whether it is out by the narrow margin of a channel that stays near its floor for too long. */
int calad_misses_runs(const calad_stream *s, int32_t c) {
    const usual_range range = range_of(s, c, s->plain_horizon[c]);
    return s->plain_side[c] < 0 && range.low_margin < range.high_margin;
}

/* How long it must stay out. Until then, a short excursion is only an anomaly. */
static double patience_steps(const calad_stream *s, int32_t c) {
    if (!s->is_sudden[c] && !calad_misses_runs(s, c)) return QUICK_DAYS * s->day_steps;
    return smaller(PATIENCE_DAYS * s->day_steps, MOST_PATIENCE_STEPS);
}

/* Whether it has been suddenly out for long enough to make an anomaly urgent. */
int calad_is_gross(const calad_stream *s, int32_t c) {
    return s->is_sudden[c] &&
           (double)s->plain_steps[c] >= larger(patience_steps(s, c) / 2, 1 / MOST_DOSE);
}

static void forget(calad_stream *s, int32_t c) {
    s->plain_horizon[c] = NONE;
    s->is_sudden[c] = s->has_leapt[c] = s->is_confirmed[c] = 0;
    s->plain_steps[c] = 0;
}

/* The averages must not remember a fault that is over. */
static void restart(calad_stream *s, int32_t c, double level) {
    for (int64_t h = 0; h < s->model->pace.horizons; h++) {
        const usual_range range = range_of(s, c, h);
        averages_of(s, c)[h] = clip(isnan(level) ? middle_of(s, c) : level, range.low, range.high);
    }
    forget(s, c);
}

static double as_averaged(const calad_stream *s, int32_t c) {
    const double level = s->step.measured[c];
    if (s->extents[c].is_log == 0 || isnan(level)) return level;
    return log(larger(s->centre[c] + s->model->channels[c].scale * level, 1 / UNLIMITED));
}

void calad_restart_plainly(calad_stream *s, int32_t c) { restart(s, c, as_averaged(s, c)); }

/* Where it stands, and half as far again, counts as usual until it has returned. */
void calad_allow(calad_stream *s, int32_t c) {
    const usual_range trained =
        s->usual_ranges[(int64_t)c * s->model->pace.horizons + s->plain_horizon[c]];
    const int is_above = s->plain_side[c] > 0;
    s->allowance[2 * c + is_above] =
        ACCEPTED_GROWTH * fabs(showing(s, c) - (is_above ? trained.high : trained.low));
    forget(s, c);
}

static void review_allowance(calad_stream *s, int32_t c) {
    for (int64_t h = 0; h < s->model->pace.horizons; h++) {
        const usual_range trained = s->usual_ranges[(int64_t)c * s->model->pace.horizons + h];
        if (averages_of(s, c)[h] != clip(averages_of(s, c)[h], trained.low, trained.high)) return;
    }
    s->allowance[2 * (size_t)c] = s->allowance[2 * (size_t)c + 1] = s->plain_is_accepted[c] = 0;
}

/* It has left its slowest average by as much as the limit lies from the middle of its range. */
static int is_sudden(const calad_stream *s, int32_t c, int64_t quickest) {
    const int32_t slowest = s->model->pace.horizons - 1;
    const int64_t horizon = least_of_2(quickest, s->quick_horizon);
    const double creep = horizon < slowest ? averages_of(s, c)[slowest] - middle_of(s, c) : 0;
    const usual_range trained = s->usual_ranges[(int64_t)c * (slowest + 1) + horizon];
    return excess(trained, s->plain_side[c], s->plain_lately[c] - creep) > 1;
}

/* Moves the averages on. Sets the quickest and the slowest that are out, and returns their side. */
static double average(calad_stream *s, int32_t c, double level, int64_t *quickest,
                      int64_t *slowest) {
    const usual_range widest = range_of(s, c, 0);
    const double reach = MOST_MARGINS * widest.high_margin,
                 bounded = clip(level, widest.low - reach, widest.high + reach);
    double *averages = averages_of(s, c), side = 0;
    for (int32_t h = 0; h < s->model->pace.horizons; h++) {
        const usual_range range = range_of(s, c, h);
        averages[h] += (bounded - averages[h]) / horizon_steps(h);
        const double own = (averages[h] > range.high + range.high_margin) -
                           (averages[h] < range.low - range.low_margin);
        if (own == 0 || own == -side) continue;
        if (side == 0) *quickest = *slowest = h;
        if (horizon_steps(*slowest) < s->day_steps) *slowest = h;
        side = own;
    }
    return side;
}

static void watch_channel(calad_stream *s, int32_t c, double level) {
    const double *averages = averages_of(s, c);
    const usual_range widest = range_of(s, c, 0);
    if (s->is_sudden[c] && s->is_confirmed[c] && !s->plain_horizon[c] &&
        fabs(level - s->plain_lately[c]) > BACK_MARGINS * widest.high_margin &&
        widest.low <= level && level <= widest.high)
        restart(s, c, level);
    const int leaps = fabs(level - averages[0]) > LEAP_MARGINS * widest.high_margin;
    int64_t quickest = NONE, slowest = NONE, *horizon = &s->plain_horizon[c];
    double side = average(s, c, level, &quickest, &slowest);
    if (side != 0)
        side *=
            calad_matters(s, c, in_scale_units(s, c, averages[quickest]) - calad_usual_level(s, c));
    if (s->allowance[2 * (size_t)c] + s->allowance[2 * (size_t)c + 1] > 0) review_allowance(s, c);
    if (side != 0 && (*horizon == NONE || (side != s->plain_side[c] && quickest < *horizon))) {
        forget(s, c);
        s->plain_lately[c] = quickest ? averages[least_of_2(quickest, s->quick_horizon)] : level;
        s->plain_side[c] = side;
        *horizon = quickest;
    }
    if (*horizon == NONE) return;
    const int is_out = side == s->plain_side[c];
    s->plain_lately[c] +=
        (level - s->plain_lately[c]) / lately_steps(s, is_out ? quickest : *horizon);
    s->has_leapt[c] |= leaps;
    s->is_sudden[c] |= is_out && is_sudden(s, c, quickest);
    /* A sudden fault ends with its quickest average, and a creeping one with a day's. */
    if (is_out)
        *horizon = s->is_sudden[c] || calad_misses_runs(s, c) ? least_of_2(*horizon, quickest)
                   : slowest > *horizon                       ? slowest
                                                              : *horizon;
    s->is_confirmed[c] |= (double)++s->plain_steps[c] >= patience_steps(s, c);
    const int is_season = s->is_confirmed[c] && !s->is_sudden[c] && !calad_misses_runs(s, c);
    if (excess(range_of(s, c, *horizon), s->plain_side[c], averages[*horizon]) >=
        (is_season ? 0 : RETURNED))
        return;
    const int goes_on =
        is_season && *horizon + 1 < s->model->pace.horizons &&
        horizon_steps(*horizon) < s->day_steps &&
        excess(range_of(s, c, *horizon + 1), s->plain_side[c], averages[*horizon + 1]) > 0;
    if (goes_on)
        ++*horizon;
    else if (s->is_sudden[c] || s->is_confirmed[c])
        restart(s, c, level);
    else
        forget(s, c);
}

void calad_watch_plainly(calad_stream *s) {
    for (int32_t c = 0; c < s->model->n.channels; c++) {
        const double level = as_averaged(s, c);
        if (!isnan(level) && range_of(s, c, 0).high < UNLIMITED) watch_channel(s, c, level);
    }
}
