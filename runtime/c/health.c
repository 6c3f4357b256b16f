/* Gathers ticks into steps, and finds who is out: slow.py, health.py, texture.py and regime.py. */
#include "health.h"

#include <math.h>
#include <string.h>

#define LEAST_ROUGH_SHARE 0.5
#define SMOOTH 0.7
#define HIGH 0.55
#define ALARMING 0.7
#define SHIFT_STEPS 24.0
#define HEAD_START 20.0
#define GROSS 100.0
#define KNOWN_FAULT_PACE 4.0
#define CALM_PACE 0.5
#define HEADROOM 2.0
#define LEVEL_RATE 0.25
#define SINK_RATE (1.0 / 512)
#define NAMED 0.6
enum { ROUGH_STEPS = 4, SMOOTH_STEPS = 12, LEAST_BACK_STEPS = 8, MOST_BACK_STEPS = 128 };

static size_t lay_out(const calad_model *m, void *memory, health *h) {
    const sizes n = m->n;
    carver from = {memory, 0};
    carve(&from, sizeof *h);
    const size_t before_state = from.used;
#define LOCATE(type, name, key, count) h->name = carve(&from, sizeof(type) * (size_t)(count));
    HEALTH_ARRAYS(LOCATE)
#undef LOCATE
    h->state_bytes = from.used - before_state;
#define LOCATE(type, name, count) h->name = carve(&from, sizeof(type) * (size_t)(count));
    HEALTH_WORK(LOCATE)
#undef LOCATE
    return from.used;
}

size_t calad_health_bytes(const calad_model *model) {
    health unused;
    return lay_out(model, NULL, &unused);
}

health *calad_health_open(const calad_model *model, void *memory, double threshold,
                          double strictness, int follows) {
    health *h = memset(memory, 0, calad_health_bytes(model));
    lay_out(model, memory, h);
    h->model = model;
    h->threshold = threshold;
    h->strictness = strictness;
    h->follows = follows;
    *h->is_new = 1;
    for (int32_t i = 0; i < model->n.terms; i++) h->unsure[i] = 1;
    for (int32_t c = 0; c < model->n.channels; c++) {
        h->relation[c] = h->rival[c] = NONE;
        h->last[c] = h->peaks[c] = NAN;
        h->allowed[c] = 1;
        h->centre[c] = model->channels[c].centre;
        h->gain[c] = 1 / model->channels[c].scale;
    }
    calad_deviations_open(h);
    return h;
}

void *calad_health_array(health *h, const char *wanted) {
#define MATCH(type, name, key, count)                                                              \
    if (strcmp(wanted, key) == 0) return h->name;
    HEALTH_ARRAYS(MATCH)
#undef MATCH
    return NULL;
}

static void scale_row(double *restrict scaled, const double *values, const health *h) {
    const double *centre = h->centre, *gain = h->gain;
    for (size_t c = 0, channels = (size_t)h->model->n.channels; c < channels; c++)
        scaled[c] = clip((values[c] - centre[c]) * gain[c], -UNBOUNDED, UNBOUNDED);
}

static void summarise(double *restrict means, double *restrict change, double *restrict lowest,
                      double *restrict highest, const double *scaled, size_t channels) {
    for (size_t c = 0; c < channels; c++) {
        double sum = scaled[c], moved = 0, low = sum, high = sum;
        UNROLLED_FOR (size_t tick = 1; tick < STEP_TICKS; tick++) {
            const double x = scaled[tick * channels + c];
            sum += x;
            moved += fabs(x - scaled[(tick - 1) * channels + c]);
            low = smaller(low, x);
            high = larger(high, x);
        }
        means[c] = sum / STEP_TICKS;
        change[c] = moved / (STEP_TICKS - 1);
        lowest[c] = low;
        highest[c] = high;
    }
}

static void step_texture(health *h, int32_t c) {
    const channel *own = &h->model->channels[c];
    const double newest = h->values[(STEP_TICKS - 1) * h->model->n.channels + c],
                 change = h->change[c];
    if (isnan(h->means[c])) return;
    h->still_steps[c] =
        change == 0 && newest == h->last[c] && newest != own->rest ? h->still_steps[c] + 1 : 0;
    h->last[c] = newest;
    h->frozen[c] = own->frozen_steps > 0 && (double)h->still_steps[c] >= own->frozen_steps;

    const double allowed =
        larger(own->rough + own->rough_slope * h->means[c], LEAST_ROUGH_SHARE * own->rough) /
        h->strictness;
    if (change > allowed) {
        h->roughness[c] = change;
        h->allowed[c] = allowed;
    }
    const int is_against = h->rough[c] ? change < SMOOTH * allowed : change > allowed;
    h->against_steps[c] = is_against ? h->against_steps[c] + 1 : 0;
    if (h->against_steps[c] >= (h->rough[c] ? SMOOTH_STEPS : ROUGH_STEPS)) {
        h->rough[c] = !h->rough[c];
        h->against_steps[c] = 0;
    }
}

