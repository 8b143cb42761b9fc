/* A plan in memory. docs/export-format.md says what each array means.
 *
 * Once the parser has passed a plan, no index in it leads outside an array, so the stages check
 * nothing. Arrays of type void are in the precision of the plan, or of the part that holds them. */
#ifndef FASTKR_PLAN_H
#define FASTKR_PLAN_H

#include <pthread.h>
#include <stdbool.h>

#include "../../fastkr/include/fastkr.h"
#include "../export.h"

/* A build may leave out the wider instruction sets. */
#if !defined(__x86_64__)
#undef WIDEST_VECTOR_BYTES
#define WIDEST_VECTOR_BYTES 16
#elif !defined(WIDEST_VECTOR_BYTES)
#define WIDEST_VECTOR_BYTES 64
#endif

#define ALIGNMENT 64
#define MOST_LANES 16 /* rows padded to a multiple of this hold whole vectors on any processor */
#define ROUNDED_UP(count, step) (((count) + (step) - 1) / (step) * (step))
#define ALIGNED(bytes) ROUNDED_UP((int64_t)(bytes), ALIGNMENT)

typedef enum { SINGLE, DOUBLE, PRECISIONS } Precision;
#define BYTES_OF(precision) ((precision) == SINGLE ? (int64_t)4 : 8)

/* Of one slice's rays. */
typedef struct {
    int64_t views, width;
} Shape;

/* The tables of lanes/fft.h. */
typedef struct {
    int64_t length, *plan;
    void *roots[PRECISIONS];
} Transform;

typedef struct {
    int64_t halo, reach;
    const float *along, *across;
} Coupling;

typedef struct {
    int64_t first, count, lead, ends;
    const void *left, *right;
} Padding;

typedef struct {
    int64_t count;
    const void *taps;
} Filter;

typedef struct {
    Transform transform;
    const void *response;
} Convolution;

typedef struct {
    int64_t count;
    const int64_t *sources;
    const void *shares;
} Mixing;

typedef struct {
    int64_t tap_count, share_count;
    const int64_t *firsts;
    const int32_t *sources;
    const void *taps, *shares;
} Rebinning;

typedef struct {
    Precision precision;
    int64_t first, places, modes, product_count, rank;
    const int64_t *products, *used;
    const void *entries, *updates, *signs;
} Group;

/* One of a wedge's systems. Its unknowns begin at `first` among those of all. */
typedef struct {
    int64_t parity, patterns, first;
    const double *pattern, *factor;
} System;

typedef struct {
    int64_t period, size, group_count;
    Transform transform;
    const void *chirps;
    Group *groups;
    /* The directions whose data are corrected, either by a matrix or by systems. */
    int64_t corrected, system_count, unknowns;
    const int64_t *directions;
    const double *matrix;
    System *systems;
    /* If there are weights, conjugate gradients take account of them. */
    const void *weights;
    double nu, tolerance;
    int most_steps;
} Circle;

typedef enum { PAD, FILTER, CONVOLVE, MIX, REBIN, SOLVE, STAGE_KINDS } StageKind;

typedef struct {
    StageKind kind;
    Shape in, out;
    union {
        Padding padding;
        Filter filter;
        Convolution convolution;
        Mixing mixing;
        Rebinning rebinning;
        Circle circle;
    };
} Stage;

/* Fourier samples on `count` lines through the origin. Their values begin at `first`. */
typedef struct {
    int64_t count, radius_count, bins, first;
    const double *x, *y, *radii, *factors;
    const int64_t *sources;
    Transform transform; /* that makes the values */
} Lines;

typedef struct {
    int64_t used;
    const void *tables[2];
    const Lines *lines;
} Circles;

typedef struct {
    Precision precision;
    int64_t folds, degrees, points, stride, circle_count, first, values;
    const void *modes[2], *waves[2];
    Circles *circles;
} Polar;

/* The samples are sorted onto a grid when it is first needed, into memory that is there already. */
typedef struct {
    Precision precision;
    Transform transform;
    double cancellation;
    const void *window, *taper;
    bool placed;
    int64_t *tally, *starts;
    int32_t *cells;
    void *places;
} Grid;

#define MOST_ITERATIONS 2000
#define MOST_GRIDS 3
#define MOST_STAGES 16

typedef struct {
    int64_t size, line_count, values, samples, grid_count;
    const int64_t *empty;
    Lines *lines;
    const Lines *views; /* these two may be NULL */
    Polar *polar;
    Grid *grids;
} Imaging;

/* All that calls change. The lock also covers each grid's `placed`. */
typedef struct {
    pthread_mutex_t lock;
    void *spare;
    size_t spare_bytes;
} Shared;

typedef struct Call Call;

/* The stages in one precision, for this processor. */
typedef struct {
    int64_t lanes, window_width, window_terms, strip, order, tile;
    void (*read)(Call *, const float *stack, int64_t rows, int64_t first, void *rays,
                 int64_t lead, int64_t stride);
    void (*stages[STAGE_KINDS])(Call *, const Stage *, void *in, void *out);
    void (*apply_group)(const Group *, void *rows, int64_t size, int64_t stride, int64_t slices,
                        void *scratch);
    void (*polar)(Call *, const void *coefficients, Precision, void *values);
    void (*place)(const Imaging *, Grid *);
    void (*render)(Call *, const Grid *, const void *coefficients, int64_t slices, bool stacked,
                   float *images, double *cancellations);
} Routines;

struct fastkr_plan {
    const Routines *routines[PRECISIONS];
    Precision precision;
    Shape scan, model;
    double unit;
    const int64_t *order;
    Coupling coupling;
    int64_t stage_count, most_rays;
    Stage stages[MOST_STAGES];
    Imaging imaging;
    Shared *shared;
    void *blocks; /* the last allocation, which begins with the address of the one before */
};

const Routines *routines_for(Precision precision);

/* Aligned, and for `free`. NULL if there is none. */
void *new_memory(size_t bytes);

#endif
