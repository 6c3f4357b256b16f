/* Each channel's threshold, which learns; and from a score to its label. As thresholds.py. */
#include <math.h>

#include "stream.h"

#define HIGH 0.6
#define MOST_PULL 4.0
#define HEADROOM 2.5
#define NEGLIGIBLE 0.1
#define LESSON 3.0
#define MOST_GAIN 1.25
#define MOST_GAIN_WITH_CONDITION 32.0
#define LASTING 0.77
#define ECHO_SHARE 0.4
#define LOUDEST_ECHO 3.2
#define AFTER_PAUSE 2.0
enum { RISE_TICKS = 256, MOST_RISE_S = 43200, LEAST_RISE_TICKS = 12, FALL = 4, HELD_FALL = 64 };
enum { CALM_TICKS = 16, FORGET_MONTHS = 3, LASTING_TICKS = 4, PAUSE_TICKS = 4 };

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

/* At their usual levels, all channels together leave the headroom. */
void calad_thresholds_resume(calad_stream *s) {
    const int32_t channels = s->model->n.channels;
    double sum = 0;
    for (int32_t c = 0; c < channels; c++) {
        s->each[c] = larger(s->base * s->gain[c], HEADROOM * s->usual[c]);
        if (s->usual[c] > 0) sum += fourth_power(s->usual[c] / s->each[c]);
    }
    const double factor = larger(1, HEADROOM * sqrt(sqrt(sum)));
    s->is_trained = 1;
    s->is_drifting = 0;
    for (int32_t c = 0; c < channels; c++) {
        s->each[c] *= factor;
        s->is_drifting |= s->each[c] > s->base * s->gain[c];
        s->is_trained &= !(s->each[c] > s->base);
    }
}

/* An alarm that lasts becomes the usual level. */
static void learn_usual(calad_stream *s) {
    const int32_t channels = s->model->n.channels;
    const double ticks = s->model->pace.step_ticks;
    const double period_s = s->model->saved->period_s > 0 ? s->model->saved->period_s : 1;
    const double rate = ticks / clip(MOST_RISE_S / period_s, LEAST_RISE_TICKS, RISE_TICKS);
    const double kept = 1 - rate / (s->has_condition || s->is_marked ? HELD_FALL : FALL);
    const int is_high = norm_of(s->sums, s->gain, (size_t)channels) >= HIGH * ticks * s->base;
    double highest = 0;
    for (int32_t c = 0; c < channels; c++) {
        const double pull = smaller(s->sums[c] / ticks, MOST_PULL * s->each[c]) - s->usual[c];
        s->usual[c] = is_high ? s->usual[c] + pull * rate : s->usual[c] * kept;
        highest = larger(highest, s->usual[c]);
    }
    for (int32_t c = 0; !is_high && highest <= NEGLIGIBLE * s->base && c < channels; c++)
        s->usual[c] = 0;
}

/* An alarm that has passed lifts its channels' thresholds. */
static void learn_gain(calad_stream *s) {
    const int32_t channels = s->model->n.channels;
    const double rate = 1 / larger(FORGET_MONTHS * s->model->pace.month_steps, 1);
    const int is_high = norm_of(s->peaks, s->each, (size_t)channels) > 1;
    numbers *now = s->now;
    int has_alarmed = 0;
    for (int32_t c = 0; c < channels; c++) {
        s->gain[c] += (1 - s->gain[c]) * rate;
        if (is_high) s->loudest[c] = larger(s->loudest[c], s->peaks[c]);
        has_alarmed |= s->loudest[c] > 0;
    }
    now->calm_ticks =
        is_high ? 0 : least_of_2(now->calm_ticks + s->model->pace.step_ticks, CALM_TICKS);
    now->had_condition = has_alarmed && (now->had_condition || s->has_condition);
    const double most =
        now->had_condition && calad_has_bands(s) ? MOST_GAIN_WITH_CONDITION : MOST_GAIN;
    for (int32_t c = 0; has_alarmed && now->calm_ticks == CALM_TICKS && c < channels; c++) {
        const double height = s->loudest[c] / s->base,
                     wanted = LESSON * smaller(height, s->gain[c]);
        if (height > HIGH * s->gain[c]) s->gain[c] = larger(s->gain[c], smaller(wanted, most));
        s->loudest[c] = 0;
    }
}

static void learn(calad_stream *s) {
    learn_usual(s);
    learn_gain(s);
    calad_thresholds_resume(s);
}

WIDEST(calad_learn, learn, s->model, (calad_stream * s), (s))

static void label(calad_stream *s, const tick *t, const float *contribution) {
    const int32_t window = s->model->n.window;
    numbers *now = s->now;
    const double score = now->marked ? 0 : now->score;
    const double height =
        s->is_trained ? 0 : norm_of(contribution, s->each, (size_t)s->model->n.channels);
    double threshold = (float)(height > 0 ? now->score / height : s->base);

    now->idle_ticks = t->has_news ? 0 : least_of_2(now->idle_ticks + 1, PAUSE_TICKS);
    now->settling_ticks -= now->settling_ticks > 0;
    if (t->restarts || now->idle_ticks == PAUSE_TICKS) now->settling_ticks = window / 2;
    const double echo = smaller(LOUDEST_ECHO, ECHO_SHARE * score);
    if (echo > s->base || now->echo_ticks)
        s->echoes[now->ticks % window] = echo > s->base ? echo : 0;
    now->echo_ticks = echo > s->base ? window : now->echo_ticks - (now->echo_ticks > 0);
    if (s->follows && now->settling_ticks) threshold *= AFTER_PAUSE;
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
