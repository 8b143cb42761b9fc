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
#define SAMPLES_AHEAD 12
#define CHUNK 32 /* samples of one column that a stack spreads together */
#define HELD (VECTOR_BYTES == 64 ? 8 : 4) /* cells that stay in the registers meanwhile */

INLINE void NAMED(weigh)(const REAL *window, REAL place, REAL *weights) {
    UNROLL for (int i = 0; i < 2 * WIDTH; i += LANES) {
        VECTOR sum = LOAD(window + i);
        UNROLL for (int t = 1; t < TERMS; t++) sum = sum * place + LOAD(window + t * 2 * WIDTH + i);
        STORE(weights + i, sum);
    }
}

/* The samples of one column are summed on their own, since a processor stalls on reading a vector
 * that overlaps one it has just written. */
INLINE void NAMED(spread)(int64_t start, int64_t stop, const REAL *places, const int32_t *cells,
                          const REAL *window, const REAL *values, REAL *strip, int64_t stride) {
    _Alignas(64) REAL across[2 * WIDTH], down[2 * WIDTH], sums[(STRIP + WIDTH) * 2 * WIDTH] = {0};
    for (int i = 0; i < LANES; i++) across[i] = (REAL)(i & 1);
    const VECTOR imaginary = LOAD(across), real = 1 - imaginary;
    for (int64_t p = start; p < stop; p++) {
        const REAL *place = places + 4 * p, *value = values + (cells[2 * p + 1] & ~1);
        PREFETCH(values + cells[2 * MIN(p + SAMPLES_AHEAD, stop - 1) + 1]);
        const REAL im = value[1] * (REAL)(1 - 2 * (cells[2 * p + 1] & 1));
        const VECTOR both = real * (value[0] * place[2] - im * place[3]) +
                            imaginary * (value[0] * place[3] + im * place[2]);
        const int64_t column = cells[2 * p] >> 4;
        REAL *own = sums + (cells[2 * p] & (STRIP - 1)) * 2 * WIDTH;
        NAMED(weigh)(window, place[0], across), NAMED(weigh)(window, place[1], down);
        for (int i = 0; i < 2 * WIDTH; i += LANES) {
            const VECTOR row = LOAD(across + i) * both;
            UNROLL for (int j = 0; j < WIDTH; j++)
                STORE(own + j * 2 * WIDTH + i, LOAD(own + j * 2 * WIDTH + i) + row * down[2 * j]);
        }
        if (p + 1 < stop && cells[2 * p + 2] >> 4 == column) continue;
        for (int j = 0; j < STRIP + WIDTH - 1; j++)
            for (int i = 0; i < 2 * WIDTH; i += LANES) {
                REAL *cell = strip + j * stride + 2 * column + i, *sum = sums + j * 2 * WIDTH + i;
                STORE(cell, LOAD(cell) + LOAD(sum)), STORE(sum, ZEROS);
            }
    }
}

/* Each sample leaves a vector to be summed, and LANES of them are summed at once. */
INLINE void NAMED(gather)(int64_t start, int64_t stop, const REAL *places, const int32_t *cells,
                          const REAL *window, REAL *values, const REAL *strip, int64_t stride) {
    _Alignas(64) REAL across[2 * WIDTH], down[2 * WIDTH], tile[LANES * LANES] = {0}, sums[PAIR];
    for (int64_t first = start; first < stop; first += LANES) {
        const int64_t last = MIN(first + LANES, stop);
        for (int64_t p = first; p < last; p++) {
            const REAL *corner = strip + (cells[2 * p] & (STRIP - 1)) * stride + 2 * (cells[2 * p] >> 4);
            VECTOR total = ZEROS;
            PREFETCH(values + cells[2 * p + 1]);
            NAMED(weigh)(window, places[4 * p], across), NAMED(weigh)(window, places[4 * p + 1], down);
            for (int i = 0; i < 2 * WIDTH; i += LANES) {
                VECTOR sum = ZEROS;
                UNROLL for (int j = 0; j < WIDTH; j++) sum += LOAD(corner + j * stride + i) * down[2 * j];
                total += LOAD(across + i) * sum;
            }
            STORE(tile + (p - first) * LANES, total);
        }
        NAMED(transpose_tile)(tile, LANES, tile, LANES);
        for (int part = 0; part < PAIR; part += LANES) {
            VECTOR sum = ZEROS;
            for (int i = part; i < LANES * LANES; i += PAIR) sum += LOAD(tile + i);
            STORE(sums + part, sum);
        }
        for (int64_t p = first; p < last; p++) {
            const REAL *place = places + 4 * p, re = sums[p - first], im = sums[LANES + p - first];
            REAL *value = values + (cells[2 * p + 1] & ~1);
            value[0] = re * place[2] + im * place[3];
            value[1] = (im * place[2] - re * place[3]) * (REAL)(1 - 2 * (cells[2 * p + 1] & 1));
        }
    }
}

