/* The solve for rays of fixed weights under 1, by conjugate gradients on the change in their data.
 * fastkr/solvers/reweighting.py has the method. */

#define EXHAUSTED 1e-14 /* a residual's energy that falls by this in one step is rounding */

typedef struct {
    bool active;
    int64_t steps;
    double size, gained[MOST_ITERATIONS + 1]; /* in all, after each step */
} NAMED(Progress);

typedef struct {
    const Stage *stage;
    int64_t rays;
    NAMED(Progress) *progress;
    REAL *data, *alpha, *change, *residual, *direction, *asked, *solved;
} NAMED(Search);

/* A ray of weight 1 takes no part, so its stiffness may be anything. */
INLINE REAL NAMED(stiffness)(REAL weight, REAL nu) {
    return weight / (nu * (1 - weight) + (REAL)(weight == 1));
}

/* Ask for the next direction's solve, unless the slice's error is small enough. */
static void NAMED(turn)(const NAMED(Search) *task, int64_t slice) {
    const Circle *circle = &task->stage->circle;
    const int64_t first = slice * task->rays;
    const REAL *weights = circle->weights, *alpha = task->alpha + first, *data = task->data + first;
    const REAL *residual = task->residual + first, *change = task->change + first;
    REAL *direction = task->direction + first;
    NAMED(Progress) *own = task->progress + slice;
    double size = 0, norm = 0; /* the second is the image's, in the kernel's norm */
    _Pragma("omp simd reduction(+ : size, norm)") for (int64_t i = 0; i < task->rays; i++) {
        size += (double)((1 - weights[i]) * residual[i]) * residual[i];
        norm += alpha[i] * ((double)data[i] - change[i] - circle->nu * alpha[i]);
    }
    /* The last steps gained about as much as is still to be gained. */
    const int64_t since = MAX(own->steps - MAX(2, own->steps / 4), 0);
    const double recent = own->gained[own->steps] - own->gained[since];
    own->active = size > EXHAUSTED * own->size &&
                  (own->steps < 2 || recent > circle->tolerance * circle->tolerance * fabs(norm));
    const REAL kept = own->size > 0 ? (REAL)(size / own->size) : 0;
    for (int64_t i = 0; i < task->rays; i++)
        direction[i] = own->active ? kept * direction[i] + (1 - weights[i]) * residual[i] : 0;
    NAMED(copy)(task->asked + first, direction, task->rays);
    own->size = size;
}

static void NAMED(begin_job)(const void *context, int64_t start, int64_t stop, void *scratch) {
    const NAMED(Search) *task = context;
    (void)scratch;
    for (int64_t slice = start, first = start * task->rays; slice < stop; slice++, first += task->rays) {
        NAMED(Progress) *own = task->progress + slice;
        own->steps = 0, own->size = own->gained[0] = 0;
        NAMED(clear)(task->change + first, task->rays);
        NAMED(clear)(task->direction + first, task->rays);
        NAMED(copy)(task->residual + first, task->alpha + first, task->rays);
        NAMED(turn)(task, slice);
    }
}

static void NAMED(advance_job)(const void *context, int64_t start, int64_t stop, void *scratch) {
    const NAMED(Search) *task = context;
    const REAL *weights = task->stage->circle.weights, nu = (REAL)task->stage->circle.nu;
    (void)scratch;
    for (int64_t slice = start, first = start * task->rays; slice < stop; slice++, first += task->rays) {
        NAMED(Progress) *own = task->progress + slice;
        const REAL *direction = task->direction + first, *solved = task->solved + first;
        REAL *product = task->asked + first;
        double curvature = 0;
        if (!own->active) continue;
        _Pragma("omp simd reduction(+ : curvature)") for (int64_t i = 0; i < task->rays; i++) {
            product[i] = NAMED(stiffness)(weights[i], nu) * direction[i] + solved[i];
            curvature += (double)direction[i] * product[i];
        }
        const REAL step = curvature > 0 ? (REAL)(own->size / curvature) : 0;
        SIMD for (int64_t i = 0; i < task->rays; i++) {
            task->residual[first + i] -= step * product[i];
            task->alpha[first + i] -= step * solved[i];
            task->change[first + i] += step * direction[i];
        }
        own->gained[own->steps + 1] = own->gained[own->steps] + step * own->size, own->steps++;
        NAMED(turn)(task, slice);
    }
}

static void NAMED(solve)(Call *call, const Stage *stage, void *in, void *out) {
    if (!stage->circle.weights) {
        NAMED(solve_corrected)(call, stage, in, out);
        return;
    }
    NAMED(Search) task = {.stage = stage, .data = in, .alpha = out};
    task.rays = stage->in.views * stage->in.width;
    task.progress = take(call, call->slices * (int64_t)sizeof *task.progress);
    REAL **arrays[] = {&task.change, &task.residual, &task.direction, &task.asked, &task.solved};
    for (int i = 0; i < 5; i++) *arrays[i] = take(call, REALS(call->slices * task.rays));
    if (!is_measuring(call)) NAMED(copy)(task.asked, in, call->slices * task.rays);
    NAMED(solve_corrected)(call, stage, task.asked, out);
    share_out(call, NAMED(begin_job), &task, call->slices, 1, 0);
    for (int steps = 0; !is_measuring(call); steps++) {
        bool active = false;
        for (int64_t slice = 0; slice < call->slices; slice++) active |= task.progress[slice].active;
        if (active && steps == stage->circle.most_steps) call->status = FASTKR_NOT_CONVERGED;
        if (!active || steps == stage->circle.most_steps) break;
        NAMED(solve_corrected)(call, stage, task.asked, task.solved);
        share_out(call, NAMED(advance_job), &task, call->slices, 1, 0);
    }
}
