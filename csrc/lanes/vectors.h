/* Vectors of LANES numbers. A "pair" is two of them: LANES complex numbers, real parts first. */

#define VECTOR NAMED(vector)
#define PAIR (2 * LANES)
#define RUN 4 /* vectors of a filter that share the reading of each tap */
#define LOAD(p) (*(const VECTOR *)(p))
#define STORE(p, value) (*(VECTOR *)(p) = (value))
#define ZEROS ((VECTOR){0})

typedef REAL VECTOR __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(REAL)), may_alias));

#if LANES == 16
#define LOWER_HALVES 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23
#define UPPER_HALVES 8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31
#define BACKWARDS 15, 14, 13, 12, 11, 10, 9, 8, 7, 6, 5, 4, 3, 2, 1, 0
#elif LANES == 8
#define LOWER_HALVES 0, 8, 1, 9, 2, 10, 3, 11
#define UPPER_HALVES 4, 12, 5, 13, 6, 14, 7, 15
#define BACKWARDS 7, 6, 5, 4, 3, 2, 1, 0
#elif LANES == 4
#define LOWER_HALVES 0, 4, 1, 5
#define UPPER_HALVES 2, 6, 3, 7
#define BACKWARDS 3, 2, 1, 0
#else
#define LOWER_HALVES 0, 2
#define UPPER_HALVES 1, 3
#define BACKWARDS 1, 0
#endif

#if defined(__clang__)
#define SHUFFLED(a, b, order) __builtin_shufflevector(a, b, order)
#else
#define SHUFFLED(a, b, order)                                                                      \
    __builtin_shuffle(a, b, (INDEX __attribute__((vector_size(VECTOR_BYTES)))){order})
#endif

/* The first `count` lanes, which may be none or more than all, from p[0], p[step], ... The step is
 * 1 or -1, and the other lanes are 0. */
INLINE VECTOR NAMED(load_some)(const REAL *p, int64_t count, int64_t step) {
    if (count >= LANES && step > 0) return LOAD(p);
    if (count >= LANES) return SHUFFLED(LOAD(p - LANES + 1), ZEROS, BACKWARDS);
    REAL some[LANES] = {0};
    for (int64_t lane = 0; lane < count; lane++) some[lane] = p[lane * step];
    return LOAD(some);
}

INLINE void NAMED(store_some)(REAL *p, int64_t count, int64_t step, VECTOR value) {
    REAL some[LANES];
    if (count < LANES) {
        STORE(some, value);
        for (int64_t lane = 0; lane < count; lane++) p[lane * step] = some[lane];
    } else if (step > 0) STORE(p, value);
    else STORE(p - LANES + 1, SHUFFLED(value, ZEROS, BACKWARDS));
}

/* to[c][r] = from[r][c] for LANES rows and columns. */
INLINE void NAMED(transpose_tile)(const REAL *from, int64_t from_stride, REAL *to,
                                  int64_t to_stride) {
    VECTOR tile[LANES], mixed[LANES];
    UNROLL for (int r = 0; r < LANES; r++) tile[r] = LOAD(from + r * from_stride);
    UNROLL for (int round = 1; round < LANES; round *= 2) {
        UNROLL for (int r = 0; r < LANES / 2; r++) {
            mixed[2 * r] = SHUFFLED(tile[r], tile[r + LANES / 2], LOWER_HALVES);
            mixed[2 * r + 1] = SHUFFLED(tile[r], tile[r + LANES / 2], UPPER_HALVES);
        }
        UNROLL for (int r = 0; r < LANES; r++) tile[r] = mixed[r];
    }
    UNROLL for (int r = 0; r < LANES; r++) STORE(to + r * to_stride, tile[r]);
}

/* Lane r of vector c becomes rows[r][c], or 0 from r = count on. */
static void NAMED(rows_to_lanes)(const REAL *rows, int64_t row_stride, int64_t count,
                                 int64_t columns, REAL *vectors, int64_t stride) {
    REAL tile[LANES * LANES];
    for (int64_t c = 0; c < columns; c += LANES) {
        const int64_t left = columns - c;
        if (count >= LANES && left >= LANES) {
            NAMED(transpose_tile)(rows + c, row_stride, vectors + c * stride, stride);
            continue;
        }
        for (int64_t r = 0; r < LANES; r++)
            STORE(tile + r * LANES,
                  r < count ? NAMED(load_some)(rows + r * row_stride + c, left, 1) : ZEROS);
        NAMED(transpose_tile)(tile, LANES, tile, LANES);
        for (int64_t i = 0; i < MIN(left, LANES); i++)
            STORE(vectors + (c + i) * stride, LOAD(tile + i * LANES));
    }
}

/* The way back, for the first `count` rows. */
static void NAMED(lanes_to_rows)(REAL *rows, int64_t row_stride, int64_t count, int64_t columns,
                                 const REAL *vectors, int64_t stride) {
    REAL tile[LANES * LANES];
    for (int64_t c = 0; c < columns; c += LANES) {
        const int64_t left = columns - c;
        if (count >= LANES && left >= LANES) {
            NAMED(transpose_tile)(vectors + c * stride, stride, rows + c, row_stride);
            continue;
        }
        for (int64_t i = 0; i < LANES; i++)
            STORE(tile + i * LANES, i < left ? LOAD(vectors + (c + i) * stride) : ZEROS);
        NAMED(transpose_tile)(tile, LANES, tile, LANES);
        for (int64_t r = 0; r < MIN(count, LANES); r++)
            NAMED(store_some)(rows + r * row_stride + c, left, 1, LOAD(tile + r * LANES));
    }
}

INLINE void NAMED(clear)(REAL *p, int64_t count) { memset(p, 0, (size_t)count * sizeof *p); }

INLINE void NAMED(copy)(REAL *to, const REAL *from, int64_t count) {
    memmove(to, from, (size_t)count * sizeof *to);
}
