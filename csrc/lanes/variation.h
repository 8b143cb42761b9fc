/* The proximal step of total variation.
 *
 * Each square of 2 x 2 pixels has three Haar details: across, down and twist. A flow holds the dual
 * variable of each. Squares in every other row and column share no pixel, and their details are
 * orthonormal, so each of those four sets is improved at once by a whole step (Gauss and Seidel).
 *
 * A plane is one row of n numbers: the even places and then the odd. Pixel x has place x + 1, and
 * the square at place q lies between the pixels at q and q + 1. A flow is (rows, 3) planes, and
 * its row i lies above the pixels of row i. Each set follows one row behind the one before, so all
 * work in the cache. A row in hand has the flow, the image before it is clipped, a mask and tolls. */

#define PLANES 6

INLINE REAL NAMED(pixel)(const REAL *restrict p, int64_t n, REAL lowest, REAL highest, int tolled) {
    REAL value = p[0];
    if (tolled) value -= MAX(MIN(value, p[2 * n]), -p[2 * n]);
    value = value > lowest ? value : lowest;
    return (value < highest ? value : highest) * p[n];
}

/* Take from the squares' corners what these details add. */
#define TAKE_DETAILS(across, down, twist)                                                          \
    const REAL slope = (REAL)0.5 * (across - twist), other = (REAL)0.5 * (across + twist);         \
    top_left[j] += (REAL)0.5 * down + slope, top_right[j] += (REAL)0.5 * down - slope;             \
    low_left[j] += other - (REAL)0.5 * down, low_right[j] -= other + (REAL)0.5 * down

INLINE void NAMED(take_flow)(REAL *restrict top_left, REAL *restrict top_right,
                             REAL *restrict low_left, REAL *restrict low_right,
                             const REAL *restrict flow, int64_t n, int64_t from, int64_t to) {
    SIMD for (int64_t j = from; j < to; j++) {
        TAKE_DETAILS(flow[j], flow[n + j], flow[2 * n + j]);
    }
}

INLINE void NAMED(improve_squares)(REAL *restrict top_left, REAL *restrict top_right,
                                   REAL *restrict low_left, REAL *restrict low_right,
                                   REAL *restrict flow, const REAL *restrict limits, int64_t n,
                                   int64_t from, int64_t to, REAL lowest, REAL highest,
                                   int tolled) {
    SIMD for (int64_t j = from; j < to; j++) {
        const REAL a = NAMED(pixel)(top_left + j, n, lowest, highest, tolled);
        const REAL b = NAMED(pixel)(top_right + j, n, lowest, highest, tolled);
        const REAL c = NAMED(pixel)(low_left + j, n, lowest, highest, tolled);
        const REAL d = NAMED(pixel)(low_right + j, n, lowest, highest, tolled);
        const REAL x = flow[j] + (REAL)0.5 * ((d - c) + (b - a));
        const REAL y = flow[n + j] + (REAL)0.5 * ((c + d) - (a + b));
        const REAL z = flow[2 * n + j] + (REAL)0.5 * ((d - c) - (b - a));
        const REAL cut = limits[j] / ROOT(x * x + y * y + z * z + (REAL)1e-30);
        const REAL factor = cut < 1 ? cut : 1;
        const REAL across = x * factor - flow[j], down = y * factor - flow[n + j];
        const REAL twist = z * factor - flow[2 * n + j];
        flow[j] = x * factor, flow[n + j] = y * factor, flow[2 * n + j] = z * factor;
        TAKE_DETAILS(across, down, twist);
    }
}

INLINE void NAMED(to_plane)(REAL *restrict plane, int64_t n, const REAL *restrict row, int64_t columns) {
    SIMD for (int64_t k = 0; k < columns / 2; k++)
        plane[n / 2 + k] = row[2 * k], plane[k + 1] = row[2 * k + 1];
    if (columns % 2) plane[n / 2 + columns / 2] = row[columns - 1];
}

/* For the rows from start to stop, write `flow` improved by some sweeps, and its image, in which
 * row i has empty[i] zeros at each end. `limits` is a plane of the greatest length of each square's
 * flow. If `tolled`, each pixel's size costs its toll. `improved` may be `flow` if these are all
 * the rows. `scratch` is (2 · sweeps + 2) · PLANES planes, and n / 2 is whole vectors, at least one
 * more than half the columns need. */
