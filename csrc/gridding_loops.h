/* The loops of gridding.c, for one REAL type and a window of WIDTH cells.
 *
 * Samples are sorted by the first grid row that they touch. The window is a polynomial with TERMS
 * coefficients in each cell; `window` is (TERMS, 2 WIDTH) for the interleaved complex columns,
 * followed by (TERMS, WIDTH) for the rows. A row holds `cells` complex numbers and a margin of
 * WIDTH more that wraps around. */

typedef struct {
    REAL across, down;    /* place within the cell, in [-1, 1] */
    REAL factor[2];       /* complex multiplier */
    int32_t column;       /* first grid column */
    int32_t source;       /* index of the value, complemented if it is to be conjugated */
} NAMED(sample);

INLINE void NAMED(weigh)(const REAL *restrict window, const NAMED(sample) *sample,
                         REAL *restrict across, REAL *restrict down) {
    const REAL *rows = window + TERMS * 2 * WIDTH;
    const REAL x = sample->across, y = sample->down;
    SIMD for (int i = 0; i < 2 * WIDTH; i++) {
        REAL sum = window[i];
        UNROLL for (int t = 1; t < TERMS; t++) sum = sum * x + window[t * 2 * WIDTH + i];
        across[i] = sum;
    }
    SIMD for (int i = 0; i < WIDTH; i++) {
        REAL sum = rows[i];
        UNROLL for (int t = 1; t < TERMS; t++) sum = sum * y + rows[t * WIDTH + i];
        down[i] = sum;
    }
}

/* Add the samples that start in `rows` rows to `strip`, which has WIDTH - 1 rows more. */
EXPORT CLONED void NAMED(spread)(const NAMED(sample) *samples, const int64_t *row_starts,
                                 int64_t rows, const REAL *restrict window,
                                 const REAL *restrict values, REAL *restrict strip, int64_t cells) {
    const int64_t stride = 2 * (cells + WIDTH), last = row_starts[rows];
    REAL even[2 * WIDTH], odd[2 * WIDTH];
    for (int i = 0; i < 2 * WIDTH; i++) even[i] = (REAL)(1 - i % 2), odd[i] = (REAL)(i % 2);
    for (int64_t row = 0; row < rows; row++) {
        REAL *first = strip + row * stride;
        for (int64_t p = row_starts[row]; p < row_starts[row + 1]; p++) {
            const NAMED(sample) *sample = samples + p;
            const int32_t ahead = samples[p + 16 < last ? p + 16 : p].source;
            PREFETCH(values + 2 * (int64_t)(ahead < 0 ? ~ahead : ahead));
            const int flipped = sample->source < 0;
            const REAL *value = values + 2 * (int64_t)(flipped ? ~sample->source : sample->source);
            const REAL value_im = value[1] * (REAL)(1 - 2 * flipped);
            const REAL re = value[0] * sample->factor[0] - value_im * sample->factor[1];
            const REAL im = value[0] * sample->factor[1] + value_im * sample->factor[0];
            REAL across[2 * WIDTH], down[WIDTH];
            NAMED(weigh)(window, sample, across, down);
            SIMD for (int i = 0; i < 2 * WIDTH; i++) across[i] *= re * even[i] + im * odd[i];
            REAL *cell = first + 2 * sample->column;
            UNROLL for (int j = 0; j < WIDTH; j++, cell += stride) {
                SIMD for (int i = 0; i < 2 * WIDTH; i++) cell[i] += down[j] * across[i];
            }
        }
        for (int i = 0; i < 2 * WIDTH; i++) first[i] += first[2 * cells + i];
    }
}

/* The adjoint of spread. The margins of `strip` must be filled. */
EXPORT CLONED void NAMED(gather)(const NAMED(sample) *samples, const int64_t *row_starts,
                                 int64_t rows, const REAL *restrict window, REAL *restrict values,
                                 const REAL *restrict strip, int64_t cells) {
    const int64_t stride = 2 * (cells + WIDTH);
    for (int64_t row = 0; row < rows; row++) {
        for (int64_t p = row_starts[row]; p < row_starts[row + 1]; p++) {
            const NAMED(sample) *sample = samples + p;
            const REAL *cell = strip + row * stride + 2 * sample->column;
            REAL across[2 * WIDTH], down[WIDTH];
            NAMED(weigh)(window, sample, across, down);
            SIMD for (int i = 0; i < 2 * WIDTH; i++) {
                REAL sum = 0;
                UNROLL for (int j = 0; j < WIDTH; j++) sum += down[j] * cell[j * stride + i];
                across[i] *= sum;
            }
            UNROLL for (int half = WIDTH; half > 1; half /= 2) {
                SIMD for (int i = 0; i < half; i++) across[i] += across[half + i];
            }
            const REAL re = across[0], im = across[1];
            const int flipped = sample->source < 0;
            REAL *value = values + 2 * (int64_t)(flipped ? ~sample->source : sample->source);
            value[0] = re * sample->factor[0] + im * sample->factor[1];
            value[1] = (im * sample->factor[0] - re * sample->factor[1]) * (REAL)(1 - 2 * flipped);
        }
    }
}

/* Where a frequency, in turns per pixel, lands: its first cell, and its place within that cell. */
INLINE int64_t NAMED(locate)(double turns, int64_t cells, REAL *place) {
    const double position = turns * (double)cells, first = ceil(position);
    *place = (REAL)(2 * (first - position) - 1);
    return (int64_t)first;
}

/* Sort the frequencies (x, y), in radians per pixel, by grid row and fill in their samples.
 * Those of the lower half plane are reflected, since the image is real. `row_starts` arrives as
 * cells / 2 + 3 zeros. `offset` is the distance of the middle pixel from the image's centre. */
EXPORT CLONED void NAMED(place)(const double *x, const double *y, int64_t count, double offset,
                                int64_t cells, NAMED(sample) *samples, int64_t *row_starts) {
    const double turn = 6.283185307179586;
    REAL unused;
    for (int64_t p = 0; p < count; p++) {
        const double down = -y[p] / turn;
        row_starts[2 + NAMED(locate)(fabs(down - rint(down)), cells, &unused)]++;
    }
    for (int64_t row = 0; row < cells / 2 + 2; row++) row_starts[row + 1] += row_starts[row];
    for (int64_t p = 0; p < count; p++) {
        NAMED(sample) sample;
        const double down = -y[p] / turn, sign = down < rint(down) ? -1.0 : 1.0;
        const double across = sign * x[p] / turn;
        const int64_t row = NAMED(locate)(fabs(down - rint(down)), cells, &sample.down);
        int64_t column = NAMED(locate)(across - floor(across), cells, &sample.across) - WIDTH / 2;
        column += column < 0 ? cells : 0;
        /* Alternating signs put the image in the middle of the transform's output. */
        const double parity = (row + column) % 2 ? -1.0 : 1.0;
        double phase = offset * (across + sign * down);
        phase = turn * (phase - rint(phase));
        sample.factor[0] = (REAL)parity * COSINE((REAL)phase);
        sample.factor[1] = (REAL)parity * SINE((REAL)phase);
        sample.column = (int32_t)column;
        sample.source = sign < 0 ? ~(int32_t)p : (int32_t)p;
        samples[row_starts[row + 1]++] = sample;
    }
}

#undef REAL
#undef WIDTH
#undef TERMS
#undef NAMED
