/* From the caller's stack to finite (slices, views, width) rays in the solver's units. */

/* Data within these powers of two need no scaling to keep their products in float32's range. */
#define PLAIN_EXPONENT 12
#define PLAIN_UNIT 1e9

typedef struct {
    Call *call;
    const float *stack;
    int64_t rows, first;
    float *coupled; /* (slices, views, width), or NULL */
    int32_t *peaks; /* for each slice and view, the bits of the largest size, which NaN exceeds */
    REAL *rays;
    int64_t stride; /* between their views */
} NAMED(Reading);

INLINE const float *NAMED(given_view)(const NAMED(Reading) *task, int64_t slice, int64_t view) {
    const Shape scan = task->call->plan->scan;
    if (task->coupled) return task->coupled + (slice * scan.views + view) * scan.width;
    return task->stack + (view * task->rows + task->first + slice) * scan.width;
}

INLINE int64_t NAMED(line_bytes)(const fastkr_plan *plan) {
    return 2 * (plan->scan.width + 2 * plan->coupling.reach + MOST_LANES) * (int64_t)sizeof(float);
}

static void NAMED(read_views)(const void *context, int64_t start, int64_t stop, void *scratch) {
    const NAMED(Reading) *task = context;
    const fastkr_plan *plan = task->call->plan;
    const Coupling *coupling = &plan->coupling;
    const int64_t views = plan->scan.views, width = plan->scan.width, slices = task->call->slices;
    const REAL factor = (REAL)fmin(1 / plan->unit, PLAIN_UNIT);
    float *lines = memset(carve(&scratch, NAMED(line_bytes)(plan)), 0, (size_t)NAMED(line_bytes)(plan));
    for (int64_t view = start; view < stop; view++) {
        if (task->coupled)
            EXPANDED(couple_rows, float32, INSTRUCTIONS)(
                view, view + 1, task->stack, views, task->rows, width, task->first, slices,
                coupling->along, coupling->halo, coupling->across, coupling->reach, task->coupled,
                scratch, lines);
        for (int64_t slice = 0; slice < slices; slice++) {
            const float *restrict from = NAMED(given_view)(task, slice, view);
            REAL *restrict to = task->rays + (slice * views + view) * task->stride;
            int32_t peak = 0, bits;
            for (int64_t j = 0; j < width; j += LANES) PREFETCH(to + j + views * task->stride);
            for (int64_t j = 0; j < width; j++) {
                memcpy(&bits, from + j, sizeof bits);
                peak = MAX(peak, bits & INT32_MAX), to[j] = from[j] * factor;
            }
            task->peaks[slice * views + view] = peak;
        }
    }
}

/* Interpolate along the detector. False if the view has no ray to do it from. */
static bool NAMED(fill_view)(REAL *view, int64_t width) {
    int64_t known = -1;
    for (int64_t j = 0; j <= width; j++) {
        if (j < width && !isfinite(view[j])) continue;
        if (known < 0 && j == width) return false;
        const REAL left = view[known < 0 ? j : known], right = view[j < width ? j : known];
        for (int64_t i = known + 1; i < j; i++)
            view[i] = left + (right - left) * (REAL)(i - known) / (REAL)(j - known);
        known = j;
    }
    return true;
}

/* Interpolate the views that are wholly missing, between their neighbours in angle. */
static void NAMED(fill_views)(REAL *rays, Shape scan, int64_t stride, const int64_t *order) {
    int64_t known = -1;
    for (int64_t v = 0; v <= scan.views; v++) {
        if (v < scan.views && !NAMED(fill_view)(rays + order[v] * stride, scan.width)) continue;
        if (known < 0 && v == scan.views) {
            for (int64_t i = 0; i < scan.views; i++) NAMED(clear)(rays + i * stride, scan.width);
            return;
        }
        const REAL *before = rays + order[known < 0 ? v : known] * stride;
        const REAL *after = rays + order[v < scan.views ? v : known] * stride;
        for (int64_t i = known + 1; i < v; i++) {
            const REAL part = (REAL)(i - known) / (REAL)(v - known);
            for (int64_t j = 0; j < scan.width; j++)
                rays[order[i] * stride + j] = before[j] + (after[j] - before[j]) * part;
        }
        known = v;
    }
}

/* Choose each slice's scale. The rare slice that needs one, or lacks rays, is gone over again. */
static void NAMED(mend_slices)(const void *context, int64_t start, int64_t stop, void *scratch) {
    const NAMED(Reading) *task = context;
    const fastkr_plan *plan = task->call->plan;
    const int64_t views = plan->scan.views, width = plan->scan.width, stride = task->stride;
    (void)scratch;
    for (int64_t slice = start; slice < stop; slice++) {
        REAL *rays = task->rays + slice * views * stride;
        float peak = 0, own;
        bool lacking = false;
        for (int64_t view = 0; view < views; view++) {
            const float *from = NAMED(given_view)(task, slice, view);
            memcpy(&own, task->peaks + slice * views + view, sizeof own);
            if (isfinite(own)) peak = MAX(peak, own);
            else lacking = true;
            for (int64_t j = 0; j < width && !isfinite(own); j++)
                if (isfinite(from[j])) peak = MAX(peak, fabsf(from[j]));
        }
        int exponent;
        frexp(peak / plan->unit, &exponent);
        const bool plain = exponent >= -PLAIN_EXPONENT && exponent <= PLAIN_EXPONENT;
        const double scale = task->call->scales[slice] = plain ? 1 : ldexp(1, exponent);
        if (!plain || plan->unit > PLAIN_UNIT || plan->unit < 1 / PLAIN_UNIT) {
            const double factor = 1 / (scale * plan->unit);
            for (int64_t view = 0; view < views; view++) {
                const float *from = NAMED(given_view)(task, slice, view);
                for (int64_t j = 0; j < width; j++) rays[view * stride + j] = (REAL)(from[j] * factor);
            }
        }
        if (lacking) NAMED(fill_views)(rays, plan->scan, stride, plan->order);
    }
}

/* Each view goes to a row of `stride` rays, from place `lead` on. */
static void NAMED(read)(Call *call, const float *stack, int64_t rows, int64_t first, void *rays,
                        int64_t lead, int64_t stride) {
    const fastkr_plan *plan = call->plan;
    const int64_t views = plan->scan.views, width = plan->scan.width, halo = plan->coupling.halo;
    NAMED(Reading) task = {.call = call, .stack = stack, .rows = rows, .first = first, .stride = stride};
    task.rays = is_measuring(call) ? NULL : (REAL *)rays + lead;
    task.peaks = take(call, call->slices * views * (int64_t)sizeof(int32_t));
    if (halo) task.coupled = take(call, call->slices * views * width * (int64_t)sizeof(float));
    share_out(call, NAMED(read_views), &task, views, LEAST_JOBS(call->slices * width),
              ALIGNED(NAMED(line_bytes)(plan)) + 2 * halo * (int64_t)sizeof(int64_t));
    share_out(call, NAMED(mend_slices), &task, call->slices, 1, 0);
}
