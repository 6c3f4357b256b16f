/* The graph's arithmetic, as in calad_edge/scorer/. Channels lie in the vector lanes.
 *
 * score.c includes this once for each instruction set, after defining the macros that end it.
 */
#define VECTORS (PANEL / LANES)
#define ABS(v) MAX(v, -(v))
#define CLAMP(v, most) MIN(MAX(v, SPLAT(-(most))), SPLAT(most))
#define EACH_VECTOR UNROLLED_FOR (size_t v = 0; v < VECTORS; v++)
#define EACH_ROW UNROLLED_FOR (size_t r = 0; r < rows; r++)

/* sums[r] = start + in[r] x panel. `rows` is a constant, so the sums stay in registers. */
INLINED void NAMED(accumulate)(VECTOR sums[][VECTORS], size_t rows, const float *in,
                               size_t row_step, size_t input_step, const float *panel,
                               size_t inputs, const float *start) {
    EACH_ROW {
        EACH_VECTOR {
            sums[r][v] = start ? LOAD(start + v * LANES) : SPLAT(0);
        }
    }
    for (size_t i = 0; i < inputs; i++) {
        EACH_ROW {
            const VECTOR x = SPLAT(in[r * row_step + i * input_step]);
            EACH_VECTOR {
                sums[r][v] = FMA(x, LOAD(panel + i * PANEL + v * LANES), sums[r][v]);
            }
        }
    }
}

/* One row alone would wait for each sum in turn, so four quarters of it run side by side. */
INLINED void NAMED(one_row)(float *out, const float *in, const float *panel, size_t inputs,
                            const float *bias) {
    const size_t rows = 4;
    VECTOR sums[4][VECTORS];
    size_t i = 0;
    EACH_ROW {
        EACH_VECTOR {
            sums[r][v] = bias && !r ? LOAD(bias + v * LANES) : SPLAT(0);
        }
    }
    for (; i + rows <= inputs; i += rows)
        EACH_ROW {
            EACH_VECTOR {
                sums[r][v] =
                    FMA(SPLAT(in[i + r]), LOAD(panel + (i + r) * PANEL + v * LANES), sums[r][v]);
            }
        }
    for (size_t left = inputs % rows; left; left--, i++)
        EACH_VECTOR {
            sums[0][v] = FMA(SPLAT(in[i]), LOAD(panel + i * PANEL + v * LANES), sums[0][v]);
        }
    EACH_VECTOR {
        STORE(out + v * LANES, (sums[0][v] + sums[1][v]) + (sums[2][v] + sums[3][v]));
    }
}

#if ROWS == 12 /* a whole batch */
/* Two panels at once, where there are registers for both: each input is then loaded half as often.
 * Of each `period` inputs, only the first `used` are not zero. */
static TARGET void NAMED(two_panels)(float *out, size_t out_step, const float *in, size_t in_step,
                                     const float *panel, size_t inputs, size_t period,
                                     size_t used) {
    const size_t rows = ROWS, next = (inputs + 1) * PANEL;
    VECTOR left[ROWS], right[ROWS];
    EACH_ROW {
        left[r] = LOAD(panel + inputs * PANEL);
        right[r] = LOAD(panel + inputs * PANEL + next);
    }
    for (size_t first = 0; first < inputs; first += period) {
        for (size_t i = first; i < first + used; i++) {
            const VECTOR a = LOAD(panel + i * PANEL), b = LOAD(panel + i * PANEL + next);
            EACH_ROW {
                const VECTOR x = SPLAT(in[r * in_step + i]);
                left[r] = FMA(x, a, left[r]);
                right[r] = FMA(x, b, right[r]);
            }
        }
    }
    EACH_ROW {
        STORE(out + r * out_step, left[r]);
        STORE(out + r * out_step + PANEL, right[r]);
    }
}
#endif

/* out = in x weights. With `has_bias`, each panel ends in a row of biases. */
static TARGET void NAMED(multiply)(float *out, size_t out_step, const float *in, size_t in_step,
                                   size_t count, const float *weights, size_t inputs,
                                   size_t columns, int has_bias) {
    const size_t rows = ROWS;
    for (size_t column = 0; column < columns; column += PANEL) {
        const float *panel = weights + column * (inputs + has_bias);
        const float *bias = has_bias ? panel + inputs * PANEL : NULL;
        size_t row = 0;
        for (; row + ROWS <= count; row += ROWS) {
            VECTOR sums[ROWS][VECTORS];
            NAMED(accumulate)(sums, ROWS, in + row * in_step, in_step, 1, panel, inputs, bias);
            EACH_ROW {
                EACH_VECTOR {
                    STORE(out + (row + r) * out_step + column + v * LANES, sums[r][v]);
                }
            }
        }
        for (; row < count; row++)
            NAMED(one_row)(out + row * out_step + column, in + row * in_step, panel, inputs, bias);
    }
}

