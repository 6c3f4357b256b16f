/* What a stream remembers, and the steps of a tick's path. walk.c walks it. */
#ifndef CALAD_STREAM_H
#define CALAD_STREAM_H

#include <math.h>
#include <string.h>

#include "core.h"

#define ROWS_AHEAD 16 /* see `fetch` */

/* An event as Python's `as_record` gives it. */
typedef struct {
    double start_row, end_row, peak_row, start_s, end_s, peak_s, peak_score, threshold;
    double measured, expected, learnt, incident, is_open, cause, priority, suspect, deviation,
        band_kind, fault, likeness;
    double channels[CALAD_MOST_BLAMED];
} record;

typedef int change; /* CLOSED, OPENED or RAISED */

/* What is wrong with one channel now. See findings.py. */
typedef struct {
    int32_t cause, signal; /* no cause: nothing is. No signal: it is the plain one. */
    int32_t band_kind, is_proven, is_sure;
    double measured, expected, deviation;
    double size, severity, blame, in_limits, learnt;
} finding;

/* The state: each part's type, its name here, and its name in Python's engine. */
#define STATE_NUMBERS(X)                                                                           \
    X(int64_t, rows, "stream.rows")                                                                \
    X(double, time_s, "stream.time_s")                                                             \
    X(int64_t, tick, "clock.tick")                                                                 \
    X(double, anchor_s, "clock.anchor_s")                                                          \
    X(double, newest_s, "clock.newest_s")                                                          \
    X(int64_t, late_run, "clock.late_run")                                                         \
    X(int64_t, late_rows, "clock.late_rows")                                                       \
    X(int64_t, repeated_rows, "clock.repeated_rows")                                               \
    X(int64_t, ticks, "judge.ticks")                                                               \
    X(int64_t, steps, "conditions.steps")                                                          \
    X(int64_t, stuck_steps, "headlines.stuck_steps")                                               \
    X(int64_t, run_ticks, "run.ticks")                                                             \
    X(int64_t, fault, "symptoms.fault")                                                            \
    X(double, likeness, "symptoms.likeness")                                                       \
    X(int64_t, lateness, "expected.lateness")                                                      \
    X(int64_t, slower_ticks, "labels.slower_ticks")                                                \
    X(int64_t, high_ticks, "labels.high_ticks")                                                    \
    X(int64_t, echo_ticks, "labels.echo_ticks")                                                    \
    X(int64_t, idle_ticks, "labels.idle_ticks")                                                    \
    X(int64_t, settling_ticks, "labels.settling_ticks")                                            \
    X(int64_t, incidents, "incidents.incidents")                                                   \
    X(int64_t, latest, "incidents.latest")                                                         \
    X(int64_t, first_row, "incidents.first_row")                                                   \
    X(int64_t, until_row, "incidents.until_row")                                                   \
    X(record, anomaly, "events.open")                                                              \
    X(record, stuck, "headlines.stuck")                                                            \
    X(float, score, "latest.score")                                                                \
    X(float, threshold, "latest.threshold")                                                        \
    X(flag, label, "latest.label")                                                                 \
    X(flag, drift, "latest.drift")                                                                 \
    X(flag, marked, "latest.marked")                                                               \
    X(flag, condition, "latest.condition")                                                         \
    X(flag, is_between, "clock.is_between")                                                        \
    X(flag, is_excused, "judge.is_excused")                                                        \
    X(flag, is_muted, "events.is_muted")                                                           \
    X(flag, is_slower, "labels.is_slower")                                                         \
    X(flag, raised, "labels.raised")

