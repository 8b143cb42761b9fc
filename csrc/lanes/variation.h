/* The proximal step of total variation.
 *
 * Each square of 2 x 2 pixels has three Haar details: across, down and twist. A flow holds twice the
 * dual variable of each. Squares in every other row and column share no pixel, and their details are
 * orthonormal, so each of those four sets is improved at once by a whole step (Gauss and Seidel).
 *
 * A plane is one row of n numbers: the even places and then the odd. Pixel x has place x + 1, and
 * the square at place q lies between the pixels at q and q + 1. A flow is (rows, 3) planes, and
 * its row i lies above the pixels of row i. Each set follows one row behind the one before, so all
 * work in the cache. A row in hand has the image before it is clipped, tolls, and room for a flow. */

#define PLANES 5
#define ROW NAMED(row)
#define ROOT_BITS (INDEX)(sizeof(REAL) == 4 ? 0x5f3759df : 0x5fe6eb50c7b537a9)

/* What bounds the pixels of a row. Those less deep than `empty` are 0. */
typedef struct {
    REAL lowest, highest, empty;
} ROW;

INLINE REAL NAMED(pixel)(const REAL *restrict p, int64_t n, REAL depth, ROW row, int tolled) {
    REAL value = p[0];
    if (tolled) value -= MAX(MIN(value, p[n]), -p[n]);
    value = value > row.lowest ? value : row.lowest;
    value = value < row.highest ? value : row.highest;
    return value * (depth < row.empty ? (REAL)0 : (REAL)1);
}

/* Take from the squares' corners what these details add. */
#define TAKE_DETAILS(across, down, twist)                                                          \
    const REAL slope = across - twist, other = across + twist;                                     \
    top_left[j] += (REAL)0.25 * (down + slope), top_right[j] += (REAL)0.25 * (down - slope);       \
    low_left[j] += (REAL)0.25 * (other - down), low_right[j] -= (REAL)0.25 * (other + down)

INLINE void NAMED(take_flow)(REAL *restrict top_left, REAL *restrict top_right,
                             REAL *restrict low_left, REAL *restrict low_right, const REAL *flow,
                             REAL *kept, int64_t n, int64_t from, int64_t to) {
    SIMD for (int64_t j = from; j < to; j++) {
        const REAL x = flow[j], y = flow[n + j], z = flow[2 * n + j];
        kept[j] = x, kept[n + j] = y, kept[2 * n + j] = z;
        TAKE_DETAILS(x, y, z);
    }
}

/* A step is three short loops, since a processor cannot overlap the turns of one long one. The first
 * writes four planes of `aims`: the flow that would leave no detail, and its squared length. */
INLINE void NAMED(aim_flow)(const REAL *restrict top, const REAL *restrict low, int64_t right,
                            const REAL *restrict flow, const REAL *restrict depths, ROW above,
                            ROW below, int tolled, REAL *restrict aims, int64_t n, int64_t from,
                            int64_t to) {
    SIMD for (int64_t j = from; j < to; j++) {
        const REAL a = NAMED(pixel)(top + j, n, depths[j], above, tolled);
        const REAL b = NAMED(pixel)(top + j + right, n, depths[j + right], above, tolled);
        const REAL c = NAMED(pixel)(low + j, n, depths[j], below, tolled);
        const REAL d = NAMED(pixel)(low + j + right, n, depths[j + right], below, tolled);
        const REAL x = flow[j] + ((d - c) + (b - a)), y = flow[n + j] + ((c + d) - (a + b));
        const REAL z = flow[2 * n + j] + ((d - c) - (b - a));
        aims[j] = x, aims[n + j] = y, aims[2 * n + j] = z;
        aims[3 * n + j] = x * x + y * y + z * z + (REAL)1e-30;
    }
}

/* Squared lengths become limits over lengths, within 5e-6: halving the bits halves the exponent,
 * and two of Newton's steps follow. Memory is idle here, so it fetches for the rows to come. */
INLINE void NAMED(find_cuts)(REAL *squares, const REAL *limits, const REAL *next_flow,
                             const REAL *next_pixels, int64_t from, int64_t to) {
    typedef INDEX bits __attribute__((vector_size(VECTOR_BYTES)));
    for (int64_t j = from; j < to; j += LANES) {
        const VECTOR halves = LOAD(squares + j) * (REAL)0.5;
        VECTOR inverse = (VECTOR)(ROOT_BITS - ((bits)LOAD(squares + j) >> 1));
        inverse *= (REAL)1.5 - halves * inverse * inverse;
        inverse *= (REAL)1.5 - halves * inverse * inverse;
        STORE(squares + j, LOAD(limits + j) * inverse);
        FETCH(next_flow + j), FETCH(next_pixels + 2 * j);
    }
}

INLINE void NAMED(move_flow)(REAL *restrict top_left, REAL *restrict top_right,
                             REAL *restrict low_left, REAL *restrict low_right, REAL *restrict flow,
                             const REAL *restrict aims, int64_t n, int64_t from, int64_t to) {
    SIMD for (int64_t j = from; j < to; j++) {
        const REAL cut = aims[3 * n + j], factor = cut < 1 ? cut : 1;
        const REAL x = aims[j] * factor, y = aims[n + j] * factor, z = aims[2 * n + j] * factor;
        const REAL across = x - flow[j], down = y - flow[n + j], twist = z - flow[2 * n + j];
        flow[j] = x, flow[n + j] = y, flow[2 * n + j] = z;
        TAKE_DETAILS(across, down, twist);
    }
}

