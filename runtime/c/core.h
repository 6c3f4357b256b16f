/* What the parts of the core share. The Python runtime is the reference: names follow it. */
#ifndef CALAD_CORE_H
#define CALAD_CORE_H

#include "calad.h"
#include "constants.h"

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__) ||           \
    defined(_M_FP_FAST)
#error "calad tells missing values by NaN: compile it without -ffast-math and /fp:fast"
#endif

/* What only Python's binding may call. */
#ifdef CALAD_FOR_PYTHON
#define BOUND CALAD_API
#else
#define BOUND
#endif

enum {
    MODEL_VERSION = 3,
    STATE_VERSION = 3,
    MARKS_VERSION = 2,
    PANEL = 16,     /* matrices are stored as panels of this many columns */
    MOST_READ = 64, /* channels, that the forecasts of one panel of a wide model read */
    WIDTH = 16,
    HIDDEN = 32,
    CLASSES = 10,
    MOST_TOKENS = 15,
    FEATURES = 13,
    PATTERN_KINDS = 3,
    BANK_ROWS = 18, /* the kinds' 5, 8 and 2 features, and a length for each */
    FORECASTS = 3,
    BINS = 7,
    KINDS = 8,
    MOST_STEP_TICKS = 16,
    MOST_HORIZONS = 9,
    SIGNATURE_PARTS = 3,
    SHAPE_PARTS = 9 /* of a marked window: 8 bins, and its last row */
};
enum { SIGNAL_KINDS = STILLNESS + 1, PLAIN = SIGNAL_KINDS, STANDSTILL, BAND_KINDS };

typedef unsigned char flag;

typedef struct {
    char magic[8];
    uint32_t version, checksum; /* CRC-32 of all that follows it */
} envelope;

typedef struct {
    int32_t channels, monitored, drifting, window, patch_rows, patterns;
    int32_t signals, terms, inputs, peaks, codes, name_bytes;
} sizes;

typedef struct {
    double month_steps;
    int32_t step_ticks, horizons, join_steps, pauses_often, gap_ticks, is_wide;
} pacing;

typedef struct {
    int32_t stuck_steps, is_steady, unit_bytes, has_knowledge;
    int32_t of_siblings; /* so many of the last channels are not the machine's own */
    int32_t is_across;   /* the bank has channels in the lanes, and not one channel's patterns */
} feed;

typedef struct { /* see knowledge.py */
    double running_low, running_high;
    int32_t running_channel, settle_ticks, priority_shift, title_bytes;
} machine;

typedef struct {
    double lowest, highest, least_below, least_above, is_cause;
} known;

typedef struct {
    double least, most, span, is_log, calmest, roughest;
} extent;

typedef struct {
    double low, high, low_margin, high_margin;
} usual_range;

typedef struct {
    double period_s, threshold, usual, per_month, month_ticks;
    double sensitivity, false_alarms, own_threshold, is_fixed; /* as saved; 0 is unset */
} settings;

typedef struct {
    double low, high, least_motion, rest, turn, is_counter;
} manner;

typedef struct { /* of format 2 */
    double low, high, frozen_steps, rest, rough, rough_slope;
} habit;

typedef struct {
    double centre, scale, origin, hold_rows, has_no_level;
    union {
        manner manner;
        habit habit;
    } in_training;
} channel;

typedef struct {
    double bias, noise, slew;
    int32_t target, kind, first_term, end_term;
} signal_spec;

typedef struct { /* of format 2 */
    double bias, noise, limits[4];
    int32_t target, is_range, second, first_term, end_term, first_input, end_input, spare;
} relation;

typedef struct {
    double low, high, rate, weight, centre, spread;
    int32_t channel, partner;
} term;

/* After the envelope of marks. The accepted bands follow it, and then the patterns. */
typedef struct {
    uint32_t model_checksum, patterns;
} marks_head;

/* From version 2, after the patterns. Then come the named faults' ids and their signatures, as
 * doubles, and each one's name and advice. */
typedef struct {
    uint32_t count, text_bytes;
} faults_head;

/* The sections of a model's data, in order. `n` are its sizes, `lanes` its padded channels, `read`
 * those that a forecast reads, and `used` the bytes so far. Version 1, which `is_old`, holds
 * models of format 2. Only version 3 `has_ranges`. legacy.c makes up for what the others lack. */
