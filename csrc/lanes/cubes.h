/* A sweep towards the proximal step of total variation in three dimensions.
 *
 * Each cube of 2 x 2 x 2 voxels has seven Haar details, and a flow holds the dual variable of each.
 * The rows of cubes are improved one after the other, and the image is kept up to date. */

/* The orthonormal Haar transform of four values, which is its own inverse. */
INLINE void NAMED(haar)(VECTOR *v) {
    const VECTOR a = v[0] + v[1], b = v[0] - v[1], c = v[2] + v[3], d = v[2] - v[3];
    const REAL half = (REAL)0.5;
    v[0] = (a + c) * half, v[1] = (b + d) * half, v[2] = (a - c) * half, v[3] = (b - d) * half;
}

/* Planes `start`, `start` + 2, ... below `stop`, each with the next, of a (planes, rows, stride)
 * volume whose rows hold `columns` voxels and then zeros. `stride` is a multiple of LANES above
 * `columns`, and `flow` is (planes - 1, rows - 1, 7, stride). `limits` is the greatest length of a
 * cube's flow along a row: 0 from `columns` - 1 on. `scratch` is 12 lines of `stride` + LANES zeros. */
EXPORT void NAMED(flatten_cubes)(int64_t start, int64_t stop, REAL *volume, int64_t rows,
                                 int64_t stride, const REAL *limits, double step, REAL *flow,
                                 REAL *scratch) {
    const int64_t span = stride + LANES, offsets[4] = {0, stride, rows * stride, (rows + 1) * stride};
    const REAL root = (REAL)0.7071067811865476, gain = (REAL)step * root;
    REAL *lines = scratch, *changes = scratch + 4 * span + LANES;
    for (int64_t plane = start; plane < stop; plane += 2) {
        for (int64_t i = 0; i + 1 < rows; i++) {
            REAL *corner = volume + (plane * rows + i) * stride;
            REAL *own = flow + (plane * (rows - 1) + i) * 7 * stride;
            VECTOR v[7];
            for (int64_t j = 0; j < stride; j += LANES) {
                UNROLL for (int k = 0; k < 4; k++) v[k] = LOAD(corner + offsets[k] + j);
                NAMED(haar)(v);
                UNROLL for (int k = 0; k < 4; k++) STORE(lines + k * span + j, v[k]);
            }
            /* Details 0 to 3 are differences along the row, and 4 to 6 sums. */
            for (int64_t j = 0; j < stride; j += LANES) {
                VECTOR squares = ZEROS + (REAL)1e-30;
                REAL factors[LANES];
                UNROLL for (int k = 0; k < 7; k++) {
                    const REAL *line = lines + (k < 4 ? k : k - 3) * span + j;
                    const VECTOR detail = k < 4 ? LOAD(line + 1) - LOAD(line) : LOAD(line + 1) + LOAD(line);
                    v[k] = LOAD(own + k * stride + j) + detail * gain;
                    squares += v[k] * v[k];
                }
                STORE(factors, squares);
                SIMD for (int lane = 0; lane < LANES; lane++) {
                    const REAL cut = limits[j + lane] / ROOT(factors[lane]);
                    factors[lane] = cut < 1 ? cut : 1;
                }
                UNROLL for (int k = 0; k < 7; k++) {
                    const VECTOR fresh = v[k] * LOAD(factors);
                    STORE(changes + k * span + j, (fresh - LOAD(own + k * stride + j)) * root);
                    STORE(own + k * stride + j, fresh);
                }
            }
            for (int64_t j = 0; j < stride; j += LANES) {
                UNROLL for (int k = 0; k < 4; k++) {
                    const REAL *change = changes + k * span + j;
                    v[k] = LOAD(change - 1) - LOAD(change);
                    if (k) v[k] += LOAD(change + 3 * span - 1) + LOAD(change + 3 * span);
                }
                NAMED(haar)(v);
                UNROLL for (int k = 0; k < 4; k++)
                    STORE(corner + offsets[k] + j, LOAD(corner + offsets[k] + j) - v[k]);
            }
        }
    }
}
