/* LANES complex FFTs side by side, one in each lane of a vector, for one REAL type.
 *
 * Lengths are products of 2, 3 and 5. Only the transform with exp(+2πi jk/n) is here: the other
 * is this one read backwards. `roots` holds exp(2πi j/n) for j below n. */

typedef struct {
    REAL re[LANES], im[LANES];
} NAMED(lanes);

/* Two arrays of `length` on a cache line's edge, in scratch space for 2 length + 1. */
INLINE NAMED(lanes) *NAMED(aligned)(void *scratch) {
    return (NAMED(lanes) *)((char *)scratch + (64 - (uintptr_t)scratch % 64) % 64);
}

INLINE void NAMED(butterfly)(const int radix, REAL *re, REAL *im) {
    if (radix == 2) {
        const REAL r = re[0] - re[1], i = im[0] - im[1];
        re[0] += re[1], im[0] += im[1], re[1] = r, im[1] = i;
    } else if (radix == 3) {
        const REAL sine = (REAL)0.86602540378443865;
        const REAL sr = re[1] + re[2], si = im[1] + im[2];
        const REAL dr = sine * (re[1] - re[2]), di = sine * (im[1] - im[2]);
        const REAL mr = re[0] - sr / 2, mi = im[0] - si / 2;
        re[0] += sr, im[0] += si;
        re[1] = mr - di, im[1] = mi + dr, re[2] = mr + di, im[2] = mi - dr;
    } else if (radix == 4) {
        const REAL ar = re[0] + re[2], ai = im[0] + im[2], br = re[0] - re[2], bi = im[0] - im[2];
        const REAL cr = re[1] + re[3], ci = im[1] + im[3], dr = re[1] - re[3], di = im[1] - im[3];
        re[0] = ar + cr, im[0] = ai + ci, re[2] = ar - cr, im[2] = ai - ci;
        re[1] = br - di, im[1] = bi + dr, re[3] = br + di, im[3] = bi - dr;
    } else {
        const REAL c1 = (REAL)0.30901699437494742, c2 = (REAL)-0.80901699437494742;
        const REAL s1 = (REAL)0.95105651629515357, s2 = (REAL)0.58778525229247313;
        const REAL ar = re[1] + re[4], ai = im[1] + im[4], br = re[2] + re[3], bi = im[2] + im[3];
        const REAL cr = re[1] - re[4], ci = im[1] - im[4], dr = re[2] - re[3], di = im[2] - im[3];
        const REAL er = re[0] + c1 * ar + c2 * br, ei = im[0] + c1 * ai + c2 * bi;
        const REAL fr = re[0] + c2 * ar + c1 * br, fi = im[0] + c2 * ai + c1 * bi;
        const REAL gr = s1 * cr + s2 * dr, gi = s1 * ci + s2 * di;
        const REAL hr = s2 * cr - s1 * dr, hi = s2 * ci - s1 * di;
        re[0] += ar + br, im[0] += ai + bi;
        re[1] = er - gi, im[1] = ei + gr, re[4] = er + gi, im[4] = ei - gr;
        re[2] = fr - hi, im[2] = fi + hr, re[3] = fr + hi, im[3] = fi - hr;
    }
}

/* One pass of Stockham's self-sorting algorithm, over `stride` interleaved transforms. */
INLINE void NAMED(pass)(const int radix, int64_t length, int64_t stride, const REAL *restrict roots,
                        const NAMED(lanes) *restrict from, NAMED(lanes) *restrict to) {
    const int64_t part = length / radix;
    for (int64_t first = 0; first < part; first += stride) {
        for (int64_t q = 0; q < stride; q++) {
            const NAMED(lanes) *in = from + first + q;
            NAMED(lanes) *out = to + radix * first + q;
            INDEPENDENT for (int lane = 0; lane < LANES; lane++) {
                REAL re[5], im[5];
                UNROLL for (int j = 0; j < radix; j++)
                    re[j] = in[j * part].re[lane], im[j] = in[j * part].im[lane];
                NAMED(butterfly)(radix, re, im);
                out->re[lane] = re[0], out->im[lane] = im[0];
                UNROLL for (int j = 1; j < radix; j++) {
                    const REAL *root = roots + 2 * j * first;
                    out[j * stride].re[lane] = re[j] * root[0] - im[j] * root[1];
                    out[j * stride].im[lane] = re[j] * root[1] + im[j] * root[0];
                }
            }
        }
    }
}

/* Transform the first `length` of `work`, using as many again. Gives where the result is. */
CLONED static NAMED(lanes) *NAMED(transform)(NAMED(lanes) *work, int64_t length,
                                             const REAL *roots) {
    NAMED(lanes) *from = work, *to = work + length;
    for (int64_t stride = 1; stride < length;) {
        const int64_t left = length / stride;
        if (left % 5 == 0) NAMED(pass)(5, length, stride, roots, from, to), stride *= 5;
        else if (left % 3 == 0) NAMED(pass)(3, length, stride, roots, from, to), stride *= 3;
        else if (left % 4 == 0) NAMED(pass)(4, length, stride, roots, from, to), stride *= 4;
        else NAMED(pass)(2, length, stride, roots, from, to), stride *= 2;
        NAMED(lanes) *done = to;
        to = from, from = done;
    }
    return from;
}

/* Two real signals share each lane, as its real and imaginary parts. Add frequency k of both to
 * `spectrum`, so that its transform holds 2 Re Σ pair[0] exp(..) and 2 Re Σ pair[1] exp(..). */
INLINE void NAMED(deposit)(NAMED(lanes) *spectrum, int64_t length, int64_t k,
                           const NAMED(lanes) *restrict pair) {
    NAMED(lanes) *up = spectrum + k, *down = spectrum + (k ? length - k : 0);
    SIMD for (int lane = 0; lane < LANES; lane++) {
        up->re[lane] += pair[0].re[lane] - pair[1].im[lane];
        up->im[lane] += pair[0].im[lane] + pair[1].re[lane];
    }
    SIMD for (int lane = 0; lane < LANES; lane++) {
        down->re[lane] += pair[0].re[lane] + pair[1].im[lane];
        down->im[lane] += pair[1].re[lane] - pair[0].im[lane];
    }
}

/* The adjoint of deposit, after a transform: 2 Σ signal exp(−2πi jk/n) for both signals. */
INLINE void NAMED(extract)(const NAMED(lanes) *spectrum, int64_t length, int64_t k,
                           NAMED(lanes) *restrict pair) {
    const NAMED(lanes) *up = spectrum + k, *down = spectrum + (k ? length - k : 0);
    SIMD for (int lane = 0; lane < LANES; lane++) {
        pair[0].re[lane] = down->re[lane] + up->re[lane];
        pair[0].im[lane] = down->im[lane] - up->im[lane];
        pair[1].re[lane] = down->im[lane] + up->im[lane];
        pair[1].im[lane] = up->re[lane] - down->re[lane];
    }
}