/* The same for a batch of windows, with biases. */
static TARGET void NAMED(multiply_batch)(float *out, size_t out_step, const float *in,
                                         size_t in_step, size_t count, const float *weights,
                                         size_t inputs, size_t columns, size_t period,
                                         size_t used) {
    size_t done = 0;
#if ROWS == 12 /* a whole batch */
    for (; count == ROWS && done + PANEL < columns; done += (size_t)2 * PANEL) NAMED(two_panels)
    (out + done, out_step, in, in_step, weights + done * (inputs + 1), inputs, period, used);
#else
    (void)period, (void)used;
#endif
    NAMED(multiply)
    (out + done, out_step, in, in_step, count, weights + done * (inputs + 1), inputs,
     columns - done, 1);
}

static TARGET void NAMED(scale_rows)(const calad_model *m, const float *series, size_t rows,
                                     const workspace *w) {
    const size_t channels = (size_t)m->n.channels;
    for (size_t row = 0; row < rows; row++) {
        float *scaled = w->scaled + row * m->lanes;
        for (size_t c = channels / LANES * LANES; c < m->lanes; c += LANES)
            STORE(scaled + c, SPLAT(0));
        memcpy(scaled, series + row * channels, channels * sizeof(float));
    }
    for (size_t row = 0; row < rows; row++) {
        for (size_t c = 0; c < m->lanes; c += LANES) {
            const size_t at = row * m->lanes + c;
            const VECTOR x = (LOAD(w->scaled + at) - LOAD(m->centre + c)) * LOAD(m->scale_gain + c);
            STORE(w->scaled + at, CLAMP(x, 1e35F));
            STORE(w->clamped + at, CLAMP(x, (float)UNBOUNDED));
        }
    }
}

INLINED VECTOR NAMED(mean_of)(const float *first, size_t step, size_t count) {
    const size_t rows = 4;
    VECTOR sums[4] = {SPLAT(0), SPLAT(0), SPLAT(0), SPLAT(0)};
    size_t i = 0;
    for (; i + rows <= count; i += rows)
        EACH_ROW {
            sums[r] += LOAD(first + (i + r) * step);
        }
    for (size_t left = count % rows; left; left--, i++) sums[0] += LOAD(first + i * step);
    return ((sums[0] + sums[1]) + (sums[2] + sums[3])) * SPLAT(1.0F / (float)count);
}

/* out[b] = OP over TERM(b) to TERM(b + count - 1), for `batch` <= count windows in a row. They
 * share the middle terms, and each adds its own ends. */
#define SLIDE(name, OP, TERM)                                                                      \
    INLINED void NAMED(name)(float *out, size_t out_step, const float *x, size_t step,             \
                             size_t count, size_t batch, float gain) {                             \
        VECTOR each[BATCH], even = TERM(batch - 1), odd = TERM(count - 1);                         \
        size_t i = batch;                                                                          \
        for (; i + 2 < count; i += 2) even = OP(even, TERM(i)), odd = OP(odd, TERM(i + 1));        \
        if (i + 1 < count) even = OP(even, TERM(i));                                               \
        if (count > batch) even = OP(even, odd);                                                   \
        each[batch - 1] = even;                                                                    \
        for (size_t b = batch - 1; b; b--) each[b - 1] = OP(each[b], TERM(b - 1));                 \
        STORE(out, each[0] * SPLAT(gain));                                                         \
        for (size_t b = 1; b < batch; b++) {                                                       \
            if (b == 1) odd = TERM(count);                                                         \
            if (b > 1) odd = OP(odd, TERM(count + b - 1));                                         \
            STORE(out + b * out_step, OP(each[b], odd) * SPLAT(gain));                             \
        }                                                                                          \
    }
