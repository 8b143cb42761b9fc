/* LANES complex FFTs side by side, one in each lane.
 *
 * Lengths are products of 2, 3 and 5. Only the transform with exp(+2πi jk/n) is here: the other is
 * this one read backwards. A `plan` holds the length, then the radix of each pass from
 * plan[1] on, then from plan[ORDER] on the frequency that each place holds after the last pass.
 * `roots` holds exp(2πi j/n) for j below n. */

#define ORDER 32
#define PAIRS_IN_CACHE 192 /* 24 kB of the widest vectors */

INLINE void NAMED(store_turned)(REAL *p, VECTOR re, VECTOR im, const REAL *root) {
    STORE(p, re * root[0] - im * root[1]);
    STORE(p + LANES, re * root[1] + im * root[0]);
}

/* Transform `radix` pairs that are `a` apart to pairs `b` apart, and turn output j by root j k. */
INLINE void NAMED(butterfly)(int64_t radix, const REAL *x, int64_t a, REAL *y, int64_t b,
                             const REAL *roots, int64_t k) {
    const VECTOR r0 = LOAD(x), i0 = LOAD(x + LANES), r1 = LOAD(x + a), i1 = LOAD(x + a + LANES);
    if (radix == 2) {
        STORE(y, r0 + r1), STORE(y + LANES, i0 + i1);
        NAMED(store_turned)(y + b, r0 - r1, i0 - i1, roots + 2 * k);
        return;
    }
    const VECTOR r2 = LOAD(x + 2 * a), i2 = LOAD(x + 2 * a + LANES);
    if (radix == 3) {
        const REAL sine = (REAL)0.86602540378443865;
        const VECTOR sr = r1 + r2, si = i1 + i2, dr = (r1 - r2) * sine, di = (i1 - i2) * sine;
        const VECTOR mr = r0 - sr * (REAL)0.5, mi = i0 - si * (REAL)0.5;
        STORE(y, r0 + sr), STORE(y + LANES, i0 + si);
        NAMED(store_turned)(y + b, mr - di, mi + dr, roots + 2 * k);
        NAMED(store_turned)(y + 2 * b, mr + di, mi - dr, roots + 4 * k);
        return;
    }
    const VECTOR r3 = LOAD(x + 3 * a), i3 = LOAD(x + 3 * a + LANES);
    if (radix == 4) {
        const VECTOR ar = r0 + r2, ai = i0 + i2, br = r0 - r2, bi = i0 - i2;
        const VECTOR cr = r1 + r3, ci = i1 + i3, dr = r1 - r3, di = i1 - i3;
        STORE(y, ar + cr), STORE(y + LANES, ai + ci);
        NAMED(store_turned)(y + b, br - di, bi + dr, roots + 2 * k);
        NAMED(store_turned)(y + 2 * b, ar - cr, ai - ci, roots + 4 * k);
        NAMED(store_turned)(y + 3 * b, br + di, bi - dr, roots + 6 * k);
        return;
    }
    const VECTOR r4 = LOAD(x + 4 * a), i4 = LOAD(x + 4 * a + LANES);
    const REAL c1 = (REAL)0.30901699437494742, c2 = (REAL)-0.80901699437494742;
    const REAL s1 = (REAL)0.95105651629515357, s2 = (REAL)0.58778525229247313;
    const VECTOR ar = r1 + r4, ai = i1 + i4, br = r2 + r3, bi = i2 + i3;
    const VECTOR cr = r1 - r4, ci = i1 - i4, dr = r2 - r3, di = i2 - i3;
    const VECTOR er = r0 + ar * c1 + br * c2, ei = i0 + ai * c1 + bi * c2;
    const VECTOR fr = r0 + ar * c2 + br * c1, fi = i0 + ai * c2 + bi * c1;
    const VECTOR gr = cr * s1 + dr * s2, gi = ci * s1 + di * s2;
    const VECTOR hr = cr * s2 - dr * s1, hi = ci * s2 - di * s1;
    STORE(y, r0 + ar + br), STORE(y + LANES, i0 + ai + bi);
    NAMED(store_turned)(y + b, er - gi, ei + gr, roots + 2 * k);
    NAMED(store_turned)(y + 2 * b, fr - hi, fi + hr, roots + 4 * k);
    NAMED(store_turned)(y + 3 * b, fr + hi, fi - hr, roots + 6 * k);
    NAMED(store_turned)(y + 4 * b, er + gi, ei - gr, roots + 8 * k);
}

