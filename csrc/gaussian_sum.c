/* Gaussian generators at tiles of nearby points: the twin of fastkr/backends/loops/gaussian.py. */
#include <math.h>

#include "export.h"

#define TILE 32
#define REACH 6.0
#define EXP_TERMS 9
#define ERFC_TERMS 21

/* The 32nd power of a polynomial at min(|x|, most). */
INLINE double powered(const double *series, int terms, double x, double most) {
    double y = series[0];
    x = fabs(x) < most ? fabs(x) : most;
#if !defined(__clang__) /* which would unroll before it knows the count, and then not vectorise */
#pragma GCC unroll 32
#endif
    for (int i = 1; i < terms; i++) y = y * x + series[i];
    y *= y, y *= y, y *= y, y *= y;
    return y * y;
}

INLINE double simd_erf(const double *series, double x) {
    return copysign(1 - powered(series, ERFC_TERMS, x, REACH), x);
}

INLINE double dot(const double *a, const double *b, int64_t n) {
    double sum = 0;
    for (int64_t i = 0; i < n; i++) sum += a[i] * b[i];
    return sum;
}

INLINE int64_t first_at_least(const double *mesh, int64_t stride, int64_t count, double value) {
    int64_t low = 0;
    while (count > 1) {
        int64_t half = count / 2;
        low += mesh[(low + half - 1) * stride] < value ? half : 0;
        count -= half;
    }
    return low;
}

/* With no slices of coefficients it stores each generator. `scratch` holds n (TILE + 1) doubles. */
CLONED static void cloned_gaussian_sum(int64_t start, int64_t stop, const double *tiles,
                                       const double *bounds, const double *rotations,
                                       const double *mesh, const double *halves,
                                       const double *coefficients, int64_t n, int64_t views,
                                       int64_t rays, int64_t slices, const double *series,
                                       double *scratch, double *out) {
    double *restrict turned = scratch, *restrict centre = turned + n * TILE;
    const double *along = turned + (n - 1) * TILE, *erfc_series = series + EXP_TERMS;
    int64_t outputs = slices ? slices : views * rays;
    for (int64_t tile = start; tile < stop; tile++) {
        const double *points = tiles + tile * n * TILE, *bound = bounds + tile * (n + 1);
        double reach = REACH + bound[n], *result = out + tile * outputs * TILE;
        for (int64_t view = 0; view < views; view++) {
            for (int64_t axis = 0; axis < n; axis++) {
                const double *row = rotations + (view * n + axis) * n;
                double sum[TILE] = {0};
                centre[axis] = dot(row, bound, n);
                for (int64_t k = 0; k < n; k++)
                    SIMD for (int i = 0; i < TILE; i++) sum[i] += row[k] * points[k * TILE + i];
                SIMD for (int i = 0; i < TILE; i++) turned[axis * TILE + i] = sum[i];
            }
            double depth = fabs(centre[n - 1]), side = centre[n - 1] < 0 ? -1 : 1;
            for (int64_t ray = first_at_least(mesh, n - 1, rays, centre[0] - reach);
                 ray < rays && mesh[ray * (n - 1)] <= centre[0] + reach; ray++) {
                const double *place = mesh + ray * (n - 1);
                double half = halves[ray], miss = 0, value[TILE];
                for (int64_t axis = 0; axis < n - 1; axis++)
                    miss += (centre[axis] - place[axis]) * (centre[axis] - place[axis]);
                double spare = reach * reach - miss;
                int near_end = (half - depth) * (half - depth) < spare;
                if (half == 0 || spare < 0 || (depth > half && !near_end)) continue;
                SIMD for (int i = 0; i < TILE; i++) value[i] =
                    (turned[i] - place[0]) * (turned[i] - place[0]);
                for (int64_t axis = 1; axis < n - 1; axis++) {
                    const double *across = turned + axis * TILE;
                    SIMD for (int i = 0; i < TILE; i++) value[i] +=
                        (across[i] - place[axis]) * (across[i] - place[axis]);
                }
                SIMD for (int i = 0; i < TILE; i++) value[i] =
                    powered(series, EXP_TERMS, value[i], REACH * REACH);
                if ((half + depth) * (half + depth) < spare) {
                    SIMD for (int i = 0; i < TILE; i++) value[i] *=
                        0.5 * (simd_erf(erfc_series, half - along[i]) +
                               simd_erf(erfc_series, half + along[i]));
                } else if (near_end) {
                    SIMD for (int i = 0; i < TILE; i++) value[i] *=
                        0.5 + 0.5 * simd_erf(erfc_series, half - side * along[i]);
                }
                int64_t index = view * rays + ray;
                if (!slices)
                    SIMD for (int i = 0; i < TILE; i++) result[index * TILE + i] = value[i];
                for (int64_t slice = 0; slice < slices; slice++) {
                    double coefficient = coefficients[index * slices + slice];
                    SIMD for (int i = 0; i < TILE; i++) result[slice * TILE + i] +=
                        coefficient * value[i];
                }
            }
        }
    }
}

EXPORT void gaussian_sum(int64_t start, int64_t stop, const double *tiles, const double *bounds,
                         const double *rotations, const double *mesh, const double *halves,
                         const double *coefficients, int64_t n, int64_t views, int64_t rays,
                         int64_t slices, const double *series, double *scratch, double *out) {
    cloned_gaussian_sum(start, stop, tiles, bounds, rotations, mesh, halves, coefficients, n, views,
                        rays, slices, series, scratch, out);
}
