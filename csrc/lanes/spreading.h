/* Spread Fourier samples onto a grid, and gather them from it, through a window of WIDTH cells.
 *
 * Samples are sorted by their strip of STRIP grid rows, and then by column. Each has four `places`:
 * where it is within its cell across and down, in [-1, 1], and a complex factor. It has two
 * `cells`: STRIP times its first column plus its first row in the strip, and twice the index of its
 * value, plus 1 if that is to be conjugated.
 *
 * The window is a polynomial in each cell, and `window` is (TERMS, WIDTH, 2), with each coefficient
 * twice. The `rows` of a strip hold complex numbers for one slice, and pairs for a stack. */

#define STRIP 16
#define SORTED_COLUMNS 4 /* samples this near each other may come in any order */
#define SAMPLES_AHEAD 6

INLINE void NAMED(weigh)(const REAL *window, REAL place, REAL *weights) {
    UNROLL for (int i = 0; i < 2 * WIDTH; i += LANES) {
        VECTOR sum = LOAD(window + i);
        UNROLL for (int t = 1; t < TERMS; t++) sum = sum * place + LOAD(window + t * 2 * WIDTH + i);
        STORE(weights + i, sum);
    }
}

INLINE void NAMED(spread)(int64_t start, int64_t stop, const REAL *places, const int32_t *cells,
                          const REAL *window, const REAL *values, REAL *strip, int64_t stride) {
    REAL across[2 * WIDTH], down[2 * WIDTH], odd[LANES];
    for (int i = 0; i < LANES; i++) odd[i] = (REAL)(i & 1);
    const VECTOR imaginary = LOAD(odd), real = 1 - imaginary;
    for (int64_t p = start; p < stop; p++) {
        const REAL *place = places + 4 * p, *value = values + (cells[2 * p + 1] & ~1);
        const REAL im = value[1] * (REAL)(1 - 2 * (cells[2 * p + 1] & 1));
        const VECTOR both = real * (value[0] * place[2] - im * place[3]) +
                            imaginary * (value[0] * place[3] + im * place[2]);
        REAL *corner = strip + (cells[2 * p] & (STRIP - 1)) * stride + 2 * (cells[2 * p] >> 4);
        NAMED(weigh)(window, place[0], across), NAMED(weigh)(window, place[1], down);
        for (int i = 0; i < 2 * WIDTH; i += LANES) {
            const VECTOR row = LOAD(across + i) * both;
            UNROLL for (int j = 0; j < WIDTH; j++)
                STORE(corner + j * stride + i, LOAD(corner + j * stride + i) + row * down[2 * j]);
        }
    }
}

INLINE void NAMED(gather)(int64_t start, int64_t stop, const REAL *places, const int32_t *cells,
                          const REAL *window, REAL *values, const REAL *strip, int64_t stride) {
    REAL across[2 * WIDTH], down[2 * WIDTH];
    for (int64_t p = start; p < stop; p++) {
        const REAL *place = places + 4 * p;
        const REAL *corner = strip + (cells[2 * p] & (STRIP - 1)) * stride + 2 * (cells[2 * p] >> 4);
        REAL *value = values + (cells[2 * p + 1] & ~1), re = 0, im = 0;
        NAMED(weigh)(window, place[0], across), NAMED(weigh)(window, place[1], down);
        for (int i = 0; i < 2 * WIDTH; i += LANES) {
            VECTOR sum = ZEROS;
            UNROLL for (int j = 0; j < WIDTH; j++) sum += LOAD(corner + j * stride + i) * down[2 * j];
            STORE(across + i, LOAD(across + i) * sum);
        }
        UNROLL for (int i = 0; i < WIDTH; i++) re += across[2 * i], im += across[2 * i + 1];
        value[0] = re * place[2] + im * place[3];
        value[1] = (im * place[2] - re * place[3]) * (REAL)(1 - 2 * (cells[2 * p + 1] & 1));
    }
}

/* Row r of the strip begins at rows[r]. */
INLINE void NAMED(spread_stack)(int64_t start, int64_t stop, const REAL *places,
                                const int32_t *cells, const REAL *window, const REAL *values,
                                REAL *strip, const int64_t *rows) {
    REAL across[2 * WIDTH], down[2 * WIDTH];
    for (int64_t p = start; p < stop; p++) {
        const REAL *place = places + 4 * p, *value = values + (int64_t)(cells[2 * p + 1] >> 1) * PAIR;
        const REAL *coming = values + (int64_t)(cells[2 * MIN(p + SAMPLES_AHEAD, stop - 1) + 1] >> 1) * PAIR;
        PREFETCH(coming), PREFETCH(coming + LANES);
        const VECTOR a = LOAD(value), b = LOAD(value + LANES) * (REAL)(1 - 2 * (cells[2 * p + 1] & 1));
        const VECTOR re = a * place[2] - b * place[3], im = a * place[3] + b * place[2];
        const int64_t *own = rows + (cells[2 * p] & (STRIP - 1)), column = (cells[2 * p] >> 4) * PAIR;
        NAMED(weigh)(window, place[0], across), NAMED(weigh)(window, place[1], down);
        for (int j = 0; j < WIDTH; j++) {
            const VECTOR row_re = re * down[2 * j], row_im = im * down[2 * j];
            REAL *cell = strip + own[j] + column;
            UNROLL for (int i = 0; i < WIDTH; i++, cell += PAIR) {
                STORE(cell, LOAD(cell) + row_re * across[2 * i]);
                STORE(cell + LANES, LOAD(cell + LANES) + row_im * across[2 * i]);
            }
        }
    }
}

