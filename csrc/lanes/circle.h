/* Transforms round the circulant solver's circle of views, with a column of the mesh in each lane.
 *
 * Views are (slices, directions, width). Modes are (2, period / 4 + 1, 2, slices, stride): mode k
 * is at [k % 2][k / 2], as its real and imaginary parts, so that every other mode of all slices
 * makes one matrix. If the period is twice the directions the circle is mirrored: the views' lower
 * halves, reversed, follow the upper. A job is PAIR columns of one slice. */

#define ROWS_AHEAD 8 /* rows are a page apart, which the processor does not follow by itself */

/* A transform of any period, from `work` to `out`, which are each as long as the plan's. If that
 * is longer, it is Bluestein's convolution: `chirps` holds exp(πi j²/period) for j below the
 * period, and then the transform of its conjugate over the plan's length. */
static void NAMED(circle_transform)(int64_t period, const int64_t *plan, const REAL *roots,
                                  const REAL *chirps, REAL *work, REAL *out) {
    const int64_t length = plan[0];
    if (length == period) {
        NAMED(transform)(plan, roots, work, out);
        return;
    }
    for (int64_t j = 0; j < period; j++) {
        REAL *own = work + j * PAIR;
        NAMED(store_turned)(own, LOAD(own), LOAD(own + LANES), chirps + 2 * j);
    }
    NAMED(clear)(work + period * PAIR, (length - period) * PAIR);
    NAMED(transform)(plan, roots, work, out);
    for (int64_t k = 0; k < length; k++) {
        const REAL *own = out + k * PAIR;
        NAMED(store_turned)(work + (k ? length - k : 0) * PAIR, LOAD(own), LOAD(own + LANES),
                            chirps + 2 * (period + k));
    }
    NAMED(transform)(plan, roots, work, out);
    for (int64_t k = 0; k < period; k++) {
        REAL *own = out + k * PAIR;
        NAMED(store_turned)(own, LOAD(own), LOAD(own + LANES), chirps + 2 * k);
    }
}

INLINE int64_t NAMED(mode_row)(int64_t k, int64_t period) {
    return 2 * ((k & 1) * (period / 4 + 1) + (k >> 1));
}

EXPORT void NAMED(circle_forward)(int64_t start, int64_t stop, const REAL *views, int64_t slices,
                                int64_t directions, int64_t width, int64_t period,
                                const int64_t *plan, const REAL *roots, const REAL *chirps,
                                REAL *modes, int64_t stride, REAL *scratch) {
    REAL *work = scratch, *out = scratch + plan[0] * PAIR, both[2 * PAIR];
    const int64_t size = period > directions ? (width + 1) / 2 : width, row = slices * stride;
    const REAL scale = (REAL)(0.5 / sqrt((double)period));
    for (int64_t job = start; job < stop; job++) {
        const int64_t slice = job * PAIR / stride, column = job * PAIR % stride;
        for (int64_t n = 0; n < period; n++) {
            const int64_t step = n < directions ? 1 : -1, left = size - column;
            const REAL *own = views + slice * directions * width +
                              (step > 0 ? n * width + width - left
                                        : (n - directions) * width + left - 1);
            PREFETCH(own + step * (PAIR - 1) + ROWS_AHEAD * width); /* it may reach a third line */
            for (int64_t part = 0; part < PAIR; part += LANES) {
                PREFETCH(own + step * part + ROWS_AHEAD * width);
                STORE(work + n * PAIR + part, NAMED(load_some)(own + step * part, left - part, step));
            }
        }
        NAMED(circle_transform)(period, plan, roots, chirps, work, out);
        for (int64_t k = 0; k <= period / 2; k++) {
            REAL *own = modes + NAMED(mode_row)(k, period) * row + slice * stride + column;
            NAMED(extract)(out, period, k, both, both + PAIR);
            for (int64_t part = 0; part < PAIR; part += LANES) {
                PREFETCH(own + part + ROWS_AHEAD * row), PREFETCH(own + part + (ROWS_AHEAD + 1) * row);
                STORE(own + part, LOAD(both + 2 * part) * scale);
                STORE(own + part + row, LOAD(both + 2 * part + LANES) * scale);
            }
        }
    }
}

EXPORT void NAMED(circle_backward)(int64_t start, int64_t stop, REAL *views, int64_t slices,
                                 int64_t directions, int64_t width, int64_t period,
                                 const int64_t *plan, const REAL *roots, const REAL *chirps,
                                 const REAL *modes, int64_t stride, REAL *scratch) {
    REAL *work = scratch, *out = scratch + plan[0] * PAIR, both[2 * PAIR];
    const int64_t size = period > directions ? (width + 1) / 2 : width, row = slices * stride;
    const REAL scale = (REAL)(1 / sqrt((double)period));
    for (int64_t job = start; job < stop; job++) {
        const int64_t slice = job * PAIR / stride, column = job * PAIR % stride;
        NAMED(clear)(work, period * PAIR);
        for (int64_t k = 0; k <= period / 2; k++) {
            const REAL *own = modes + NAMED(mode_row)(k, period) * row + slice * stride + column;
            const REAL share = k == 0 || 2 * k == period ? scale / 2 : scale; /* its own opposite */
            for (int64_t part = 0; part < PAIR; part += LANES) {
                PREFETCH(own + part + ROWS_AHEAD * row), PREFETCH(own + part + (ROWS_AHEAD + 1) * row);
                STORE(both + 2 * part, LOAD(own + part) * share);
                STORE(both + 2 * part + LANES, LOAD(own + part + row) * share);
            }
            NAMED(deposit)(work, period, k, both, both + PAIR);
        }
        NAMED(circle_transform)(period, plan, roots, chirps, work, out);
        for (int64_t n = 0; n < period; n++) {
            const int64_t step = n < directions ? 1 : -1, left = size - column;
            REAL *own = views + slice * directions * width +
                        (step > 0 ? n * width + width - left : (n - directions) * width + left - 1);
            PREFETCH(own + step * (PAIR - 1) + ROWS_AHEAD * width); /* it may reach a third line */
            for (int64_t part = 0; part < PAIR; part += LANES) {
                PREFETCH(own + step * part + ROWS_AHEAD * width);
                NAMED(store_some)(own + step * part, left - part, step, LOAD(out + n * PAIR + part));
            }
        }
    }
}
