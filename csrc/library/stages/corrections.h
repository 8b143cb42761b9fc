/* Directions that are missing, or seen more often than the rest. Their data are changed by a linear
 * map of the plain solve's coefficients, after which a second solve gives the true ones.
 *
 * A task's `in` is the data, `out` the plain coefficients, and `between` (slices, unknowns) doubles. */

INLINE double NAMED(dot)(const double *a, const double *b, int64_t count) {
    double sum = 0;
    _Pragma("omp simd reduction(+ : sum)") for (int64_t i = 0; i < count; i++) sum += a[i] * b[i];
    return sum;
}

INLINE REAL *NAMED(corrected_view)(const Stage *stage, REAL *rays, int64_t slice, int64_t index) {
    return rays + (slice * stage->in.views + stage->ring.directions[index]) * stage->in.width;
}

/* A job is a row of the matrix. */
static void NAMED(matrix_job)(const void *context, int64_t start, int64_t stop, void *scratch) {
    const NAMED(Task) *task = context;
    const Ring *ring = &task->stage->ring;
    const int64_t width = task->stage->in.width, slices = task->call->slices, count = ring->unknowns;
    double *plain = scratch, *changes = task->between;
    for (int64_t slice = 0; slice < slices; slice++)
        for (int64_t i = 0; i < ring->corrected; i++)
            NAMED(convert_to)(plain + slice * count + i * width, DOUBLE,
                              NAMED(corrected_view)(task->stage, task->out, slice, i), width);
    for (int64_t row = start; row < stop; row++)
        for (int64_t slice = 0; slice < slices; slice++)
            changes[slice * count + row] =
                NAMED(dot)(ring->matrix + row * count, plain + slice * count, count);
}

/* The weight of a pair of rays in a view's even or odd part. The axis's ray is its own partner. */
INLINE double NAMED(pair_weight)(int64_t place, int64_t width) {
    return place == 0 && width % 2 ? 0.5 : sqrt(0.5);
}

/* Overwrite each slice's b with x, where UᵀU x = b. U is packed by rows, and read once each way. */
static void NAMED(solve_factored)(const double *factor, int64_t count, double *all, int64_t slices,
                                  int64_t stride) {
    for (int64_t i = 0; i < count; factor += count - i++) {
        for (double *b = all + i; b < all + slices * stride; b += stride) {
            const double amount = b[0] /= factor[0];
            SIMD for (int64_t j = 1; j < count - i; j++) b[j] -= amount * factor[j];
        }
    }
    for (int64_t i = count - 1; i >= 0; i--) {
        factor -= count - i;
        for (double *b = all + i; b < all + slices * stride; b += stride)
            b[0] = (b[0] - NAMED(dot)(factor + 1, b + 1, count - i - 1)) / factor[0];
    }
}

static void NAMED(systems_job)(const void *context, int64_t start, int64_t stop, void *scratch) {
    const NAMED(Task) *task = context;
    const Ring *ring = &task->stage->ring;
    const int64_t width = task->stage->in.width, half = (width + 1) / 2, slices = task->call->slices;
    for (const System *system = ring->systems + start; system < ring->systems + stop; system++) {
        const int64_t count = system->patterns * half;
        const double sign = system->parity ? -1 : 1;
        double *all = (double *)task->between + system->first, *part = scratch;
        for (int64_t slice = 0; slice < slices; slice++) {
            double *amounts = memset(all + slice * ring->unknowns, 0, (size_t)count * sizeof *all);
            for (int64_t i = 0; i < ring->corrected; i++) {
                const REAL *view = NAMED(corrected_view)(task->stage, task->out, slice, i);
                for (int64_t k = 0; k < half; k++)
                    part[k] = (view[width / 2 + k] + sign * view[half - 1 - k]) * NAMED(pair_weight)(k, width);
                for (int64_t p = 0; p < system->patterns; p++) {
                    const double share = system->pattern[p * ring->corrected + i];
                    for (int64_t k = 0; k < half && share; k++) amounts[p * half + k] += share * part[k];
                }
            }
        }
        NAMED(solve_factored)(system->factor, count, all, slices, ring->unknowns);
    }
}

/* The adjoint of the gathering above, for one view. */
static void NAMED(subtract_system)(const Ring *ring, const System *system, const double *amounts,
                                   int64_t index, REAL *view, int64_t width) {
    const int64_t half = (width + 1) / 2;
    for (int64_t p = 0; p < system->patterns; p++) {
        const double share = system->pattern[p * ring->corrected + index];
        for (int64_t k = 0; k < half && share; k++) {
            const REAL change = (REAL)(share * amounts[p * half + k] * NAMED(pair_weight)(k, width));
            view[width / 2 + k] -= change, view[half - 1 - k] -= system->parity ? -change : change;
        }
    }
}

static void NAMED(subtract_job)(const void *context, int64_t start, int64_t stop, void *scratch) {
    const NAMED(Task) *task = context;
    const Ring *ring = &task->stage->ring;
    const int64_t width = task->stage->in.width;
    (void)scratch;
    for (int64_t slice = start; slice < stop; slice++) {
        const double *changes = (const double *)task->between + slice * ring->unknowns;
        for (int64_t i = 0; i < ring->corrected; i++) {
            REAL *view = NAMED(corrected_view)(task->stage, task->in, slice, i);
            for (int64_t j = 0; j < width && ring->matrix; j++) view[j] -= (REAL)changes[i * width + j];
            for (const System *s = ring->systems; s && s < ring->systems + ring->system_count; s++)
                NAMED(subtract_system)(ring, s, changes + s->first, i, view, width);
        }
    }
}

/* The data of the corrected directions are spoilt. */
static void NAMED(solve_corrected)(Call *call, const Stage *stage, REAL *in, REAL *out) {
    const Ring *ring = &stage->ring;
    NAMED(solve_even)(call, stage, in, out);
    if (!ring->corrected) return;
    const int64_t before = call->used, bytes = call->slices * ring->unknowns * (int64_t)sizeof(double);
    const NAMED(Task) task = {call, stage, in, out, take(call, bytes)};
    if (ring->matrix)
        share_out(call, NAMED(matrix_job), &task, ring->unknowns, LEAST_JOBS(ring->unknowns), bytes);
    else share_out(call, NAMED(systems_job), &task, ring->system_count, 1, stage->in.width * 8);
    share_out(call, NAMED(subtract_job), &task, call->slices, 1, 0);
    give_back(call, before);
    NAMED(solve_even)(call, stage, in, out);
}