EXPORT void NAMED(flatten)(int64_t start, int64_t stop, const REAL *noisy, const int64_t *empty,
                           const REAL *flow, REAL *improved, REAL *image, int64_t rows,
                           int64_t columns, int64_t sweeps, const REAL *limits,
                           double lowest, double highest, const REAL *tolls, int64_t tolled,
                           REAL *scratch, int64_t n) {
    /* A sweep carries news two rows, so a band with this margin needs nothing from the others. */
    const int64_t held = 2 * sweeps + 2, half = n / 2;
    const int64_t low = MAX(start - held, 0), high = MIN(stop + held, rows);
    NAMED(clear)(scratch, held * PLANES * n);
    for (int64_t front = low; front < high + held; front++) {
        REAL *own = scratch + front % held * PLANES * n;
        const int64_t done = front - held;
        if (done >= start && done < stop) {
            REAL *restrict row = image + done * columns, *restrict plane = own + 3 * n;
            NAMED(copy)(improved + 3 * done * n, own, 3 * n);
            SIMD for (int64_t j = 0; j < n; j++)
                plane[j] = NAMED(pixel)(plane + j, n, (REAL)lowest, (REAL)highest, 1);
            SIMD for (int64_t k = 0; k < columns / 2; k++)
                row[2 * k] = plane[half + k], row[2 * k + 1] = plane[k + 1];
            if (columns % 2) row[columns - 1] = plane[half + columns / 2];
        }
        if (front < high) {
            const int64_t first = empty[front] + 1, last = MAX(columns + 1 - empty[front], first);
            NAMED(copy)(own, flow + 3 * front * n, 3 * n);
            NAMED(to_plane)(own + 3 * n, n, noisy + front * columns, columns);
            if (tolled) NAMED(to_plane)(own + 5 * n, n, tolls + front * columns, columns);
            NAMED(clear)(own + 4 * n, n);
            for (int64_t odd = 0; odd < 2; odd++)
                for (int64_t k = (first + 1 - odd) / 2; k < (last + 1 - odd) / 2; k++)
                    own[4 * n + odd * half + k] = 1;
        }
        /* Stage 0 takes the flow of the newest row from the image, and the others improve it. */
        for (int64_t stage = 0; stage <= (front % 2 ? 2 * sweeps : 0); stage++) {
            const int64_t i = front - stage;
            if (i <= low || i >= high) continue;
            REAL *squares = scratch + i % held * PLANES * n, *lower = squares + 3 * n;
            REAL *upper = scratch + (i - 1) % held * PLANES * n + 3 * n;
            const int64_t edge = MIN(empty[i - 1], empty[i]), from = edge / 2 / LANES * LANES;
            const int64_t to = (columns - edge) / 2 / LANES * LANES + LANES;
            for (int64_t left = 0; left < n; left += half) {
                const int64_t right = left ? 1 : half;
                if (!stage)
                    NAMED(take_flow)(upper + left, upper + right, lower + left, lower + right,
                                     squares + left, n, from, to);
                else if (tolled) /* two calls, so that neither loop has a branch */
                    NAMED(improve_squares)(upper + left, upper + right, lower + left, lower + right,
                                           squares + left, limits + left, n, from, to,
                                           (REAL)lowest, (REAL)highest, 1);
                else
                    NAMED(improve_squares)(upper + left, upper + right, lower + left, lower + right,
                                           squares + left, limits + left, n, from, to,
                                           (REAL)lowest, (REAL)highest, 0);
            }
        }
    }
}

/* The passes between one proximal step and the next projection, for a square image that was made
 * from `origin`. That becomes the image plus `inertia` times its change since `last`, and `ahead`
 * becomes the new origin plus `lead` times the step just taken. `sums` takes the squares of that
 * step and of the image, without a margin all round. */
EXPORT void NAMED(extrapolate)(const REAL *image, const REAL *last, REAL *origin, REAL *ahead,
                               int64_t side, int64_t margin, double inertia, double lead,
                               double *sums) {
    REAL lanes[PAIR];
    sums[0] = sums[1] = 0;
    for (int64_t i = 0; i < side; i++) {
        const int64_t inner = i >= margin && i < side - margin ? side - margin : 0;
        VECTOR steps = ZEROS, values = ZEROS;
        for (int64_t j = i * side + margin; j < i * side + inner; j += LANES) {
            const VECTOR own = NAMED(load_some)(image + j, i * side + inner - j, 1);
            const VECTOR step = own - NAMED(load_some)(origin + j, i * side + inner - j, 1);
            steps += step * step, values += own * own;
        }
        STORE(lanes, steps), STORE(lanes + LANES, values);
        for (int lane = 0; lane < PAIR; lane++) sums[lane / LANES] += lanes[lane];
        for (int64_t j = i * side, left = side; left > 0; j += LANES, left -= LANES) {
            const VECTOR own = NAMED(load_some)(image + j, left, 1);
            const VECTOR step = own - NAMED(load_some)(origin + j, left, 1);
            VECTOR next = own;
            if (inertia) next += (own - NAMED(load_some)(last + j, left, 1)) * (REAL)inertia;
            NAMED(store_some)(origin + j, left, 1, next);
            NAMED(store_some)(ahead + j, left, 1, next + step * (REAL)lead);
        }
    }
}
