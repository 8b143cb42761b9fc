/* The functions of fastkr.h that use a plan. */
#include <stdlib.h>

#include "call.h"

#if !defined(FASTKR_VERSION)
#define FASTKR_VERSION "unknown" /* both builds take it from fastkr/_version.py */
#endif

#define MOST_BYTES_PER_THREAD 500000000 /* as in fastkr/core/batches.py */

const char *fastkr_version(void) { return FASTKR_VERSION; }

const char *fastkr_message(int status) {
    switch (status) {
    case FASTKR_OK: return "success";
    case FASTKR_INVALID_ARGUMENT:
        return "an argument is invalid: a null pointer, no rows or too many, a negative count of "
               "threads, or arrays that overlap";
    case FASTKR_CANNOT_READ: return "the plan's file cannot be read";
    case FASTKR_NOT_A_PLAN: return "this is not an exported plan: write one with plan.export()";
    case FASTKR_NEWER_FORMAT: return "the plan has a newer format than this library reads";
    case FASTKR_DAMAGED: return "the plan is truncated or damaged";
    case FASTKR_OUT_OF_MEMORY: return "there is not enough memory";
    case FASTKR_WORKSPACE_TOO_SMALL: return "the workspace is under fastkr_workspace_size()";
    case FASTKR_NOT_CONVERGED: return "the iteration did not converge, so the images are less accurate";
    default: return "the status is unknown";
    }
}

int64_t fastkr_views(const fastkr_plan *plan) { return plan ? plan->scan.views : 0; }
int64_t fastkr_detectors(const fastkr_plan *plan) { return plan ? plan->scan.width : 0; }
int64_t fastkr_image_size(const fastkr_plan *plan) { return plan ? plan->imaging.size : 0; }
int64_t fastkr_halo(const fastkr_plan *plan) { return plan ? plan->coupling.halo : 0; }

static int64_t batch_of(const fastkr_plan *plan) {
    return plan->routines[plan->imaging.grids->precision]->lanes;
}

static int64_t stack_bytes(const fastkr_plan *plan, int64_t rows) {
    return rows * plan->scan.views * plan->scan.width * (int64_t)sizeof(float);
}

static int64_t image_bytes(const fastkr_plan *plan, int64_t rows) {
    return rows * plan->imaging.size * plan->imaging.size * (int64_t)sizeof(float);
}

static bool are_valid(const fastkr_plan *plan, int64_t rows, int threads) {
    return plan && threads >= 0 && rows > 0 &&
           rows <= PTRDIFF_MAX / MAX(stack_bytes(plan, 1), image_bytes(plan, 1));
}

static bool overlap(const void *a, int64_t a_bytes, const void *b, int64_t b_bytes) {
    const uintptr_t first = (uintptr_t)a, second = (uintptr_t)b;
    return first < second ? second - first < (uint64_t)a_bytes : first - second < (uint64_t)b_bytes;
}

static bool can_run(const fastkr_plan *plan, const float *stack, int64_t rows, const float *images,
                    int threads) {
    return are_valid(plan, rows, threads) && stack && images &&
           !overlap(stack, stack_bytes(plan, rows), images, image_bytes(plan, rows));
}

static int thread_count(int asked) {
    const int threads = asked ? asked : usable_cpus();
    return MIN(threads, MOST_THREADS);
}

static int64_t peak_bytes(const fastkr_plan *plan, int64_t rows, int threads) {
    Call call = {.plan = plan, .threads = threads};
    for (call.slices = 1; call.slices <= MIN(rows, batch_of(plan)); call.slices++)
        run_batch(&call, NULL, rows, 0, NULL);
    return call.peak;
}

/* A batch to each thread scales best. This is the room for one, or 0 if threads must share it. */
static int64_t own_batch_bytes(const fastkr_plan *plan, int64_t rows, int threads) {
    if (threads < 2 || rows < 2 * batch_of(plan)) return 0;
    const int64_t bytes = peak_bytes(plan, rows, 1);
    return bytes <= MOST_BYTES_PER_THREAD ? bytes : 0;
}

