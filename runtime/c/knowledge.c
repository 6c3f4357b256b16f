/* When the machine runs, its hard limits, and which deviations matter. As knowledge.py. */
#include <math.h>

#include "stream.h"

void calad_follow_run(calad_stream *s, tick *t) {
    const calad_model *m = s->model;
    t->is_idle = 0;
    t->is_settled = 1;
    if (!m->feed.has_knowledge || m->machine->running_channel == NONE) return;
    const double value = t->values[m->machine->running_channel];
    const int is_stopped = value < m->machine->running_low || value > m->machine->running_high;
    s->now->run_ticks = is_stopped ? 0 : least_of_2(s->now->run_ticks + 1, LONG_RUN_TICKS);
    t->is_idle = s->now->run_ticks <= m->machine->settle_ticks;
    t->is_settled = s->now->run_ticks - m->machine->settle_ticks >= m->pace.step_ticks;
}

void calad_find_furthest(const calad_stream *s, double *furthest) {
    const calad_model *m = s->model;
    const size_t channels = (size_t)m->n.channels;
    for (size_t c = 0; m->feed.has_knowledge && c < channels; c++) {
        double low = m->known[c].lowest, high = m->known[c].highest;
        for (size_t at = c; at < m->pace.step_ticks * channels; at += channels) {
            low = smaller(s->values[at], low);
            high = larger(s->values[at], high);
        }
        furthest[c] = high > m->known[c].highest ? high : low < m->known[c].lowest ? low : NAN;
    }
}

void calad_watch_limits(calad_stream *s, int is_settled) {
    const double hold = clip(HELD_DAYS * s->day_steps, LEAST_HELD_STEPS, MOST_HELD_STEPS);
    for (int32_t c = 0; s->model->feed.has_knowledge && c < s->model->n.channels; c++) {
        s->held_steps[c] -= s->held_steps[c] > 0;
        if (!is_settled || isnan(s->step.furthest[c])) continue;
        s->reached[c] = s->step.furthest[c];
        s->held_steps[c] = (int64_t)hold;
    }
}

/* By the side and the least size that the engineer gave. */
int calad_matters(const calad_stream *s, int32_t c, double deviation) {
    if (!s->model->feed.has_knowledge) return 1;
    const known *own = &s->model->known[c];
    return fabs(deviation) >=
           (deviation > 0 ? own->least_above : own->least_below) / s->model->channels[c].scale;
}

int calad_ranked(const calad_stream *s, int priority) {
    if (!s->model->feed.has_knowledge) return priority;
    return (int)clip(priority + s->model->machine->priority_shift, CALAD_LOW, CALAD_HIGH);
}