#define PLUS(a, b) ((a) + (b))
#define VALUE(i) LOAD(x + (i)*step)
#define MOVE(i) ABS(VALUE((i) + 1) - VALUE(i))
SLIDE(slide_sum, PLUS, VALUE)
SLIDE(slide_least, MIN, VALUE)
SLIDE(slide_most, MAX, VALUE)
SLIDE(slide_moves, PLUS, MOVE)
#undef SLIDE
#undef PLUS
#undef VALUE
#undef MOVE

/* Features 8 to 11, of the later half of each window. The first one's rows lie before `end`. */
INLINED void NAMED(summarise)(float *features, size_t lanes, const float *end, size_t step,
                              size_t half, size_t batch) {
    const float *x = end - half * step;
    const size_t each = FEATURES * lanes;
    NAMED(slide_sum)(features + 8 * lanes, each, x, step, half, batch, 1.0F / (float)half);
    NAMED(slide_least)(features + 9 * lanes, each, x, step, half, batch, 1);
    NAMED(slide_most)(features + 10 * lanes, each, x, step, half, batch, 1);
    NAMED(slide_moves)
    (features + 11 * lanes, each, x, step, half - 1, batch, 2.0F / (float)(half - 1));
}

/* The other features of the rows that lie `step` apart before `end`. Returns the latest motion. */
INLINED VECTOR NAMED(shape)(float *features, size_t lanes, const float *end, size_t step,
                            size_t window) {
    const size_t latest = window / 8;
    const size_t bin_rows = window < 16 ? 1 : window < 64 ? 2 : window / 32;
    VECTOR bins[8];
    VECTOR centre = SPLAT(0), moved = SPLAT(0), motion = SPLAT(0);
    UNROLLED_FOR (size_t i = 0; i < 8; i++) {
        const float *first = end - (8 - i) * bin_rows * step;
        bins[i] = LOAD(first);
        for (size_t row = 1; row < bin_rows; row++) bins[i] += LOAD(first + row * step);
        centre += bins[i];
    }
    UNROLLED_FOR (size_t i = 0; i < 8; i++)
        STORE(features + i * lanes,
              (bins[i] - centre * SPLAT(0.125F)) * SPLAT(1.0F / (float)bin_rows));
    for (size_t back = 1; back <= latest || back <= 4; back++) {
        const VECTOR move = ABS(LOAD(end - back * step) - LOAD(end - (back + 1) * step));
        if (back <= latest) moved += move;
        if (back <= 4) motion += move;
    }
    STORE(features + 12 * lanes, moved * SPLAT(1.0F / (float)latest));
    return motion * SPLAT(0.25F);
}

/* All that the evidence reads of `batch` windows, from the one that starts at row `first`. */
INLINED void NAMED(observe)(const calad_model *m, const workspace *w, size_t first, size_t batch,
                            size_t window) {
    const size_t lanes = m->lanes, patch_rows = window / 8, half = window / 2;
    for (size_t c = 0; c < lanes; c += LANES) {
        const int drifts = m->n.drifting && SUM(LOAD(m->is_drifting + c)) > 0;
        const size_t together = drifts || batch >= half ? 1 : batch;
        for (size_t b = 0; b < batch; b++) {
            const float *scaled = w->scaled + (first + b) * lanes + c;
            const float *rows = w->clamped + (first + b) * lanes + c;
            float *features = w->features + b * FEATURES * lanes + c;
            float *bins = w->bins + b * BINS * lanes + c, *means = w->means + b * lanes + c;
            size_t step = lanes;
            if (!b || together == 1) NAMED(slide_sum)
            (means, lanes, scaled, lanes, window, together, 1.0F / (float)window);
            const VECTOR mean = LOAD(means), level = mean * LOAD(m->is_drifting + c);
            const VECTOR present = IS_BELOW(mean, LOAD(m->absent_mean + c));
            STORE(w->present + b * lanes + c, present);
            STORE(w->absent + b * lanes + c, SPLAT(1) - present);
            STORE(w->now + 2 * b * lanes + c, ABS(LOAD(rows + (window - 1) * lanes)));
            if (drifts) {
                for (size_t row = 0; row < window; row++)
                    STORE(w->centred + row * LANES,
                          CLAMP(LOAD(scaled + row * lanes) - level, (float)UNBOUNDED));
                rows = w->centred;
                step = LANES;
            }
            const float *end = rows + window * step;
            if (!b || together == 1) NAMED(summarise)(features, lanes, end, step, half, together);
            STORE(w->now + (2 * b + 1) * lanes + c,
                  NAMED(shape)(features, lanes, end, step, window));
            UNROLLED_FOR (size_t i = 0; i < 5; i++)
                STORE(bins + i * lanes, LOAD(end - (5 - i) * step) * present);
            STORE(bins + 5 * lanes, NAMED(mean_of)(end - 8 * step, step, 8) * present);
            STORE(bins + 6 * lanes, (NAMED(mean_of)(end - 4 * step, step, 4) -
                                     CLAMP(mean - level, (float)UNBOUNDED)) *
                                        present);
            for (size_t row = 0; row < patch_rows; row++)
                STORE(w->last_patch + (b * patch_rows + row) * lanes + c,
                      LOAD(end - (patch_rows - row) * step));
        }
    }
}

