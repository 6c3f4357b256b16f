/* Recognises a named fault by the direction in which the channels have moved. As symptoms.py. */
#include <math.h>

#include "stream.h"

static const double *ids_of(const faults_head *faults) { return (const void *)(faults + 1); }

static const double *signature_at(const calad_model *m, const faults_head *faults, size_t place) {
    return ids_of(faults) + faults->count + place * SIGNATURE_PARTS * m->n.channels;
}

/* The misfit is that of a machine which stands at the symptoms' levels. */
static void find_signature(calad_stream *s) {
    const int32_t channels = s->model->n.channels;
    const double *levels = s->symptoms;
    double *misfit = s->signature + channels, *roughness = misfit + channels;
    for (int32_t c = 0; c < channels; c++) {
        s->signature[c] = misfit[c] = 0;
        roughness[c] = ROUGHNESS_WEIGHT * s->symptoms[channels + c];
        if (s->first_signal[c] == NONE || s->manners[c].turn != 0) continue;
        const signal_spec *own = &s->signals[s->first_signal[c]];
        double expected = own->bias;
        for (int32_t i = own->first_term; i < own->end_term; i++) {
            const term *t = &s->model->terms[i];
            const double bent =
                clip(t->channel < channels ? levels[t->channel] : 0, t->low, t->high);
            expected +=
                t->weight * (bent * (t->partner == NONE ? 1 : levels[t->partner]) - t->centre);
        }
        s->signature[c] = asinh(levels[c] - clip(levels[c], -USUAL_LEVEL, USUAL_LEVEL));
        misfit[c] = MISFIT_WEIGHT * asinh((levels[c] - expected) / own->noise);
    }
}

static double dot(const double *first, const double *second, size_t count) {
    double sum = 0;
    for (size_t i = 0; i < count; i++) sum += first[i] * second[i];
    return sum;
}

static void find_likest(calad_stream *s, const faults_head *faults) {
    const size_t count = (size_t)SIGNATURE_PARTS * s->model->n.channels;
    find_signature(s);
    const double size = sqrt(dot(s->signature, s->signature, count));
    for (size_t i = 0; i < faults->count; i++) {
        const double *other = signature_at(s->model, faults, i),
                     other_size = sqrt(dot(other, other, count));
        if (!(size > LEAST_SIZE * other_size && other_size > 0)) continue;
        const double likeness = dot(s->signature, other, count) / (size * other_size);
        if (!(likeness > LEAST_LIKENESS && likeness >= s->now->likeness)) continue;
        s->now->fault = (int64_t)clip(ids_of(faults)[i], (double)NEVER, (double)-NEVER);
        s->now->likeness = likeness;
    }
}

void calad_follow_symptoms(calad_stream *s, moment now) {
    const size_t channels = (size_t)s->model->n.channels;
    const double *level = s->step.measured, *roughness = level + channels,
                 *stillness = roughness + channels;
    int is_open = s->now->anomaly.is_open != 0;
    for (size_t slot = 0; s->has_condition && slot < channels; slot++)
        is_open |= s->events[slot].is_open != 0;
    const double age_steps = (now.row - (double)s->now->first_row) / s->model->pace.step_ticks,
                 rate = 2 / (YOUNG_STEPS + smaller(age_steps * is_open, OLDEST_STEPS));
    double *levels = s->symptoms, *roughnesses = levels + channels;
    for (size_t c = 0; c < channels; c++) {
        const double shift = level[c] - levels[c],
                     rougher = (stillness[c] == 1 ? 0 : roughness[c]) - s->usual_roughness[c] -
                               roughnesses[c];
        levels[c] += isnan(shift) ? 0 : rate * shift;
        roughnesses[c] += isnan(rougher) ? 0 : rate * rougher;
    }
    s->now->fault = 0;
    s->now->likeness = 0;
    const faults_head *faults = calad_faults(s->model, s->marks);
    if (faults && faults->count) find_likest(s, faults);
}

static int64_t place_of(const faults_head *faults, double fault) {
    for (uint32_t i = 0; faults && i < faults->count; i++)
        if (ids_of(faults)[i] == fault) return i;
    return NONE;
}

static double prominence(const double *signature, size_t channels, size_t c) {
    double sum = 0;
    for (size_t at = c; at < SIGNATURE_PARTS * channels; at += channels)
        sum += signature[at] * signature[at];
    return sum;
}

/* One of the event's channels must be among the fault's own. */
void calad_recognise(const calad_stream *s, record *event) {
    const faults_head *faults = calad_faults(s->model, s->marks);
    const int64_t place = place_of(faults, (double)s->now->fault);
    const size_t channels = (size_t)s->model->n.channels;
    event->fault = event->likeness = 0;
    if (place == NONE) return;
    const double *signature = signature_at(s->model, faults, (size_t)place);
    double most = 0;
    for (size_t c = 0; c < channels; c++) most = larger(most, prominence(signature, channels, c));
    for (int i = 0; i < CALAD_MOST_BLAMED && event->channels[i] >= 0; i++) {
        if (prominence(signature, channels, (size_t)event->channels[i]) < PROMINENT * most)
            continue;
        event->fault = (double)s->now->fault;
        event->likeness = s->now->likeness;
    }
}

const char *calad_fault_words(const calad_stream *s, double fault) {
    const faults_head *faults = calad_faults(s->model, s->marks);
    const int64_t place = place_of(faults, fault);
    if (place == NONE) return "\0";
    return nth_text((const char *)signature_at(s->model, faults, faults->count),
                    2 * (int32_t)place);
}