#define KNOWS (size_t)(has_ranges && m->stored_feed->has_knowledge)
#define ACROSS (has_ranges && m->stored_feed->is_across)
#define MODEL_SECTIONS(X)                                                                          \
    X(feed, stored_feed, has_ranges)                                                               \
    X(extent, extents, has_ranges *n.channels)                                                     \
    X(usual_range, usual_ranges, (size_t)has_ranges *n.channels *pace.horizons)                    \
    X(char, units, has_ranges ? (uint32_t)m->stored_feed->unit_bytes % (1U << 20) : 0)             \
    X(machine, machine, KNOWS)                                                                     \
    X(known, known, KNOWS *n.channels)                                                             \
    X(char, titles, KNOWS ? (uint32_t)m->machine->title_bytes % (1U << 20) : 0)                    \
    X(settings, saved, 1)                                                                          \
    X(channel, channels, n.channels)                                                               \
    X(relation, relations, is_old *n.signals)                                                      \
    X(signal_spec, signals, !is_old * n.signals)                                                   \
    X(term, terms, n.terms)                                                                        \
    X(double, every_ticks, n.peaks)                                                                \
    X(double, peaks, n.peaks)                                                                      \
    X(double, codes, n.codes)                                                                      \
    X(int32_t, code_channels, n.codes)                                                             \
    X(int32_t, unused_inputs, n.inputs)                                                            \
    X(int32_t, unused_firsts, is_old *n.channels)                                                  \
    X(double, limits, (size_t)!is_old * n.signals * 2 * pace.horizons)                             \
    X(int32_t, reads, pace.is_wide *lanes / PANEL * MOST_READ)                                     \
    X(int32_t, monitored, n.monitored)                                                             \
    X(int32_t, drifting, n.drifting)                                                               \
    X(char, names, n.name_bytes)                                                                   \
    X(char, to_cache_line, (64 - used % 64) % 64)                                                  \
    X(float, centre, lanes)                                                                        \
    X(float, scale_gain, lanes)                                                                    \
    X(float, absent_mean, lanes)                                                                   \
    X(float, is_drifting, lanes)                                                                   \
    X(float, is_monitored, lanes)                                                                  \
    X(float, embed, n.patch_rows *lanes *WIDTH)                                                    \
    X(float, embed_drifting, (size_t)n.patch_rows *n.drifting *WIDTH)                              \
    X(float, positions, (size_t)(n.window / n.patch_rows) * WIDTH)                                 \
    X(float, norms, 6 * WIDTH)                                                                     \
    X(float, asking, WIDTH *WIDTH)                                                                 \
    X(float, mixing, WIDTH *WIDTH)                                                                 \
    X(float, feed_in, (WIDTH + 1) * HIDDEN)                                                        \
    X(float, feed_out, (HIDDEN + 1) * WIDTH)                                                       \
    X(float, class_head, (WIDTH + 1) * PANEL)                                                      \
    X(float, restore_in, (WIDTH + 1) * HIDDEN)                                                     \
    X(float, restore_out, lanes *(HIDDEN + 1) * n.patch_rows)                                      \
    X(float, bank, (ACROSS ? lanes : (size_t)n.monitored) * n.patterns * BANK_ROWS)                \
    X(float, forecasts, (BINS * read + FORECASTS) * lanes)                                         \
    X(float, doubts, FORECASTS *read *lanes)                                                       \
    X(float, gain, KINDS *lanes)                                                                   \
    X(float, ceiling, 4 * lanes) /* gains of level and motion, the base, and the break's gain */

/* The graph's outputs, each for consecutive windows. `probabilities` may be null. */
typedef struct {
    float *score, *probabilities, *contribution;
} outputs;

typedef void kernel(const calad_model *model, const float *series, int windows, float *scratch,
                    outputs out);

struct calad_model {
    sizes n;
    pacing pace;
    feed feed;
    size_t lanes;
    int32_t signal_count; /* format 2 has more than it stores */
    uint32_t checksum;
    int is_old, has_ranges, has_avx2;
    const marks_head *marks; /* or null */
    kernel *score_block;
    const char *kernel_name;
#define DECLARE(type, name, count) const type *name;
    MODEL_SECTIONS(DECLARE)
#undef DECLARE
};

/* Hands out pieces of a block, each aligned for a double. Without a base it only measures. */
typedef struct {
    char *base;
    size_t used;
} carver;

