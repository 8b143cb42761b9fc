/* One slice's Fourier samples on a polar grid, by three products of matrices and a transform round
 * each circle. fastkr/imaging/polar.py is the twin. */

#define PRODUCT_ROWS 6 /* by two vectors: 12 sums fill the registers of AVX2 */
#define DEGREES_AT_ONCE 48
#define PADDED(count) ROUNDED_UP(count, MOST_LANES)

typedef struct {
    const REAL *values;
    int64_t stride;
} NAMED(Matrix);

INLINE void NAMED(product_tile)(NAMED(Matrix) a, NAMED(Matrix) b, int64_t rows, int64_t first,
                                int64_t inner, int vectors, REAL *to, int64_t stride) {
    VECTOR sums[2 * PRODUCT_ROWS];
    const REAL *own[PRODUCT_ROWS];
    UNROLL for (int r = 0; r < PRODUCT_ROWS; r++)
        own[r] = a.values + MIN(r, rows - 1) * a.stride, sums[2 * r] = sums[2 * r + 1] = ZEROS;
    for (int64_t k = first; k < inner; k++) {
        const VECTOR left = LOAD(b.values + k * b.stride);
        const VECTOR right = LOAD(b.values + k * b.stride + (vectors - 1) * LANES);
        UNROLL for (int r = 0; r < PRODUCT_ROWS; r++)
            sums[2 * r] += left * own[r][k], sums[2 * r + 1] += right * own[r][k];
    }
    UNROLL for (int r = 0; r < PRODUCT_ROWS; r++) {
        if (r < rows) STORE(to + r * stride, sums[2 * r]);
        if (r < rows && vectors > 1) STORE(to + r * stride + LANES, sums[2 * r + 1]);
    }
}

/* to = a b, for whole vectors of columns. If `lower`, row k of b is 0 from column 2k + 2 on. */
static void NAMED(product)(NAMED(Matrix) a, NAMED(Matrix) b, int64_t rows, int64_t inner,
                           int64_t columns, bool lower, REAL *to, int64_t stride) {
    for (int64_t c = 0; c < columns; c += PAIR) {
        for (int64_t r = 0; r < rows; r += PRODUCT_ROWS) {
            const NAMED(Matrix) some = {a.values + r * a.stride, a.stride}, strip = {b.values + c, b.stride};
            NAMED(product_tile)(some, strip, rows - r, lower ? c / 2 : 0, inner,
                                columns - c > LANES ? 2 : 1, to + r * stride + c, stride);
        }
    }
}

typedef struct {
    const fastkr_plan *plan;
    const char *coefficients;
    REAL *parts[2], *harmonics[2]; /* (points, padded views) and (degrees, stride), by parity */
    Precision precision;           /* of the values */
    char *values;
} NAMED(PolarTask);

/* A job is a vector of views, which become columns: their even and odd parts, if the mesh folds. */
static void NAMED(fold_job)(const void *context, int64_t start, int64_t stop, void *scratch) {
    const NAMED(PolarTask) *task = context;
    const Polar *polar = task->plan->imaging.polar;
    const int64_t views = task->plan->model.views, width = task->plan->model.width;
    REAL *rows = carve(&scratch, REALS(LANES * width)), *columns = scratch;
    for (int64_t first = start * LANES; first < stop * LANES; first += LANES) {
        const int64_t count = MIN(LANES, views - first), bytes = BYTES_OF(task->plan->precision);
        NAMED(convert_from)(rows, task->coefficients + first * width * bytes, task->plan->precision,
                            count * width);
        NAMED(rows_to_lanes)(rows, width, count, width, columns, LANES);
        for (int64_t k = 0; k < polar->points; k++) {
            const REAL weight = polar->folds ? (REAL)NAMED(pair_weight)(k, width) : 1;
            const VECTOR upper = LOAD(columns + (width - polar->points + k) * LANES);
            const VECTOR lower = polar->folds ? LOAD(columns + (polar->points - 1 - k) * LANES) : ZEROS;
            STORE(task->parts[0] + k * PADDED(views) + first, (upper + lower) * weight);
            STORE(task->parts[1] + k * PADDED(views) + first, (upper - lower) * weight);
        }
    }
}

