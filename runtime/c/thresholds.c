/* Each channel's threshold, which learns; and from a score to its label. As thresholds.py. */
#include <math.h>

#include "stream.h"

static double fourth_power(double value) { return value * value * (value * value); }

/* The 4-norm of values over divisors, with four sums that need not wait for each other. */
static double norm_of(const float *values, const double *divisors, size_t count) {
    double sums[4] = {0, 0, 0, 0};
    size_t c = 0;
    for (; c + 4 <= count; c += 4)
        for (size_t i = 0; i < 4; i++) sums[i] += fourth_power(values[c + i] / divisors[c + i]);
    for (; c < count; c++) sums[0] += fourth_power(values[c] / divisors[c]);
    return sqrt(sqrt(sums[0] + sums[1] + (sums[2] + sums[3])));
}

/* At their usual levels, the channels in a lasting alarm together leave the headroom. */
void calad_thresholds_resume(calad_stream *s) {
    const int32_t channels = s->model->n.channels;
    double sum = 0;
    for (int32_t c = 0; c < channels; c++) {
        sum += fourth_power(s->usual[c] / larger(s->trained_base, HEADROOM * s->usual[c]));
    }
    const double factor = larger(1, HEADROOM * sqrt(sqrt(sum)));
    s->is_drifting = s->has_usual = 0;
    s->is_trained = 1;
    for (int32_t c = 0; c < channels; c++) {
        s->has_usual |= s->usual[c] > 0 || s->gain[c] > 1 || s->wanted_gain[c] > 0;
        s->each[c] = larger(s->trained_base * s->gain[c], factor * HEADROOM * s->usual[c]);
        s->is_trained &= !(s->each[c] > s->trained_base);
        s->is_drifting |= s->each[c] > s->trained_base * s->gain[c];
    }
}

/* A channel that keeps alarming weakly, or whose change was accepted, is unlike its training. Its
 * threshold moves above such peaks, with the next step. */
void calad_learn_gain(calad_stream *s, const record *event) {
    const int repeats = (double)s->now->first_row + s->model->n.window < event->start_row,
              is_weak = s->blame[(int)larger(event->channels[0], 0)] / s->trained_base < WEAK_PEAK;
    for (int32_t c = 0; c < s->model->n.channels; c++) {
        const double wanted =
            GAIN_MARGIN * s->gain[c] * smaller(s->blame[c] / s->trained_base, WEAK_PEAK);
        if ((repeats && is_weak) || calad_has_bands(s, c))
            s->wanted_gain[c] = larger(s->wanted_gain[c], smaller(wanted, MOST_GAIN));
    }
    s->has_usual = 1;
}

/* An alarm that lasts becomes the usual level of the channels that are to blame for it. */
static void learn(calad_stream *s) {
    const int32_t channels = s->model->n.channels;
    const double ticks = s->model->pace.step_ticks, high = HIGH_MEAN * ticks * s->trained_base;
    const double period_s = s->model->saved->period_s > 0 ? s->model->saved->period_s : 1;
    const double rate = ticks / clip(MOST_RISE_S / period_s, LEAST_RISE_TICKS, RISE_TICKS);
    const double kept = 1 - rate / (s->has_condition || s->is_marked ? HELD_FALL : FALL);
    double sum = 0, largest = 0;
    for (int32_t c = 0; c < channels; c++) {
        sum += fourth_power(s->sums[c]);
        largest = larger(largest, s->sums[c]);
    }
    const int is_high = sum >= fourth_power(high);
    if (!is_high && !s->has_usual && !s->has_condition) return;
    const double blamed = smaller(LEAST_SHARE * largest, high);
    for (int32_t c = 0; c < channels; c++) {
        s->gain[c] = larger(s->gain[c], s->wanted_gain[c]);
        s->wanted_gain[c] = 0;
        s->gain[c] += (1 - s->gain[c]) / larger(FORGET_MONTHS * s->model->pace.month_steps, 1);
        const double pull = smaller(s->sums[c] / ticks, MOST_PULL * s->each[c]) - s->usual[c];
        if ((is_high && s->sums[c] >= blamed) || (s->has_condition && s->slot_of[c] != NONE))
            s->usual[c] += pull * rate;
        else
            s->usual[c] = s->usual[c] > NEGLIGIBLE * s->trained_base ? s->usual[c] * kept : 0;
    }
    calad_thresholds_resume(s);
}

WIDEST(calad_learn, learn, s->model, (calad_stream * s), (s))

static void label(calad_stream *s, const tick *t, const float *contribution) {
    const int32_t window = s->model->n.window;
    numbers *now = s->now;
    const double score = now->marked ? 0 : now->score;
    const double height =
        s->is_trained ? 0 : norm_of(contribution, s->each, (size_t)s->model->n.channels);
    double threshold =
        (float)(height > 0 ? now->score / height * (s->base / s->trained_base) : s->base);

    now->idle_ticks = t->has_news ? 0 : least_of_2(now->idle_ticks + 1, PAUSE_TICKS);
    now->settling_ticks -= now->settling_ticks > 0;
    if (t->restarts || now->idle_ticks == PAUSE_TICKS) now->settling_ticks = window / 2;
    const double echo = smaller(LOUDEST_ECHO, ECHO_SHARE * score);
    if (echo > s->base || now->echo_ticks)
        s->echoes[now->ticks % window] = echo > s->base ? echo : 0;
    now->echo_ticks = echo > s->base ? window : now->echo_ticks - (now->echo_ticks > 0);
    now->slower_ticks += now->is_slower = t->is_slower;
    if (s->follows && (now->settling_ticks || t->is_slower)) threshold *= AFTER_PAUSE;
    for (int32_t i = 0; s->follows && now->echo_ticks && i < window; i++)
        threshold = larger(threshold, s->echoes[i]);

    now->high_ticks =
        score > LASTING * threshold ? least_of_2(now->high_ticks + 1, LASTING_TICKS) : 0;
    now->label = now->raised = score > threshold || now->high_ticks == LASTING_TICKS ||
                               (now->raised && score >= RELEASE * threshold);
    now->threshold = (float)threshold;
    now->drift = s->is_drifting;
}

WIDEST(calad_label, label, s->model, (calad_stream * s, const tick *t, const float *contribution),
       (s, t, contribution))
