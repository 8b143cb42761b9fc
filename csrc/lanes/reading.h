/* From the caller's views to the solver's: one pass scales them, pads them and measures them.
 *
 * View v of slice s begins at stack[s * slice_step + v * view_step]. It goes, times `factor`, into
 * row (s, v) of `out` from column `lead` on, and the rest of that row of `stride` is cleared. Its
 * sum of squares, which a NaN or an infinity shows in, goes to squares[s][v]. */
EXPORT void NAMED(read_rays)(int64_t start, int64_t stop, const REAL *stack, int64_t slices,
                             int64_t slice_step, int64_t views, int64_t view_step, int64_t width,
                             double factor, REAL *out, int64_t lead, int64_t stride, REAL *squares) {
    REAL sums[LANES];
    for (int64_t view = start; view < stop; view++) {
        for (int64_t slice = 0; slice < slices; slice++) {
            const REAL *from = stack + slice * slice_step + view * view_step;
            REAL *to = out + (slice * views + view) * stride, total = 0;
            VECTOR sum = ZEROS;
            for (int64_t j = 0; j < lead; j++) to[j] = 0;
            for (int64_t j = 0; j < width; j += LANES) {
                const VECTOR rays = NAMED(load_some)(from + j, width - j, 1) * (REAL)factor;
                PREFETCH(from + j + slice_step), PREFETCH(to + lead + j + views * stride);
                NAMED(store_some)(to + lead + j, width - j, 1, rays);
                sum += rays * rays;
            }
            for (int64_t j = lead + width; j < stride; j++) to[j] = 0;
            STORE(sums, sum);
            for (int lane = 0; lane < LANES; lane++) total += sums[lane];
            squares[slice * views + view] = total;
        }
    }
}