size_t fastkr_workspace_size(const fastkr_plan *plan, int64_t rows, int threads) {
    if (!are_valid(plan, rows, threads)) return 0;
    threads = thread_count(threads);
    const int64_t apart = own_batch_bytes(plan, rows, threads) * MIN(threads, rows / batch_of(plan));
    const int64_t shared = peak_bytes(plan, rows, threads), peak = MAX(apart, shared);
    return peak < PTRDIFF_MAX - ALIGNMENT ? (size_t)(peak + ALIGNMENT) : SIZE_MAX;
}

typedef struct {
    Call *call;
    const float *stack;
    int64_t rows;
    float *images;
} Stack;

static void run_rows(Call *call, const Stack *all, int64_t first, int64_t last) {
    const int64_t size = call->plan->imaging.size;
    for (; first < last; first += call->slices) {
        call->slices = MIN(last - first, batch_of(call->plan));
        run_batch(call, all->stack, all->rows, first, all->images + first * size * size);
    }
}

static void batches_job(const void *context, int64_t start, int64_t stop, void *scratch) {
    const Stack *all = context;
    const fastkr_plan *plan = all->call->plan;
    Call own = {.plan = plan, .threads = 1, .workspace = scratch};
    run_rows(&own, all, start * batch_of(plan), stop * batch_of(plan));
    pthread_mutex_lock(&plan->shared->lock);
    if (own.status) all->call->status = own.status;
    pthread_mutex_unlock(&plan->shared->lock);
}

static int run(const fastkr_plan *plan, const float *stack, int64_t rows, float *images,
               int threads, char *workspace) {
    Team team;
    Call call = {.plan = plan, .threads = threads};
    const Stack all = {&call, stack, rows, images};
    call.workspace = workspace + -(uintptr_t)workspace % ALIGNMENT;
    if (threads > 1 && start_team(&team, threads - 1)) call.team = &team;
    const int64_t each = call.team ? own_batch_bytes(plan, rows, threads) : 0;
    const int64_t batches = each ? rows / batch_of(plan) / threads * threads : 0;
    if (batches) run_work(&team, (Work){batches_job, &all, batches, 1, call.workspace, each});
    run_rows(&call, &all, batches * batch_of(plan), rows);
    if (threads > 1) end_team(&team);
    return call.status;
}

int fastkr_reconstruct_in(const fastkr_plan *plan, const float *stack, int64_t rows, float *images,
                          int threads, void *workspace, size_t bytes) {
    if (!can_run(plan, stack, rows, images, threads) || !workspace) return FASTKR_INVALID_ARGUMENT;
    threads = thread_count(threads);
    const size_t needed = fastkr_workspace_size(plan, rows, threads);
    if (bytes < needed || needed == SIZE_MAX) return FASTKR_WORKSPACE_TOO_SMALL;
    if (overlap(workspace, (int64_t)needed, stack, stack_bytes(plan, rows)) ||
        overlap(workspace, (int64_t)needed, images, image_bytes(plan, rows)))
        return FASTKR_INVALID_ARGUMENT;
    return run(plan, stack, rows, images, threads, workspace);
}

/* Trade a workspace, or none, for the plan's spare one. */
static void swap_spare(Shared *shared, void **workspace, size_t *bytes) {
    pthread_mutex_lock(&shared->lock);
    void *spare = shared->spare;
    const size_t spare_bytes = shared->spare_bytes;
    shared->spare = *workspace, shared->spare_bytes = *bytes;
    pthread_mutex_unlock(&shared->lock);
    *workspace = spare, *bytes = spare_bytes;
}

int fastkr_reconstruct(const fastkr_plan *plan, const float *stack, int64_t rows, float *images,
                       int threads) {
    if (!can_run(plan, stack, rows, images, threads)) return FASTKR_INVALID_ARGUMENT;
    threads = thread_count(threads);
    const size_t needed = fastkr_workspace_size(plan, rows, threads);
    void *workspace = NULL;
    size_t bytes = 0;
    swap_spare(plan->shared, &workspace, &bytes); /* fresh pages would cost a fault each */
    if (bytes < needed) {
        free(workspace);
        if (!(workspace = new_memory(bytes = needed))) return FASTKR_OUT_OF_MEMORY;
    }
    const int status = run(plan, stack, rows, images, threads, workspace);
    swap_spare(plan->shared, &workspace, &bytes);
    free(workspace);
    return status;
}
