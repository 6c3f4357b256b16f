/* Compiles kernels.h once for each instruction set, and chooses among them at run time. */
#include <math.h>
#include <string.h>

#include "core.h"

enum {
    BLOCK = 192, /* windows that share their scaled rows and patch embeddings */
    BATCH = 12,  /* windows that share one pass over the weights */
    USUAL_WINDOW = 64
};

/* Pieces of the scratch memory. Those after `embedded` have one part for each window of a batch. */
typedef struct {
    float *scaled, *clamped, *embedded;
    float *centred, *features, *bins, *present, *absent, *now, *last_patch, *means, *drifting;
    float *tokens, *normed, *state, *asked, *hidden, *logits, *restored, *sizes, *doubt, *read;
} workspace;

static size_t lay_out(const calad_model *m, size_t windows, void *scratch, workspace *w) {
    carver from = {scratch, 0};
    const size_t block = windows < BLOCK ? windows : BLOCK;
    const size_t batch = windows < BATCH ? windows : BATCH;
    const size_t window = (size_t)m->n.window;
    const size_t lanes = m->lanes;
#define PIECE(name, floats)                                                                        \
    w->name = carve(&from, ((floats) + PANEL - 1) / PANEL * PANEL * sizeof(float))
    PIECE(scaled, (block + window) * lanes);
    PIECE(clamped, (block + window) * lanes);
    PIECE(embedded, (block + window) * WIDTH);
    PIECE(centred, window * PANEL);
    PIECE(features, batch * FEATURES * lanes);
    PIECE(bins, batch * BINS * lanes);
    PIECE(present, batch * lanes);
    PIECE(absent, batch * lanes);
    PIECE(now, batch * 2 * lanes);
    PIECE(last_patch, batch * m->n.patch_rows * lanes);
    PIECE(means, batch * lanes);
    PIECE(drifting, window * m->n.drifting);
    PIECE(tokens, (size_t)MOST_TOKENS * WIDTH);
    PIECE(normed, batch * MOST_TOKENS * WIDTH);
    PIECE(state, batch * WIDTH);
    PIECE(asked, batch * 2 * WIDTH);
    PIECE(hidden, batch * HIDDEN);
    PIECE(logits, batch * PANEL);
    PIECE(restored, batch * m->n.patch_rows * lanes);
    PIECE(sizes, batch * KINDS * lanes);
    PIECE(doubt, batch * lanes);
    PIECE(read, (size_t)m->pace.is_wide * BINS * MOST_READ);
#undef PIECE
    return from.used;
}

#if defined(__GNUC__) && !defined(__OPTIMIZE_SIZE__)
#define INLINED static inline __attribute__((always_inline)) TARGET
#else
#define INLINED static inline TARGET
#endif

#if defined(__GNUC__) && defined(__x86_64__)
#include <cpuid.h>
#include <immintrin.h>
#define HAS_X86

static inline float least_of_4(__m128 v) {
    v = _mm_min_ps(v, _mm_movehl_ps(v, v));
    return _mm_cvtss_f32(_mm_min_ss(v, _mm_shuffle_ps(v, v, 1)));
}

static inline float sum_of_4(__m128 v) {
    v += _mm_movehl_ps(v, v);
    return _mm_cvtss_f32(v + _mm_shuffle_ps(v, v, 1));
}

/* As __builtin_cpu_supports, which a cross compiler's library may lack. */
static int supports(unsigned leaf_7_bits, unsigned saved_registers) {
    const unsigned fma_and_xsave = 1U << 12 | 1U << 27;
    unsigned a = 0, b = 0, c = 0, d = 0;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & fma_and_xsave) != fma_and_xsave) return 0;
    __asm__("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
    if ((a & saved_registers) != saved_registers) return 0;
    return __get_cpuid_count(7, 0, &a, &b, &c, &d) && (b & leaf_7_bits) == leaf_7_bits;
}

#define NAMED(name) name##_avx512
#define TARGET __attribute__((target("avx512f,avx2,fma")))
#define VECTOR __m512
#define LANES 16
#define ROWS 12
#define LOAD _mm512_loadu_ps
#define STORE _mm512_storeu_ps
#define SPLAT _mm512_set1_ps
#define FMA _mm512_fmadd_ps
#define MIN _mm512_min_ps
#define MAX _mm512_max_ps
#define SQRT _mm512_sqrt_ps
#define IS_BELOW(a, b) _mm512_maskz_mov_ps(_mm512_cmp_ps_mask(a, b, _CMP_LT_OQ), SPLAT(1))
#define LEAST _mm512_reduce_min_ps
#define SUM _mm512_reduce_add_ps
#include "kernels.h"