/* And with their lengths, from the numbers of channels C, signals S and horizons H. */
#define STATE_ARRAYS(X)                                                                            \
    X(double, held, "clock.held", C)                                                               \
    X(int64_t, seen_tick, "clock.seen_tick", C)                                                    \
    X(double, between, "clock.between", 3 * C)                                                     \
    X(double, reading, "unwrap.reading", C)                                                        \
    X(double, shift, "unwrap.shift", C)                                                            \
    X(double, stride, "unwrap.stride", C)                                                          \
    X(double, lead, "recent.lead", (m->n.window - 1) * C)                                          \
    X(int64_t, present_ticks, "recent.present_ticks", C)                                           \
    X(float, contribution, "latest.contribution", C)                                               \
    X(flag, stale, "latest.stale", C)                                                              \
    X(double, values, "judge.values", m->pace.step_ticks *C)                                       \
    X(flag, is_new, "judge.is_new", m->pace.step_ticks *C)                                         \
    X(float, sums, "judge.sums", C)                                                                \
    X(double, last, "expected.last", C)                                                            \
    X(double, lagged, "expected.lagged", m->n.terms)                                               \
    X(int64_t, wait_steps, "expected.wait_steps", S)                                               \
    X(double, averages, "limits.averages", (H + 1) * S)                                            \
    X(double, tails, "limits.tails", H *S)                                                         \
    X(double, usual_squared, "limits.usual_squared", H *S)                                         \
    X(int64_t, horizon, "limits.horizon", S)                                                       \
    X(int64_t, first_horizon, "limits.first_horizon", S)                                           \
    X(double, before, "limits.before", S)                                                          \
    X(double, offset, "limits.offset", S)                                                          \
    X(double, clipped, "limits.clipped", S)                                                        \
    X(double, peak, "limits.peak", S)                                                              \
    X(double, lately, "limits.measured", S)                                                        \
    X(double, load, "limits.load", S)                                                              \
    X(int64_t, unjudged_steps, "limits.unjudged_steps", S)                                         \
    X(int64_t, sidelined_steps, "limits.sidelined_steps", S)                                       \
    X(int64_t, still_steps, "limits.still_steps", C)                                               \
    X(double, plain_averages, "plain.averages", H *C)                                              \
    X(int64_t, plain_horizon, "plain.horizon", C)                                                  \
    X(double, plain_side, "plain.side", C)                                                         \
    X(double, plain_lately, "plain.measured", C)                                                   \
    X(double, allowance, "plain.allowance", 2 * C)                                                 \
    X(flag, is_sudden, "plain.is_sudden", C)                                                       \
    X(flag, is_confirmed, "plain.is_confirmed", C)                                                 \
    X(int64_t, plain_steps, "plain.steps", C)                                                      \
    X(flag, has_leapt, "plain.has_leapt", C)                                                       \
    X(flag, plain_is_accepted, "plain.is_accepted", C)                                             \
    X(double, reached, "hard.reached", C)                                                          \
    X(int64_t, held_steps, "hard.held_steps", C)                                                   \
    X(double, symptoms, "symptoms.means", 2 * C)                                                   \
    X(int64_t, slot_of, "conditions.slot_of", C)                                                   \
    X(int64_t, born_step, "conditions.born_step", C)                                               \
    X(record, events, "headlines.events", C)                                                       \
    X(record, dominant, "headlines.dominant", C)                                                   \
    X(double, dominance, "headlines.dominance", 2 * C)                                             \
    X(double, exposure, "headlines.exposure", C)                                                   \
    X(int64_t, was_gross, "conditions.was_gross", C)                                               \
    X(flag, is_accepted, "conditions.is_accepted", S)                                              \
    X(double, bands, "conditions.bands", C * 2 * BAND_KINDS)                                       \
    X(double, usual, "thresholds.usual", C)                                                        \
    X(double, gain, "thresholds.gain", C)                                                          \
    X(double, wanted_gain, "thresholds.wanted_gain", C)                                            \
    X(double, echoes, "labels.echoes", m->n.window)                                                \
    X(float, blame, "events.blame", C)                                                             \
    X(double, usual_now, "judge.usual_now", C)                                                     \
    X(double, at_peak, "events.at_peak", 2 * C)                                                    \
    X(flag, latest_names, "incidents.latest_names", C)

