/* Transposes, four by four where the compiler can shuffle, for one REAL type. */

/* to[c][r] = scale · from[r][c]. Row i of either is at its starts[i] or, with no starts,
 * i strides on. */
INLINE void NAMED(transpose_rows)(const REAL *restrict from, int64_t from_stride,
                                  const int64_t *from_starts, REAL *restrict to, int64_t to_stride,
                                  const int64_t *to_starts, int64_t rows, int64_t columns,
                                  REAL scale) {
#define FROM(r) (from + (from_starts ? from_starts[r] : (r) * from_stride))
#define TO(c) (to + (to_starts ? to_starts[c] : (c) * to_stride))
    int64_t tiled_rows = 0, tiled_columns = 0;
#if defined(HAS_SHUFFLE)
    typedef REAL four
        __attribute__((vector_size(4 * sizeof(REAL)), aligned(sizeof(REAL)), may_alias));
    tiled_rows = rows - rows % 4, tiled_columns = columns - columns % 4;
    for (int64_t band = 0; band < tiled_rows; band += 32) {
        for (int64_t c = 0; c < tiled_columns; c += 4) {
            for (int64_t r = band; r < tiled_rows && r < band + 32; r += 4) {
                four in[4], mixed[4];
                UNROLL for (int j = 0; j < 4; j++) in[j] = scale * *(const four *)(FROM(r + j) + c);
                UNROLL for (int j = 0; j < 2; j++) {
                    mixed[j] = __builtin_shufflevector(in[2 * j], in[2 * j + 1], 0, 4, 1, 5);
                    mixed[j + 2] = __builtin_shufflevector(in[2 * j], in[2 * j + 1], 2, 6, 3, 7);
                }
                UNROLL for (int j = 0; j < 4; j += 2) {
                    const four a = mixed[j], b = mixed[j + 1];
                    *(four *)(TO(c + j) + r) = __builtin_shufflevector(a, b, 0, 1, 4, 5);
                    *(four *)(TO(c + j + 1) + r) = __builtin_shufflevector(a, b, 2, 3, 6, 7);
                }
            }
        }
    }
#endif
    for (int64_t r = 0; r < rows; r++)
        for (int64_t c = r < tiled_rows ? tiled_columns : 0; c < columns; c++)
            TO(c)[r] = scale * FROM(r)[c];
#undef FROM
#undef TO
}

INLINE void NAMED(transpose)(const REAL *restrict from, int64_t from_stride, REAL *restrict to,
                             int64_t to_stride, int64_t rows, int64_t columns) {
    NAMED(transpose_rows)(from, from_stride, NULL, to, to_stride, NULL, rows, columns, 1);
}

/* Turn `count` columns of an array, whose rows begin at `starts`, into rows of a buffer. */
EXPORT CLONED void NAMED(columns_to_rows)(const REAL *array, const int64_t *starts, int64_t length,
                                          int64_t column, int64_t count, REAL *buffer,
                                          int64_t first, int64_t stride, double scale) {
    NAMED(transpose_rows)(array + column, 0, starts, buffer + first, stride, NULL, length, count,
                          (REAL)scale);
}

/* The way back. */
EXPORT CLONED void NAMED(rows_to_columns)(REAL *array, const int64_t *starts, int64_t length,
                                          int64_t column, int64_t count, const REAL *buffer,
                                          int64_t first, int64_t stride, double scale) {
    NAMED(transpose_rows)(buffer + first, stride, NULL, array + column, 0, starts, count, length,
                          (REAL)scale);
}
