/* The library's stages in one precision and instruction set. lanes/each_precision.h includes this
 * after the loops, and each file may use those above it. */

#define OWN_PRECISION (sizeof(REAL) == sizeof(float) ? SINGLE : DOUBLE)
#define REALS(count) ((count) * (int64_t)sizeof(REAL))
#define PAIRS(count) REALS((count) * PAIR)
#define TABLES(transform) (transform).plan, (const REAL *)(transform).roots[OWN_PRECISION]
#define LEAST_VALUES_PER_JOB 20000 /* fewer are not worth waking a thread for */
#define LEAST_JOBS(values_in_one) (1 + LEAST_VALUES_PER_JOB / (values_in_one))

/* To this precision from any, and back. */
static void NAMED(convert_from)(REAL *to, const void *from, Precision precision, int64_t count) {
    if (precision == SINGLE)
        for (int64_t i = 0; i < count; i++) to[i] = (REAL)((const float *)from)[i];
    else
        for (int64_t i = 0; i < count; i++) to[i] = (REAL)((const double *)from)[i];
}

static void NAMED(convert_to)(void *to, Precision precision, const REAL *from, int64_t count) {
    if (precision == SINGLE)
        for (int64_t i = 0; i < count; i++) ((float *)to)[i] = (float)from[i];
    else
        for (int64_t i = 0; i < count; i++) ((double *)to)[i] = (double)from[i];
}

/* What the jobs of a stage share. */
typedef struct {
    const Call *call;
    const Stage *stage;
    REAL *in, *out;
    void *between;
} NAMED(Task);

#include "reading.h"
#include "resampling.h"

#include "circle.h"

#include "corrections.h"

#include "reweighting.h"

#include "polar.h"

#include "imaging.h"

const Routines NAMED(routines) = {
    .lanes = LANES,
    .window_width = WIDTH,
    .window_terms = TERMS,
    .strip = STRIP,
    .order = ORDER,
    .tile = TILE,
    .read = NAMED(read),
    .stages = {[PAD] = NAMED(pad),
               [FILTER] = NAMED(filter),
               [CONVOLVE] = NAMED(convolve),
               [MIX] = NAMED(mix),
               [REBIN] = NAMED(rebin),
               [SOLVE] = NAMED(solve)},
    .apply_group = NAMED(multiply_modes),
    .polar = NAMED(polar_values),
    .place = NAMED(place),
    .render = NAMED(render),
};
