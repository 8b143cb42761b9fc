/* The functions of fastkr.h that use a plan. */
#include <stdlib.h>

#include "call.h"

#if !defined(FASTKR_VERSION)
#define FASTKR_VERSION "unknown" /* both builds take it from fastkr/_version.py */
#endif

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

size_t fastkr_workspace_size(const fastkr_plan *plan, int64_t rows, int threads) {
    if (!are_valid(plan, rows, threads)) return 0;
    Call call = {.plan = plan, .threads = thread_count(threads)};
    for (call.slices = 1; call.slices <= MIN(rows, batch_of(plan)); call.slices++)
        run_batch(&call, NULL, rows, 0, NULL);
    return call.peak < PTRDIFF_MAX - ALIGNMENT ? (size_t)(call.peak + ALIGNMENT) : SIZE_MAX;
}

static int run(const fastkr_plan *plan, const float *stack, int64_t rows, float *images,
               int threads, char *workspace) {
    Team team;
    Call call = {.plan = plan, .threads = threads};
    call.workspace = workspace + -(uintptr_t)workspace % ALIGNMENT;
    if (threads > 1 && start_team(&team, threads - 1)) call.team = &team;
    for (int64_t first = 0; first < rows; first += call.slices) {
        call.slices = MIN(rows - first, batch_of(plan));
        run_batch(&call, stack, rows, first, images + first * plan->imaging.size * plan->imaging.size);
    }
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
