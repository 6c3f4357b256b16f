/* A relation that is out accuses its inputs too. Which explains most? As suspects.py. */
#include "stream.h"

/* How the signal's deviation moves with that channel, at the recent levels. */
static double slope(const calad_stream *s, int32_t signal, int32_t c) {
    const double *levels = s->symptoms;
    double sum = s->signals[signal].target == c;
    for (int32_t i = s->signals[signal].first_term; i < s->signals[signal].end_term; i++) {
        const term *t = &s->model->terms[i];
        if (t->channel == c && t->low < levels[c] && levels[c] < t->high)
            sum -= t->weight * (t->partner == NONE ? 1 : levels[t->partner]);
        if (t->partner == c) sum -= t->weight * clip(levels[t->channel], t->low, t->high);
    }
    return sum;
}

static double explained(const calad_stream *s, int64_t slot, int64_t horizon, int32_t c) {
    double along = 0, size = 1e-9;
    EACH_USER (i, s, c) {
        const int is_out = s->horizon[i] != NONE;
        if (s->signals[i].kind != LEVEL || s->sidelined_steps[i] ||
            (is_out && s->slot_of[s->signals[i].target] != slot))
            continue;
        const double effect = slope(s, i, c);
        if (effect == 0) continue;
        const double limit = calad_limit(s, horizon, i);
        along += effect * (is_out ? s->offset[i] : calad_change(s, horizon, i)) / (limit * limit);
        size += effect * effect / (limit * limit);
    }
    return along * along / size;
}

int32_t calad_likeliest_input(const calad_stream *s, int64_t slot, int32_t signal) {
    const int32_t target = s->signals[signal].target;
    int64_t horizon = s->horizon[signal];
    while (horizon + 1 < s->model->pace.horizons &&
           horizon_steps(horizon + 1) <= (double)(s->now->steps - s->born_step[slot]))
        horizon++;
    int32_t best = NONE;
    double most = RIVAL * explained(s, slot, horizon, target);
    for (int32_t c = 0; c < s->model->n.channels; c++) {
        if (c == target || s->first_signal[c] == NONE || calad_weight(s, signal, c) == 0) continue;
        const double own = explained(s, slot, horizon, c);
        if (!(own > most * (best == NONE ? 1 : TIE))) continue;
        best = c;
        most = own;
    }
    return best;
}
