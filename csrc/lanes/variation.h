/* The proximal step of total variation.
 *
 * Each square of 2 x 2 pixels has three Haar details: across, down and twist. A flow holds the dual
 * variable of each, as (rows + 1, 3, columns + 1), with a border of zeros where there is no square.
 */

/* One row of the image that a flow stands for. `above` points at the squares above that row. */
INLINE void NAMED(image_row)(const REAL *restrict noisy, const REAL *restrict above,
                             REAL *restrict image, int64_t columns, int64_t empty, REAL lowest) {
    const int64_t n = columns + 1;
    const REAL *below = above + 3 * n;
    SIMD for (int64_t j = empty; j < columns - empty; j++) {
        REAL across = (above[j] + below[j]) - (above[j + 1] + below[j + 1]);
        REAL down = (above[n + j] + above[n + j + 1]) - (below[n + j] + below[n + j + 1]);
        REAL twist =
            (above[2 * n + j] + below[2 * n + j + 1]) - (above[2 * n + j + 1] + below[2 * n + j]);
        REAL value = noisy[j] - (REAL)0.5 * (across + down + twist);
        image[j] = value > lowest ? value : lowest;
    }
}

/* A projected gradient step from `ahead` for one row of squares, then Nesterov's extrapolation. */
INLINE void NAMED(flow_row)(const REAL *restrict top, const REAL *restrict bottom,
                            REAL *restrict flow, REAL *restrict ahead, int64_t columns,
                            REAL threshold, REAL momentum) {
    const int64_t n = columns + 1;
    /* The details are half of these sums, and their squared norm of 4 allows a step of 1/4. */
    const REAL step = (REAL)0.125;
    SIMD for (int64_t j = 1; j < columns; j++) {
        REAL upper = top[j] - top[j - 1], lower = bottom[j] - bottom[j - 1];
        REAL across = ahead[j] + step * (upper + lower);
        REAL down = ahead[n + j] + step * ((bottom[j] + bottom[j - 1]) - (top[j] + top[j - 1]));
        REAL twist = ahead[2 * n + j] + step * (lower - upper);
        REAL cut = threshold / ROOT(across * across + down * down + twist * twist + (REAL)1e-30);
        REAL factor = cut < 1 ? cut : 1;
        across *= factor, down *= factor, twist *= factor;
        ahead[j] = across + momentum * (across - flow[j]);
        ahead[n + j] = down + momentum * (down - flow[n + j]);
        ahead[2 * n + j] = twist + momentum * (twist - flow[2 * n + j]);
        flow[j] = across, flow[n + j] = down, flow[2 * n + j] = twist;
    }
}

/* Improve `flow` by some steps, and write its image, in which row i has empty[i] zeros at each end.
 * `ahead` is scratch of the flow's shape. */
EXPORT void NAMED(flatten)(const REAL *noisy, const int64_t *empty, REAL *flow, REAL *ahead,
                                  REAL *image, int64_t rows, int64_t columns, int64_t steps,
                                  double threshold, double lowest) {
    const int64_t stride = 3 * (columns + 1);
    memcpy(ahead, flow, (size_t)((rows + 1) * stride) * sizeof(REAL));
    memset(image, 0, (size_t)(rows * columns) * sizeof(REAL));
    for (int64_t step = 0; step <= steps; step++) {
        const REAL momentum = (REAL)step / (REAL)(step + 3);
        const REAL *source = step < steps ? ahead : flow;
        for (int64_t i = 0; i < rows; i++) {
            REAL *row = image + i * columns;
            NAMED(image_row)(noisy + i * columns, source + i * stride, row, columns, empty[i],
                             (REAL)lowest);
            if (i > 0 && step < steps)
                NAMED(flow_row)(row - columns, row, flow + i * stride, ahead + i * stride, columns,
                                (REAL)threshold, momentum);
        }
    }
}
