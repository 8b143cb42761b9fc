/* The two passes from Fourier samples to a real image, and their adjoints, for one REAL type.
 *
 * The grid is never whole. LANES rows at a time are spread into a strip, transformed while they are
 * in cache, and cropped into `lines`, which is (blocks of 2 LANES columns, rows, 2) lanes. Grid row
 * r is frequency r − WIDTH / 2, there are cells / 2 + WIDTH rows, and the image is the middle
 * `size` cells. A strip is (LANES + WIDTH) rows of cells + WIDTH complex numbers. */

/* Move the image's columns between `rows` lanes of a transform and those rows of `lines`. */
INLINE void NAMED(exchange)(NAMED(lanes) *cells_of_rows, NAMED(lanes) *lines, int64_t rows,
                            int64_t cells, int64_t size, int to_lines) {
    for (int64_t column = 0; column < size; column += LANES) {
        const int64_t count = size - column < LANES ? size - column : LANES;
        const int64_t block = column / LANES / 2, half = column / LANES % 2;
        REAL *line = (REAL *)(lines + block * (cells + 2 * WIDTH) + half);
        REAL *cell = (REAL *)(cells_of_rows + cells / 2 - size / 2 + column);
        for (int part = 0; part < 2 * LANES; part += LANES) {
            if (to_lines)
                NAMED(transpose)(cell + part, 2 * LANES, line + part, 4 * LANES, count, rows);
            else
                NAMED(transpose)(line + part, 4 * LANES, cell + part, 2 * LANES, rows, count);
        }
    }
}

EXPORT CLONED void NAMED(rows)(const NAMED(sample) *samples, const int64_t *row_starts,
                               int64_t start, int64_t stop, const REAL *window, const REAL *values,
                               NAMED(lanes) *lines, int64_t cells, int64_t size, const REAL *roots,
                               REAL *strip, void *scratch) {
    NAMED(lanes) *work = NAMED(aligned)(scratch);
    const int64_t stride = 2 * (cells + WIDTH), overhang = (WIDTH - 1) * stride;
    memset(strip, 0, (size_t)((LANES + WIDTH) * stride) * sizeof *strip);
    /* The rows just before `start` are spread too, for what hangs over from them. */
    for (int64_t row = start < WIDTH ? 0 : start - WIDTH + 1, rows; row < stop; row += rows) {
        const int64_t end = row < start ? start : stop;
        rows = end - row < LANES ? end - row : LANES;
        NAMED(spread)(samples, row_starts + row, rows, window, values, strip, cells);
        if (row >= start) {
            NAMED(transpose)(strip, stride, (REAL *)work, LANES, LANES, 2 * cells);
            NAMED(exchange)(NAMED(transform)(work, cells, roots), lines + 2 * row, rows, cells,
                            size, 1);
        }
        memmove(strip, strip + rows * stride, (size_t)overhang * sizeof *strip);
        memset(strip + overhang, 0, (size_t)(rows * stride) * sizeof *strip);
    }
}

EXPORT CLONED void NAMED(rows_adjoint)(const NAMED(sample) *samples, const int64_t *row_starts,
                                       int64_t start, int64_t stop, const REAL *window,
                                       REAL *values, NAMED(lanes) *lines, int64_t cells,
                                       int64_t size, const REAL *roots, REAL *strip,
                                       void *scratch) {
    NAMED(lanes) *work = NAMED(aligned)(scratch);
    const int64_t stride = 2 * (cells + WIDTH), overhang = (WIDTH - 1) * stride;
    stop = stop < cells / 2 + 1 ? stop : cells / 2 + 1; /* no sample starts further down */
    /* Each round adds rows at the strip's end, and reads the samples that those rows complete. */
    for (int64_t row = start - WIDTH + 1, rows; row < stop; row += rows) {
        const int64_t end = row < start ? start : stop;
        rows = end - row < LANES ? end - row : LANES;
        memset(work, 0, (size_t)cells * sizeof *work);
        NAMED(exchange)(work, lines + 2 * (row + WIDTH - 1), rows, cells, size, 0);
        for (int64_t k = 1; k < cells / 2; k++) { /* reversed, for the opposite sign */
            const NAMED(lanes) kept = work[k];
            work[k] = work[cells - k], work[cells - k] = kept;
        }
        const REAL *spectra = (const REAL *)NAMED(transform)(work, cells, roots);
        NAMED(transpose)(spectra, LANES, strip + overhang, stride, 2 * cells, rows);
        NAMED(transpose)(spectra, LANES, strip + overhang + 2 * cells, stride, 2 * WIDTH, rows);
        if (row >= start)
            NAMED(gather)(samples, row_starts + row, rows, window, values, strip, cells);
        memmove(strip, strip + rows * stride, (size_t)overhang * sizeof *strip);
    }
}

/* Finish the blocks of columns from `start` to `stop`. `correction` is (blocks, size, 2 LANES). */
EXPORT CLONED void NAMED(columns)(NAMED(lanes) *lines, int64_t start, int64_t stop, int64_t cells,
                                  int64_t size, const REAL *roots, const REAL *restrict correction,
                                  REAL *restrict image, void *scratch) {
    NAMED(lanes) *work = NAMED(aligned)(scratch);
    const int64_t rows = cells / 2 + WIDTH;
    for (int64_t block = start; block < stop; block++) {
        const int64_t first = block * 2 * LANES;
        const int64_t count = size - first < 2 * LANES ? size - first : 2 * LANES;
        memset(work, 0, (size_t)cells * sizeof *work);
        for (int64_t row = 0; row < rows; row++)
            NAMED(deposit)(work, cells, row - WIDTH / 2 + (row < WIDTH / 2 ? cells : 0),
                           lines + 2 * (block * rows + row));
        const REAL *pixels =
            (const REAL *)(NAMED(transform)(work, cells, roots) + cells / 2 - size / 2);
        const REAL *scale = correction + first * size;
        for (int64_t y = 0; y < size; y++, pixels += 2 * LANES, scale += 2 * LANES) {
            SIMD for (int64_t x = 0; x < count; x++)
                image[y * size + first + x] = pixels[x] * scale[x];
        }
    }
}

EXPORT CLONED void NAMED(columns_adjoint)(NAMED(lanes) *lines, int64_t start, int64_t stop,
                                          int64_t cells, int64_t size, const REAL *roots,
                                          const REAL *restrict correction,
                                          const REAL *restrict image, void *scratch) {
    NAMED(lanes) *work = NAMED(aligned)(scratch);
    const int64_t rows = cells / 2 + WIDTH;
    for (int64_t block = start; block < stop; block++) {
        const int64_t first = block * 2 * LANES;
        const int64_t count = size - first < 2 * LANES ? size - first : 2 * LANES;
        memset(work, 0, (size_t)cells * sizeof *work);
        REAL *pixels = (REAL *)(work + cells / 2 - size / 2);
        const REAL *scale = correction + first * size;
        for (int64_t y = 0; y < size; y++, pixels += 2 * LANES, scale += 2 * LANES) {
            SIMD for (int64_t x = 0; x < count; x++)
                pixels[x] = image[y * size + first + x] * scale[x];
        }
        const NAMED(lanes) *spectrum = NAMED(transform)(work, cells, roots);
        for (int64_t row = 0; row < rows; row++)
            NAMED(extract)(spectrum, cells, row - WIDTH / 2 + (row < WIDTH / 2 ? cells : 0),
                           lines + 2 * (block * rows + row));
    }
}
