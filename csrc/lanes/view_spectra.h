/* The Fourier transforms of views, and their adjoints. Value p of a view is twice bin p of a
 * transform of the plan's length.
 *
 * For one slice the lanes hold views, and `values` is (views, bins) complex numbers. For a stack of
 * up to LANES slices the lanes hold those, and each complex number is a pair. A job is two vectors
 * of views. `scratch` holds twice the length and twice the bins, in pairs. */

EXPORT void NAMED(view_spectra)(int64_t start, int64_t stop, const REAL *rays, int64_t slices,
                                int64_t views, int64_t width, const int64_t *plan,
                                const REAL *roots, int64_t bins, int64_t stacked, REAL *values,
                                REAL *scratch) {
    const int64_t length = plan[0], together = stacked ? 1 : LANES;
    REAL *work = scratch, *out = work + length * PAIR, *spare = out + length * PAIR;
    for (int64_t job = start; job < stop; job++) {
        REAL *spectra[2];
        NAMED(clear)(work + width * PAIR, (length - width) * PAIR);
        for (int64_t half = 0; half < 2; half++) {
            const int64_t view = (2 * job + half) * together, own = view < views;
            NAMED(rows_to_lanes)(rays + own * view * width, stacked ? views * width : width,
                                 own * (stacked ? slices : views - view), width,
                                 work + half * LANES, PAIR);
            spectra[half] = stacked && own ? values + view * bins * PAIR : spare + half * bins * PAIR;
        }
        NAMED(transform)(plan, roots, work, out);
        for (int64_t p = 0, k = 0; p < bins; p++, k = k + 1 < length ? k + 1 : 0)
            NAMED(extract)(out, length, k, spectra[0] + p * PAIR, spectra[1] + p * PAIR);
        for (int64_t half = 0; half < 2 && !stacked; half++) {
            const int64_t view = (2 * job + half) * LANES;
            if (view < views)
                NAMED(lanes_to_rows)(values + 2 * view * bins, 2 * bins, views - view, 2 * bins,
                                     spectra[half], LANES);
        }
    }
}

EXPORT void NAMED(view_spectra_adjoint)(int64_t start, int64_t stop, REAL *rays, int64_t slices,
                                        int64_t views, int64_t width, const int64_t *plan,
                                        const REAL *roots, int64_t bins, int64_t stacked,
                                        const REAL *values, REAL *scratch) {
    const int64_t length = plan[0], together = stacked ? 1 : LANES;
    REAL *work = scratch, *out = work + length * PAIR, *spare = out + length * PAIR;
    for (int64_t job = start; job < stop; job++) {
        const REAL *spectra[2];
        for (int64_t half = 0; half < 2; half++) {
            const int64_t view = (2 * job + half) * together, own = view < views;
            spectra[half] = stacked && own ? values + view * bins * PAIR : spare + half * bins * PAIR;
            if (!(stacked && own))
                NAMED(rows_to_lanes)(values + own * 2 * view * bins, 2 * bins, views - view,
                                     2 * bins, spare + half * bins * PAIR, LANES);
        }
        NAMED(clear)(work, length * PAIR);
        for (int64_t p = 0, k = 0; p < bins; p++, k = k + 1 < length ? k + 1 : 0)
            NAMED(deposit)(work, length, k, spectra[0] + p * PAIR, spectra[1] + p * PAIR);
        NAMED(transform)(plan, roots, work, out);
        for (int64_t half = 0; half < 2; half++) {
            const int64_t view = (2 * job + half) * together;
            if (view < views)
                NAMED(lanes_to_rows)(rays + view * width, stacked ? views * width : width,
                                     stacked ? slices : views - view, width, out + half * LANES, PAIR);
        }
    }
}
