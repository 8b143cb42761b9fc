/* From coefficients to images on one grid: for one slice, or stacked, with a slice in each lane.
 * fastkr/transforms/gridding.py and fastkr/imaging/fourier.py are the twins. */

#define PROBED_LINES 9 /* for the samples' energy, which is wanted only roughly */
#define PROBED_ROWS 24 /* of an image, for its mean square */
#define CELLS_PER_SAMPLE 4 /* that cost as much to transform as a sample does to spread */

/* Sort the samples by counting. */
static void NAMED(place)(const Imaging *imaging, Grid *grid) {
    const int64_t side = grid->transform.length, strips = HEIGHT(side) / STRIP;
    const int64_t runs = side + 1;
    memset(grid->tally, 0, (size_t)(strips * runs) * sizeof *grid->tally);
    for (int fill = 0; fill < 2; fill++) {
        for (const Lines *own = imaging->lines; own < imaging->lines + imaging->line_count; own++)
            NAMED(place_samples)(own->x, own->y, own->count, own->radii, own->factors, own->sources,
                                 own->radius_count, own->first, own->bins, imaging->size % 2 ? 0 : 0.5,
                                 side, grid->tally, fill, grid->places, grid->cells);
        for (int64_t i = 0, sum = 0; i < strips * runs && !fill; i++) {
            const int64_t count = grid->tally[i];
            if (i % runs == 0) grid->starts[i / runs] = sum;
            grid->tally[i] = sum, sum += count;
        }
    }
    grid->starts[strips] = imaging->samples;
}

typedef struct {
    const fastkr_plan *plan;
    const Grid *grid;
    int64_t slices, bands;
    bool stacked;
    const REAL *coefficients;
    REAL *polar_values, *values, *lines, *images;
    double *cancellations;
} NAMED(Picture);

static void NAMED(spectra_job)(const void *context, int64_t start, int64_t stop, void *scratch) {
    const NAMED(Picture) *task = context;
    const Lines *lines = task->plan->imaging.views;
    NAMED(view_spectra)(start, stop, task->coefficients, task->slices, lines->count,
                        task->plan->model.width, TABLES(lines->transform), lines->bins, task->stacked,
                        task->values, scratch);
}

static void NAMED(view_values)(Call *call, NAMED(Picture) *task, const void *coefficients) {
    const Lines *lines = call->plan->imaging.views;
    const int64_t before = call->used, count = task->slices * lines->count * call->plan->model.width;
    const int64_t together = task->stacked ? 2 : PAIR, length = lines->transform.length;
    task->coefficients = coefficients;
    if (call->plan->precision != OWN_PRECISION) {
        REAL *copy = take(call, REALS(count));
        if (copy) NAMED(convert_from)(copy, coefficients, call->plan->precision, count);
        task->coefficients = copy;
    }
    share_out(call, NAMED(spectra_job), task, (lines->count + together - 1) / together,
              LEAST_JOBS(length * 4), PAIRS(2 * (length + lines->bins)));
    give_back(call, before);
}

/* A job is a complex value of every slice. */
static void NAMED(stacking_job)(const void *context, int64_t start, int64_t stop, void *scratch) {
    const NAMED(Picture) *task = context;
    const Polar *polar = task->plan->imaging.polar;
    (void)scratch;
    NAMED(rows_to_lanes)(task->polar_values + 2 * start, 2 * polar->values, task->slices,
                         2 * (stop - start), task->values + (polar->first + start) * PAIR, LANES);
}

static void NAMED(all_polar_values)(Call *call, NAMED(Picture) *task, const char *coefficients) {
    const fastkr_plan *plan = call->plan;
    const Polar *polar = plan->imaging.polar;
    const int64_t before = call->used;
    const int64_t bytes = plan->model.views * plan->model.width * BYTES_OF(plan->precision);
    if (task->stacked) task->polar_values = take(call, REALS(2 * task->slices * polar->values));
    else if (task->values) task->polar_values = task->values + 2 * polar->first;
    if (is_measuring(call)) plan->routines[polar->precision]->polar(call, NULL, OWN_PRECISION, NULL);
    for (int64_t slice = 0; slice < task->slices && !is_measuring(call); slice++)
        plan->routines[polar->precision]->polar(call, coefficients + slice * bytes, OWN_PRECISION,
                                                task->polar_values + 2 * slice * polar->values);
    if (task->stacked) share_out(call, NAMED(stacking_job), task, polar->values, LEAST_JOBS(PAIR), 0);
    give_back(call, before);
}

/* For a stack, the stride at which the rows of a window fall into different sets of the cache. */
INLINE int64_t NAMED(strip_stride)(const NAMED(Picture) *task) {
    const int64_t cells = task->grid->transform.length + WIDTH;
    return task->stacked ? PAIR * (cells + ((9 - cells) & 31)) : 2 * cells;
}

INLINE int64_t NAMED(strip_bytes)(const NAMED(Picture) *task) {
    return REALS((task->stacked ? STRIP + WIDTH : 2 * STRIP) * NAMED(strip_stride)(task));
}

