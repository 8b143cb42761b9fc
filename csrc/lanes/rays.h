/* The passes over every ray of a raw scan. Detectors need only float32. */
#if LANES == VECTOR_BYTES / 4

#define BITS NAMED(bits)
#define ROOT_HALF_BITS 0x3f3504f3
#define MANTISSA_BITS 23

typedef INDEX BITS __attribute__((vector_size(VECTOR_BYTES)));

INLINE VECTOR NAMED(chosen)(BITS where, VECTOR then, VECTOR otherwise) {
    return (VECTOR)((where & (BITS)then) | (~where & (BITS)otherwise));
}

/* Of positive numbers, and NaN for what is not finite. With x = 2^e · m and m near 1, it is
 * e · log 2 + 2 · artanh((m − 1) / (m + 1)). */
INLINE VECTOR NAMED(logarithm)(VECTOR x) {
    const BITS magnitude = (BITS)x & INT32_MAX;
    const BITS power = (magnitude - ROOT_HALF_BITS) >> MANTISSA_BITS;
    const VECTOR m = (VECTOR)(magnitude - power * (1 << MANTISSA_BITS));
    const VECTOR s = (m - 1) / (m + 1), q = s * s;
    const VECTOR series = (((q * (2.f / 9) + 2.f / 7) * q + 2.f / 5) * q + 2.f / 3) * q + 2;
    return s * series + (__builtin_convertvector(power, VECTOR) * 0.69314718f + (x - x));
}

/* out = log(beam / (ray − dark)) − level, or just ray − dark if not `logged`. A ray gives NaN if it
 * is not above the dark and under the ceiling.
 *
 * The rays are `counts` if `integers`, else `floats`, with strides for the views and the rows. The
 * frames `dark`, `beam`, `first`, `changed` and `dead` have rows of `padded` columns, which are
 * whole vectors, and the dark is infinite beyond `width`. `beam_stride` is 0 or a frame.
 *
 * A pixel's `changed` becomes 1 if it ever differs from `first`, and its `dead` counts its NaNs.
 * `light` is (views, rows), and gets the sums of the other rays over the dark. */
EXPORT void NAMED(attenuate)(const uint16_t *counts, const REAL *floats, int64_t integers,
                             int64_t views, int64_t view_stride, int64_t rows, int64_t row_stride,
                             int64_t width, int64_t padded, double ceiling, const REAL *dark,
                             const REAL *beam, int64_t beam_stride, const REAL *levels,
                             int64_t logged, const REAL *first, REAL *changed, REAL *dead,
                             REAL *light, REAL *out, int64_t out_stride) {
    const VECTOR top = ZEROS + (REAL)ceiling, ones = ZEROS + 1, lost = ZEROS + NAN;
    for (int64_t view = 0; view < views; view++) {
        for (int64_t row = 0; row < rows; row++) {
            const int64_t start = view * view_stride + row * row_stride;
            REAL *result = out + view * out_stride + row * width;
            if (integers) {
                SIMD for (int64_t j = 0; j < width; j++) result[j] = counts[start + j];
            }
            const REAL *line = integers ? result : floats + start;
            VECTOR sum = ZEROS;
            for (int64_t j = 0; j < width; j += LANES) {
                const int64_t pixel = row * padded + j;
                /* The next row's lines arrive while this one divides. */
                if (integers) PREFETCH(counts + start + row_stride + j);
                PREFETCH(result + width + j);
                VECTOR ray = NAMED(load_some)(line + j, width - j, 1);
                ray = NAMED(chosen)(ray < top, ray, lost);
                STORE(changed + pixel,
                      NAMED(chosen)(ray == LOAD(first + pixel), LOAD(changed + pixel), ones));
                ray -= LOAD(dark + pixel);
                const BITS lit = ray > ZEROS;
                STORE(dead + pixel, LOAD(dead + pixel) + NAMED(chosen)(lit, ZEROS, ones));
                sum += NAMED(chosen)(lit, ray, ZEROS);
                ray = NAMED(chosen)(lit, ray, lost);
                if (logged)
                    ray = NAMED(logarithm)(LOAD(beam + view * beam_stride + pixel) / ray) -
                          levels[view];
                NAMED(store_some)(result + j, width - j, 1, ray);
            }
            REAL total = 0;
            _Pragma("omp simd reduction(+ : total)")
            for (int lane = 0; lane < LANES; lane++) total += sum[lane];
            light[view * rows + row] = total;
        }
    }
}

/* The flat indices of the known rays that lie under the mean of those two columns away by more than
 * a depth, or that have no such mean. The ends are mirrored. The depth goes linearly between
 * `count` values at ascending `levels` of the ray, and `least` is the smallest. `found` needs room
 * for every ray, and tally[0] becomes their number. */
EXPORT void NAMED(find_pits)(const REAL *rays, int64_t lines, int64_t width, const double *levels,
                             const double *depths, int64_t count, double least, int64_t *found,
                             int64_t *tally) {
    int64_t pits = 0;
    for (int64_t start = 0; start < lines * width; start += width) {
        const REAL *line = rays + start;
        for (int64_t j = 0; j < width; j++) {
            const REAL own = line[j];
            const REAL around = line[j < 2 ? j + 2 : j - 2] + line[j < width - 2 ? j + 2 : j - 2];
            const REAL depth = around * 0.5f - own;
            if (depth <= (REAL)least || isnan(own)) continue;
            int64_t above = 0;
            while (above < count && levels[above] <= own) above++;
            const int64_t low = MAX(above - 1, 0), high = MIN(above, count - 1);
            const double share = low < high ? (own - levels[low]) / (levels[high] - levels[low]) : 0;
            if (!(depth <= depths[low] + share * (depths[high] - depths[low])))
                found[pits++] = start + j;
        }
    }
    tally[0] = pits;
}

#endif
