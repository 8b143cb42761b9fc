#include "call.h"

#include <float.h>

/* Under AddressSanitizer each piece of the workspace is followed by bytes that must stay unused. */
#if defined(__has_feature)
#if __has_feature(address_sanitizer)
#define FENCED
#endif
#endif
#if defined(FENCED) || defined(__SANITIZE_ADDRESS__)
#include <sanitizer/asan_interface.h>
#define FENCE_BYTES 256
#else
#define FENCE_BYTES 0
#define ASAN_POISON_MEMORY_REGION(address, bytes) ((void)0)
#define ASAN_UNPOISON_MEMORY_REGION(address, bytes) ((void)0)
#endif

#define CHUNKS_PER_THREAD 4
#define MOST_SINGLE_SHARE 0.35 /* of the lanes: so many slices alone take as long as a stack */

void *take(Call *call, int64_t bytes) {
    const int64_t start = call->used;
    call->used += ALIGNED(bytes) + FENCE_BYTES;
    call->peak = MAX(call->peak, call->used);
    if (is_measuring(call)) return NULL;
    ASAN_POISON_MEMORY_REGION(call->workspace + start + bytes, (size_t)(call->used - start - bytes));
    return call->workspace + start;
}

void give_back(Call *call, int64_t used) {
    if (!is_measuring(call)) {
        ASAN_UNPOISON_MEMORY_REGION(call->workspace + used, (size_t)(call->used - used));
    }
    call->used = used;
}

void share_out(Call *call, Job *job, const void *context, int64_t count, int64_t least,
               int64_t scratch_bytes) {
    const int64_t before = call->used, parts = CHUNKS_PER_THREAD * call->threads;
    char *scratch = take(call, scratch_bytes);
    const int64_t stride = call->used - before, chunk = MAX(least, (count + parts - 1) / parts);
    for (int thread = 1; thread < call->threads; thread++) take(call, scratch_bytes);
    if (call->team && count > chunk)
        run_work(call->team, (Work){job, context, count, chunk, scratch, stride});
    else if (!is_measuring(call)) job(context, 0, count, scratch);
    give_back(call, before);
}

void ensure_placed(const fastkr_plan *plan, Grid *grid) {
    pthread_mutex_lock(&plan->shared->lock);
    if (!grid->placed) plan->routines[grid->precision]->place(&plan->imaging, grid);
    grid->placed = true;
    pthread_mutex_unlock(&plan->shared->lock);
}

/* Gridding errs in proportion to the samples, which can be far larger than the image that they
 * cancel to. Such an image is made again on a finer grid. */
static void make_images(Call *call, const char *coefficients, float *images) {
    const fastkr_plan *plan = call->plan;
    const Imaging *imaging = &plan->imaging;
    const Routines *routines = plan->routines[imaging->grids->precision];
    const int64_t pixels = imaging->size * imaging->size;
    const int64_t bytes = plan->model.views * plan->model.width * BYTES_OF(plan->precision);
    const bool stacked = (double)call->slices > MAX(1, MOST_SINGLE_SHARE * (double)routines->lanes);
    double cancellations[MOST_LANES];
    if (stacked)
        routines->render(call, imaging->grids, coefficients, call->slices, true, images, cancellations);
    if (is_measuring(call)) {
        for (const Grid *grid = imaging->grids; grid < imaging->grids + imaging->grid_count; grid++)
            plan->routines[grid->precision]->render(call, grid, NULL, 1, false, NULL, NULL);
        return;
    }
    for (int64_t slice = 0; slice < call->slices; slice++) {
        const char *own = coefficients + slice * bytes;
        float *image = images + slice * pixels;
        double *found = cancellations + slice;
        Grid *grid = imaging->grids, *last = grid + imaging->grid_count - 1;
        if (!stacked) routines->render(call, grid, own, 1, false, image, found);
        while (grid < last && *found > grid->cancellation) {
            while (grid < last && *found > grid->cancellation) grid++;
            ensure_placed(plan, grid);
            plan->routines[grid->precision]->render(call, grid, own, 1, false, image, found);
        }
        for (int64_t i = 0; i < pixels && call->scales[slice] != 1; i++)
            image[i] = (float)fmax(-FLT_MAX, fmin(image[i] * call->scales[slice], FLT_MAX));
    }
}

void run_batch(Call *call, const float *stack, int64_t rows, int64_t first, float *images) {
    const fastkr_plan *plan = call->plan;
    const Routines *routines = plan->routines[plan->precision];
    const int64_t bytes = call->slices * plan->most_rays * BYTES_OF(plan->precision);
    void *rays[2];
    rays[0] = take(call, bytes), rays[1] = take(call, bytes);
    const int64_t kept = call->used;
    /* If the first stage only widens the views, they are read into its output, which saves a pass. */
    const Stage *opening = plan->stages;
    const bool widens = plan->stage_count && opening->kind == PAD &&
                        opening->padding.count == plan->scan.width;
    if (widens)
        routines->read(call, stack, rows, first, rays[1], opening->padding.lead, opening->out.width);
    else routines->read(call, stack, rows, first, rays[0], 0, plan->scan.width);
    for (int64_t i = 0; i < plan->stage_count; i++) {
        void *in = rays[i == 0 && widens ? 1 : i % 2];
        give_back(call, kept);
        routines->stages[plan->stages[i].kind](call, plan->stages + i, in, rays[1 - i % 2]);
    }
    give_back(call, kept);
    make_images(call, rays[plan->stage_count % 2], images);
    give_back(call, 0);
}
