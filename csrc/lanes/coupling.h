/* Filter projections across their rows. fastkr/kernels/coupling.py has the formula. */

/* The index that `place` stands for, if `count` items are mirrored at both ends for ever. */
INLINE int64_t NAMED(mirrored)(int64_t place, int64_t count) {
    while (place < 0 || place >= count) place = place < 0 ? -1 - place : 2 * count - 1 - place;
    return place;
}

/* With 0 for NaN and the infinities. */
INLINE VECTOR NAMED(finite_part)(VECTOR value) {
    typedef INDEX Bits __attribute__((vector_size(VECTOR_BYTES)));
    return (VECTOR)((Bits)value & (Bits)(value - value == ZEROS));
}

/* One vector of both terms' sums over the rows, where `count` columns are left. */
INLINE void NAMED(sum_rows)(const REAL *row, const int64_t *offsets, const REAL *along,
                            int64_t halo, int64_t count, int careful, VECTOR *sums) {
    const VECTOR own = NAMED(load_some)(row, count, 1);
    sums[0] = sums[1] = ZEROS;
    for (int64_t d = 0; d < halo; d++) {
        const VECTOR up = NAMED(load_some)(row + offsets[2 * d], count, 1) - own;
        const VECTOR down = NAMED(load_some)(row + offsets[2 * d + 1], count, 1) - own;
        const VECTOR both = careful ? NAMED(finite_part)(up) + NAMED(finite_part)(down) : up + down;
        sums[0] += both * along[d];
        sums[1] += both * along[halo + d];
    }
}

/* One vector of the result, from the two lines of sums, which are `span` apart. */
INLINE void NAMED(sum_columns)(const REAL *row, const REAL *line, int64_t span, const REAL *across,
                               int64_t reach, int64_t count, REAL *out) {
    VECTOR first = LOAD(line) * across[0], second = LOAD(line + span) * across[reach + 1];
    for (int64_t t = 1; t <= reach; t++) {
        first += (LOAD(line - t) + LOAD(line + t)) * across[t];
        second += (LOAD(line + span - t) + LOAD(line + span + t)) * across[reach + 1 + t];
    }
    NAMED(store_some)(out, count, 1, NAMED(load_some)(row, count, 1) + (first + second));
}

/* Views `start` to `stop` of the rows `first` to `first + slices` of a (views, rows, width) stack,
 * into a (slices, views, width) one. `along` is (2, halo) and `across` (2, reach + 1). A ray that is
 * not finite stays so, and its neighbours take nothing from it.
 *
 * `offsets` is scratch for 2 · halo indices, and `lines` for 2 · (width + 2 · reach + LANES) zeros. */
EXPORT void NAMED(couple_rows)(int64_t start, int64_t stop, const REAL *stack, int64_t views,
                               int64_t rows, int64_t width, int64_t first, int64_t slices,
                               const REAL *along, int64_t halo, const REAL *across, int64_t reach,
                               REAL *out, int64_t *offsets, REAL *lines) {
    const int64_t span = width + 2 * reach + LANES, whole = width - width % LANES;
    REAL *line = lines + reach;
    for (int64_t view = start; view < stop; view++) {
        for (int64_t i = first; i < first + slices; i++) {
            const REAL *row = stack + (view * rows + i) * width;
            for (int64_t d = 0; d < halo; d++) {
                offsets[2 * d] = (NAMED(mirrored)(i - d - 1, rows) - i) * width;
                offsets[2 * d + 1] = (NAMED(mirrored)(i + d + 1, rows) - i) * width;
            }
            /* Missing rays are rare, so a row is first summed as if it had none. */
            VECTOR sums[2], check = ZEROS;
            for (int64_t j = 0; j < width; j += LANES) {
                if (j < whole) NAMED(sum_rows)(row + j, offsets, along, halo, LANES, 0, sums);
                else NAMED(sum_rows)(row + j, offsets, along, halo, width - j, 0, sums);
                STORE(line + j, sums[0]), STORE(line + span + j, sums[1]);
                check += sums[0];
            }
            REAL total = 0;
            for (int lane = 0; lane < LANES; lane++) total += check[lane];
            for (int64_t j = 0; j < width && !isfinite(total); j += LANES) {
                NAMED(sum_rows)(row + j, offsets, along, halo, width - j, 1, sums);
                STORE(line + j, sums[0]), STORE(line + span + j, sums[1]);
            }
            for (int64_t t = 0; t < reach; t++) {
                const int64_t left = NAMED(mirrored)(t, width), right = width - 1 - left;
                line[-1 - t] = line[left], line[span - 1 - t] = line[span + left];
                line[width + t] = line[right], line[span + width + t] = line[span + right];
            }
            REAL *result = out + ((i - first) * views + view) * width;
            for (int64_t j = 0; j < whole; j += LANES)
                NAMED(sum_columns)(row + j, line + j, span, across, reach, LANES, result + j);
            if (whole < width)
                NAMED(sum_columns)(row + whole, line + whole, span, across, reach, width - whole,
                                   result + whole);
        }
    }
}
