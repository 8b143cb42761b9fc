/* The two passes from Fourier samples to real images, and their adjoints.
 *
 * The grid is never whole. A strip of rows is spread, transformed while it is in cache, and cropped
 * into `lines`. The plan's length is the grid's side, row r is frequency r − WIDTH / 2 in x, and
 * the image is the middle `size` cells. Samples of strip s are from starts[s] to starts[s + 1], and
 * a strip's rows are `stride` apart, with a margin of WIDTH cells that wraps around.
 *
 * `lines` is (jobs, height, 2) pairs, where a job is two vectors of image rows: for one slice the
 * lanes hold rows, and for a stack they hold slices. */

#define LINES_AHEAD 12
#define HEIGHT(side) (((side) / 2 + WIDTH + STRIP - 1) / STRIP * STRIP)
#define LINE(vector, row, side) ((((vector) >> 1) * HEIGHT(side) + (row)) * 2 + ((vector) & 1)) * PAIR

/* Change the sign of a transform's exponent. */
INLINE void NAMED(reverse_pairs)(REAL *work, int64_t length) {
    for (int64_t k = 1; 2 * k < length; k++) {
        for (int64_t part = 0; part < PAIR; part += LANES) {
            REAL *up = work + k * PAIR + part, *down = work + (length - k) * PAIR + part;
            const VECTOR kept = LOAD(up);
            STORE(up, LOAD(down)), STORE(down, kept);
        }
    }
}

/* Strips from start to stop. `scratch` holds twice the side in pairs. */
EXPORT void NAMED(grid_rows)(int64_t start, int64_t stop, const int64_t *starts, const REAL *places,
                             const int32_t *cells, const REAL *window, const REAL *values,
                             const int64_t *plan, const REAL *roots, int64_t size, REAL *lines,
                             REAL *strip, int64_t stride, REAL *scratch) {
    const int64_t side = plan[0], overhang = (WIDTH - 1) * stride;
    REAL *work = scratch, *out = scratch + side * PAIR, *middle = out + (side / 2 - size / 2) * PAIR;
    NAMED(clear)(strip, STRIP * stride + overhang);
    /* The strip before the first is spread too, for what hangs over from it. */
    for (int64_t s = MAX(start - 1, 0); s < stop; s++) {
        NAMED(spread)(starts[s], starts[s + 1], places, cells, window, values, strip, stride);
        for (int64_t r = 0; r < STRIP && s >= start; r += LANES) {
            for (REAL *row = strip + r * stride; row < strip + (r + LANES) * stride; row += stride)
                for (int i = 0; i < 2 * WIDTH; i++) row[i] += row[2 * side + i];
            NAMED(rows_to_lanes)(strip + r * stride, stride, LANES, 2 * side, work, LANES);
            NAMED(transform)(plan, roots, work, out);
            for (int64_t v = 0; v * LANES < size; v++)
                for (int64_t part = 0; part < PAIR; part += LANES)
                    NAMED(rows_to_lanes)(middle + v * LANES * PAIR + part, PAIR, size - v * LANES, LANES,
                                         lines + LINE(v, s * STRIP + r, side) + part, 2 * PAIR);
        }
        NAMED(copy)(strip, strip + STRIP * stride, overhang);
        NAMED(clear)(strip + overhang, STRIP * stride);
    }
}

EXPORT void NAMED(grid_rows_adjoint)(int64_t start, int64_t stop, const int64_t *starts,
                                     const REAL *places, const int32_t *cells, const REAL *window,
                                     REAL *values, const int64_t *plan, const REAL *roots,
                                     int64_t size, const REAL *lines, REAL *strip, int64_t stride,
                                     REAL *scratch) {
    const int64_t side = plan[0];
    REAL *work = scratch, *out = scratch + side * PAIR, *middle = work + (side / 2 - size / 2) * PAIR;
    /* A strip's samples are read once the strip after it is there too. */
    for (int64_t s = start; s <= stop; s++) {
        for (int64_t r = 0; r < STRIP && s * STRIP < HEIGHT(side); r += LANES) {
            REAL *rows = strip + (STRIP + r) * stride;
            NAMED(clear)(work, side * PAIR);
            for (int64_t v = 0; v * LANES < size; v++)
                for (int64_t part = 0; part < PAIR; part += LANES)
                    NAMED(lanes_to_rows)(middle + v * LANES * PAIR + part, PAIR, size - v * LANES, LANES,
                                         lines + LINE(v, s * STRIP + r, side) + part, 2 * PAIR);
            NAMED(reverse_pairs)(work, side);
            NAMED(transform)(plan, roots, work, out);
            NAMED(lanes_to_rows)(rows, stride, LANES, 2 * side, out, LANES);
            NAMED(lanes_to_rows)(rows + 2 * side, stride, LANES, 2 * WIDTH, out, LANES);
        }
        if (s > start)
            NAMED(gather)(starts[s - 1], starts[s], places, cells, window, values, strip, stride);
        NAMED(copy)(strip, strip + STRIP * stride, STRIP * stride);
    }
}