INLINE void NAMED(gather_stack)(int64_t start, int64_t stop, const REAL *places,
                                const int32_t *cells, const REAL *window, REAL *values,
                                const REAL *strip, const int64_t *rows) {
    REAL across[2 * WIDTH], down[2 * WIDTH];
    for (int64_t p = start; p < stop; p++) {
        const REAL *place = places + 4 * p;
        const int64_t *own = rows + (cells[2 * p] & (STRIP - 1)), column = (cells[2 * p] >> 4) * PAIR;
        REAL *value = values + (int64_t)(cells[2 * p + 1] >> 1) * PAIR;
        VECTOR re = ZEROS, im = ZEROS;
        NAMED(weigh)(window, place[0], across), NAMED(weigh)(window, place[1], down);
        for (int j = 0; j < WIDTH; j++) {
            VECTOR row_re = ZEROS, row_im = ZEROS;
            const REAL *cell = strip + own[j] + column;
            UNROLL for (int i = 0; i < WIDTH; i++, cell += PAIR)
                row_re += LOAD(cell) * across[2 * i], row_im += LOAD(cell + LANES) * across[2 * i];
            re += row_re * down[2 * j], im += row_im * down[2 * j];
        }
        STORE(value, re * place[2] + im * place[3]);
        STORE(value + LANES, (im * place[2] - re * place[3]) * (REAL)(1 - 2 * (cells[2 * p + 1] & 1)));
    }
}

/* Sort samples on lines through the origin: line l has the frequencies radii[f] · (x[l], y[l]), in
 * turns per pixel, with factors[f] and the value first + l · bins + sources[f] / 2, conjugated if
 * sources[f] is odd. Grid rows run along y. Since the image is real, half the plane is reflected.
 *
 * Each sample advances the one of `tally` that belongs to its strip and columns. With `fill`, it is
 * first written at that index. `offset` is from the image's centre to its middle pixel. */
EXPORT void NAMED(place_samples)(const double *x, const double *y, int64_t lines,
                                 const double *radii, const double *factors, const int64_t *sources,
                                 int64_t count, int64_t first, int64_t bins, double offset,
                                 int64_t side, int64_t *tally, int64_t fill, REAL *places,
                                 int32_t *cells) {
    const double turn = 6.283185307179586;
    const int64_t runs = side / SORTED_COLUMNS + 1;
    for (int64_t line = 0; line < lines; line++) {
        for (int64_t f = 0; f < count; f++) {
            const double right = radii[f] * x[line], folded = right - rint(right);
            const double sign = folded < 0 ? -1 : 1, down = -sign * radii[f] * y[line];
            const double at_row = fabs(folded) * (double)side, at_column = (down - floor(down)) * (double)side;
            const int64_t row = (int64_t)ceil(at_row), shifted = (int64_t)ceil(at_column) - WIDTH / 2;
            const int64_t column = shifted < 0 ? shifted + side : shifted;
            const int64_t p = tally[row / STRIP * runs + column / SORTED_COLUMNS]++;
            if (!fill) continue;
            /* Alternating signs put the image in the middle of the transform's output. */
            double phase = offset * (down + sign * right) + (double)((row + column) & 1) / 2;
            phase = turn * (phase - rint(phase));
            const double c = COSINE((REAL)phase), s = SINE((REAL)phase);
            const double re = factors[2 * f], im = sign * factors[2 * f + 1];
            places[4 * p] = (REAL)(2 * (ceil(at_column) - at_column) - 1);
            places[4 * p + 1] = (REAL)(2 * (ceil(at_row) - at_row) - 1);
            places[4 * p + 2] = (REAL)(re * c - im * s), places[4 * p + 3] = (REAL)(re * s + im * c);
            cells[2 * p] = (int32_t)(column * STRIP + row % STRIP);
            cells[2 * p + 1] = (int32_t)(2 * (first + line * bins) + (sources[f] ^ (folded < 0)));
        }
    }
}