/* What is no state: the model's numbers as columns, which vectorise, and a step's workings. */
#define WORK_ARRAYS(X)                                                                             \
    X(signal_spec, signals, "", S)                                                                 \
    X(manner, manners, "", C)                                                                      \
    X(extent, extents, "", C)                                                                      \
    X(usual_range, usual_ranges, "", H *C)                                                         \
    X(int32_t, first_signal, "", C)                                                                \
    X(uint64_t, users, "", USER_WORDS(S) * C)                                                      \
    X(flag, is_lively, "", C)                                                                      \
    X(double, usual_roughness, "", C)                                                              \
    X(double, signature, "", SIGNATURE_PARTS *C)                                                   \
    X(double, blames, "", C)                                                                       \
    X(flag, is_raised, "", C + 2)                                                                  \
    X(finding, findings, "", C)                                                                    \
    X(int64_t, settle_steps, "", S)                                                                \
    X(double, slew, "", S)                                                                         \
    X(double, trained, "", H *S)                                                                   \
    X(double, least_squared, "", H *S)                                                             \
    X(double, row, "", C)                                                                          \
    X(double, tick_values, "", C)                                                                  \
    X(flag, tick_is_new, "", C)                                                                    \
    X(flag, is_all_new, "", C)                                                                     \
    X(double, centre, "", C)                                                                       \
    X(double, scale_gain, "", C)                                                                   \
    X(double, motion_gain, "", C)                                                                  \
    X(double, size_gain, "", C)                                                                    \
    X(float, no_blame, "", C)                                                                      \
    X(float, levelled, "", C)                                                                      \
    X(flag, forms, "", m->n.terms)                                                                 \
    X(double, summary, "", 3 * C)                                                                  \
    X(double, trusted, "", C)                                                                      \
    X(double, calm, "", S)                                                                         \
    X(double, beyond, "", S)                                                                       \
    X(int32_t, gone_out, "", S)                                                                    \
    X(double, each, "", C)                                                                         \
    X(double, shape, "", SHAPE_PARTS *C)                                                           \
    X(calad_event, news, "", 2 * C + 4)                                                            \
    X(record, told, "", 2 * C + 4)

#define USER_WORDS(signals) (((signals) + 63) / 64) /* of `users`: a bit for each signal */

#define COUNTS_OF(m)                                                                               \
    const size_t C = (size_t)(m)->n.channels, S = (size_t)(m)->signal_count,                       \
                 H = (size_t)(m)->pace.horizons

typedef struct {
#define DECLARE(type, name, key) type name;
    STATE_NUMBERS(DECLARE)
#undef DECLARE
    flag follows_gap; /* from calad_gap */
} numbers;

typedef struct {
    const double *values; /* NaN where stale. Only while its block is filled. */
    const flag *is_new;   /* null: all are. Only until the next tick. */
    const flag *stale;    /* null: none is */
    size_t row;           /* that brought it, in this call */
    flag restarts, is_blind, has_news, is_slower;
    flag is_idle, is_settled; /* the machine is stopped or settling; it has run for a whole step */
} tick;

/* One stream's ticks that are scored together. */
typedef struct {
    size_t stream, count, capacity;
    size_t end_row; /* the rows before it have all their ticks */
    tick *ticks;
    double *origin;
    double *steps; /* those that its ticks complete; see `step_at` */
    flag *stale;
    float *series;
    double *copies;     /* the values of ticks that are not just their rows */
    double *by_channel; /* one step's ticks, scaled */
} block;

/* What the values of a step come to. */
typedef struct {
    double *expected, *deviation; /* of each signal */
    double *measured;             /* each kind, of each channel */
    double *last;                 /* its last tick */
    double *furthest;             /* past a hard limit, or NaN; only with knowledge */
    double *activity;             /* how far the channels are from zero, up to 1 */
} step_view;

static inline size_t step_numbers(const calad_model *m) {
    return 2 * (size_t)m->signal_count + (size_t)(SIGNAL_KINDS + 2) * m->n.channels + 1;
}

static inline step_view step_at(const calad_model *m, const block *b, size_t place) {
    double *first = b->steps + place * step_numbers(m),
           *measured = first + 2 * (size_t)m->signal_count;
    double *last = measured + (size_t)SIGNAL_KINDS * m->n.channels;
    double *furthest = last + m->n.channels;
    return (step_view){first,    first + m->signal_count, measured, last,
                       furthest, furthest + m->n.channels};
}