/* A stack's rows are too long to move, so they take turns in the strip's STRIP + WIDTH places. */
INLINE void NAMED(locate_rows)(int64_t first, int64_t stride, int64_t *rows) {
    for (int64_t r = 0; r < STRIP + WIDTH; r++) rows[r] = (first + r) % (STRIP + WIDTH) * stride;
}

/* One grid row's lines are far apart, which the processor does not follow by itself. */
INLINE void NAMED(prefetch_line)(const REAL *lines, int64_t y, int64_t row, int64_t side) {
    const REAL *line = lines + LINE(y + LINES_AHEAD, row, side);
    PREFETCH(line), PREFETCH(line + LANES);
}

EXPORT void NAMED(stack_rows)(int64_t start, int64_t stop, const int64_t *starts, const REAL *places,
                              const int32_t *cells, const REAL *window, const REAL *values,
                              const int64_t *plan, const REAL *roots, int64_t size, REAL *lines,
                              REAL *strip, int64_t stride, REAL *scratch) {
    const int64_t side = plan[0];
    const REAL *middle = scratch + (side / 2 - size / 2) * PAIR;
    int64_t rows[STRIP + WIDTH];
    NAMED(clear)(strip, (STRIP + WIDTH) * stride);
    for (int64_t s = MAX(start - 1, 0); s < stop; s++) {
        NAMED(locate_rows)(s * STRIP, stride, rows);
        NAMED(spread_stack)(starts[s], starts[s + 1], places, cells, window, values, strip, rows);
        for (int64_t r = 0; r < STRIP; r++) {
            REAL *row = strip + rows[r];
            if (s >= start) {
                for (int64_t i = 0; i < WIDTH * PAIR; i += LANES)
                    STORE(row + i, LOAD(row + i) + LOAD(row + side * PAIR + i));
                NAMED(transform)(plan, roots, row, scratch);
                for (int64_t y = 0; y < size; y++) {
                    REAL *line = lines + LINE(y, s * STRIP + r, side);
                    NAMED(prefetch_line)(lines, y, s * STRIP + r, side);
                    STORE(line, LOAD(middle + y * PAIR));
                    STORE(line + LANES, LOAD(middle + y * PAIR + LANES));
                }
            }
            NAMED(clear)(row, stride);
        }
    }
}

EXPORT void NAMED(stack_rows_adjoint)(int64_t start, int64_t stop, const int64_t *starts,
                                      const REAL *places, const int32_t *cells, const REAL *window,
                                      REAL *values, const int64_t *plan, const REAL *roots,
                                      int64_t size, const REAL *lines, REAL *strip, int64_t stride,
                                      REAL *scratch) {
    const int64_t side = plan[0], top = side / 2 - size / 2;
    int64_t rows[STRIP + WIDTH];
    for (int64_t s = start; s < stop; s++) {
        NAMED(locate_rows)(s * STRIP, stride, rows);
        for (int64_t r = s > start ? WIDTH : 0; r < STRIP + WIDTH && s * STRIP + r < HEIGHT(side); r++) {
            NAMED(clear)(scratch, side * PAIR);
            for (int64_t y = 0; y < size; y++) { /* backwards, for the opposite sign */
                const REAL *line = lines + LINE(y, s * STRIP + r, side);
                NAMED(prefetch_line)(lines, y, s * STRIP + r, side);
                REAL *cell = scratch + (top + y ? side - top - y : 0) * PAIR;
                STORE(cell, LOAD(line)), STORE(cell + LANES, LOAD(line + LANES));
            }
            NAMED(transform)(plan, roots, scratch, strip + rows[r]);
            NAMED(copy)(strip + rows[r] + side * PAIR, strip + rows[r], WIDTH * PAIR);
        }
        NAMED(gather_stack)(starts[s], starts[s + 1], places, cells, window, values, strip, rows);
    }
}

