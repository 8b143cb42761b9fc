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

/* Into two lines that are `span` apart, one vector of both terms' sums over the rows, where `count`
 * columns are left. */
INLINE void NAMED(sum_rows)(const REAL *row, const int64_t *offsets, const REAL *along,
                            int64_t halo, int64_t count, REAL *line, int64_t span) {
    const VECTOR own = NAMED(load_some)(row, count, 1);
    VECTOR first = ZEROS, second = ZEROS;
    for (int64_t d = 0; d < halo; d++) {
        const VECTOR up = NAMED(load_some)(row + offsets[2 * d], count, 1) - own;
        const VECTOR down = NAMED(load_some)(row + offsets[2 * d + 1], count, 1) - own;
        const VECTOR both = NAMED(finite_part)(up) + NAMED(finite_part)(down);
        first += both * along[d], second += both * along[halo + d];
    }
    STORE(line, first), STORE(line + span, second);
}

/* The same for a run, as if no ray were missing. What it gives is not finite if one is. */
INLINE VECTOR NAMED(sum_whole_rows)(const REAL *row, const int64_t *offsets, const REAL *along,
                                    int64_t halo, REAL *line, int64_t span) {
    VECTOR twice[RUN], first[RUN], second[RUN], check = ZEROS;
    UNROLL for (int v = 0; v < RUN; v++)
        twice[v] = LOAD(row + v * LANES) * -2, first[v] = second[v] = ZEROS;
    for (int64_t d = 0; d < halo; d++) {
        const REAL *up = row + offsets[2 * d], *down = row + offsets[2 * d + 1];
        UNROLL for (int v = 0; v < RUN; v++) {
            const VECTOR both = twice[v] + LOAD(up + v * LANES) + LOAD(down + v * LANES);
            first[v] += both * along[d], second[v] += both * along[halo + d];
        }
    }
    UNROLL for (int v = 0; v < RUN; v++) {
        STORE(line + v * LANES, first[v]), STORE(line + span + v * LANES, second[v]);
        check += first[v];
    }
    return check;
}

/* Some `vectors` of the result, from the two lines of sums, where `count` columns are left. */
INLINE void NAMED(sum_columns)(const REAL *row, const REAL *line, int64_t span, const REAL *across,
                               int64_t reach, int vectors, int64_t count, REAL *out) {
    VECTOR sums[RUN];
    UNROLL for (int v = 0; v < vectors; v++) sums[v] = ZEROS;
    for (int term = 0; term < 2; term++, across += reach + 1) {
        const REAL *own = line + term * span;
        UNROLL for (int v = 0; v < vectors; v++) sums[v] += LOAD(own + v * LANES) * across[0];
        for (int64_t t = 1; t <= reach; t++)
            UNROLL for (int v = 0; v < vectors; v++)
                sums[v] += (LOAD(own + v * LANES - t) + LOAD(own + v * LANES + t)) * across[t];
    }
    UNROLL for (int v = 0; v < vectors; v++)
        NAMED(store_some)(out + v * LANES, count, 1, NAMED(load_some)(row + v * LANES, count, 1) + sums[v]);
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
    const int64_t span = width + 2 * reach + LANES, whole = width - width % (RUN * LANES);
    const int64_t lowest = MAX(first - halo, 0), highest = MIN(first + slices + halo, rows) - 1;
    REAL *line = lines + reach;
    for (int64_t view = start; view < stop; view++) {
        for (int64_t i = first; i < first + slices; i++) {
            const REAL *row = stack + (view * rows + i) * width;
            for (int64_t d = 0; d < halo; d++) {
                offsets[2 * d] = (NAMED(mirrored)(i - d - 1, rows) - i) * width;
                offsets[2 * d + 1] = (NAMED(mirrored)(i + d + 1, rows) - i) * width;
            }
            /* Meanwhile, two of the next view's rows are fetched. */
            const REAL *next = stack + MIN(view + 1, stop - 1) * rows * width;
            const REAL *one = next + MIN(lowest + 2 * (i - first), highest) * width;
            const REAL *other = next + MIN(lowest + 2 * (i - first) + 1, highest) * width;
            REAL *result = out + ((i - first) * views + view) * width, total = 0;
            VECTOR check = ZEROS;
            for (int64_t j = 0; j < whole; j += RUN * LANES) {
                check += NAMED(sum_whole_rows)(row + j, offsets, along, halo, line + j, span);
                UNROLL for (int v = 0; v < RUN * LANES; v += LANES) FETCH(one + j + v), FETCH(result + j + v);
            }
            for (int lane = 0; lane < LANES; lane++) total += check[lane];
            for (int64_t j = isfinite(total) ? whole : 0; j < width; j += LANES)
                NAMED(sum_rows)(row + j, offsets, along, halo, width - j, line + j, span);
            for (int64_t t = 0; t < reach; t++) {
                const int64_t left = NAMED(mirrored)(t, width), right = width - 1 - left;
                line[-1 - t] = line[left], line[span - 1 - t] = line[span + left];
                line[width + t] = line[right], line[span + width + t] = line[span + right];
            }
            for (int64_t j = 0; j < whole; j += RUN * LANES) {
                NAMED(sum_columns)(row + j, line + j, span, across, reach, RUN, LANES, result + j);
                UNROLL for (int v = 0; v < RUN * LANES; v += LANES) FETCH(other + j + v);
            }
            for (int64_t j = whole; j < width; j += LANES)
                NAMED(sum_columns)(row + j, line + j, span, across, reach, 1, width - j, result + j);
        }
    }
}