/* The first strip of a band. Bands are of about equal work. */
static int64_t NAMED(band_edge)(const NAMED(Picture) *task, int64_t band) {
    const int64_t side = task->grid->transform.length, *starts = task->grid->starts;
    const int64_t strips = HEIGHT(side) / STRIP, each = STRIP * side / CELLS_PER_SAMPLE;
    int64_t strip = 0;
    while ((starts[strip] + strip * each) * task->bands < (starts[strips] + strips * each) * band) strip++;
    return strip;
}

static void NAMED(rows_job)(const void *context, int64_t start, int64_t stop, void *scratch) {
    const NAMED(Picture) *task = context;
    const Grid *grid = task->grid;
    REAL *strip = carve(&scratch, NAMED(strip_bytes)(task));
    (task->stacked ? NAMED(stack_rows) : NAMED(grid_rows))(
        NAMED(band_edge)(task, start), NAMED(band_edge)(task, stop), grid->starts, grid->places,
        grid->cells, grid->window, task->values, TABLES(grid->transform), task->plan->imaging.size,
        task->lines, strip, NAMED(strip_stride)(task), scratch);
}

static void NAMED(columns_job)(const void *context, int64_t start, int64_t stop, void *scratch) {
    const NAMED(Picture) *task = context;
    const Imaging *imaging = &task->plan->imaging;
    NAMED(grid_columns)(start, stop, task->lines, TABLES(task->grid->transform), task->grid->taper,
                        imaging->empty, task->stacked, task->images, task->slices, imaging->size,
                        scratch);
}

/* For each slice, the size of the samples over that of the image. */
static void NAMED(measure_cancellations)(const NAMED(Picture) *task) {
    const Imaging *imaging = &task->plan->imaging;
    const int64_t lanes = task->stacked ? LANES : 1, size = imaging->size;
    double energies[LANES] = {0};
    for (const Lines *own = imaging->lines; own < imaging->lines + imaging->line_count; own++) {
        const int64_t step = (own->count - 1) / PROBED_LINES + 1, probed = (own->count - 1) / step + 1;
        for (int64_t f = 0; f < own->radius_count; f++) {
            const double *factor = own->factors + 2 * f;
            const double gain = (factor[0] * factor[0] + factor[1] * factor[1]) * (double)own->count / (double)probed;
            for (int64_t line = 0; line < own->count; line += step) {
                const REAL *re = task->values + 2 * lanes * (own->first + line * own->bins + own->sources[f] / 2);
                for (int64_t s = 0; s < task->slices; s++)
                    energies[s] += gain * ((double)re[s] * re[s] + (double)re[lanes + s] * re[lanes + s]);
            }
        }
    }
    for (int64_t s = 0, step = (size - 1) / PROBED_ROWS + 1; s < task->slices; s++) {
        double power = 0, pixels = 0;
        for (int64_t y = step / 2; y < size; y += step, pixels += (double)size) {
            const REAL *row = task->images + (s * size + y) * size;
            _Pragma("omp simd reduction(+ : power)") for (int64_t x = 0; x < size; x++)
                power += (double)row[x] * row[x];
        }
        task->cancellations[s] = power > 0 ? sqrt(energies[s] * pixels / (2 * power)) : 0;
    }
}

static void NAMED(render)(Call *call, const Grid *grid, const void *coefficients, int64_t slices,
                          bool stacked, float *images, double *cancellations) {
    const Imaging *imaging = &call->plan->imaging;
    const int64_t before = call->used, side = grid->transform.length, size = imaging->size;
    const int64_t together = stacked ? 2 : PAIR, jobs = (size + together - 1) / together;
    NAMED(Picture) task = {.plan = call->plan, .grid = grid, .slices = slices, .stacked = stacked};
    task.bands = MAX(1, MIN(call->threads, imaging->samples / LEAST_VALUES_PER_JOB));
    task.cancellations = cancellations;
    task.values = take(call, REALS(imaging->values * (stacked ? PAIR : 2)));
    if (imaging->views) NAMED(view_values)(call, &task, coefficients);
    if (imaging->polar) NAMED(all_polar_values)(call, &task, coefficients);
    task.lines = take(call, PAIRS(2 * jobs * HEIGHT(side)));
    share_out(call, NAMED(rows_job), &task, task.bands, 1,
              ALIGNED(NAMED(strip_bytes)(&task)) + PAIRS(2 * side));
    task.images = OWN_PRECISION == SINGLE ? (void *)images : take(call, REALS(slices * size * size));
    share_out(call, NAMED(columns_job), &task, jobs, LEAST_JOBS(side * 4), PAIRS(2 * side));
    if (!is_measuring(call)) {
        NAMED(measure_cancellations)(&task);
        if (OWN_PRECISION != SINGLE) NAMED(convert_to)(images, SINGLE, task.images, slices * size * size);
    }
    give_back(call, before);
}
