/* One machine's slow path. Python can run it in place of its own, and shares the arrays by name. */
#ifndef CALAD_HEALTH_H
#define CALAD_HEALTH_H

#include "core.h"

typedef unsigned char flag;

/* Each has its name here, its name in Python, and its length, from the model's sizes `n`. */
#define HEALTH_ARRAYS(X)                                                                           \
    X(double, values, "slow.values", STEP_TICKS *n.channels)                                       \
    X(float, peaks, "slow.peaks", n.channels)                                                      \
    X(int64_t, filled, "slow.filled", 1)                                                           \
    X(flag, follows_gap, "slow.follows_gap", 1)                                                    \
    X(double, means, "health.means", n.channels)                                                   \
    X(flag, out, "health.out", n.channels)                                                         \
    X(double, lagged, "deviations.lagged", n.terms)                                                \
    X(double, unsure, "deviations.unsure", n.terms)                                                \
    X(double, averages, "deviations.averages", HORIZONS *n.relations)                              \
    X(double, plain, "deviations.plain", HORIZONS *n.relations)                                    \
    X(double, expected, "deviations.expected", n.relations)                                        \
    X(flag, judged, "deviations.judged", n.relations)                                              \
    X(int64_t, relation, "faults.relation", n.channels)                                            \
    X(int64_t, horizon, "faults.horizon", n.channels)                                              \
    X(int64_t, rival, "faults.rival", n.channels)                                                  \
    X(double, lately, "faults.expected", n.channels)                                               \
    X(double, offset, "faults.offset", n.channels)                                                 \
    X(double, clipped, "faults.clipped", n.channels)                                               \
    X(double, load, "faults.load", n.channels)                                                     \
    X(double, last, "texture.last", n.channels)                                                    \
    X(int64_t, still_steps, "texture.still_steps", n.channels)                                     \
    X(flag, frozen, "texture.frozen", n.channels)                                                  \
    X(int64_t, against_steps, "texture.against_steps", n.channels)                                 \
    X(flag, rough, "texture.rough", n.channels)                                                    \
    X(double, roughness, "texture.roughness", n.channels)                                          \
    X(double, allowed, "texture.allowed", n.channels)                                              \
    X(double, pressure, "regime.pressure", 1)                                                      \
    X(double, level, "regime.level", n.channels)                                                   \
    X(double, floor, "regime.floor", n.channels)                                                   \
    X(flag, shifted, "regime.shifted", n.channels)                                                 \
    X(double, age_steps, "regime.age_steps", 1)                                                    \
    X(double, back_steps, "regime.back_steps", 1)                                                  \
    X(flag, is_new, "regime.is_new", 1)

/* What is no state: the model's numbers as columns, which vectorise, and a step's workings. */
#define HEALTH_WORK(X)                                                                             \
    X(double, centre, n.channels)                                                                  \
    X(double, gain, n.channels)                                                                    \
    X(double, rate, n.terms)                                                                       \
    X(double, term_centre, n.terms)                                                                \
    X(double, weight, n.terms)                                                                     \
    X(double, term_doubt, n.terms)                                                                 \
    X(int32_t, shape, n.terms)       /* terms that differ only in lag and weight share one */      \
    X(int32_t, shape_terms, n.terms) /* the first term of each shape */                            \
    X(double, limits, HORIZONS *n.relations)                                                       \
    X(double, scaled, STEP_TICKS *n.channels)                                                      \
    X(double, lowest, n.channels)                                                                  \
    X(double, highest, n.channels)                                                                 \
    X(double, change, n.channels)                                                                  \
    X(double, excess, n.channels)                                                                  \
    X(flag, unknown, n.channels)                                                                   \
    X(flag, suspect, n.channels) /* out, or named beside one that is */                            \
    X(double, each, n.channels)                                                                    \
    X(double, shapes_now, n.terms)                                                                 \
    X(double, now, n.terms)                                                                        \
    X(double, is_guess, n.terms)                                                                   \
    X(double, deviation, n.relations)                                                              \
    X(double, doubt, n.relations)                                                                  \
    X(double, beyond, n.relations)                                                                 \
    X(double, pace, n.relations) /* 1 where judged, else 0 */                                      \
    X(double, ratios, HORIZONS *n.relations)                                                       \
    X(flag, credible, HORIZONS *n.relations)

typedef struct {
    const calad_model *model;
    double threshold, strictness;
    int follows;
    size_t state_bytes; /* of the arrays below, which lie together from `values` on */
#define DECLARE(type, name, key, count) type *name;
    HEALTH_ARRAYS(DECLARE)
#undef DECLARE
#define DECLARE(type, name, count) type *name;
    HEALTH_WORK(DECLARE)
#undef DECLARE
    int32_t shapes;
} health;

typedef struct {
    calad_cause cause; /* none, while the channel has no values */
    double measured, expected, size;
} finding;

size_t calad_health_bytes(const calad_model *model);
health *calad_health_open(const calad_model *model, void *memory, double threshold,
                          double strictness, int follows);
void *calad_health_array(health *h, const char *key);

/* Takes ticks, NaN where stale, and writes their thresholds. It stops after a step that leaves a
 * channel out, or after any step if `stops_always`, and returns how many it took. */
size_t calad_health_advance(health *h, const double *values, const flag *restarts,
                            const float *score, const float *contribution, size_t ticks,
                            int stops_always, float *threshold, flag *drift);
/* The same for the last row of one window, which it scores first. `out` takes the score, the
 * threshold and the contributions. Returns the tick's drift. */
int calad_health_push(health *h, const double *window, void *scratch, float *out);
finding calad_health_finding(const health *h, int32_t c);

/* deviations.c */
extern const double calad_horizon_steps[HORIZONS];
int calad_involves(const calad_model *m, int64_t r, int64_t c);
void calad_deviations_open(health *h);
int calad_deviations_step(health *h); /* returns whether a relation is broken */
void calad_faults_step(health *h, int is_broken);

static inline double limit_of(const health *h, int64_t r, int64_t horizon) {
    return h->limits[horizon * h->model->n.relations + r];
}

#endif
