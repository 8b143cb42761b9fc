/* The stages that carry rays onto another mesh or other angles. Most take the views of all slices
 * as one list. */

static void NAMED(share_views)(Call *call, Job *job, const Stage *stage, void *in, void *out) {
    const NAMED(Task) task = {call, stage, in, out, NULL};
    share_out(call, job, &task, call->slices * stage->out.views, LEAST_JOBS(stage->out.width), 0);
}

/* If `in` is `out`, the kept columns are in their places already. */
static void NAMED(pad_job)(const void *context, int64_t start, int64_t stop, void *scratch) {
    const NAMED(Task) *task = context;
    const Padding *pad = &task->stage->padding;
    const REAL *left = pad->left, *right = pad->right;
    const int64_t width = task->stage->out.width;
    (void)scratch;
    for (int64_t view = start; view < stop; view++) {
        REAL *to = task->out + view * width, first = 0, last = 0;
        const REAL *from = to + pad->lead;
        if (task->in != task->out) from = task->in + view * task->stage->in.width + pad->first;
        for (int64_t j = 0; j < pad->ends; j++) first += from[j], last += from[pad->count - 1 - j];
        for (int64_t j = 0; j < pad->lead; j++) to[j] = first * left[j] + last * right[j];
        if (task->in != task->out) NAMED(copy)(to + pad->lead, from, pad->count);
        for (int64_t j = pad->lead + pad->count; j < width; j++)
            to[j] = first * left[j] + last * right[j];
    }
}

static void NAMED(pad)(Call *call, const Stage *stage, void *in, void *out) {
    NAMED(share_views)(call, NAMED(pad_job), stage, in, out);
}

static void NAMED(filter_job)(const void *context, int64_t start, int64_t stop, void *scratch) {
    const NAMED(Task) *task = context;
    const Stage *stage = task->stage;
    const int64_t width = stage->out.width;
    (void)scratch;
    NAMED(filter_views)(task->in + start * stage->in.width, stop - start, stage->in.width,
                        stage->filter.taps, stage->filter.count, task->out + start * width, 0, width,
                        width);
}

static void NAMED(filter)(Call *call, const Stage *stage, void *in, void *out) {
    NAMED(share_views)(call, NAMED(filter_job), stage, in, out);
}

static void NAMED(mix_job)(const void *context, int64_t start, int64_t stop, void *scratch) {
    const NAMED(Task) *task = context;
    const Stage *stage = task->stage;
    const Mixing *mix = &stage->mixing;
    const int64_t width = stage->in.width;
    (void)scratch;
    for (int64_t view = start; view < stop; view++) {
        const int64_t slice = view / stage->out.views, own = view % stage->out.views * mix->count;
        NAMED(mix_views)(task->in + slice * stage->in.views * width, width, mix->sources + own,
                         (const REAL *)mix->shares + own, 1, mix->count, task->out + view * width);
    }
}

static void NAMED(mix)(Call *call, const Stage *stage, void *in, void *out) {
    NAMED(share_views)(call, NAMED(mix_job), stage, in, out);
}

/* A job is two vectors of one slice's views. Their rounding errors mix, so slices stay apart. */
static void NAMED(convolve_job)(const void *context, int64_t start, int64_t stop, void *scratch) {
    const NAMED(Task) *task = context;
    const Convolution *convolution = &task->stage->convolution;
    const int64_t width = task->stage->in.width, bins = width / 2 + 1;
    const REAL *response = convolution->response;
    REAL *values = carve(&scratch, PAIRS(2 * bins));
    for (int64_t job = start, all = task->stage->in.views, each = (all - 1) / PAIR + 1; job < stop; job++) {
        const int64_t first = job / each * all + job % each * PAIR;
        const int64_t views = MIN(PAIR, all - job % each * PAIR);
        NAMED(view_spectra)(0, 1, task->in + first * width, 1, views, width,
                            TABLES(convolution->transform), bins, false, values, scratch);
        for (REAL *own = values; own < values + 2 * views * bins; own += 2 * bins) {
            for (int64_t k = 0; k < 2 * bins; k += 2) {
                const REAL re = own[k], im = own[k + 1];
                own[k] = re * response[k] - im * response[k + 1];
                own[k + 1] = re * response[k + 1] + im * response[k];
            }
        }
        NAMED(view_spectra_adjoint)(0, 1, task->out + first * width, 1, views, width,
                                    TABLES(convolution->transform), bins, false, values, scratch);
    }
}

static void NAMED(convolve)(Call *call, const Stage *stage, void *in, void *out) {
    const NAMED(Task) task = {call, stage, in, out, NULL};
    const int64_t width = stage->in.width, bins = width / 2 + 1;
    share_out(call, NAMED(convolve_job), &task, call->slices * ((stage->in.views - 1) / PAIR + 1),
              LEAST_JOBS(PAIR * width), ALIGNED(PAIRS(2 * bins)) + PAIRS(2 * (width + bins)));
}

typedef struct {
    NAMED(Task) task;
    int64_t first, slices; /* those in the lanes */
} NAMED(Rebin);

static void NAMED(resample_job)(const void *context, int64_t start, int64_t stop, void *scratch) {
    const NAMED(Rebin) *own = context;
    const Stage *stage = own->task.stage;
    const Rebinning *rebin = &stage->rebinning;
    NAMED(resample_columns)(start, stop, own->task.in + own->first * stage->in.views * stage->in.width,
                            own->slices, stage->in.views, stage->in.width, rebin->firsts, rebin->taps,
                            stage->out.width, rebin->tap_count, own->task.between, scratch);
}

static void NAMED(gather_job)(const void *context, int64_t start, int64_t stop, void *scratch) {
    const NAMED(Rebin) *own = context;
    const Rebinning *rebin = &own->task.stage->rebinning;
    const Shape out = own->task.stage->out;
    NAMED(gather_rays)(start, stop, own->task.between, rebin->sources, rebin->shares, out.views,
                       out.width, rebin->share_count,
                       own->task.out + own->first * out.views * out.width, own->slices, scratch);
}

static void NAMED(rebin)(Call *call, const Stage *stage, void *in, void *out) {
    const int64_t columns = stage->out.width, least = LEAST_JOBS(columns);
    const int64_t scratch = REALS(MAX(stage->in.width, columns) * LANES);
    void *between = take(call, REALS(stage->in.views * columns * LANES));
    for (int64_t first = 0; first < call->slices; first += LANES) {
        const NAMED(Rebin) own = {{call, stage, in, out, between}, first, MIN(LANES, call->slices - first)};
        share_out(call, NAMED(resample_job), &own, stage->in.views, least, scratch);
        share_out(call, NAMED(gather_job), &own, stage->out.views, least, scratch);
    }
}
