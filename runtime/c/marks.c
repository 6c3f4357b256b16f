/* What an operator has called normal: patterns of windows, and bands of signals. As marks.py. */
#include <math.h>

#include "stream.h"

static const double *bands_of(const marks_head *marks) { return (const void *)(marks + 1); }

calad_status calad_use_marks(calad_stream *stream, const void *data, size_t bytes) {
    if (!stream) return CALAD_NULL_ARGUMENT;
    if (data) return calad_find_marks(stream->model, data, bytes, &stream->marks);
    stream->marks = NULL;
    return CALAD_OK;
}

/* One channel's window in its own scale, averaged into bins, and its last row. */
static void shape_of(const calad_stream *s, const block *b, size_t place, size_t c) {
    const calad_model *m = s->model;
    const size_t channels = (size_t)m->n.channels, window = (size_t)m->n.window,
                 bins = SHAPE_PARTS - 1;
    const float *values = b->series + place * channels + c;
    double sum = 0;
    for (size_t row = 0; row < window; row++) sum += values[row * channels];
    const double level =
        m->is_drifting[c] > 0 ? sum / (double)window : m->channels[c].centre - b->origin[c];
    for (size_t bin = 0, row = 0; bin <= bins; bin++) {
        const size_t rows = bin == bins ? 1 : window / bins + (bin < window % bins);
        double total = 0;
        row -= bin == bins;
        for (const size_t end = row + rows; row < end; row++) total += values[row * channels];
        const double scaled = (total / (double)rows - level) / m->channels[c].scale;
        s->shape[bin * channels + c] = sum < ABSENT / 2 ? clip(scaled, -UNBOUNDED, UNBOUNDED) : 0;
    }
}

/* Whether the window has a marked shape, and nothing else that would alarm. */
int calad_is_excused(const calad_stream *s, const block *b, size_t place,
                     const float *contribution) {
    const size_t channels = (size_t)s->model->n.channels, parts = SHAPE_PARTS * channels;
    const double calm = RELEASE * s->base;
    if (!s->marks || !s->marks->patterns || !(s->now->score >= calm)) return 0;
    for (size_t c = 0; c < channels; c++) shape_of(s, b, place, c);
    const float *shape =
        (const void *)(bands_of(s->marks) + channels * 2 * calad_band_kinds(s->marks));
    for (uint32_t i = 0; i < s->marks->patterns; i++, shape += 2 * parts + channels) {
        const float *weights = shape + parts, *marked = weights + parts;
        double distance = 0, size = NORMAL_MOTION;
        size_t c = 0;
        while (c < channels && contribution[c] < STRENGTH_SLACK * marked[c] + calm) c++;
        for (size_t j = 0; c == channels && j < parts; j++) {
            distance += weights[j] * (s->shape[j] - shape[j]) * (s->shape[j] - shape[j]);
            size += (double)weights[j] * shape[j] * shape[j];
        }
        if (c == channels && distance <= SHAPE_SLACK * SHAPE_SLACK * size) return 1;
    }
    return 0;
}

/* The lowest and highest deviation that the stream or a mark accepts. */
static void band_of(const calad_stream *s, int32_t c, int32_t kind, double *low, double *high) {
    const double *own = s->bands + 2 * ((size_t)c * BAND_KINDS + kind);
    const size_t kinds = s->marks ? calad_band_kinds(s->marks) : 0;
    const double *marked = (size_t)kind < kinds ? bands_of(s->marks) + 2 * (c * kinds + kind) : own;
    *low = smaller(own[0], marked[0]);
    *high = larger(own[1], marked[1]);
}

int calad_is_accepted(const calad_stream *s, int32_t c, int32_t kind, double deviation) {
    double low = 0, high = 0;
    band_of(s, c, kind, &low, &high);
    const double slack = RETURN_SLACK * (high - low);
    return low < high && smaller(low, -slack) <= deviation && deviation <= larger(high, slack);
}

int calad_has_bands(const calad_stream *s, int32_t c) {
    double low = 0, high = 0;
    for (int32_t kind = 0; kind < BAND_KINDS && low == high; kind++)
        band_of(s, c, kind, &low, &high);
    return low < high;
}

calad_status calad_accept(calad_stream *stream, const calad_event *event) {
    if (!stream || !event) return CALAD_NULL_ARGUMENT;
    for (int32_t slot = NONE; event->kind == CALAD_CONDITION && slot < stream->model->n.channels;
         slot++) {
        const record *found = slot == NONE ? &stream->now->stuck : &stream->events[slot];
        if (found->is_open == 0 || found->start_row != (double)event->start_row) continue;
        if (found->cause == CALAD_LIMIT) return CALAD_HARD_LIMIT;
        const size_t c = slot == NONE ? 0 : (size_t)larger(found->channels[0], 0);
        double *band = stream->bands + 2 * (c * BAND_KINDS + (size_t)found->band_kind);
        const double edge =
            ACCEPTED_GROWTH * (found->band_kind == STILLNESS ? 1 : found->deviation);
        band[0] = smaller(edge, band[0]);
        band[1] = larger(edge, band[1]);
        return CALAD_OK;
    }
    return CALAD_NO_SUCH_EVENT;
}