#define NAMED(name) name##_avx2
#define TARGET __attribute__((target("avx2,fma")))
#define VECTOR __m256
#define LANES 8
#define ROWS 6
#define LOAD _mm256_loadu_ps
#define STORE _mm256_storeu_ps
#define SPLAT _mm256_set1_ps
#define FMA _mm256_fmadd_ps
#define MIN _mm256_min_ps
#define MAX _mm256_max_ps
#define SQRT _mm256_sqrt_ps
#define IS_BELOW(a, b) _mm256_and_ps(_mm256_cmp_ps(a, b, _CMP_LT_OQ), SPLAT(1))
#define LEAST(v) least_of_4(_mm_min_ps(_mm256_castps256_ps128(v), _mm256_extractf128_ps(v, 1)))
#define SUM(v) sum_of_4(_mm256_castps256_ps128(v) + _mm256_extractf128_ps(v, 1))
#include "kernels.h"

#define NAMED(name) name##_sse2
#define TARGET
#define VECTOR __m128
#define LANES 4
#define ROWS 2
#define LOAD _mm_loadu_ps
#define STORE _mm_storeu_ps
#define SPLAT _mm_set1_ps
#define FMA(a, b, c) ((a) * (b) + (c))
#define MIN _mm_min_ps
#define MAX _mm_max_ps
#define SQRT _mm_sqrt_ps
#define IS_BELOW(a, b) _mm_and_ps(_mm_cmplt_ps(a, b), SPLAT(1))
#define LEAST least_of_4
#define SUM sum_of_4
#include "kernels.h"

#elif defined(__GNUC__) && defined(__aarch64__)
#include <arm_neon.h>
#define HAS_NEON

#define NAMED(name) name##_neon
#define TARGET
#define VECTOR float32x4_t
#define LANES 4
#define ROWS 4
#define LOAD vld1q_f32
#define STORE vst1q_f32
#define SPLAT vdupq_n_f32
#define FMA(a, b, c) vfmaq_f32(c, a, b)
#define MIN vminq_f32
#define MAX vmaxq_f32
#define SQRT vsqrtq_f32
#define IS_BELOW(a, b) vbslq_f32(vcltq_f32(a, b), SPLAT(1), SPLAT(0))
#define LEAST vminvq_f32
#define SUM vaddvq_f32
#include "kernels.h"
#endif

static inline float least_of(float a, float b) { return a < b ? a : b; }
static inline float most_of(float a, float b) { return a > b ? a : b; }

#define NAMED(name) name##_portable
#define TARGET
#define VECTOR float
#define LANES 1
#define ROWS 1
#define LOAD(from) (*(from))
#define STORE(to, v) (*(to) = (v))
#define SPLAT(x) ((float)(x))
#define FMA(a, b, c) ((a) * (b) + (c))
#define MIN least_of
#define MAX most_of
#define SQRT sqrtf
#define IS_BELOW(a, b) ((float)((a) < (b)))
#define LEAST(v) (v)
#define SUM(v) (v)
#include "kernels.h"

calad_status calad_choose_kernel(calad_model *model, const char *name) {
    const struct {
        const char *name;
        kernel *score_block;
        int is_usable;
    } best_first[] = {
#ifdef HAS_X86
        {"avx512", score_block_avx512, supports(bit_AVX2 | bit_AVX512F, 0xE6)},
        {"avx2", score_block_avx2, supports(bit_AVX2, 0x06)},
        {"sse2", score_block_sse2, 1},
#endif
#ifdef HAS_NEON
        {"neon", score_block_neon, 1},
#endif
        {"portable", score_block_portable, 1}};
    for (size_t i = 0; i < sizeof best_first / sizeof *best_first; i++) {
        if (best_first[i].is_usable && (!name || strcmp(name, best_first[i].name) == 0)) {
            model->score_block = best_first[i].score_block;
            model->kernel_name = best_first[i].name;
            model->has_avx2 = best_first[i].name[0] == 'a';
            return CALAD_OK;
        }
    }
    return CALAD_BAD_OPTION;
}

enum { CACHE_LINE = 64 };

size_t calad_scratch_bytes(const calad_model *model, size_t windows) {
    workspace unused;
    return lay_out(model, windows, NULL, &unused) + CACHE_LINE;
}

void calad_score(const calad_model *model, const float *series, size_t streams, size_t windows,
                 void *scratch, float *score, float *probabilities, float *contribution) {
    const size_t channels = (size_t)model->n.channels;
    const size_t rows = windows + model->n.window - 1;
    float *aligned = (void *)((char *)scratch + -(uintptr_t)scratch % CACHE_LINE);
    for (size_t stream = 0; stream < streams; stream++) {
        for (size_t first = 0; first < windows; first += BLOCK) {
            const size_t done = stream * windows + first;
            outputs out;
            out.score = score + done;
            out.probabilities = probabilities ? probabilities + done * CLASSES : NULL;
            out.contribution = contribution + done * channels;
            model->score_block(model, series + (stream * rows + first) * channels,
                               (int)(windows - first < BLOCK ? windows - first : BLOCK), aligned,
                               out);
        }
    }
}
