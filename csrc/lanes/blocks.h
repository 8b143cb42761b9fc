/* Multiply modes by the inverses of their blocks: see fastkr/solvers/groups.py.
 *
 * TILE rows of modes are turned into the lanes, so each number of a matrix is read once for all of
 * them and its rank need not fill a vector. Every dimension is a multiple of 4. */

#define TILE_VECTORS 3 /* with 4 outputs, that fills the 16 registers of AVX2 */
#define TILE (TILE_VECTORS * LANES)
#define INPUTS_IN_CACHE 96
#define FETCHED_AT_ONCE 4
#define PRODUCT_FIELDS 7
#define GROUP_FIELDS 10

/* to[i] += Σ matrix[i * down + j * across] from[j], where each element is a tile. Meanwhile it
 * fetches what lies from `coming` to `end`, and tells how far it got. */
static const REAL *NAMED(multiply)(REAL *to, int64_t outputs, const REAL *from, int64_t inputs,
                                   const REAL *matrix, int64_t down, int64_t across,
                                   const REAL *coming, const REAL *end) {
    for (int64_t first = 0; first < inputs; first += INPUTS_IN_CACHE) {
        const int64_t last = MIN(first + INPUTS_IN_CACHE, inputs);
        for (int64_t i = 0; i < outputs; i += 4) {
            VECTOR sums[4 * TILE_VECTORS];
            for (int s = 0; s < FETCHED_AT_ONCE && coming < end; s++, coming += LANES) FETCH(coming);
            UNROLL for (int s = 0; s < 4 * TILE_VECTORS; s++) sums[s] = LOAD(to + i * TILE + s * LANES);
            for (int64_t j = first; j < last; j++) {
                const REAL *x = from + j * TILE, *entries = matrix + i * down + j * across;
                const VECTOR x0 = LOAD(x), x1 = LOAD(x + LANES), x2 = LOAD(x + 2 * LANES);
                UNROLL for (int r = 0; r < 4; r++) {
                    const REAL entry = entries[r * down];
                    sums[3 * r] += x0 * entry, sums[3 * r + 1] += x1 * entry;
                    sums[3 * r + 2] += x2 * entry;
                }
            }
            UNROLL for (int s = 0; s < 4 * TILE_VECTORS; s++) STORE(to + i * TILE + s * LANES, sums[s]);
        }
    }
    return coming;
}

/* Add to the tile y what the updates do to the tile x, whose rows from `first` on are `rows` many.
 * With `side` 1 it serves the modes that use the first updates, and with -1 the others. */
INLINE void NAMED(add_updates)(const REAL *x, REAL *y, int64_t first, int64_t rows,
                               int64_t rows_per_mode, int64_t size, const REAL *updates,
                               int64_t rank, const REAL *signs, const int64_t *used, int64_t side,
                               REAL *amounts) {
    int64_t most = 0;
    for (int64_t mode = first / rows_per_mode; mode * rows_per_mode < first + rows; mode++)
        most = MAX(most, (side * used[mode] + 3) / 4 * 4);
    const int64_t skipped = side > 0 ? 0 : rank - most;
    NAMED(clear)(amounts, most * TILE);
    NAMED(multiply)(amounts, most, x, size, updates + skipped * size, size, 1, x, x);
    for (int64_t r = 0; r < rows; r++)
        for (int64_t j = MAX(side * used[(first + r) / rows_per_mode], 0); j < most; j++)
            amounts[(side > 0 ? j : most - 1 - j) * TILE + r] = 0;
    for (int64_t j = 0; j < most; j++)
        for (int64_t r = j * TILE; r < (j + 1) * TILE; r += LANES)
            STORE(amounts + r, LOAD(amounts + r) * signs[skipped + j]);
    NAMED(multiply)(y, size, amounts, most, updates + skipped * size, 1, size, x, x);
}

/* Overwrite the rows of `modes` from start to stop. `scratch` holds places + rank tiles. */
static void NAMED(apply_group)(int64_t start, int64_t stop, REAL *modes, int64_t stride,
                               int64_t rows_per_mode, int64_t size, const int64_t *products,
                               int64_t count, int64_t places, const REAL *entries,
                               const REAL *updates, int64_t rank, const REAL *signs,
                               const int64_t *used, REAL *scratch) {
    REAL *x = scratch, *y = scratch + size * TILE;
    for (int64_t first = start; first < stop; first += TILE) {
        const int64_t rows = MIN(TILE, stop - first);
        for (int64_t r = 0; r < TILE; r += LANES)
            NAMED(rows_to_lanes)(modes + (first + MIN(r, rows - 1)) * stride, stride, rows - r, size,
                                 x + r, TILE);
        NAMED(clear)(y, (places - size) * TILE);
        const REAL *coming = modes + (first + rows) * stride, *end = coming + TILE * stride;
        for (const int64_t *p = products; p < products + count * PRODUCT_FIELDS; p += PRODUCT_FIELDS)
            coming = NAMED(multiply)(scratch + p[0] * TILE, p[1], scratch + p[2] * TILE, p[3],
                                     entries + p[4], p[5], p[6], coming, end);
        for (int64_t side = -1; side <= 1; side += 2)
            NAMED(add_updates)(x, y, first, rows, rows_per_mode, size, updates, rank, signs, used,
                               side, scratch + places * TILE);
        for (int64_t r = 0; r < rows; r += LANES)
            NAMED(lanes_to_rows)(modes + (first + r) * stride, stride, rows - r, size, y + r, TILE);
    }
}

/* The tiles from start to stop, counted through all the groups. A group is its first mode's place
 * and its count of modes, its first product and their count, its places, its rank, and where its
 * entries, updates, signs and `used` begin. */
EXPORT void NAMED(apply_groups)(int64_t start, int64_t stop, REAL *modes, int64_t stride,
                                int64_t rows_per_mode, int64_t size, const int64_t *groups,
                                const int64_t *products, const REAL *entries, const REAL *updates,
                                const REAL *signs, const int64_t *used, REAL *scratch) {
    for (const int64_t *g = groups; stop > 0; g += GROUP_FIELDS) {
        const int64_t rows = g[1] * rows_per_mode, tiles = (rows + TILE - 1) / TILE;
        NAMED(apply_group)(MAX(start, 0) * TILE, MIN(stop * TILE, rows),
                           modes + g[0] * rows_per_mode * stride, stride, rows_per_mode, size,
                           products + g[2], g[3], g[4], entries + g[6], updates + g[7], g[5],
                           signs + g[8], used + g[9], scratch);
        start -= tiles, stop -= tiles;
    }
}