static double fourth(double x) { return x * x * (x * x); }

/* The 4-norm of `values`, each over its channel's threshold. */
static double height_of(const health *h, const double *values) {
    double sum = 0;
    for (int32_t c = 0; c < h->model->n.channels; c++) sum += fourth(values[c] / h->each[c]);
    return sqrt(sqrt(sum));
}

static int32_t highest(const health *h, const double *values) {
    int32_t best = 0;
    for (int32_t c = 1; c < h->model->n.channels; c++)
        if (values[c] > values[best]) best = c;
    return best;
}

static void set_thresholds(health *h) {
    for (int32_t c = 0; c < h->model->n.channels; c++)
        h->each[c] = larger(h->threshold, HEADROOM * h->floor[c]);
    if (*h->age_steps == 0) return;
    const double together = larger(1, HEADROOM * height_of(h, h->floor));
    for (int32_t c = 0; c < h->model->n.channels; c++) h->each[c] *= together;
}

static void shift(health *h) {
    double *risen = h->change; /* free by now */
    for (int32_t c = 0; c < h->model->n.channels; c++)
        risen[c] = h->level[c] > h->floor[c] ? h->level[c] / h->each[c] : 0;
    const int32_t top = highest(h, risen);
    for (int32_t c = 0; c < h->model->n.channels; c++) {
        h->shifted[c] |= !h->suspect[top] && !h->suspect[c] && risen[c] > NAMED * risen[top];
        h->floor[c] = larger(h->floor[c], h->level[c]);
        h->level[c] = 0;
    }
    *h->pressure = *h->back_steps = 0;
    *h->age_steps += SHIFT_STEPS;
}

static void relax(health *h, const double *peaks, int is_back) {
    const size_t channels = (size_t)h->model->n.channels;
    int has_reason = 0;
    *h->age_steps += 1;
    if (!h->suspect[highest(h, h->floor)]) {
        for (size_t c = 0; c < channels; c++)
            h->floor[c] += SINK_RATE * smaller(peaks[c] - h->floor[c], 0);
        *h->back_steps = is_back ? *h->back_steps + 1 : larger(*h->back_steps - 4, 0);
    }
    for (size_t c = 0; c < channels; c++) has_reason |= h->suspect[c] | h->shifted[c];
    if (has_reason && *h->back_steps < clip(*h->age_steps / 4, LEAST_BACK_STEPS, MOST_BACK_STEPS))
        return;
    memset(h->floor, 0, channels * sizeof *h->floor);
    memset(h->shifted, 0, channels);
    *h->age_steps = *h->back_steps = 0;
}

static void step_regime(health *h) {
    const int32_t channels = h->model->n.channels;
    const double high = clip(h->model->saved->usual / h->threshold, HIGH, 1);
    double *peaks = h->excess; /* free by now */
    double sum = 0, rate = 1;
    for (int32_t c = 0; c < channels; c++) {
        peaks[c] = h->peaks[c];
        sum += fourth(peaks[c]);
        if (h->level[c] != 0) rate = LEVEL_RATE;
    }
    const double raw = sqrt(sqrt(sum)) / h->threshold;
    const double height = *h->age_steps != 0 ? height_of(h, peaks) : raw;
    if (*h->is_new && 1 < height && height <= GROSS) *h->pressure = HEAD_START;
    *h->is_new = 0;
    if (height > high) {
        for (int32_t c = 0; c < channels; c++) h->level[c] += rate * (peaks[c] - h->level[c]);
        *h->pressure += h->suspect[highest(h, peaks)] ? KNOWN_FAULT_PACE : 1;
    } else if (*h->pressure != 0) {
        *h->pressure = larger(*h->pressure - CALM_PACE, 0);
        if (*h->pressure == 0) memset(h->level, 0, channels * sizeof *h->level);
    }
    *h->pressure = smaller(*h->pressure, SHIFT_STEPS);
    if (*h->pressure == SHIFT_STEPS && height_of(h, h->level) > ALARMING)
        shift(h);
    else if (*h->age_steps != 0)
        relax(h, peaks, raw < high);
}