/* `norm` holds the weights, then the biases. */
INLINED void NAMED(layer_norm)(float *out, const float *in, const float *norm) {
    VECTOR sum = SPLAT(0), squares = SPLAT(0);
    EACH_VECTOR {
        sum += LOAD(in + v * LANES);
    }
    const VECTOR mean = SPLAT(SUM(sum) / WIDTH);
    EACH_VECTOR {
        squares = FMA(LOAD(in + v * LANES) - mean, LOAD(in + v * LANES) - mean, squares);
    }
    const VECTOR gain = SPLAT(1) / SQRT(SPLAT(SUM(squares) / WIDTH + 1e-5F));
    EACH_VECTOR {
        STORE(out + v * LANES, FMA((LOAD(in + v * LANES) - mean) * gain, LOAD(norm + v * LANES),
                                   LOAD(norm + WIDTH + v * LANES)));
    }
}

/* The window's tokens. Only drifting channels, which lose its mean, cannot share their embeddings.
 */
static TARGET void NAMED(embed)(const calad_model *m, const workspace *w, size_t first, size_t b,
                                int is_shared) {
    const size_t window = (size_t)m->n.window, patch_rows = (size_t)m->n.patch_rows,
                 drifting = (size_t)m->n.drifting;
    const size_t tokens = window / patch_rows, oldest = first + window % patch_rows,
                 patch = patch_rows * m->lanes;
    const float *embedded = is_shared ? w->embedded + oldest * WIDTH : w->embedded;
    if (!is_shared) NAMED(multiply)
    (w->embedded, WIDTH, w->clamped + oldest * m->lanes, patch, tokens, m->embed, patch, WIDTH, 0);
    if (drifting) {
        const float *level = w->means + b * m->lanes;
        for (size_t row = 0; row < tokens * patch_rows; row++) {
            for (size_t i = 0; i < drifting; i++) {
                const float x =
                    w->scaled[(oldest + row) * m->lanes + m->drifting[i]] - level[m->drifting[i]];
                w->drifting[row * drifting + i] = (float)clip(x, -UNBOUNDED, UNBOUNDED);
            }
        }
        NAMED(multiply)
        (w->tokens, WIDTH, w->drifting, patch_rows * drifting, tokens, m->embed_drifting,
         patch_rows * drifting, WIDTH, 0);
    }
    for (size_t t = 0; t < tokens; t++) {
        float *token = w->tokens + t * WIDTH;
        EACH_VECTOR {
            const VECTOR own =
                LOAD(embedded + t * (is_shared ? patch_rows : 1) * WIDTH + v * LANES) +
                LOAD(m->positions + t * WIDTH + v * LANES);
            if (!drifting) STORE(token + v * LANES, SPLAT(0));
            STORE(token + v * LANES, own + LOAD(token + v * LANES));
        }
        NAMED(layer_norm)(w->normed + (b * MOST_TOKENS + t) * WIDTH, token, m->norms);
    }
    memcpy(w->state + b * WIDTH, w->tokens + (tokens - 1) * WIDTH, WIDTH * sizeof(float));
}

INLINED void NAMED(softmax)(float *out, const float *in, size_t count) {
    float top = in[0], sum = 0;
    for (size_t i = 1; i < count; i++) top = in[i] > top ? in[i] : top;
    for (size_t i = 0; i < count; i++) {
        out[i] = in[i] - top > -80 ? expf(in[i] - top) : 0;
        sum += out[i];
    }
    for (size_t i = 0; i < count; i++) out[i] *= 1 / sum;
}

