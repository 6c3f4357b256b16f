/* Opens a stream in the caller's memory. */
#include "stream.h"

#include <math.h>
#include <string.h>

static size_t lay_out(const calad_model *m, void *memory, calad_stream *s) {
    COUNTS_OF(m);
    carver from = {memory, 0};
    carve(&from, sizeof *s);
    const size_t before_state = from.used;
    s->now = carve(&from, sizeof *s->now);
#define LOCATE(type, name, key, count) s->name = carve(&from, sizeof(type) * (size_t)(count));
    STATE_ARRAYS(LOCATE)
    s->state_bytes = from.used - before_state;
    WORK_ARRAYS(LOCATE)
#undef LOCATE
    s->own_work = carve(&from, calad_work_bytes(m, 1, 1));
    return from.used;
}

size_t calad_stream_bytes(const calad_model *model) {
    calad_stream unused;
    return lay_out(model, NULL, &unused);
}

/* Until a lagged value that began wrong no longer shows. */
static int64_t settle_steps(const calad_model *m, const signal_spec *own) {
    double steps = 0;
    for (const term *t = m->terms + own->first_term; t < m->terms + own->end_term; t++) {
        const double error = fabs(t->weight) * t->spread / own->noise;
        if (error > 1 && t->rate < 1) steps = larger(log(error) / t->rate, steps);
    }
    return (int64_t)smaller(steps, 1e9);
}

static void find_users(calad_stream *s) {
    const calad_model *m = s->model;
    const size_t words = USER_WORDS((size_t)m->signal_count);
    memset(s->users, 0, words * m->n.channels * sizeof *s->users);
    for (int32_t i = 0; i < m->signal_count; i++) {
        uint64_t *own = s->users + i / 64;
        const uint64_t bit = (uint64_t)1 << i % 64;
        own[words * s->signals[i].target] |= bit;
        for (int32_t j = s->signals[i].first_term; j < s->signals[i].end_term; j++) {
            own[words * (m->terms[j].channel % m->n.channels)] |= bit;
            if (m->terms[j].partner != NONE) own[words * m->terms[j].partner] |= bit;
        }
    }
}

static void take_tables(calad_stream *s) {
    const calad_model *m = s->model;
    double unused[2][MOST_HORIZONS];
    for (int32_t c = 0; c < m->n.channels; c++) {
        s->manners[c] = calad_manner(m, c);
        s->extents[c] = calad_extent(m, c);
        for (int32_t h = 0; h < m->pace.horizons; h++)
            s->usual_ranges[c * m->pace.horizons + h] = calad_usual_range(m, c, h);
        s->first_signal[c] = NONE;
        s->is_lively[c] = 0;
        s->usual_roughness[c] = NAN;
        s->centre[c] = m->channels[c].centre;
        s->scale_gain[c] = 1 / m->channels[c].scale;
        s->motion_gain[c] = 1 / (m->channels[c].scale * s->manners[c].least_motion);
        s->size_gain[c] = 1 / (fabs(m->channels[c].centre) + m->channels[c].scale);
        s->unwraps |= s->manners[c].turn != 0 || s->manners[c].is_counter != 0;
    }
    for (int32_t i = 0; i < m->signal_count; i++) {
        s->signals[i] = calad_signal(m, i, unused[0], unused[1]);
        s->settle_steps[i] = settle_steps(m, &s->signals[i]);
        s->slew[i] = s->signals[i].slew;
        if (s->signals[i].kind == ROUGHNESS)
            s->usual_roughness[s->signals[i].target] = s->signals[i].bias;
        s->is_lively[s->signals[i].target] |=
            s->signals[i].kind == STILLNESS && s->signals[i].bias < LIVELY;
    }
    for (int32_t i = m->signal_count - 1; i >= 0; i--)
        if (s->signals[i].kind == LEVEL) s->first_signal[s->signals[i].target] = i;
    find_users(s);
    s->day_steps = m->saved->period_s > 0 ? m->pace.month_steps / MONTH_DAYS : UNTIMED_DAY_STEPS;
    while (s->quick_horizon + 1 < m->pace.horizons &&
           horizon_steps(s->quick_horizon + 1) <= QUICK_DAYS * s->day_steps)
        s->quick_horizon++;
}

static double threshold_for(const calad_model *m, double per_month) {
    const int32_t last = m->n.peaks - 1;
    const double wanted_ticks = m->saved->month_ticks / per_month;
    const double beyond = larger(wanted_ticks / m->every_ticks[last], 1),
                 reached = smaller(beyond, REACH);
    double seen = m->peaks[0];
    for (int32_t i = 0; i < last && wanted_ticks > m->every_ticks[i]; i++) {
        const double share =
            log(wanted_ticks / m->every_ticks[i]) / log(m->every_ticks[i + 1] / m->every_ticks[i]);
        seen = m->peaks[i] + smaller(share, 1) * (m->peaks[i + 1] - m->peaks[i]);
    }
    return seen * pow(reached, TAIL) * pow(beyond / reached, BEYOND_REACH);
}

static double first_set(double given, double saved) { return given != 0 ? given : saved; }

calad_status calad_stream_open(const calad_model *model, const calad_options *options, void *memory,
                               size_t bytes, calad_stream **stream) {
    if (!model || !stream) return CALAD_NULL_ARGUMENT;
    const calad_status status = calad_check_memory(memory, bytes, calad_stream_bytes(model));
    if (status) return status;
    const settings *saved = model->saved;
    const calad_options given = options ? *options : (calad_options){0, 0, 0, 0};
    const double sensitivity = first_set(given.sensitivity, first_set(saved->sensitivity, 1));
    const double budget = first_set(given.false_alarms, saved->false_alarms);
    const double per_month = first_set(budget, saved->per_month);
    const double own =
        given.is_fixed ? given.threshold : first_set(given.threshold, saved->own_threshold);
    if (!(sensitivity >= 0.01 && sensitivity <= 100 && per_month >= 0.001 && per_month <= 1e4 &&
          own >= 0 && isfinite(own)))
        return CALAD_BAD_OPTION;

    calad_stream *s = memset(memory, 0, sizeof *s);
    lay_out(model, memory, s);
    const double trained =
        first_set(own, budget != 0 ? threshold_for(model, budget) : saved->threshold);
    s->model = model;
    s->marks = model->marks;
    const double gain = smaller(sensitivity, pow(sensitivity, SENSITIVITY_EXPONENT));
    s->trained_base = trained;
    s->base = (float)(trained / gain);
    s->strictness = gain * pow(per_month / DEFAULT_PER_MONTH, CONDITION_EXPONENT);
    s->follows = own == 0 && (given.is_fixed < 0 || (!given.is_fixed && saved->is_fixed == 0));
    memset(s->no_blame, 0, model->n.channels * sizeof *s->no_blame);
    take_tables(s);
    calad_find_forms(s);
    calad_start_afresh(s);
    *stream = s;
    return CALAD_OK;
}