/* Returns whether any channel is out. */
static int step(health *h) {
    const int32_t channels = h->model->n.channels;
    int is_troubled = 0;
    for (size_t row = 0; row < (size_t)channels * STEP_TICKS; row += channels)
        scale_row(h->scaled + row, h->values + row, h);
    summarise(h->means, h->change, h->lowest, h->highest, h->scaled, (size_t)channels);
    const int is_broken = calad_deviations_step(h);
    for (int32_t c = 0; c < channels; c++) step_texture(h, c);
    calad_faults_step(h, is_broken);
    for (int32_t c = 0; c < channels; c++)
        h->out[c] = h->frozen[c] || h->rough[c] || h->relation[c] != NONE;
    memcpy(h->suspect, h->out, (size_t)channels);
    for (int32_t c = 0; c < channels; c++)
        if (h->relation[c] != NONE && h->rival[c] != NONE) h->suspect[h->rival[c]] = 1;
    if (h->follows && !isnan(h->peaks[0])) step_regime(h);
    for (int32_t c = 0; c < channels; c++) {
        h->out[c] |= h->shifted[c];
        is_troubled |= h->out[c];
        h->peaks[c] = NAN;
    }
    *h->filled = *h->follows_gap = 0;
    set_thresholds(h);
    return is_troubled;
}

static float threshold_at(const health *h, float score, const float *contribution) {
    double sum = 0;
    if (*h->age_steps == 0) return (float)h->threshold;
    for (int32_t c = 0; c < h->model->n.channels; c++) sum += fourth(contribution[c] / h->each[c]);
    return (float)(sum > 0 ? score / sqrt(sqrt(sum)) : h->threshold);
}

static void raise_peaks(float *restrict peaks, const float *restrict contribution, size_t count) {
    for (size_t c = 0; c < count; c++)
        peaks[c] = peaks[c] > contribution[c] ? peaks[c] : contribution[c];
}

static size_t advance(health *h, const double *values, const flag *restarts, const float *score,
                      const float *contribution, size_t ticks, int stops_always, float *threshold,
                      flag *drift) {
    const size_t channels = (size_t)h->model->n.channels;
    size_t tick = 0;
    set_thresholds(h);
    while (tick < ticks) {
        const size_t filled = (size_t)*h->filled, room = STEP_TICKS - filled;
        const size_t count = ticks - tick < room ? ticks - tick : room;
        memcpy(h->values + filled * channels, values + tick * channels,
               count * channels * sizeof *values);
        for (const size_t end = tick + count; tick < end; tick++) {
            const float *own = contribution + tick * channels;
            if (!isnan(score[tick])) raise_peaks(h->peaks, own, channels);
            if (restarts && restarts[tick]) *h->follows_gap = 1;
            threshold[tick] = threshold_at(h, score[tick], own);
            drift[tick] = *h->age_steps != 0;
        }
        *h->filled += (int64_t)count;
        if (count == room && (step(h) || stops_always)) break;
    }
    return tick;
}

WIDEST(size_t, calad_health_advance, advance,
       (health * h, const double *values, const flag *restarts, const float *score,
        const float *contribution, size_t ticks, int stops_always, float *threshold, flag *drift),
       (h, values, restarts, score, contribution, ticks, stops_always, threshold, drift))

int calad_health_push(health *h, const double *window, void *scratch, float *out) {
    const sizes n = h->model->n;
    flag drift = 0;
    out[0] = calad_score_ring(h->model, window, 0, scratch, out + 2);
    calad_health_advance(h, window + (size_t)(n.window - 1) * n.channels, NULL, out, out + 2, 1, 0,
                         out + 1, &drift);
    return drift;
}

finding calad_health_finding(const health *h, int32_t c) {
    const double centre = h->model->channels[c].centre, scale = h->model->channels[c].scale;
    const int32_t first = h->model->first[c];
    const double expected =
        centre + scale * (first != NONE && h->judged[first] ? h->expected[first] : 0);
    const int64_t r = h->relation[c];
    if (h->frozen[c]) return (finding){CALAD_FROZEN, h->last[c], expected, 1};
    if (r != NONE)
        return (finding){h->model->relations[r].is_range ? CALAD_RANGE : CALAD_DEVIATION,
                         centre + scale * (h->lately[c] + h->offset[c]),
                         centre + scale * h->lately[c],
                         fabs(h->offset[c]) / limit_of(h, r, h->horizon[c])};
    if (h->rough[c])
        return (finding){CALAD_ROUGH, scale * h->roughness[c], scale * h->allowed[c],
                         h->roughness[c] / h->allowed[c]};
    return (finding){isnan(h->means[c]) ? CALAD_NO_CAUSE : CALAD_SHIFT,
                     centre + scale * h->means[c], expected, larger(1, h->floor[c] / h->threshold)};
}
