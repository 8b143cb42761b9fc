/* The solve for one view in each direction: to angular modes, through their blocks, and back. */

INLINE int64_t NAMED(mode_stride)(const Stage *stage) {
    const int64_t width = stage->in.width;
    return ROUNDED_UP(stage->circle.period > stage->in.views ? (width + 1) / 2 : width, PAIR);
}

static void NAMED(forward_job)(const void *context, int64_t start, int64_t stop, void *scratch) {
    const NAMED(Task) *task = context;
    const Stage *stage = task->stage;
    NAMED(circle_forward)(start, stop, task->in, task->call->slices, stage->in.views, stage->in.width,
                        stage->circle.period, TABLES(stage->circle.transform), stage->circle.chirps,
                        task->between, NAMED(mode_stride)(stage), scratch);
}

static void NAMED(backward_job)(const void *context, int64_t start, int64_t stop, void *scratch) {
    const NAMED(Task) *task = context;
    const Stage *stage = task->stage;
    NAMED(circle_backward)(start, stop, task->out, task->call->slices, stage->in.views, stage->in.width,
                         stage->circle.period, TABLES(stage->circle.transform), stage->circle.chirps,
                         task->between, NAMED(mode_stride)(stage), scratch);
}

static void NAMED(multiply_modes)(const Group *group, void *rows, int64_t size, int64_t stride,
                                  int64_t slices, void *scratch) {
    NAMED(apply_group)(0, 2 * group->modes * slices, rows, stride, 2 * slices, size, group->products,
                       group->product_count, group->places, group->entries, group->updates,
                       group->rank, group->signs, group->used, scratch);
}

/* The bytes of a copy of a group's modes, if it works in the other precision. */
INLINE int64_t NAMED(copy_bytes)(const Call *call, const Stage *stage, const Group *group) {
    const int64_t values = 2 * group->modes * call->slices * NAMED(mode_stride)(stage);
    return group->precision == OWN_PRECISION ? 0 : values * BYTES_OF(group->precision);
}

static void NAMED(groups_job)(const void *context, int64_t start, int64_t stop, void *scratch) {
    const NAMED(Task) *task = context;
    const Circle *circle = &task->stage->circle;
    const int64_t slices = task->call->slices, stride = NAMED(mode_stride)(task->stage);
    /* A ray through the axis stands on a mirrored circle twice. */
    const bool has_centre = circle->period > task->stage->in.views && task->stage->in.width % 2;
    for (const Group *group = circle->groups + start; group < circle->groups + stop; group++) {
        const int64_t values = 2 * group->modes * slices * stride;
        REAL *rows = (REAL *)task->between + NAMED(mode_row)(group->first, circle->period) * slices * stride;
        void *tiles = scratch, *own = rows;
        for (int64_t i = 0; i < values && has_centre; i += stride) rows[i] *= (REAL)sqrt(0.5);
        if (group->precision != OWN_PRECISION) {
            own = carve(&tiles, NAMED(copy_bytes)(task->call, task->stage, group));
            NAMED(convert_to)(own, group->precision, rows, values);
        }
        task->call->plan->routines[group->precision]->apply_group(group, own, circle->size, stride,
                                                                  slices, tiles);
        if (own != rows) NAMED(convert_from)(rows, own, group->precision, values);
        for (int64_t i = 0; i < values && has_centre; i += stride) rows[i] *= (REAL)sqrt(2);
    }
}

static void NAMED(solve_even)(Call *call, const Stage *stage, REAL *in, REAL *out) {
    const Circle *circle = &stage->circle;
    const int64_t before = call->used, columns = call->slices * NAMED(mode_stride)(stage);
    const int64_t least = LEAST_JOBS(circle->period * PAIR), pairs = PAIRS(2 * circle->transform.length);
    const NAMED(Task) task = {call, stage, in, out, take(call, REALS(4 * (circle->period / 4 + 1) * columns))};
    int64_t scratch = 0;
    for (const Group *group = circle->groups; group < circle->groups + circle->group_count; group++) {
        const int64_t tile = call->plan->routines[group->precision]->tile * BYTES_OF(group->precision);
        const int64_t copy = ALIGNED(NAMED(copy_bytes)(call, stage, group));
        scratch = MAX(scratch, copy + (group->places + group->rank) * tile);
    }
    share_out(call, NAMED(forward_job), &task, columns / PAIR, least, pairs);
    share_out(call, NAMED(groups_job), &task, circle->group_count, 1, scratch);
    share_out(call, NAMED(backward_job), &task, columns / PAIR, least, pairs);
    give_back(call, before);
}