/* What a stack keeps of a sample: its pair, and its weights across and down. */
#define KEPT (PAIR + 4 * WIDTH)

/* Add to one row's WIDTH cells the samples whose bits are set in `reaching`. */
INLINE void NAMED(add_to_row)(REAL *cell, int64_t row, uint32_t reaching, const REAL *kept,
                              const int32_t *cells) {
    for (int first = 0; first < WIDTH; first += HELD, cell += HELD * PAIR) {
        VECTOR sums[2 * HELD];
        UNROLL for (int i = 0; i < 2 * HELD; i++) sums[i] = LOAD(cell + i * LANES);
        for (uint32_t left = reaching; left; left &= left - 1) {
            const int k = __builtin_ctz(left);
            const REAL *own = kept + k * KEPT, *across = own + PAIR + 2 * first;
            const REAL down = own[PAIR + 2 * (WIDTH + row - (cells[2 * k] & (STRIP - 1)))];
            const VECTOR re = LOAD(own) * down, im = LOAD(own + LANES) * down;
            UNROLL for (int i = 0; i < 2 * HELD; i += 2)
                sums[i] += re * across[i], sums[i + 1] += im * across[i];
        }
        UNROLL for (int i = 0; i < 2 * HELD; i++) STORE(cell + i * LANES, sums[i]);
    }
}

/* Row r of the strip begins at rows[r]. Writing cells is what costs, so each row takes all of a
 * column's samples at once. */