/* Split each run of `span` pairs, among `count` from `first` on, into `radix` shorter transforms.
 * The last pass sorts the frequencies into `out`. */
INLINE void NAMED(split_runs)(int64_t radix, int64_t span, int64_t first, int64_t count,
                              const int64_t *plan, const REAL *roots, REAL *work, REAL *out) {
    const int64_t part = span / radix, turn = plan[0] / span;
    if (part == 1) {
        for (int64_t start = first; start < first + count; start += span)
            NAMED(butterfly)(radix, work + start * PAIR, PAIR, out + plan[ORDER + start] * PAIR,
                             turn * PAIR, roots, 0);
        return;
    }
    for (int64_t start = first; start < first + count; start += span) {
        for (int64_t j = 0; j < part; j++) {
            REAL *own = work + (start + j) * PAIR;
            NAMED(butterfly)(radix, own, part * PAIR, own, part * PAIR, roots, j * turn);
        }
    }
}

static void NAMED(run_pass)(int64_t radix, int64_t span, int64_t first, int64_t count,
                            const int64_t *plan, const REAL *roots, REAL *work, REAL *out) {
    if (radix == 4) NAMED(split_runs)(4, span, first, count, plan, roots, work, out);
    else if (radix == 5) NAMED(split_runs)(5, span, first, count, plan, roots, work, out);
    else if (radix == 3) NAMED(split_runs)(3, span, first, count, plan, roots, work, out);
    else NAMED(split_runs)(2, span, first, count, plan, roots, work, out);
}

/* Transform `work`, which is spoilt, into `out`. Runs that fit the cache are finished in turn. */
static void NAMED(transform)(const int64_t *plan, const REAL *roots, REAL *work, REAL *out) {
    const int64_t length = plan[0];
    int64_t block = length, wide_passes = 0;
    if (length == 1) NAMED(copy)(out, work, PAIR);
    while (block > PAIRS_IN_CACHE) {
        const int64_t radix = plan[++wide_passes];
        NAMED(run_pass)(radix, block, 0, length, plan, roots, work, out);
        block /= radix;
    }
    for (int64_t first = 0; first < length; first += block) {
        for (int64_t span = block, done = wide_passes; span > 1; span /= plan[done])
            NAMED(run_pass)(plan[++done], span, first, block, plan, roots, work, out);
    }
}

/* Two real signals share each lane, as its real and imaginary parts. Add frequency k of both to
 * `spectrum`, so that its transform holds 2 Re Σ first exp(..) and 2 Re Σ second exp(..). */
INLINE void NAMED(deposit)(REAL *spectrum, int64_t length, int64_t k, const REAL *first,
                           const REAL *second) {
    REAL *up = spectrum + k * PAIR, *down = spectrum + (k ? length - k : 0) * PAIR;
    const VECTOR ar = LOAD(first), ai = LOAD(first + LANES);
    const VECTOR br = LOAD(second), bi = LOAD(second + LANES);
    STORE(up, LOAD(up) + (ar - bi)), STORE(up + LANES, LOAD(up + LANES) + (ai + br));
    STORE(down, LOAD(down) + (ar + bi)), STORE(down + LANES, LOAD(down + LANES) + (br - ai));
}

/* The adjoint of deposit, after a transform: 2 Σ signal exp(−2πi jk/n) for both signals. */
INLINE void NAMED(extract)(const REAL *spectrum, int64_t length, int64_t k, REAL *first,
                           REAL *second) {
    const REAL *up = spectrum + k * PAIR, *down = spectrum + (k ? length - k : 0) * PAIR;
    const VECTOR ur = LOAD(up), ui = LOAD(up + LANES), dr = LOAD(down), di = LOAD(down + LANES);
    STORE(first, dr + ur), STORE(first + LANES, di - ui);
    STORE(second, di + ui), STORE(second + LANES, ur - dr);
}
