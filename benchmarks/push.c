/* Times calad_push for benchmarks/speed.py, which loads this as a library. Also the core's peak. */
#include <stdlib.h>

#include "calad.h"

#ifdef __x86_64__
#include <immintrin.h>

/* Does 192 floating-point operations in each round. Returns a sum, so that none is left out. */
__attribute__((target("avx2,fma"))) float peak(long rounds) {
    __m256 sums[12];
    for (int i = 0; i < 12; i++) sums[i] = _mm256_set1_ps((float)i);
    const __m256 factor = _mm256_set1_ps(0.5F + 1 / (float)rounds);
    while (rounds--) {
#pragma GCC unroll 12
        for (int i = 0; i < 12; i++) sums[i] = _mm256_fmadd_ps(sums[i], factor, factor);
    }
    for (int i = 1; i < 12; i++) sums[0] += sums[i];
    return sums[0][0];
}
#endif

int push_rows(const calad_model *model, const double *rows, int count) {
    const size_t bytes = calad_stream_bytes(model);
    const int channels = calad_channels(model);
    void *memory = malloc(bytes);
    calad_stream *stream = NULL;
    calad_result result;
    calad_status status = calad_stream_open(model, NULL, memory, bytes, &stream);
    for (long i = 0; i < count && !status; i++)
        status = calad_push(stream, rows + i * channels, channels, &result);
    free(memory);
    return status;
}