INLINE void NAMED(spread_stack)(int64_t start, int64_t stop, const REAL *places,
                                const int32_t *cells, const REAL *window, const REAL *values,
                                REAL *strip, const int64_t *rows) {
    _Alignas(64) REAL kept[CHUNK * KEPT];
    for (int64_t first = start, p = start; first < stop; first = p) {
        const int64_t column = cells[2 * first] >> 4;
        uint32_t changes[STRIP + WIDTH] = {0}, reaching = 0;
        for (; p < MIN(first + CHUNK, stop) && cells[2 * p] >> 4 == column; p++) {
            const REAL *place = places + 4 * p, *value = values + (int64_t)(cells[2 * p + 1] >> 1) * PAIR;
            const REAL *coming = values + (int64_t)(cells[2 * MIN(p + CHUNK, stop - 1) + 1] >> 1) * PAIR;
            const VECTOR a = LOAD(value), b = LOAD(value + LANES) * (REAL)(1 - 2 * (cells[2 * p + 1] & 1));
            REAL *own = kept + (p - first) * KEPT;
            FETCH(coming), FETCH(coming + LANES);
            STORE(own, a * place[2] - b * place[3]), STORE(own + LANES, a * place[3] + b * place[2]);
            NAMED(weigh)(window, place[0], own + PAIR);
            NAMED(weigh)(window, place[1], own + PAIR + 2 * WIDTH);
            changes[cells[2 * p] & (STRIP - 1)] ^= 1u << (p - first);
            changes[(cells[2 * p] & (STRIP - 1)) + WIDTH] ^= 1u << (p - first);
        }
        for (int64_t r = 0; r < STRIP + WIDTH - 1; r++) {
            REAL *cell = strip + rows[r] + column * PAIR;
            PREFETCH(cell + (WIDTH + 2) * PAIR), PREFETCH(cell + (WIDTH + 2) * PAIR + LANES);
            if ((reaching ^= changes[r])) NAMED(add_to_row)(cell, r, reaching, kept, cells + 2 * first);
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

#define PLACED 64 /* samples that are worked out together, in vectors */
#define ROUNDED(x) ((double)((x) + 0x1.8p52) - 0x1.8p52) /* compilers do not vectorise rint */

/* `cell` becomes the first whole number from `at` on, and this is how far that is, in [-1, 1]. */
INLINE double NAMED(next_cell)(double at, double *cell) {
    const double nearest = ROUNDED(at);
    *cell = nearest + (nearest < at ? 1.0 : 0.0);
    return 2 * (*cell - at) - 1;
}

/* Phases in turns become their cosines, by Taylor's series for half the angle. */
INLINE void NAMED(turn_phases)(double *restrict phases, double *restrict sines, int64_t count) {
    SIMD for (int64_t k = 0; k < count; k++) {
        const double half = 3.141592653589793 * (phases[k] - ROUNDED(phases[k]));
        double c = 1, s = 1;
        UNROLL for (int t = WIDTH / 2 + 3; t > 0; t--) {
            c = 1 - c * (half * half * (1.0 / (2 * t * (2 * t - 1))));
            s = 1 - s * (half * half * (1.0 / (2 * t * (2 * t + 1))));
        }
        phases[k] = c * c - s * half * s * half, sines[k] = 2 * c * s * half;
    }
}

/* Sort samples on lines through the origin: line l has the frequencies radii[f] · (x[l], y[l]), in
 * turns per pixel, with factors[f] and the value first + l · bins + sources[f] / 2, conjugated if
 * sources[f] is odd. Grid rows run along y. Since the image is real, half the plane is reflected.
 *
 * Each sample advances the one of `tally` that belongs to its strip and column. With `fill`, it is
 * first written at that index. `offset` is from the image's centre to its middle pixel. */
EXPORT void NAMED(place_samples)(const double *x, const double *y, int64_t lines,
                                 const double *radii, const double *factors, const int64_t *sources,
                                 int64_t count, int64_t first, int64_t bins, double offset,
                                 int64_t side, int64_t *tally, int64_t fill, REAL *places,
                                 int32_t *cells) {
    double rows[PLACED], columns[PLACED], signs[PLACED], downs[PLACED], acrosses[PLACED];
    double phases[PLACED], sines[PLACED];
    int64_t slots[PLACED], corners[PLACED];
    for (int64_t done = 0; done < lines * count; done += PLACED) {
        const int64_t some = MIN(PLACED, lines * count - done);
        for (int64_t k = 0, line = done / count, f = done % count; k < some; k++) {
            rows[k] = radii[f] * x[line], columns[k] = radii[f] * y[line];
            if (++f == count) f = 0, line++;
        }
        SIMD for (int64_t k = 0; k < some; k++) {
            const double right = rows[k], folded = right - ROUNDED(right);
            const double sign = signs[k] = folded < 0 ? -1.0 : 1.0, down = -sign * columns[k];
            const double near = down - ROUNDED(down), wrapped = near + (near < 0 ? 1.0 : 0.0);
            downs[k] = NAMED(next_cell)(sign * folded * (double)side, rows + k);
            acrosses[k] = NAMED(next_cell)(wrapped * (double)side, columns + k);
            /* Alternating signs put the image in the middle of the transform's output. */
            phases[k] = offset * (down + sign * right) + (rows[k] + columns[k] - WIDTH / 2) / 2;
        }
        for (int64_t k = 0; k < some; k++) {
            const int64_t row = (int64_t)rows[k], shifted = (int64_t)columns[k] - WIDTH / 2;
            const int64_t column = shifted < 0 ? shifted + side : shifted;
            const int64_t p = slots[k] = tally[row / STRIP * (side + 1) + column]++;
            corners[k] = column * STRIP + row % STRIP;
            if (fill) PREFETCH(places + 4 * p), PREFETCH(cells + 2 * p);
        }
        if (!fill) continue;
        NAMED(turn_phases)(phases, sines, some);
        for (int64_t k = 0, line = done / count, f = done % count; k < some; k++) {
            const double re = factors[2 * f], im = signs[k] * factors[2 * f + 1];
            const int64_t p = slots[k];
            places[4 * p] = (REAL)acrosses[k], places[4 * p + 1] = (REAL)downs[k];
            places[4 * p + 2] = (REAL)(re * phases[k] - im * sines[k]);
            places[4 * p + 3] = (REAL)(re * sines[k] + im * phases[k]);
            cells[2 * p] = (int32_t)corners[k];
            cells[2 * p + 1] = (int32_t)(2 * (first + line * bins) + (sources[f] ^ (signs[k] < 0)));
            if (++f == count) f = 0, line++;
        }
    }
}
