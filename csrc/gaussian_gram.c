/* A Gaussian integrated along pairs of chords: the twin of fastkr/backends/loops/gaussian.py,
 * which explains the coordinates. */
#include <math.h>

#include "normal.h"

#define NEGLIGIBLE 36.0 /* exp(-36) is 2e-16 */
#define TRANSPOSE_TILE 16

static double twice_integrated(double x) { return sqrt(PI) * x * erf(x) + expm1(-x * x); }

/* The double integral of exp(-|offset + t u_a - t' u_b|^2) over |t| <= half_a, |t'| <= half_b, for
 * lines in one plane with cosine r and sine s. The offset is given along and across chord b.
 * It serves where the closed form would divide a tiny probability by a tiny s. */
EXPORT double shallow_crossing(double along, double across, double half_a, double half_b, double r,
                               double s) {
    if (s * (half_a + half_b) < 1e-8 && fabs(along) < 1e-8)
        return exp(-across * across) *
               (twice_integrated(half_a + half_b) - twice_integrated(half_a - half_b));
    r = fmax(r, 1e-100);
    /* Panels end where the inner integral starts and stops changing. */
    double flat = fmax(half_b - 6, 0);
    double breaks[] = {-half_b - 6, -half_b, -flat, flat, half_b, half_b + 6}, sum = 0;
    for (int panel = 0; panel < 5; panel++) {
        double low = fmax((breaks[panel] - along) / r, -half_a);
        double high = fmin((breaks[panel + 1] - along) / r, half_a);
        for (int i = 0; i < NODES && low < high; i++) {
            double t = (low + high + (high - low) * legendre_nodes[i]) / 2;
            double place = along + r * t, distance = across + s * t;
            sum += (high - low) * legendre_weights[i] * exp(-distance * distance) *
                   (erf(half_b - place) + erf(half_b + place));
        }
    }
    return sum * sqrt(PI) / 4;
}

static void mirror_block(double *out, int64_t width, int64_t top, int64_t left, int64_t size) {
    for (int64_t first = 0; first < size; first += TRANSPOSE_TILE)
        for (int64_t b = 0; b < size; b++)
            for (int64_t a = first; a < size && a < first + TRANSPOSE_TILE; a++)
                if (top + a < left + b)
                    out[(left + b) * width + top + a] = out[(top + a) * width + left + b];
}

EXPORT void gaussian_gram(int64_t start, int64_t stop, const int64_t *views, const double *angles,
                          const double *places_a, const double *places_b, const double *halves_a,
                          const double *halves_b, int64_t rows, int64_t columns, int64_t n,
                          double weight, int64_t method, int64_t symmetric, int64_t width,
                          double *out) {
    NormalRule rule;
    for (int64_t pair = start; pair < stop; pair++) {
        int64_t top = views[2 * pair] * rows, left = views[2 * pair + 1] * columns;
        double c = angles[3 * pair], h = angles[3 * pair + 1], s = 2 * c * h, r = (c - h) * (c + h);
        int shallow = angles[3 * pair + 2] != 0;
        normal_rule(&rule, fmax(r, 0), s, method);
        for (int64_t a = 0; a < rows; a++) {
            const double *p = places_a + (pair * rows + a) * n;
            double *row = out + (top + a) * width + left, half_a = SQRT2 * s * halves_a[a];
            if (halves_a[a] == 0) continue;
            for (int64_t b = symmetric && top == left ? a : 0; b < columns; b++) {
                const double *q = places_b + (pair * columns + b) * n;
                double skew = 0, value;
                for (int64_t axis = 2; axis < n; axis++)
                    skew += (p[axis] - q[axis]) * (p[axis] - q[axis]);
                if (skew > NEGLIGIBLE || halves_b[b] == 0) continue;
                double mean = p[0] - q[0], side = p[1] - q[1], half_b = SQRT2 * s * halves_b[b];
                double centre_a = SQRT2 * (h * mean + c * side);
                double centre_b = SQRT2 * (c * side - h * mean);
                double gap_a = fabs(centre_a), gap_b = fabs(centre_b);
                if (gap_a - half_a > NORMAL_REACH || gap_b - half_b > NORMAL_REACH) continue;
                if (shallow)
                    value = shallow_crossing(c * mean - h * side, h * mean + c * side, halves_a[a],
                                             halves_b[b], r, s);
                else if (half_a - gap_a > NORMAL_REACH && half_b - gap_b > NORMAL_REACH)
                    value = PI / s;
                else
                    value = PI / s * normal_rectangle(&rule, centre_a, half_a, centre_b, half_b);
                row[b] += weight * (skew > 0 ? value * exp(-skew) : value);
            }
        }
        if (symmetric) mirror_block(out, width, top, left, rows);
    }
}
