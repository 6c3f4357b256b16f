/* What an operator has called normal: patterns of windows, and bands of signals. As marks.py. */
#include <math.h>

#include "stream.h"

#define SHAPE_SLACK 0.5
#define STRENGTH_SLACK 1.6
#define NORMAL_MOTION 6.0
#define ACCEPTED_GROWTH 1.5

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
    const float *shape = (const void *)(bands_of(s->marks) + channels * 2 * SIGNAL_KINDS);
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

int calad_is_accepted(const calad_stream *s, int32_t signal, double deviation) {
    const size_t at =
        2 * ((size_t)s->signals[signal].target * SIGNAL_KINDS + s->signals[signal].kind);
    const double *own = s->bands + at, *marked = s->marks ? bands_of(s->marks) + at : own;
    const double low = smaller(own[0], marked[0]), high = larger(own[1], marked[1]),
                 slack = 0.1 * (high - low); /* a channel that returns may pass zero */
    return smaller(low, -slack) <= deviation && deviation <= larger(high, slack);
}

int calad_has_bands(const calad_stream *s) {
    for (int32_t i = 0; i < s->model->n.channels * 2 * SIGNAL_KINDS; i++)
        if (s->bands[i] != 0 || (s->marks && bands_of(s->marks)[i] != 0)) return 1;
    return 0;
}

calad_status calad_accept(calad_stream *stream, const calad_event *event) {
    if (!stream || !event) return CALAD_NULL_ARGUMENT;
    const int32_t channels = stream->model->n.channels, c = event->channels[0];
    int is_open = 0;
    for (int32_t slot = 0; slot < channels; slot++)
        is_open |= stream->events[slot].is_open != 0 &&
                   stream->events[slot].start_row == (double)event->start_row;
    if (!is_open || event->kind != CALAD_CONDITION || c < 0 || c >= channels)
        return CALAD_NO_SUCH_EVENT;
    const double scale = stream->model->channels[c].scale,
                 least = scale * stream->manners[c].least_motion;
    int kind = LEVEL;
    double deviation = (event->measured - event->expected) / scale;
    if (event->cause == CALAD_ROUGH) {
        kind = ROUGHNESS;
        deviation = log((least + event->measured) / (least + event->expected));
    } else if (event->cause == CALAD_FROZEN || event->cause == CALAD_DEAD) {
        kind = STILLNESS;
        deviation = 1;
    }
    double *band = stream->bands + 2 * ((size_t)c * SIGNAL_KINDS + kind);
    band[0] = smaller(ACCEPTED_GROWTH * deviation, band[0]);
    band[1] = larger(ACCEPTED_GROWTH * deviation, band[1]);
    return CALAD_OK;
}
