/* Carry one slice's views onto a model's mesh and angles. */

/* out[view][j] = Σ taps[t] rays[view][j + t], for `columns` values of j. */
EXPORT void NAMED(filter_views)(const REAL *rays, int64_t views, int64_t width, const REAL *taps,
                                int64_t count, REAL *out, int64_t first, int64_t columns,
                                int64_t stride) {
    const int64_t whole = columns - columns % (RUN * LANES);
    for (int64_t view = 0; view < views; view++) {
        for (int64_t j = 0; j < whole; j += RUN * LANES) {
            VECTOR sums[RUN] = {ZEROS};
            for (int64_t t = 0; t < count; t++)
                UNROLL for (int v = 0; v < RUN; v++)
                    sums[v] += LOAD(rays + view * width + j + t + v * LANES) * taps[t];
            UNROLL for (int v = 0; v < RUN; v++) STORE(out + view * stride + first + j + v * LANES, sums[v]);
        }
        for (int64_t j = whole; j < columns; j += LANES) {
            VECTOR sum = ZEROS;
            for (int64_t t = 0; t < count; t++)
                sum += NAMED(load_some)(rays + view * width + j + t, columns - j, 1) * taps[t];
            NAMED(store_some)(out + view * stride + first + j, columns - j, 1, sum);
        }
    }
}

/* out[place] = Σ shares[place][t] · (view sources[place][t] / 2, reversed if that is odd). */
EXPORT void NAMED(mix_views)(const REAL *rays, int64_t width, const int64_t *sources,
                             const REAL *shares, int64_t places, int64_t count, REAL *out) {
    const int64_t whole = width - width % (RUN * LANES);
    for (int64_t place = 0; place < places; place++) {
        for (int64_t j = 0; j < whole; j += RUN * LANES) {
            VECTOR sums[RUN] = {ZEROS};
            for (int64_t t = place * count; t < (place + 1) * count; t++) {
                const REAL *view = rays + (sources[t] >> 1) * width;
                if (sources[t] & 1)
                    UNROLL for (int v = 0; v < RUN; v++)
                        sums[v] += NAMED(load_some)(view + width - 1 - j - v * LANES, LANES, -1) * shares[t];
                else UNROLL for (int v = 0; v < RUN; v++) sums[v] += LOAD(view + j + v * LANES) * shares[t];
            }
            UNROLL for (int v = 0; v < RUN; v++) STORE(out + place * width + j + v * LANES, sums[v]);
        }
        for (int64_t j = whole; j < width; j += LANES) {
            VECTOR sum = ZEROS;
            for (int64_t t = place * count; t < (place + 1) * count; t++) {
                const REAL *view = rays + (sources[t] >> 1) * width;
                sum += (sources[t] & 1 ? NAMED(load_some)(view + width - 1 - j, width - j, -1)
                                       : NAMED(load_some)(view + j, width - j, 1)) * shares[t];
            }
            NAMED(store_some)(out + place * width + j, width - j, 1, sum);
        }
    }
}

/* The first half of rebinning a fan scan, with up to LANES slices in the lanes:
 * out[view][j] = Σ taps[j][t] rays[slice][view][firsts[j] + t]. `scratch` holds `width` vectors. */
EXPORT void NAMED(resample_columns)(int64_t start, int64_t stop, const REAL *rays, int64_t slices,
                                    int64_t views, int64_t width, const int64_t *firsts,
                                    const REAL *taps, int64_t columns, int64_t count, REAL *out,
                                    REAL *scratch) {
    for (int64_t view = start; view < stop; view++) {
        NAMED(rows_to_lanes)(rays + view * width, views * width, slices, width, scratch, LANES);
        for (int64_t j = 0; j < columns; j++) {
            VECTOR sum = ZEROS;
            for (int64_t t = 0; t < count; t++)
                sum += LOAD(scratch + (firsts[j] + t) * LANES) * taps[j * count + t];
            STORE(out + (view * columns + j) * LANES, sum);
        }
    }
}

/* The second half: out[slice][place][j] = Σ shares[place][j][t] · vector sources[place][j][t].
 * `scratch` holds `columns` vectors. */
EXPORT void NAMED(gather_rays)(int64_t start, int64_t stop, const REAL *vectors,
                               const int32_t *sources, const REAL *shares, int64_t places,
                               int64_t columns, int64_t count, REAL *out, int64_t slices,
                               REAL *scratch) {
    for (int64_t place = start; place < stop; place++) {
        for (int64_t j = 0; j < columns; j++) {
            const int64_t first = (place * columns + j) * count;
            VECTOR sum = ZEROS;
            for (int64_t t = first; t < first + count; t++)
                sum += LOAD(vectors + (int64_t)sources[t] * LANES) * shares[t];
            STORE(scratch + j * LANES, sum);
        }
        NAMED(lanes_to_rows)(out + place * columns, places * columns, slices, columns, scratch,
                             LANES);
    }
}