INLINED void NAMED(relu)(float *values, size_t count) {
    for (size_t i = 0; i < count; i += LANES) STORE(values + i, MAX(LOAD(values + i), SPLAT(0)));
}

INLINED void NAMED(add_to)(float *sums, const float *values, size_t count) {
    for (size_t i = 0; i < count; i += LANES) STORE(sums + i, LOAD(sums + i) + LOAD(values + i));
}

/* Only the last token asks, so query and key fold into one matrix, and value and mix into another.
 */
static TARGET void NAMED(transform)(const calad_model *m, const workspace *w, size_t batch) {
    const size_t tokens = (size_t)(m->n.window / m->n.patch_rows),
                 restored = m->n.patch_rows * m->lanes;
    const size_t normed_step = (size_t)MOST_TOKENS * WIDTH;
    float *spare = w->asked + batch * WIDTH;
    NAMED(multiply)
    (w->asked, WIDTH, w->normed + (tokens - 1) * WIDTH, normed_step, batch, m->asking, WIDTH, WIDTH,
     0);
    for (size_t b = 0; b < batch; b++) {
        const float *normed = w->normed + b * normed_step;
        float attention[MOST_TOKENS] = {0};
        for (size_t t = 0; t < tokens; t++) {
            VECTOR sum = SPLAT(0);
            EACH_VECTOR {
                sum = FMA(LOAD(normed + t * WIDTH + v * LANES),
                          LOAD(w->asked + b * WIDTH + v * LANES), sum);
            }
            attention[t] = SUM(sum);
        }
        NAMED(softmax)(attention, attention, tokens);
        NAMED(one_row)(w->asked + b * WIDTH, attention, normed, tokens, NULL);
    }
    NAMED(multiply)(spare, WIDTH, w->asked, WIDTH, batch, m->mixing, WIDTH, WIDTH, 0);
    NAMED(add_to)(w->state, spare, batch * WIDTH);
    for (size_t b = 0; b < batch; b++)
        NAMED(layer_norm)(spare + b * WIDTH, w->state + b * WIDTH, m->norms + (size_t)2 * WIDTH);
    NAMED(multiply)(w->hidden, HIDDEN, spare, WIDTH, batch, m->feed_in, WIDTH, HIDDEN, 1);
    NAMED(relu)(w->hidden, batch * HIDDEN);
    NAMED(multiply)(spare, WIDTH, w->hidden, HIDDEN, batch, m->feed_out, HIDDEN, WIDTH, 1);
    NAMED(add_to)(w->state, spare, batch * WIDTH);
    for (size_t b = 0; b < batch; b++)
        NAMED(layer_norm)(spare + b * WIDTH, w->state + b * WIDTH, m->norms + (size_t)4 * WIDTH);
    NAMED(multiply)(w->logits, PANEL, spare, WIDTH, batch, m->class_head, WIDTH, PANEL, 1);
    NAMED(multiply)(w->hidden, HIDDEN, spare, WIDTH, batch, m->restore_in, WIDTH, HIDDEN, 1);
    NAMED(relu)(w->hidden, batch * HIDDEN);
    NAMED(multiply_batch)
    (w->restored, restored, w->hidden, HIDDEN, batch, m->restore_out, HIDDEN, restored, HIDDEN,
     HIDDEN);
}

/* For `rows` windows: the least of -2 p.x + |p|^2 over one channel's patterns of one kind. */
INLINED void NAMED(nearest)(const calad_model *m, float *out, size_t rows, const float *features,
                            const float *bank, size_t count) {
    VECTOR least[ROWS];
    EACH_ROW {
        least[r] = SPLAT(INFINITY);
    }
    for (int32_t first = 0; first < m->n.patterns; first += PANEL, bank += (count + 1) * PANEL) {
        VECTOR sums[ROWS][VECTORS];
        NAMED(accumulate)
        (sums, rows, features, FEATURES * m->lanes, m->lanes, bank, count, bank + count * PANEL);
        EACH_ROW {
            EACH_VECTOR {
                least[r] = MIN(least[r], sums[r][v]);
            }
        }
    }
    EACH_ROW {
        out[r * KINDS * m->lanes] = LEAST(least[r]);
    }
}

/* Summary, shape and roughness each compare a run of the features. */
#define EACH_PATTERN_KIND(X) X(0, 8, 5) X(1, 0, 8) X(2, 11, 2)