/* Scale a vector of image rows from row y on by the window's inverse `taper` in x and y, and clear
 * the empty[y] pixels at both ends of each. */
INLINE void NAMED(correct)(REAL *pixels, int64_t y, int64_t size, int64_t stacked,
                           const REAL *taper, const int64_t *empty) {
    VECTOR rows = ZEROS + taper[y];
    if (!stacked) rows = NAMED(load_some)(taper + y, size - y, 1);
    for (int64_t x = 0; x < size; x++)
        STORE(pixels + x * PAIR, LOAD(pixels + x * PAIR) * rows * taper[x]);
    for (int64_t x = 0; x < empty[y] && stacked; x++)
        STORE(pixels + x * PAIR, ZEROS), STORE(pixels + (size - 1 - x) * PAIR, ZEROS);
    for (int64_t lane = 0; lane < MIN(LANES, size - y) && !stacked; lane++)
        for (int64_t x = 0; x < empty[y + lane]; x++)
            pixels[x * PAIR + lane] = pixels[(size - 1 - x) * PAIR + lane] = 0;
}

EXPORT void NAMED(grid_columns)(int64_t start, int64_t stop, const REAL *lines, const int64_t *plan,
                                const REAL *roots, const REAL *taper, const int64_t *empty,
                                int64_t stacked, REAL *images, int64_t slices, int64_t size,
                                REAL *scratch) {
    const int64_t side = plan[0], together = stacked ? 1 : LANES;
    REAL *work = scratch, *out = scratch + side * PAIR, *middle = out + (side / 2 - size / 2) * PAIR;
    for (int64_t job = start; job < stop; job++) {
        const int64_t halves = (2 * job + 1) * together < size ? 2 : 1;
        NAMED(clear)(work, side * PAIR);
        for (int64_t row = 0; row < side / 2 + WIDTH; row++) {
            const REAL *line = lines + LINE(2 * job, row, side);
            NAMED(deposit)(work, side, row - WIDTH / 2 + (row < WIDTH / 2 ? side : 0), line,
                           line + (halves - 1) * PAIR);
        }
        NAMED(transform)(plan, roots, work, out);
        for (int64_t half = 0; half < halves; half++) {
            const int64_t y = (2 * job + half) * together;
            NAMED(correct)(middle + half * LANES, y, size, stacked, taper, empty);
            NAMED(lanes_to_rows)(images + y * size, stacked ? size * size : size,
                                 stacked ? slices : size - y, size, middle + half * LANES, PAIR);
        }
    }
}

EXPORT void NAMED(grid_columns_adjoint)(int64_t start, int64_t stop, REAL *lines,
                                        const int64_t *plan, const REAL *roots, const REAL *taper,
                                        const int64_t *empty, int64_t stacked, const REAL *images,
                                        int64_t slices, int64_t size, REAL *scratch) {
    const int64_t side = plan[0], together = stacked ? 1 : LANES;
    REAL *work = scratch, *out = scratch + side * PAIR, *middle = work + (side / 2 - size / 2) * PAIR;
    for (int64_t job = start; job < stop; job++) {
        NAMED(clear)(work, side * PAIR);
        for (int64_t half = 0; half < 2 && (2 * job + half) * together < size; half++) {
            const int64_t y = (2 * job + half) * together;
            NAMED(rows_to_lanes)(images + y * size, stacked ? size * size : size,
                                 stacked ? slices : size - y, size, middle + half * LANES, PAIR);
            NAMED(correct)(middle + half * LANES, y, size, stacked, taper, empty);
        }
        NAMED(transform)(plan, roots, work, out);
        for (int64_t row = 0; row < HEIGHT(side); row++) { /* no window reaches the spare rows */
            REAL *line = lines + LINE(2 * job, row, side);
            NAMED(extract)(out, side, (row - WIDTH / 2 + side) % side, line, line + PAIR);
        }
    }
}