/* How far a call has come. */
typedef struct {
    const calad_rows *rows;
    const calad_helpers *helpers;
    size_t stream, offset; /* of its rows among all streams' */
    size_t next_row, told_rows;
    int64_t first_row, ticks;  /* that are filled in */
    int64_t owed_ticks, steps; /* of the row in hand */
    flag has_begun, is_late, is_gap, is_waiting;
    tick waiting; /* it did not fit in the block before */
} cursor;

struct calad_stream {
    const calad_model *model;
    double base, trained_base, strictness;
    double day_steps;
    int32_t quick_horizon; /* the slowest that counts as sudden */
    step_view step;        /* that is being judged */
    int follows;
    const marks_head *marks;
    double *history; /* a ring, for Python */
    int64_t history_size, *history_count;
    cursor at;
    void (*listener)(void *context, size_t stream, change what, const record *event); /* Python's */
    void *listener_context;
    void *own_work; /* for one row at a time */
    int32_t news_count, gone_out_count;
    /* Derived from the state */
    flag unwraps, is_whole, was_dead, has_usual, is_trained, is_drifting, has_condition, is_marked;
    flag has_slots;     /* also those whose condition is not yet told */
    size_t state_bytes; /* of the numbers and the arrays, which lie together */
    numbers *now;
#define DECLARE(type, name, key, count) type *name;
    STATE_ARRAYS(DECLARE)
    WORK_ARRAYS(DECLARE)
#undef DECLARE
};

typedef struct {
    double row, time_s;
} moment;

/* The path, in order */
void calad_next_tick(calad_stream *s, tick *next, int *is_found); /* clock.c */
void calad_fill(calad_stream *s, block *b);                       /* window.c */
void calad_follow_run(calad_stream *s, tick *t);                  /* knowledge.c */
void calad_find_furthest(const calad_stream *s, double *furthest);
void calad_gather(calad_stream *s, block *b, const tick *t); /* expected.c */
int calad_is_excused(const calad_stream *s, const block *b, size_t place,
                     const float *contribution); /* marks.c */
void calad_judge(calad_stream *s, const block *b, const float *score,
                 const float *contribution);                                 /* judge.c */
void calad_label(calad_stream *s, const tick *t, const float *contribution); /* thresholds.c */
void calad_watch_limits(calad_stream *s, int is_settled);                    /* knowledge.c */
void calad_follow_symptoms(calad_stream *s, moment now);                     /* symptoms.c */
void calad_watch(calad_stream *s);                                           /* limits.c */
void calad_watch_plainly(calad_stream *s);                                   /* plain.c */
void calad_find(const calad_stream *s, int32_t c, finding *found);           /* findings.c */
void calad_conditions(calad_stream *s, moment now, int stands_still);        /* conditions.c */
void calad_describe(calad_stream *s, int32_t slot, const int32_t *named, int32_t count,
                    moment now); /* headlines.c */
void calad_close(calad_stream *s, int64_t slot, moment now);
void calad_watch_standstill(calad_stream *s, int stands_still, moment now);
void calad_learn(calad_stream *s); /* thresholds.c */
void calad_anomaly(calad_stream *s, moment now, const float *contribution, const block *b,
                   size_t place); /* events.c */

/* walk.c, in parts. With `is_each`, each stream has `rows` of its own. Filling goes on from the
 * stream `next`, into at most so many blocks, and returns how many it has used. */
BOUND size_t calad_blocks_bytes(const calad_model *model, size_t count, size_t windows);
BOUND void calad_begin(calad_stream *const *streams, size_t count, const calad_rows *rows,
                       int is_each, const calad_helpers *helpers);
BOUND size_t calad_fill_blocks(calad_stream *const *streams, size_t count, size_t *next,
                               void *memory, size_t most, size_t windows, float *series);
BOUND void calad_judge_blocks(calad_stream *const *streams, const void *memory, size_t used,
                              const float *score, const float *contribution);