static TARGET void NAMED(search_patterns)(const calad_model *m, const workspace *w, size_t batch) {
    enum {
        SHARING = ROWS > 6 ? 6 : (ROWS * 2 + 2) / 3
    }; /* the running minima need registers too */
    const size_t lanes = m->lanes;
    const float *bank = m->bank;
    for (size_t b = 0; b < batch; b++)
        memset(w->sizes + b * KINDS * lanes, 0, PATTERN_KINDS * lanes * sizeof(float));
    for (int32_t i = 0; i < m->n.monitored; i++) {
        float *out = w->sizes + m->monitored[i];
        const float *features = w->features + m->monitored[i];
        size_t b = 0;
#define SEARCH(kind, first, count)                                                                 \
    for (b = 0; b + SHARING <= batch; b += SHARING) NAMED(nearest)                                 \
    (m, out + (b * KINDS + (kind)) * lanes, SHARING, features + (b * FEATURES + (first)) * lanes,  \
     bank, count);                                                                                 \
    for (; b < batch; b++) NAMED(nearest)                                                          \
    (m, out + (b * KINDS + (kind)) * lanes, 1, features + (b * FEATURES + (first)) * lanes, bank,  \
     count);                                                                                       \
    bank += (size_t)((count) + 1) * m->n.patterns;
        EACH_PATTERN_KIND(SEARCH)
#undef SEARCH
    }
}

/* The same with channels in the lanes, which needs no minimum across them. */
INLINED void NAMED(nearest_across)(const calad_model *m, float *out, size_t rows,
                                   const float *features, const float *bank, size_t count) {
    const size_t lanes = m->lanes;
    VECTOR least[ROWS], x[ROWS][8];
    EACH_ROW {
        least[r] = SPLAT(INFINITY);
        UNROLLED_FOR (size_t f = 0; f < count; f++)
            x[r][f] = LOAD(features + (r * FEATURES + f) * lanes);
    }
    for (int32_t pattern = 0; pattern < m->n.patterns; pattern++, bank += (count + 1) * PANEL) {
        EACH_ROW {
            VECTOR sum = LOAD(bank + count * PANEL);
            UNROLLED_FOR (size_t f = 0; f < count; f++)
                sum = FMA(x[r][f], LOAD(bank + f * PANEL), sum);
            least[r] = MIN(least[r], sum);
        }
    }
    EACH_ROW {
        STORE(out + r * KINDS * lanes, least[r]);
    }
}

static TARGET void NAMED(search_across)(const calad_model *m, const workspace *w, size_t batch) {
    enum { SHARING = ROWS > 6 ? 3 : 1 }; /* so many windows' features fit in the registers */
    const size_t lanes = m->lanes;
    for (size_t c = 0; c < lanes; c += LANES) {
        const float *bank = m->bank + c / PANEL * PANEL * BANK_ROWS * m->n.patterns + c % PANEL;
        size_t b = 0;
#define NEAREST(rows, kind, first, count)                                                          \
    NAMED(nearest_across)                                                                          \
    (m, w->sizes + (b * KINDS + (kind)) * lanes + c, rows,                                         \
     w->features + (b * FEATURES + (first)) * lanes + c, bank, count)
#define SEARCH(kind, first, count)                                                                 \
    for (b = 0; b + SHARING <= batch; b += SHARING) NEAREST(SHARING, kind, first, count);          \
    for (; b < batch; b++) NEAREST(1, kind, first, count);                                         \
    bank += (size_t)((count) + 1) * PANEL * m->n.patterns;
        EACH_PATTERN_KIND(SEARCH)
#undef SEARCH
#undef NEAREST
    }
}

