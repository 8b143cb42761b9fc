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
    return rays + (slice * stage->in.views + stage->circle.directions[index]) * stage->in.width;
}

/* A job is a row of the matrix. */
static void NAMED(matrix_job)(const void *context, int64_t start, int64_t stop, void *scratch) {
    const NAMED(Task) *task = context;
    const Circle *circle = &task->stage->circle;
    const int64_t width = task->stage->in.width, slices = task->call->slices, count = circle->unknowns;
    double *plain = scratch, *changes = task->between;
    for (int64_t slice = 0; slice < slices; slice++)
        for (int64_t i = 0; i < circle->corrected; i++)
            NAMED(convert_to)(plain + slice * count + i * width, DOUBLE,
                              NAMED(corrected_view)(task->stage, task->out, slice, i), width);
    for (int64_t row = start; row < stop; row++)
        for (int64_t slice = 0; slice < slices; slice++)
            changes[slice * count + row] =
                NAMED(dot)(circle->matrix + row * count, plain + slice * count, count);
}

/* The weight of a pair of rays in a view's even or odd part. The axis's ray is its own partner. */
INLINE double NAMED(pair_weight)(int64_t place, int64_t width) {
    return place == 0 && width % 2 ? 0.5 : sqrt(0.5);
}

/* Entry j of row i of a triangle that is packed by rows, for j from i on. */
#define PACKED_ROW(factor, count, i) ((factor) + (i) * (count) - (i) * ((i) + 1) / 2)

/* The two halves of solving UᵀU x = b, each of which overwrites every slice's b and reads U once. Its
 * rows go four at a time, since reading and writing b is what costs. The last four have no columns
 * beyond them. */
static void NAMED(substitute_forward)(const double *factor, int64_t count, double *all,
                                      int64_t slices, int64_t stride) {
    for (int64_t first = 0; first < count; first += 4) {
        const int64_t end = MIN(first + 4, count);
        const double *u[4];
        for (int k = 0; k < 4; k++) u[k] = PACKED_ROW(factor, count, MIN(first + k, count - 1));
        for (double *b = all; b < all + slices * stride; b += stride) {
            double x[4] = {0};
            for (int64_t i = first; i < end; i++) {
                x[i - first] = b[i] /= u[i - first][i];
                for (int64_t j = i + 1; j < end; j++) b[j] -= b[i] * u[i - first][j];
            }
            SIMD for (int64_t j = end; j < count; j++)
                b[j] -= x[0] * u[0][j] + x[1] * u[1][j] + x[2] * u[2][j] + x[3] * u[3][j];
        }
    }
}

static void NAMED(substitute_backward)(const double *factor, int64_t count, double *all,
                                       int64_t slices, int64_t stride) {
    for (int64_t first = (count + 3) / 4 * 4 - 4; first >= 0; first -= 4) {
        const int64_t end = MIN(first + 4, count);
        const double *u[4];
        for (int k = 0; k < 4; k++) u[k] = PACKED_ROW(factor, count, MIN(first + k, count - 1));
        for (double *b = all; b < all + slices * stride; b += stride) {
            double s0 = 0, s1 = 0, s2 = 0, s3 = 0;
            _Pragma("omp simd reduction(+ : s0, s1, s2, s3)") for (int64_t j = end; j < count; j++)
                s0 += u[0][j] * b[j], s1 += u[1][j] * b[j], s2 += u[2][j] * b[j], s3 += u[3][j] * b[j];
            const double sums[4] = {s0, s1, s2, s3};
            for (int64_t i = end - 1; i >= first; i--) {
                for (int64_t j = i + 1; j < end; j++) b[i] -= u[i - first][j] * b[j];
                b[i] = (b[i] - sums[i - first]) / u[i - first][i];
            }
        }
    }
}

static void NAMED(systems_job)(const void *context, int64_t start, int64_t stop, void *scratch) {
    const NAMED(Task) *task = context;
    const Circle *circle = &task->stage->circle;
    const int64_t width = task->stage->in.width, half = (width + 1) / 2, slices = task->call->slices;
    for (const System *system = circle->systems + start; system < circle->systems + stop; system++) {
        const int64_t count = system->patterns * half;
        const double sign = system->parity ? -1 : 1;
        double *all = (double *)task->between + system->first, *part = scratch;
        for (int64_t slice = 0; slice < slices; slice++) {
            double *amounts = memset(all + slice * circle->unknowns, 0, (size_t)count * sizeof *all);
            for (int64_t i = 0; i < circle->corrected; i++) {
                const REAL *view = NAMED(corrected_view)(task->stage, task->out, slice, i);
                for (int64_t k = 0; k < half; k++)
                    part[k] = (view[width / 2 + k] + sign * view[half - 1 - k]) * NAMED(pair_weight)(k, width);
                for (int64_t p = 0; p < system->patterns; p++) {
                    const double share = system->pattern[p * circle->corrected + i];
                    for (int64_t k = 0; k < half && share; k++) amounts[p * half + k] += share * part[k];
                }
            }
        }
        NAMED(substitute_forward)(system->factor, count, all, slices, circle->unknowns);
        NAMED(substitute_backward)(system->factor, count, all, slices, circle->unknowns);
    }
}

/* The adjoint of the gathering above, for one view. */
static void NAMED(subtract_system)(const Circle *circle, const System *system, const double *amounts,
                                   int64_t index, REAL *view, int64_t width) {
    const int64_t half = (width + 1) / 2;
    for (int64_t p = 0; p < system->patterns; p++) {
        const double share = system->pattern[p * circle->corrected + index];
        for (int64_t k = 0; k < half && share; k++) {
            const REAL change = (REAL)(share * amounts[p * half + k] * NAMED(pair_weight)(k, width));
            view[width / 2 + k] -= change, view[half - 1 - k] -= system->parity ? -change : change;
        }
    }
}

static void NAMED(subtract_job)(const void *context, int64_t start, int64_t stop, void *scratch) {
    const NAMED(Task) *task = context;
    const Circle *circle = &task->stage->circle;
    const int64_t width = task->stage->in.width;
    (void)scratch;
    for (int64_t slice = start; slice < stop; slice++) {
        const double *changes = (const double *)task->between + slice * circle->unknowns;
        for (int64_t i = 0; i < circle->corrected; i++) {
            REAL *view = NAMED(corrected_view)(task->stage, task->in, slice, i);
            for (int64_t j = 0; j < width && circle->matrix; j++) view[j] -= (REAL)changes[i * width + j];
            for (const System *s = circle->systems; s && s < circle->systems + circle->system_count; s++)
                NAMED(subtract_system)(circle, s, changes + s->first, i, view, width);
        }
    }
}

/* The data of the corrected directions are spoilt. */
static void NAMED(solve_corrected)(Call *call, const Stage *stage, REAL *in, REAL *out) {
    const Circle *circle = &stage->circle;
    NAMED(solve_even)(call, stage, in, out);
    if (!circle->corrected) return;
    const int64_t before = call->used, bytes = call->slices * circle->unknowns * (int64_t)sizeof(double);
    const NAMED(Task) task = {call, stage, in, out, take(call, bytes)};
    if (circle->matrix)
        share_out(call, NAMED(matrix_job), &task, circle->unknowns, LEAST_JOBS(circle->unknowns), bytes);
    else share_out(call, NAMED(systems_job), &task, circle->system_count, 1, stage->in.width * 8);
    share_out(call, NAMED(subtract_job), &task, call->slices, 1, 0);
    give_back(call, before);
    NAMED(solve_even)(call, stage, in, out);
}
