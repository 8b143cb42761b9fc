/* One step of fastkr/solvers/relaxation.py for one slice of (views, width) rays.
 *
 * `alpha` is the solve of `current`, and `last_alpha` that of `last`, which the next right-hand side
 * overwrites. `sums` gets the products Δα·Δrhs, Δα·Δα, α·rhs and α·α. */
EXPORT void NAMED(relax)(const REAL *data, const REAL *weights, const REAL *alpha,
                         const REAL *last_alpha, const REAL *current, REAL *last, int64_t views,
                         int64_t width, double unit, double nu, double pace, double *sums) {
    for (int i = 0; i < 4; i++) sums[i] = 0;
    for (int64_t view = 0; view < views; view++) {
        VECTOR own[4] = {ZEROS, ZEROS, ZEROS, ZEROS};
        for (int64_t j = view * width, left = width; left > 0; j += LANES, left -= LANES) {
            const VECTOR y = NAMED(load_some)(data + j, left, 1), w = NAMED(load_some)(weights + j, left, 1);
            const VECTOR a = NAMED(load_some)(alpha + j, left, 1), r = NAMED(load_some)(current + j, left, 1);
            const VECTOR before = NAMED(load_some)(last + j, left, 1);
            const VECTOR change = a - NAMED(load_some)(last_alpha + j, left, 1);
            const VECTOR next = y + (w - (REAL)unit) / (w + (REAL)unit) * (a * (REAL)(2 * nu) + y - r);
            NAMED(store_some)(last + j, left, 1, before + (next - before) * (REAL)pace);
            own[0] += change * (r - before), own[1] += change * change;
            own[2] += a * r, own[3] += a * a;
        }
        for (int i = 0; i < 4; i++)
            for (int lane = 0; lane < LANES; lane++) sums[i] += own[i][lane];
    }
}