static inline void *carve(carver *from, size_t bytes) {
    char *piece = from->base ? from->base + from->used : NULL;
    from->used += (bytes + 7) / 8 * 8;
    return piece;
}

static inline double larger(double a, double b) { return a > b ? a : b; }
static inline double smaller(double a, double b) { return a < b ? a : b; }

/* NaN stays NaN. */
static inline double clip(double value, double low, double high) {
    return smaller(high, larger(low, value));
}

#if defined(__GNUC__) && !defined(__OPTIMIZE_SIZE__)
#define UNROLLED_FOR(...) _Pragma("GCC unroll 16") for (__VA_ARGS__)
#define LANES_FOR(...) _Pragma("GCC unroll 1") for (__VA_ARGS__) /* unrolled, it stays scalar */
#define PREFETCH(address) __builtin_prefetch((const void *)(address)) /* NOLINT */
#else
#define UNROLLED_FOR(...) for (__VA_ARGS__)
#define LANES_FOR(...) for (__VA_ARGS__)
#define PREFETCH(address) (void)(address)
#endif

/* Asks for memory that is needed soon, since a batch is too large to stay in the cache. It may lie
 * past the end: that is harmless, and so the address is a mere number. */
static inline void fetch(const void *first, size_t ahead_bytes, size_t bytes) {
    for (size_t at = ahead_bytes; at < ahead_bytes + bytes; at += 64)
        PREFETCH((uintptr_t)first + at);
}

/* Defines `name`, which runs `body` compiled for the widest vectors of the model's kernel. The
 * loops in it are plain enough for the compiler to vectorise, and give the same results either way.
 */
#if defined(__GNUC__) && defined(__x86_64__) && !defined(__OPTIMIZE_SIZE__)
#define WIDEST(name, body, model, parameters, arguments)                                           \
    static __attribute__((target("avx2"), flatten)) void body##_avx2 parameters {                  \
        body arguments;                                                                            \
    }                                                                                              \
    void name parameters { (model)->has_avx2 ? body##_avx2 arguments : body arguments; }
#else
#define WIDEST(name, body, model, parameters, arguments)                                           \
    void name parameters { body arguments; }
#endif

static inline double horizon_steps(int64_t horizon) {
    return (double)((int64_t)4 << 2 * (horizon & 15));
}

/* Of texts that lie end to end. */
static inline const char *nth_text(const char *texts, int32_t place) {
    while (place) place -= !*texts++;
    return texts;
}

static inline int32_t still_steps(int32_t step_ticks) {
    return STILL_TICKS / step_ticks > STILL_STEPS ? STILL_TICKS / step_ticks : STILL_STEPS;
}

/* model.c */
int calad_counts(const calad_model *m, int32_t c); /* its rise matters, and not its level */
uint32_t calad_crc32(const void *data, size_t bytes);
calad_status calad_check_memory(const void *memory, size_t bytes, size_t needed_bytes);
calad_status calad_check_head(const void *data, size_t bytes, size_t needed_bytes,
                              const char *magic, uint32_t version);
int calad_is_whole(const void *data, size_t bytes, size_t length); /* by its checksum */
calad_status calad_find_marks(const calad_model *m, const void *data, size_t bytes,
                              const marks_head **marks);

const faults_head *calad_faults(const calad_model *m, const marks_head *marks); /* or null */

/* legacy.c: a model's parts in today's form, whichever version stored them */
pacing calad_old_pace(void);
feed calad_feed(const calad_model *m);
extent calad_extent(const calad_model *m, int32_t c);
usual_range calad_usual_range(const calad_model *m, int32_t c, int32_t horizon);
const char *calad_unit(const calad_model *m, int32_t c);
size_t calad_band_kinds(const marks_head *marks);
int32_t calad_signal_count(const calad_model *m);
manner calad_manner(const calad_model *m, int32_t c);
signal_spec calad_signal(const calad_model *m, int32_t i, double *tails, double *usual);

/* score.c: stateless, as the ONNX graph is. The series is in float32, less each origin. */
BOUND calad_status calad_choose_kernel(calad_model *model, const char *name); /* null: the best */
BOUND size_t calad_scratch_bytes(const calad_model *model, size_t windows);
BOUND void calad_score(const calad_model *model, const float *series, size_t streams,
                       size_t windows, void *scratch, float *score, float *probabilities,
                       float *contribution);

#endif
