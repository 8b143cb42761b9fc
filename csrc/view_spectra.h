/* The Fourier samples of views, and their adjoint, for one REAL type.
 *
 * Views go in blocks of BLOCK, whatever the type. A block's samples are (frequencies, its views)
 * complex numbers, and frequency p is bin p of a transform of `length`, times factors[p] · 2. */
#define BLOCK 16

/* Lane l of a pass holds view l, and for its imaginary part view l + LANES, of up to two blocks. */
INLINE REAL *NAMED(samples_of)(REAL *values, int64_t view, int64_t views, int64_t frequencies,
                               int64_t p) {
    const int64_t first = view - view % BLOCK, own = views - first < BLOCK ? views - first : BLOCK;
    return values + 2 * (first * frequencies + p * own + view % BLOCK);
}

EXPORT CLONED void NAMED(view_samples)(const REAL *rays, int64_t views, int64_t width,
                                       int64_t length, const REAL *roots, const REAL *factors,
                                       int64_t frequencies, REAL *values, void *scratch) {
    NAMED(lanes) *work = NAMED(aligned)(scratch), pair[2];
    for (int64_t first = 0; first < views; first += 2 * LANES) {
        const int64_t count = views - first < 2 * LANES ? views - first : 2 * LANES;
        memset(work, 0, (size_t)length * sizeof *work);
        NAMED(transpose)(rays + first * width, width, (REAL *)work, 2 * LANES, count, width);
        const NAMED(lanes) *spectrum = NAMED(transform)(work, length, roots);
        for (int64_t p = 0, k = 0; p < frequencies; p++, k = k + 1 < length ? k + 1 : 0) {
            const REAL re = factors[2 * p], im = factors[2 * p + 1];
            NAMED(extract)(spectrum, length, k, pair);
            for (int64_t half = 0; half * LANES < count; half++) {
                const int64_t view = first + half * LANES;
                const int64_t own = views - view < LANES ? views - view : LANES;
                REAL *restrict out = NAMED(samples_of)(values, view, views, frequencies, p);
                SIMD for (int64_t lane = 0; lane < own; lane++) {
                    out[2 * lane] = pair[half].re[lane] * re - pair[half].im[lane] * im;
                    out[2 * lane + 1] = pair[half].re[lane] * im + pair[half].im[lane] * re;
                }
            }
        }
    }
}

EXPORT CLONED void NAMED(view_samples_adjoint)(REAL *rays, int64_t views, int64_t width,
                                               int64_t length, const REAL *roots,
                                               const REAL *factors, int64_t frequencies,
                                               REAL *values, void *scratch) {
    NAMED(lanes) *work = NAMED(aligned)(scratch), pair[2];
    for (int64_t first = 0; first < views; first += 2 * LANES) {
        const int64_t count = views - first < 2 * LANES ? views - first : 2 * LANES;
        memset(work, 0, (size_t)length * sizeof *work);
        memset(pair, 0, sizeof pair);
        for (int64_t p = 0, k = 0; p < frequencies; p++, k = k + 1 < length ? k + 1 : 0) {
            const REAL re = factors[2 * p], im = factors[2 * p + 1];
            for (int64_t half = 0; half * LANES < count; half++) {
                const int64_t view = first + half * LANES;
                const int64_t own = views - view < LANES ? views - view : LANES;
                const REAL *restrict in = NAMED(samples_of)(values, view, views, frequencies, p);
                SIMD for (int64_t lane = 0; lane < own; lane++) {
                    pair[half].re[lane] = in[2 * lane] * re + in[2 * lane + 1] * im;
                    pair[half].im[lane] = in[2 * lane + 1] * re - in[2 * lane] * im;
                }
            }
            NAMED(deposit)(work, length, k, pair);
        }
        const REAL *signals = (const REAL *)NAMED(transform)(work, length, roots);
        NAMED(transpose)(signals, 2 * LANES, rays + first * width, width, width, count);
    }
}

#undef BLOCK