/* out = in x weights, where each panel takes only the channels that it reads, of each bin. */
static TARGET void NAMED(multiply_read)(const calad_model *m, const workspace *w, float *out,
                                        size_t out_step, const float *in, size_t in_step,
                                        size_t batch, const float *weights, size_t bins,
                                        int has_bias) {
    const size_t lanes = m->lanes, inputs = bins * MOST_READ, rows = ROWS;
    if (!m->pace.is_wide && has_bias) {
        NAMED(multiply_batch)
        (out, out_step, in, in_step, batch, weights, bins * lanes, lanes, lanes,
         (size_t)m->n.channels);
        return;
    }
    if (!m->pace.is_wide) {
        NAMED(multiply)(out, out_step, in, in_step, batch, weights, bins * lanes, lanes, has_bias);
        return;
    }
    for (size_t column = 0; column < lanes; column += PANEL) {
        const int32_t *reads = m->reads + column / PANEL * MOST_READ;
        const float *panel = weights + column * (inputs + has_bias);
        const float *bias = has_bias ? panel + inputs * PANEL : NULL;
        size_t b = 0;
        for (; b + ROWS <= batch; b += ROWS) {
            VECTOR sums[ROWS][VECTORS];
            NAMED(accumulate)(sums, ROWS, in, 0, 0, panel, 0, bias);
            for (size_t i = 0; i < inputs; i++) {
                const float *own = in + b * in_step + i / MOST_READ * lanes + reads[i % MOST_READ];
                EACH_ROW {
                    EACH_VECTOR {
                        sums[r][v] = FMA(SPLAT(own[r * in_step]),
                                         LOAD(panel + i * PANEL + v * LANES), sums[r][v]);
                    }
                }
            }
            EACH_ROW {
                EACH_VECTOR {
                    STORE(out + (b + r) * out_step + column + v * LANES, sums[r][v]);
                }
            }
        }
        for (; b < batch; b++) {
            for (size_t i = 0; i < inputs; i++)
                w->read[i] = in[b * in_step + i / MOST_READ * lanes + reads[i % MOST_READ]];
            NAMED(one_row)(out + b * out_step + column, w->read, panel, inputs, bias);
        }
    }
}

static TARGET void NAMED(forecast)(const calad_model *m, const workspace *w, size_t batch,
                                   int lacks_channels) {
    static const size_t first_bin[] = {0, 5, 6, BINS};
    const size_t lanes = m->lanes, read = m->pace.is_wide ? MOST_READ : lanes;
    for (size_t kind = 0; kind < FORECASTS; kind++) {
        float *out = w->sizes + (PATTERN_KINDS + kind) * lanes;
        NAMED(multiply_read)
        (m, w, out, KINDS * lanes, w->bins + first_bin[kind] * lanes, BINS * lanes, batch,
         m->forecasts + (first_bin[kind] * read + kind) * lanes,
         first_bin[kind + 1] - first_bin[kind], 1);
        if (!lacks_channels) continue;
        NAMED(multiply_read)
        (m, w, w->doubt, lanes, w->absent, lanes, batch, m->doubts + kind * read * lanes, 1, 0);
        for (size_t b = 0; b < batch; b++) {
            for (size_t c = 0; c < lanes; c += LANES) {
                float *at = out + b * KINDS * lanes + c;
                STORE(at, LOAD(at) / SQRT(SPLAT(1) + LOAD(w->doubt + b * lanes + c)));
            }
        }
    }
}

INLINED float NAMED(absent_count)(const calad_model *m, const workspace *w, size_t b) {
    VECTOR sum = SPLAT(0);
    for (size_t c = 0; c < m->lanes; c += LANES) sum += LOAD(w->absent + b * m->lanes + c);
    return SUM(sum);
}

