/* The proximal step of total variation.
 *
 * Each square of 2 x 2 pixels has three Haar details: across, down and twist. A flow holds the dual
 * variable of each, as (rows + 1, 3, columns + 1), with a border of zeros where there is no square.
 *
 * Each step follows one row behind the one before, so all of them work in the cache. A row in hand
 * has eight planes of n numbers: the flow, its extrapolation, the noisy image, and the tolls. */

#define PLANES 8

/* One row of the image that a flow stands for, from the squares above and below it. */
INLINE void NAMED(image_row)(const REAL *restrict noisy, const REAL *restrict above,
                             const REAL *restrict below, REAL *restrict image, int64_t n,
                             int64_t from, int64_t to, REAL lowest, REAL highest, int tolled) {
    const int64_t first = from / LANES * LANES, last = (to + LANES - 1) / LANES * LANES;
    SIMD for (int64_t j = first; j < last; j++) {
        REAL across = (above[j] + below[j]) - (above[j + 1] + below[j + 1]);
        REAL down = (above[n + j] + above[n + j + 1]) - (below[n + j] + below[n + j + 1]);
        REAL twist =
            (above[2 * n + j] + below[2 * n + j + 1]) - (above[2 * n + j + 1] + below[2 * n + j]);
        REAL value = noisy[j] - (REAL)0.5 * (across + down + twist);
        if (tolled) value -= MAX(MIN(value, noisy[n + j]), -noisy[n + j]);
        value = value > lowest ? value : lowest;
        image[j] = value < highest ? value : highest;
    }
    NAMED(clear)(image, from), NAMED(clear)(image + to, n - to);
}

/* A projected gradient step for one row of squares, then Nesterov's extrapolation. */
INLINE void NAMED(flow_row)(const REAL *restrict top, const REAL *restrict bottom,
                            REAL *restrict flow, int64_t n, int64_t from, int64_t to,
                            REAL threshold, REAL momentum) {
    /* The details are half of these sums, and their squared norm of 4 allows a step of 1/4. */
    const REAL step = (REAL)0.125;
    const int64_t first = from / LANES * LANES, last = to / LANES * LANES + LANES;
    SIMD for (int64_t j = first; j < last; j++) {
        REAL upper = top[j] - top[j - 1], lower = bottom[j] - bottom[j - 1];
        REAL across = flow[3 * n + j] + step * (upper + lower);
        REAL down = flow[4 * n + j] + step * ((bottom[j] + bottom[j - 1]) - (top[j] + top[j - 1]));
        REAL twist = flow[5 * n + j] + step * (lower - upper);
        REAL cut = threshold / ROOT(across * across + down * down + twist * twist + (REAL)1e-30);
        REAL factor = cut < 1 ? cut : 1;
        across *= factor, down *= factor, twist *= factor;
        flow[3 * n + j] = across + momentum * (across - flow[j]);
        flow[4 * n + j] = down + momentum * (down - flow[n + j]);
        flow[5 * n + j] = twist + momentum * (twist - flow[2 * n + j]);
        flow[j] = across, flow[n + j] = down, flow[2 * n + j] = twist;
    }
}

/* For the rows from start to stop, write `flow` improved by some steps, and its image, in which
 * row i has empty[i] zeros at each end. If `tolled`, each pixel's size costs its toll. `scratch` is
 * (steps + 2) · (PLANES + 2) planes of n numbers, where n is whole vectors, and at least two vectors
 * more than the columns. */
EXPORT void NAMED(flatten)(int64_t start, int64_t stop, const REAL *noisy, const int64_t *empty,
                           const REAL *flow, REAL *improved, REAL *image, int64_t rows,
                           int64_t columns, int64_t steps, double threshold, double lowest,
                           double highest, const REAL *tolls, int64_t tolled, REAL *scratch,
                           int64_t n) {
    /* A step carries news one row, so a band with this margin needs nothing from the others. */
    const int64_t low = MAX(start - steps - 1, 0), high = MIN(stop + steps + 1, rows);
    const int64_t held = steps + 2, width = columns + 1;
    REAL *pictures = scratch + held * PLANES * n;
    NAMED(clear)(scratch, held * (PLANES + 2) * n);
    for (int64_t front = low; front <= high + steps; front++) {
        REAL *own = scratch + front % held * PLANES * n;
        for (int plane = 0; plane < 6 && front <= high; plane++)
            NAMED(copy)(own + plane * n, flow + (3 * front + plane % 3) * width, width);
        if (front < high) NAMED(copy)(own + 6 * n, noisy + front * columns, columns);
        if (front < high && tolled) NAMED(copy)(own + 7 * n, tolls + front * columns, columns);
        for (int64_t step = MAX(front - high, 0); step <= MIN(steps, front - low - 1); step++) {
            const int64_t i = front - 1 - step, source = step < steps ? 3 * n : 0;
            REAL *above = scratch + i % held * PLANES * n, *row = pictures + (2 * step + (i & 1)) * n;
            const REAL *below = scratch + (i + 1) % held * PLANES * n;
            const int64_t end = MAX(columns - empty[i], empty[i]);
            if (tolled) /* two calls, so that neither loop has a branch */
                NAMED(image_row)(above + 6 * n, above + source, below + source, row, n, empty[i],
                                 end, (REAL)lowest, (REAL)highest, 1);
            else
                NAMED(image_row)(above + 6 * n, above + source, below + source, row, n, empty[i],
                                 end, (REAL)lowest, (REAL)highest, 0);
            if (step < steps && i > low) {
                const int64_t edge = MIN(empty[i - 1], empty[i]);
                NAMED(flow_row)(row + (i & 1 ? -n : n), row, above, n, edge, columns - edge,
                                (REAL)threshold, (REAL)step / (REAL)(step + 3));
                for (REAL *plane = above; plane < above + 6 * n; plane += n)
                    plane[0] = plane[columns] = 0;
            } else if (step == steps && i >= start && i < stop) {
                NAMED(copy)(image + i * columns, row, columns);
                for (int plane = 0; plane < 3; plane++)
                    NAMED(copy)(improved + (3 * i + plane) * width, above + plane * n, width);
            }
        }
    }
}
