/* The bivariate normal distribution, and the quadrature rule that it shares with the chords. */
#ifndef FASTKR_NORMAL_H
#define FASTKR_NORMAL_H

#include "export.h"

#define PI 3.14159265358979323846
#define SQRT2 1.41421356237309504880
#define NODES 24
#define NORMAL_REACH 8.3 /* a standard normal passes this with probability 5e-17 */

enum { METHOD_EXACT, METHOD_TSAY_KE };

/* Gauss-Legendre on [-1, 1]. */
extern const double legendre_nodes[NODES], legendre_weights[NODES];

/* All that depends on the correlation alone. Numba holds one as 128 doubles. */
typedef struct {
    double rho, s; /* rho >= 0 and s = sqrt(1 - rho^2) */
    double weight[NODES], of_gap[NODES], of_product[NODES], square[NODES], plain_weight[NODES];
    int64_t method;
} NormalRule;

EXPORT void normal_rule(NormalRule *rule, double rho, double s, int64_t method);

/* The probability of a rectangle, given by its centre and half sides. */
EXPORT double normal_rectangle(const NormalRule *rule, double centre_a, double half_a,
                               double centre_b, double half_b);

#endif