/* The plane of `row` plus `share` times `more`. */
INLINE void NAMED(to_plane)(REAL *restrict plane, int64_t n, const REAL *row, const REAL *more,
                            REAL share, int64_t columns) {
    SIMD for (int64_t k = 0; k < columns / 2; k++) {
        plane[n / 2 + k] = row[2 * k] + share * more[2 * k];
        plane[k + 1] = row[2 * k + 1] + share * more[2 * k + 1];
    }
    if (columns % 2) plane[n / 2 + columns / 2] = row[columns - 1] + share * more[columns - 1];
}

/* For the rows from start to stop of `origin` + `push`, write `flow` improved by some sweeps, and its
 * image, in which row i has empty[i] zeros at each end. `limits` is a plane of the greatest length
 * of each square's flow, and `depths` of each pixel's distance from the row's nearer end. If
 * `tolled`, each pixel's size costs its toll. `improved` may be `flow` if these are all the rows.
 * `scratch` is (2 · sweeps + 3) · PLANES planes, and n / 2 is whole vectors, at least one more than
 * half the columns need. */
EXPORT void NAMED(flatten)(int64_t start, int64_t stop, const REAL *origin, const REAL *push,
                           const int64_t *empty, const REAL *flow, REAL *improved, REAL *image,
                           int64_t rows, int64_t columns, int64_t sweeps, const REAL *limits,
                           const REAL *depths, double lowest, double highest, const REAL *tolls,
                           int64_t tolled, REAL *scratch, int64_t n) {
    /* A sweep carries news two rows, so a band with this margin needs nothing from the others. */
    const int64_t held = 2 * sweeps + 2, half = n / 2;
    const int64_t low = MAX(start - held, 0), high = MIN(stop + held, rows);
    REAL *aims = scratch + held * PLANES * n;
    NAMED(clear)(scratch, held * PLANES * n);
    for (int64_t front = low; front < high + held; front++) {
        REAL *own = scratch + front % held * PLANES * n;
        const int64_t done = front - held;
        if (done >= start && done < stop) {
            const ROW bounds = {(REAL)lowest, (REAL)highest, (REAL)empty[done]};
            REAL *restrict row = image + done * columns, *restrict plane = aims;
            SIMD for (int64_t j = 0; j < n; j++)
                plane[j] = NAMED(pixel)(own + j, n, depths[j], bounds, 1);
            SIMD for (int64_t k = 0; k < columns / 2; k++)
                row[2 * k] = plane[half + k], row[2 * k + 1] = plane[k + 1];
            if (columns % 2) row[columns - 1] = plane[half + columns / 2];
        }
        if (front < high) {
            const int64_t first = front * columns;
            NAMED(to_plane)(own, n, origin + first, push + first, 1, columns);
            if (tolled) NAMED(to_plane)(own + n, n, tolls + first, tolls + first, 0, columns);
        }
        /* Stage 0 takes the flow of the newest row from the image, and the others improve it. */
        for (int64_t stage = 0; stage <= (front % 2 ? 2 * sweeps : 0); stage++) {
            const int64_t i = front - stage;
            if (i <= low || i >= high) continue;
            REAL *lower = scratch + i % held * PLANES * n;
            REAL *upper = scratch + (i - 1) % held * PLANES * n;
            REAL *squares = i >= start && i < stop ? improved + 3 * i * n : lower + 2 * n;
            const ROW above = {(REAL)lowest, (REAL)highest, (REAL)empty[i - 1]};
            const ROW below = {(REAL)lowest, (REAL)highest, (REAL)empty[i]};
            const int64_t edge = MIN(empty[i - 1], empty[i]), from = edge / 2 / LANES * LANES;
            const int64_t to = (columns - edge) / 2 / LANES * LANES + LANES;
            const int64_t next = MIN(front + 1 + stage % 2, high - 1), part = stage / 2 % 3;
            const REAL *pixels = part == 0   ? origin + next * columns
                                 : part == 1 ? push + next * columns
                                             : image + MAX(next - held, 0) * columns;
            for (int64_t left = 0; left < n; left += half) {
                const int64_t right = left ? 1 : half;
                if (!stage) {
                    NAMED(take_flow)(upper + left, upper + right, lower + left, lower + right,
                                     flow + 3 * i * n + left, squares + left, n, from, to);
                    continue;
                }
                if (tolled) /* two calls, so that neither loop has a branch */
                    NAMED(aim_flow)(upper + left, lower + left, right - left, squares + left,
                                    depths + left, above, below, 1, aims, n, from, to);
                else
                    NAMED(aim_flow)(upper + left, lower + left, right - left, squares + left,
                                    depths + left, above, below, 0, aims, n, from, to);
                NAMED(find_cuts)(aims + 3 * n, limits + left, flow + (3 * next + part) * n + left,
                                 pixels + (left ? LANES : 0), from, to);
                NAMED(move_flow)(upper + left, upper + right, lower + left, lower + right,
                                 squares + left, aims, n, from, to);
            }
        }
    }
}

/* The passes between one proximal step and the next projection, for a square image that was made
 * from `origin`. The new origin is the image plus `inertia` times its change since `last`, and is
 * written only if there is inertia. `ahead` becomes the new origin plus `lead` times the step just
 * taken. `sums` takes the squares of that step and of the image, without a margin all round. */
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
            if (inertia) {
                next += (own - NAMED(load_some)(last + j, left, 1)) * (REAL)inertia;
                NAMED(store_some)(origin + j, left, 1, next);
            }
            NAMED(store_some)(ahead + j, left, 1, next + step * (REAL)lead);
        }
    }
}
