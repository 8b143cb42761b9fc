/* One call's memory and threads.
 *
 * A call is first walked through with no workspace, when `take` only counts and `share_out` runs
 * nothing. So each size is stated once, and a stage may touch data only within its jobs. */
#ifndef FASTKR_CALL_H
#define FASTKR_CALL_H

#include "plan.h"
#include "team.h"

struct Call {
    const fastkr_plan *plan;
    Team *team;
    int threads, status;
    char *workspace;
    int64_t used, peak;
    int64_t slices; /* in this batch, up to MOST_LANES */
    double scales[MOST_LANES]; /* by which each slice's data were divided */
};

static inline bool is_measuring(const Call *call) { return !call->workspace; }

/* Aligned memory, which lasts until `give_back` is called with an earlier value of `used`. */
void *take(Call *call, int64_t bytes);
void give_back(Call *call, int64_t used);

/* Run the jobs below `count`, at least `least` at a time, each thread with its own scratch. */
void share_out(Call *call, Job *job, const void *context, int64_t count, int64_t least,
               int64_t scratch_bytes);

/* The next aligned piece of a job's scratch. */
static inline void *carve(void **scratch, int64_t bytes) {
    void *piece = *scratch;
    *scratch = (char *)piece + ALIGNED(bytes);
    return piece;
}

/* The images of the rows from `first` on, as many as call->slices. */
void run_batch(Call *call, const float *stack, int64_t rows, int64_t first, float *images);

/* Sort the samples onto a grid, unless that has been done. */
void ensure_placed(const fastkr_plan *plan, Grid *grid);

#endif
