/* Spreading of Fourier samples onto a grid, for one REAL type and a window of WIDTH cells.
 *
 * Samples are sorted by the first grid row that they touch. The window is a polynomial with TERMS
 * coefficients in each cell; `window` is (TERMS, 2 WIDTH) for the interleaved complex columns,
 * followed by (TERMS, WIDTH) for the rows. A row holds `cells` complex numbers and a margin of
 * WIDTH more that wraps around. */

typedef struct {
    REAL across, down;    /* place within the cell, in [-1, 1] */
    REAL factor[2];       /* complex multiplier */
    int32_t column;       /* first grid column */
    uint32_t source;      /* twice the index of the value, plus 1 if it is to be conjugated */
} NAMED(sample);

/* The windows of up to LANES samples. Short, separate loops keep many samples in flight. */
INLINE void NAMED(weigh)(const REAL *restrict window, const NAMED(sample) *samples, int64_t count,
                         REAL across[restrict LANES][2 * WIDTH], REAL down[restrict WIDTH][LANES]) {
    const REAL *rows = window + TERMS * 2 * WIDTH;
    REAL y[LANES] = {0};
    for (int64_t p = 0; p < count; p++) {
        const REAL x = samples[p].across;
        y[p] = samples[p].down;
        SIMD for (int i = 0; i < 2 * WIDTH; i++) {
            REAL sum = window[i];
            UNROLL for (int t = 1; t < TERMS; t++) sum = sum * x + window[t * 2 * WIDTH + i];
            across[p][i] = sum;
        }
    }
    for (int j = 0; j < WIDTH; j++) {
        SIMD for (int p = 0; p < LANES; p++) {
            REAL sum = rows[j];
            UNROLL for (int t = 1; t < TERMS; t++) sum = sum * y[p] + rows[t * WIDTH + j];
            down[j][p] = sum;
        }
    }
}

/* Add the samples that start in `rows` rows to `strip`, which has WIDTH - 1 rows more. */
INLINE void NAMED(spread)(const NAMED(sample) *samples, const int64_t *row_starts, int64_t rows,
                          const REAL *restrict window, const REAL *restrict values,
                          REAL *restrict strip, int64_t cells) {
    const int64_t stride = 2 * (cells + WIDTH);
    const REAL conjugate[2] = {1, -1};
    _Alignas(64) REAL across[LANES][2 * WIDTH], down[WIDTH][LANES], even[2 * WIDTH], odd[2 * WIDTH];
    REAL re[LANES], im[LANES];
    for (int i = 0; i < 2 * WIDTH; i++) even[i] = (REAL)(1 - i % 2), odd[i] = (REAL)(i % 2);
    for (REAL *line = strip; rows > 0; rows--, row_starts++, line += stride) {
        for (int64_t first = row_starts[0]; first < row_starts[1]; first += LANES) {
            const int64_t count = row_starts[1] - first < LANES ? row_starts[1] - first : LANES;
            const NAMED(sample) *own = samples + first;
            for (int64_t p = 0; p < count; p++) {
                const REAL *value = values + (own[p].source & ~1u), *factor = own[p].factor;
                const REAL value_im = value[1] * conjugate[own[p].source & 1];
                re[p] = value[0] * factor[0] - value_im * factor[1];
                im[p] = value[0] * factor[1] + value_im * factor[0];
            }
            NAMED(weigh)(window, own, count, across, down);
            for (int64_t p = 0; p < count; p++) {
                REAL *cell = line + 2 * own[p].column, scaled[2 * WIDTH];
                SIMD for (int i = 0; i < 2 * WIDTH; i++)
                    scaled[i] = across[p][i] * (re[p] * even[i] + im[p] * odd[i]);
                UNROLL for (int j = 0; j < WIDTH; j++, cell += stride) {
                    SIMD for (int i = 0; i < 2 * WIDTH; i++) cell[i] += down[j][p] * scaled[i];
                }
            }
        }
        for (int i = 0; i < 2 * WIDTH; i++) line[i] += line[2 * cells + i];
    }
}

/* The adjoint of spread. The margins of `strip` must be filled. */
INLINE void NAMED(gather)(const NAMED(sample) *samples, const int64_t *row_starts, int64_t rows,
                          const REAL *restrict window, REAL *restrict values,
                          const REAL *restrict strip, int64_t cells) {
    const int64_t stride = 2 * (cells + WIDTH);
    const REAL conjugate[2] = {1, -1};
    _Alignas(64) REAL across[LANES][2 * WIDTH], down[WIDTH][LANES];
    for (const REAL *line = strip; rows > 0; rows--, row_starts++, line += stride) {
        for (int64_t first = row_starts[0]; first < row_starts[1]; first += LANES) {
            const int64_t count = row_starts[1] - first < LANES ? row_starts[1] - first : LANES;
            const NAMED(sample) *own = samples + first;
            NAMED(weigh)(window, own, count, across, down);
            for (int64_t p = 0; p < count; p++) {
                const REAL *cell = line + 2 * own[p].column;
                SIMD for (int i = 0; i < 2 * WIDTH; i++) {
                    REAL sum = 0;
                    UNROLL for (int j = 0; j < WIDTH; j++) sum += down[j][p] * cell[j * stride + i];
                    across[p][i] *= sum;
                }
            }
            for (int64_t p = 0; p < count; p++) {
                REAL *value = values + (own[p].source & ~1u), re = 0, im = 0;
                UNROLL for (int i = 0; i < WIDTH; i++)
                    re += across[p][2 * i], im += across[p][2 * i + 1];
                const REAL *factor = own[p].factor;
                value[0] = re * factor[0] + im * factor[1];
                value[1] = (im * factor[0] - re * factor[1]) * conjugate[own[p].source & 1];
            }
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
 * Those of the lower half plane are reflected, since the image is real. `row_starts` and `filled`
 * arrive as cells / 2 + WIDTH + 1 zeros. `offset` is the distance of the middle pixel from
 * the image's centre. */
EXPORT CLONED void NAMED(place)(const double *x, const double *y, int64_t count, double offset,
                                int64_t cells, NAMED(sample) *samples, int64_t *row_starts,
                                int64_t *filled) {
    const double turn = 6.283185307179586;
    REAL unused;
    for (int64_t p = 0; p < count; p++) {
        const double down = -y[p] / turn;
        row_starts[1 + NAMED(locate)(fabs(down - rint(down)), cells, &unused)]++;
    }
    for (int64_t row = 0; row < cells / 2 + WIDTH; row++) row_starts[row + 1] += row_starts[row];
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
        sample.source = (uint32_t)(2 * p + (sign < 0));
        samples[row_starts[row] + filled[row]++] = sample;
    }
}