/* Each channel's contribution, into `doubt`, which is free by now. Returns the score. */
static TARGET float NAMED(weigh)(const calad_model *m, const workspace *w, size_t b, float whole) {
    const size_t lanes = m->lanes, patch_rows = (size_t)m->n.patch_rows;
    const float *logits = w->logits + b * PANEL;
    float odds = logits[1];
    for (size_t i = 2; i < CLASSES; i++) odds = logits[i] > odds ? logits[i] : odds;
    odds -= logits[0];
    odds = whole * (odds > 20 ? odds : log1pf(expf(odds)));
    VECTOR fourth_powers = SPLAT(0);
    for (size_t c = 0; c < lanes; c += LANES) {
        const float *sizes = w->sizes + b * KINDS * lanes + c, *gain = m->gain + c,
                    *ceiling = m->ceiling + c;
        const float *features = w->features + b * FEATURES * lanes + c,
                    *now = w->now + 2 * b * lanes + c;
        VECTOR total = SPLAT(odds) * LOAD(gain + 7 * lanes), squares;
#define DISTANCE(kind, first, count)                                                               \
    squares = SPLAT(0);                                                                            \
    UNROLLED_FOR (size_t f = (first); f < (first) + (count); f++)                                  \
        squares = FMA(LOAD(features + f * lanes), LOAD(features + f * lanes), squares);            \
    squares = MAX(FMA(squares, SPLAT(0.125F), LOAD(sizes + lanes * (kind))), SPLAT(3e-5F / 8));    \
    total = FMA(SQRT(squares), LOAD(gain + lanes * (kind)), total);
        EACH_PATTERN_KIND(DISTANCE)
#undef DISTANCE
        UNROLLED_FOR (size_t kind = 3; kind < 6; kind++)
            total = FMA(ABS(LOAD(sizes + kind * lanes)), LOAD(gain + kind * lanes), total);
        squares = SPLAT(0);
        for (size_t at = b * patch_rows * lanes + c; at < (b + 1) * patch_rows * lanes;
             at += lanes) {
            const VECTOR miss = LOAD(w->restored + at) - LOAD(w->last_patch + at);
            squares = FMA(miss, miss, squares);
        }
        total =
            FMA(SQRT(squares * SPLAT(whole / (float)patch_rows)), LOAD(gain + 6 * lanes), total);
        const VECTOR cap =
            FMA(LOAD(now), LOAD(ceiling),
                FMA(LOAD(now + lanes), LOAD(ceiling + lanes), LOAD(ceiling + 2 * lanes)));
        const VECTOR broken = MAX(
            FMA(ABS(LOAD(sizes + 4 * lanes)), LOAD(ceiling + 3 * lanes), SPLAT(-0.4F)), SPLAT(0));
        const VECTOR own = (total * cap / (total + cap) + broken) *
                           LOAD(w->present + b * lanes + c) * LOAD(m->is_monitored + c);
        STORE(w->doubt + c, own);
        fourth_powers = FMA(own * own, own * own, fourth_powers);
    }
    return sqrtf(sqrtf(SUM(fourth_powers)));
}

static TARGET void NAMED(score_block)(const calad_model *m, const float *series, int count,
                                      float *scratch, outputs out) {
    const size_t windows = (size_t)count, channels = (size_t)m->n.channels,
                 rows = windows + m->n.window - 1;
    const int is_shared = count > m->n.patch_rows;
    workspace w;
    lay_out(m, windows, scratch, &w);
    NAMED(scale_rows)(m, series, rows, &w);
    if (is_shared) NAMED(multiply)
    (w.embedded, WIDTH, w.clamped, m->lanes, rows - m->n.patch_rows + 1, m->embed,
     m->n.patch_rows * m->lanes, WIDTH, 0);
    for (size_t first = 0; first < windows; first += BATCH) {
        const size_t batch = windows - first < BATCH ? windows - first : BATCH;
        int lacks_channels = 0;
        if (m->n.window == USUAL_WINDOW) /* as a constant, it unrolls the loops */
            NAMED(observe)(m, &w, first, batch, USUAL_WINDOW);
        else
            NAMED(observe)(m, &w, first, batch, (size_t)m->n.window);
        for (size_t b = 0; b < batch; b++) {
            NAMED(embed)(m, &w, first + b, b, is_shared);
            lacks_channels |= NAMED(absent_count)(m, &w, b) > 0;
        }
        NAMED(transform)(m, &w, batch);
        if (m->feed.is_across)
            NAMED(search_across)(m, &w, batch);
        else
            NAMED(search_patterns)(m, &w, batch);
        NAMED(forecast)(m, &w, batch, lacks_channels);
        for (size_t b = 0; b < batch; b++) {
            const int is_whole = !lacks_channels || NAMED(absent_count)(m, &w, b) == 0;
            out.score[first + b] = NAMED(weigh)(m, &w, b, (float)is_whole);
            memcpy(out.contribution + (first + b) * channels, w.doubt, channels * sizeof(float));
            if (!out.probabilities) continue;
            float *probabilities = out.probabilities + (first + b) * CLASSES;
            NAMED(softmax)(probabilities, w.logits + b * PANEL, CLASSES);
            if (!is_whole) memset(probabilities, 0, CLASSES * sizeof(float));
        }
    }
}

#undef VECTORS
#undef ABS
#undef CLAMP
#undef EACH_VECTOR
#undef EACH_ROW
#undef EACH_PATTERN_KIND
#undef NAMED
#undef TARGET
#undef VECTOR
#undef LANES
#undef ROWS
#undef LOAD
#undef STORE
#undef SPLAT
#undef FMA
#undef MIN
#undef MAX
#undef SQRT
#undef IS_BELOW
#undef LEAST
#undef SUM
