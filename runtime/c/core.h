/* What the parts of the core share. The Python runtime is the reference: names follow it. */
#ifndef CALAD_CORE_H
#define CALAD_CORE_H

#include "calad.h"

enum {
    MODEL_VERSION = 1,
    STATE_VERSION = 1,
    PANEL = 16, /* matrices are stored as panels of this many columns */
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
    STEP_TICKS = 16,
    HORIZONS = 4,
    NONE = -1
};

#define ABSENT 1e30
#define LARGEST_VALUE 1e20
#define UNBOUNDED 1e4

typedef struct {
    char magic[8];
    uint32_t version, checksum; /* CRC-32 of all that follows it */
} envelope;

typedef struct {
    int32_t channels, monitored, drifting, window, patch_rows, patterns;
    int32_t relations, terms, inputs, peaks, codes, name_bytes;
} sizes;

typedef struct {
    double period_s, threshold, usual, per_month, month_ticks;
    double sensitivity, false_alarms, own_threshold, is_fixed; /* as saved; 0 is unset */
} settings;

typedef struct {
    double centre, scale, origin, hold_rows, has_no_level;
    double low, high, frozen_steps, rest, rough, rough_slope;
} channel;

typedef struct {
    double bias, noise, limits[HORIZONS];
    int32_t target, is_range, second, first_term, end_term, first_input, end_input, spare;
} relation;

typedef struct {
    double low, high, rate, weight, centre, spread;
    int32_t channel, partner;
} term;

/* The sections of a model's data, in order. `n` are its sizes, `lanes` its padded channels,
 * and `used` the bytes so far. */
#define MODEL_SECTIONS(X)                                                                          \
    X(settings, saved, 1)                                                                          \
    X(channel, channels, n.channels)                                                               \
    X(relation, relations, n.relations)                                                            \
    X(term, terms, n.terms)                                                                        \
    X(double, every_ticks, n.peaks)                                                                \
    X(double, peaks, n.peaks)                                                                      \
    X(double, codes, n.codes)                                                                      \
    X(int32_t, code_channels, n.codes)                                                             \
    X(int32_t, inputs, n.inputs)                                                                   \
    X(int32_t, first, n.channels)                                                                  \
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
    X(float, bank, (size_t)n.monitored *n.patterns *BANK_ROWS)                                     \
    X(float, forecasts, (BINS * lanes + FORECASTS) * lanes)                                        \
    X(float, doubts, FORECASTS *lanes *lanes)                                                      \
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
    size_t lanes;
    uint32_t checksum;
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

#if defined(__GNUC__)
#define UNROLLED_FOR(...) _Pragma("GCC unroll 16") for (__VA_ARGS__)
#else
#define UNROLLED_FOR(...) for (__VA_ARGS__)
#endif

/* Defines `name`, which runs `body` compiled for AVX2 where the processor has that. The loops in
 * it are plain enough for the compiler to vectorise, and give the same results either way. */
#if defined(__GNUC__) && defined(__x86_64__)
#define WIDEST(result, name, body, parameters, arguments)                                          \
    static __attribute__((target("avx2"), flatten)) result body##_avx2 parameters {                \
        return body arguments;                                                                     \
    }                                                                                              \
    result name parameters {                                                                       \
        return __builtin_cpu_supports("avx2") ? body##_avx2 arguments : body arguments;            \
    }
#else
#define WIDEST(result, name, body, parameters, arguments)                                          \
    result name parameters { return body arguments; }
#endif

/* model.c */
uint32_t calad_crc32(const void *data, size_t bytes);
calad_status calad_check_memory(const void *memory, size_t bytes, size_t needed_bytes);
calad_status calad_check_envelope(const void *data, size_t bytes, const char *magic,
                                  uint32_t version);

/* score.c: stateless, as the ONNX graph is. The series is in float32, less each origin. */
calad_status calad_choose_kernel(calad_model *model, const char *name); /* null: the best */
size_t calad_scratch_bytes(const calad_model *model, size_t windows);
void calad_score(const calad_model *model, const float *series, size_t streams, size_t windows,
                 void *scratch, float *score, float *probabilities, float *contribution);

/* Cuts one stream into `pieces` of `windows` each, in float32 and less each origin. The stream is
 * `lead`, which is a row short of a window, and then `values`. Returns 0, with the pieces
 * unfinished, if a value is missing or huge. */
int calad_cut(const double *lead, const double *values, const double *origin, size_t channels,
              size_t lead_rows, size_t pieces, size_t windows, float *out);

/* One window in the user's units, ABSENT where stale, as a ring that starts at row `oldest`. */
size_t calad_ring_scratch_bytes(const calad_model *model);
float calad_score_ring(const calad_model *m, const double *ring, int64_t oldest, void *scratch,
                       float *contribution);

#endif