/* A job is some degrees of one parity. The costliest come first. */
static void NAMED(harmonics_job)(const void *context, int64_t start, int64_t stop, void *scratch) {
    const NAMED(PolarTask) *task = context;
    const Polar *polar = task->plan->imaging.polar;
    const int64_t views = task->plan->model.views, padded = PADDED(views), stride = polar->stride;
    for (int64_t job = start; job < stop; job++) {
        const int64_t parity = job % 2, last = polar->degrees - job / 2 * DEGREES_AT_ONCE;
        const int64_t first = MAX(last - DEGREES_AT_ONCE, 0);
        const NAMED(Matrix) modes = {(const REAL *)polar->modes[parity] + first * polar->points, polar->points};
        const NAMED(Matrix) parts = {task->parts[parity], padded}, moments = {scratch, padded};
        const NAMED(Matrix) waves = {polar->waves[parity], stride};
        REAL *harmonics = task->harmonics[parity];
        NAMED(product)(modes, parts, last - first, polar->points, views, false, scratch, padded);
        NAMED(product)(moments, waves, last - first, views, 2 * last, false, harmonics + first * stride, stride);
        for (int64_t d = first; d < last; d++) /* no harmonic is above its degree */
            NAMED(clear)(harmonics + d * stride + 2 * d + 2, stride - 2 * d - 2);
    }
}

/* Those of the three arrays of a job of circles, and then of the transform's scratch. */
static void NAMED(circle_bytes)(const Circles *circles, int64_t bytes[4]) {
    const int64_t count = circles->lines->bins, length = circles->lines->transform.length;
    bytes[0] = REALS(count * MAX(PADDED(2 * circles->used), length));
    bytes[1] = REALS(count * 4 * circles->used), bytes[2] = REALS(2 * count);
    bytes[3] = PAIRS(2 * (length + 2 * circles->used));
}

static void NAMED(circles_job)(const void *context, int64_t start, int64_t stop, void *room) {
    const NAMED(PolarTask) *task = context;
    const Polar *polar = task->plan->imaging.polar;
    for (int64_t job = start; job < stop; job++) {
        const Circles *circles = polar->circles + polar->circle_count - 1 - job;
        const Lines *lines = circles->lines;
        const int64_t count = lines->bins, used = circles->used, stride = PADDED(2 * used);
        int64_t bytes[4];
        NAMED(circle_bytes)(circles, bytes);
        void *scratch = room;
        REAL *rows = carve(&scratch, bytes[0]), *spectra = carve(&scratch, bytes[1]);
        REAL *line = carve(&scratch, bytes[2]);
        for (int parity = 0; parity < 2; parity++) {
            const NAMED(Matrix) table = {circles->tables[parity], used};
            const NAMED(Matrix) harmonics = {task->harmonics[parity], polar->stride};
            NAMED(product)(table, harmonics, count, used, 2 * used, true, rows, stride);
            for (int64_t r = 0; r < count; r++)
                for (int64_t k = 0; k < used; k++)
                    NAMED(copy)(spectra + 4 * (r * used + k) + 2 * parity, rows + r * stride + 2 * k, 2);
        }
        for (int64_t r = 0; r < count; r++) spectra[4 * r * used] /= 2; /* it has no opposite */
        NAMED(view_spectra_adjoint)(0, (count + PAIR - 1) / PAIR, rows, 1, count, 2 * lines->count,
                                    TABLES(lines->transform), 2 * used, false, spectra, scratch);
        /* Even harmonics make the real part and odd ones the imaginary part. */
        for (int64_t n = 0; n < lines->count; n++) {
            for (int64_t r = 0; r < count; r++) {
                const REAL *near = rows + 2 * r * lines->count + n, *far = near + lines->count;
                line[2 * r] = *far + *near, line[2 * r + 1] = *far - *near;
            }
            const int64_t first = 2 * (lines->first - polar->first + n * count);
            NAMED(convert_to)(task->values + first * BYTES_OF(task->precision), task->precision, line,
                              2 * count);
        }
    }
}

static void NAMED(polar_values)(Call *call, const void *coefficients, Precision precision, void *values) {
    const Polar *polar = call->plan->imaging.polar;
    const int64_t before = call->used, views = call->plan->model.views;
    const int64_t vectors = ALIGNED(REALS(LANES * call->plan->model.width));
    NAMED(PolarTask) task = {call->plan, coefficients, {0}, {0}, precision, values};
    for (int parity = 0; parity < 2; parity++) {
        task.parts[parity] = take(call, REALS(polar->points * PADDED(views)));
        task.harmonics[parity] = take(call, REALS(polar->degrees * polar->stride));
    }
    int64_t scratch = 0, bytes[4];
    for (int64_t i = 0; i < polar->circle_count; i++) {
        NAMED(circle_bytes)(polar->circles + i, bytes);
        scratch = MAX(scratch, ALIGNED(bytes[0]) + ALIGNED(bytes[1]) + ALIGNED(bytes[2]) + bytes[3]);
    }
    share_out(call, NAMED(fold_job), &task, (views + LANES - 1) / LANES,
              LEAST_JOBS(LANES * polar->points), 2 * vectors);
    share_out(call, NAMED(harmonics_job), &task, 2 * ((polar->degrees - 1) / DEGREES_AT_ONCE + 1), 1,
              REALS(DEGREES_AT_ONCE * PADDED(views)));
    share_out(call, NAMED(circles_job), &task, polar->circle_count, 1, scratch);
    give_back(call, before);
}