/* What the parts ask of each other */
void calad_find_forms(calad_stream *s);
void calad_window_resume(calad_stream *s);
void calad_thresholds_resume(calad_stream *s);
void calad_conditions_resume(calad_stream *s);
void calad_forget_limits(calad_stream *s);
double calad_limit(const calad_stream *s, int64_t horizon, int32_t signal);
double calad_change(const calad_stream *s, int64_t horizon, int32_t signal);
int32_t calad_likeliest_input(const calad_stream *s, int64_t slot, int32_t signal);
void calad_withdraw(calad_stream *s, int32_t signal);
void calad_rebase(calad_stream *s, int32_t signal, int widens);
double calad_weight(const calad_stream *s, int32_t signal, int32_t c);
int calad_misses_runs(const calad_stream *s, int32_t c);
double calad_usual_level(const calad_stream *s, int32_t c);
void calad_learn_gain(calad_stream *s, const record *event);
int calad_is_gross(const calad_stream *s, int32_t c);
double calad_blame(const calad_stream *s, int32_t signal);
void calad_start_plainly(calad_stream *s);
double calad_plain_level(const calad_stream *s, int32_t c, double *end, double *margins);
void calad_restart_plainly(calad_stream *s, int32_t c);
int calad_matters(const calad_stream *s, int32_t c, double deviation);
int calad_ranked(const calad_stream *s, int priority);
void calad_recognise(const calad_stream *s, record *event);
const char *calad_fault_words(const calad_stream *s, double fault); /* its name, then advice */
void calad_allow(calad_stream *s, int32_t c);
int calad_is_accepted(const calad_stream *s, int32_t c, int32_t kind, double deviation);
int calad_has_bands(const calad_stream *s, int32_t c);
record calad_blamed(const calad_stream *s);
void calad_tell(calad_stream *s, record *event, change what);
void calad_await_return(calad_stream *s, const record *event, moment now);
void calad_raise(calad_stream *s, record *event, int32_t place, int priority, moment now);
double calad_possible(const calad_stream *s, int32_t c, double expected, double measured);
void calad_start_afresh(calad_stream *s); /* state.c */
int calad_is_sound_event(const record *event, int32_t channels);
int calad_all_within(const int64_t *values, size_t count, int64_t least, int64_t most);
size_t calad_old_state_bytes(const calad_model *m, uint32_t version); /* legacy.c */
calad_status calad_restore_old(calad_stream *s, const char *arrays, uint32_t version);

static inline int64_t least_of_2(int64_t a, int64_t b) { return a < b ? a : b; }

/* The next signal that is about that channel or reads it; or NONE. Wide models have thousands. */
static inline int32_t next_user(const calad_stream *s, int32_t c, int32_t after) {
    const int32_t count = s->model->signal_count;
    const uint64_t *words = s->users + USER_WORDS((size_t)count) * c;
    for (int32_t i = after + 1; i < count; i = (i | 63) + 1) {
        uint64_t left = words[i / 64] >> i % 64;
        if (!left) continue;
        for (; !(left & 1); left >>= 1) i++;
        return i;
    }
    return NONE;
}

#define EACH_USER(i, s, c)                                                                         \
    for (int32_t i = next_user(s, c, NONE); (i) != NONE; (i) = next_user(s, c, i))

static inline void copy_flags(flag *out, const flag *flags, size_t count, flag otherwise) {
    if (flags)
        memcpy(out, flags, count);
    else
        memset(out, otherwise, count);
}

static inline double within_turn(double value, double turn) {
    return turn != 0 ? value - turn * floor(value / turn) : value;
}

/* The steps of the average that says what a channel reads now. */
static inline double lately_steps(const calad_stream *s, int64_t horizon) {
    return horizon_steps(least_of_2(horizon, s->quick_horizon));
}

/* A turn in the signal's units, if it is an angle's level; else 0. */
static inline double circle_of(const calad_stream *s, const signal_spec *own) {
    return own->kind == LEVEL ? s->manners[own->target].turn / s->model->channels[own->target].scale
                              : 0;
}

#endif
