/* The bivariate normal CDF. The exact method is that of Drezner and Wesolowsky (1990) with the
 * expansion of Genz (2004) near |rho| = 1. */
#include "normal.h"

#include <math.h>
#include <string.h>

#define HIGH_CORRELATION 0.925
#define UNDERFLOW_REACH 37.0 /* beyond this a normal tail leaves the range of a double */

_Static_assert(sizeof(NormalRule) <= 128 * sizeof(double), "Numba's copy of a rule is too small");

#define MIRRORED(sign, a, b, c, d, e, f, g, h, i, j, k, l)                                         \
    {sign l, sign k, sign j, sign i, sign h, sign g, sign f, sign e, sign d, sign c, sign b,       \
     sign a, a, b, c, d, e, f, g, h, i, j, k, l}

const double legendre_nodes[NODES] =
    MIRRORED(-, 0.06405689286260563, 0.1911188674736163, 0.3150426796961634, 0.4337935076260451,
             0.5454214713888396, 0.6480936519369755, 0.7401241915785544, 0.820001985973903,
             0.8864155270044011, 0.9382745520027328, 0.9747285559713095, 0.9951872199970213);
const double legendre_weights[NODES] =
    MIRRORED(+, 0.12793819534675216, 0.1258374563468283, 0.12167047292780339, 0.1155056680537256,
             0.10744427011596563, 0.09761865210411388, 0.08619016153195327, 0.0733464814110803,
             0.05929858491543678, 0.04427743881741981, 0.028531388628933663, 0.0123412297999872);

/* exp(x) for x <= 700, and 0 below -700. Unlike libm's, it vectorises. */
INLINE double simd_exp(double x) {
    const double shift = 0x1.8p52 + 1023; /* leaves the biased exponent in the low bits */
    double shifted = x * 1.4426950408889634 + shift, k = shifted - shift;
    double r = x - k * 0x1.62e42fee00000p-1 - k * 0x1.a39ef35793c76p-33;
    double sum = 1 / 479001600.0;
    static const double inverse_factorial[] = {
        1 / 39916800.0, 1 / 3628800.0, 1 / 362880.0, 1 / 40320.0, 1 / 5040.0, 1 / 720.0,
        1 / 120.0,      1 / 24.0,      1 / 6.0,      0.5,         1.0,        1.0};
    for (int i = 0; i < 12; i++) sum = sum * r + inverse_factorial[i];
    uint64_t bits, keep = x < -700 ? 0 : UINT64_MAX;
    double power;
    memcpy(&bits, &shifted, sizeof bits);
    bits <<= 52;
    memcpy(&power, &bits, sizeof bits);
    sum *= power;
    memcpy(&bits, &sum, sizeof bits);
    bits &= keep;
    memcpy(&sum, &bits, sizeof bits);
    return sum;
}

static double normal_cdf(double x) { return 0.5 * erfc(-x / SQRT2); }

/* Both branches integrate exp(-(a - b)^2 / 2x^2 - ab / (1 + sqrt(1 - x^2))) over the angle whose
 * cosine is x: from rho = 0 upwards, or from rho = 1 downwards. */
void normal_rule(NormalRule *rule, double rho, double s, int64_t method) {
    rule->rho = rho;
    rule->s = s < 1e-100 ? 0 : s;
    rule->method = method;
    if (method != METHOD_EXACT || rule->s == 0) return;
    double angle = atan2(rho, s);
    for (int i = 0; i < NODES; i++) {
        double place = (1 + legendre_nodes[i]) / 2, weight = legendre_weights[i] / (4 * PI);
        double square, sine;
        if (rho < HIGH_CORRELATION) {
            sine = sin(angle * place);
            square = 1 - sine * sine;
            rule->weight[i] = weight * angle;
        } else {
            square = s * place * s * place;
            sine = sqrt(1 - square);
            rule->plain_weight[i] = weight * s;
            rule->weight[i] = weight * s / sine;
        }
        rule->square[i] = square;
        rule->of_gap[i] = -0.5 / square;
        rule->of_product[i] = -1 / (1 + sine);
    }
}

CLONED static double angle_integral(const NormalRule *rule, double a, double b) {
    double gap = (a - b) * (a - b), product = a * b, terms[NODES], sum = 0;
    SIMD for (int i = 0; i < NODES; i++) terms[i] =
        rule->weight[i] * simd_exp(gap * rule->of_gap[i] + product * rule->of_product[i]);
    if (rule->rho >= HIGH_CORRELATION) {
        /* The integrand is steep near x = 0: its first three terms in x^2 go in closed form. */
        double c = (4 - product) / 8, d = c * (12 - product) / 16, s = rule->s;
        SIMD for (int i = 0; i < NODES; i++) terms[i] -=
            rule->plain_weight[i] * simd_exp(gap * rule->of_gap[i] - product / 2) *
            (1 + rule->square[i] * (c + d * rule->square[i]));
        double distance = fabs(a - b), edge = s * exp(-gap / (2 * s * s));
        double moment0 = edge - distance * sqrt(2 * PI) * normal_cdf(-distance / s);
        double moment2 = (edge * s * s - gap * moment0) / 3;
        double moment4 = (edge * s * s * s * s - gap * moment2) / 5;
        sum = exp(-product / 2) * (moment0 + c * moment2 + d * moment4) / (2 * PI);
    }
    for (int i = 0; i < NODES / 3; i++) sum += terms[i] + terms[i + 8] + terms[i + 16];
    return sum;
}

static double exact_cdf(const NormalRule *rule, double a, double b) {
    if (rule->rho < HIGH_CORRELATION)
        return normal_cdf(a) * normal_cdf(b) + angle_integral(rule, a, b);
    double limit = normal_cdf(fmin(a, b));
    return fabs(a - b) > UNDERFLOW_REACH * rule->s ? limit : limit - angle_integral(rule, a, b);
}

/* Tsay and Ke (2021): the conditional CDF of the first variable becomes exp of a quadratic. */
static double tsay_ke_cdf(double p, double q, double rho, double s) {
    const double c1 = -1.0950081470333, c2 = -0.75651138383854;
    /* The approximation jumps at 0, and views at a right angle miss 0 by their rounding. */
    if (fabs(rho) < 1e-13) return normal_cdf(p) * normal_cdf(q);
    double a = -rho / s, b = p / s, D = 1 - a * a * c2, root = sqrt(D);
    double even = (a * a * c1 * c1 + 2 * b * b * c2) / (4 * D), odd = b * c1 / (SQRT2 * D);
    double u = (q * D - a * b * c2) / (SQRT2 * root), du = a * c1 / (2 * root);
    double v = b / (SQRT2 * a * root);
#define E(sign) (exp(even sign odd) / (4 * root))
    if (a * q + b >= 0) {
        if (a < 0) return normal_cdf(q) - E(+) * erfc(du - u);
        return normal_cdf(q) - normal_cdf(-b / a) + E(-) * erfc(v - du) -
               E(+) * (erf(u - du) + erf(v + du));
    }
    if (a > 0) return E(-) * erfc(-u - du);
    return normal_cdf(-b / a) - E(+) * erfc(v + du) + E(-) * (erf(u + du) + erf(v - du));
#undef E
}

/* The CDF at the rule's correlation, with whatever lies beyond `reach` taken as infinite. */
static double corner(const NormalRule *rule, double a, double b, double reach) {
    if (a < -reach || b < -reach) return 0;
    if (a > reach && b > reach) return 1;
    if (a > reach || b > reach || rule->s == 0) return normal_cdf(a < b ? a : b);
    if (rule->method == METHOD_EXACT) return exact_cdf(rule, a, b);
    return tsay_ke_cdf(a, b, rule->rho, rule->s);
}

static double four_corners(const NormalRule *rule, double centre_a, double half_a, double centre_b,
                           double half_b) {
    /* Lower tails cost nothing, so mirror the rectangle towards them. */
    double side = centre_a + centre_b > 0 ? -1 : 1, sum = 0;
    for (int i = -1; i <= 1; i += 2)
        for (int j = -1; j <= 1; j += 2)
            sum += i * j * corner(rule, side * centre_a + i * half_a, side * centre_b + j * half_b,
                                  NORMAL_REACH);
    return sum;
}

double normal_rectangle(const NormalRule *rule, double centre_a, double half_a, double centre_b,
                        double half_b) {
    /* Tsay-Ke depends on which side comes first. The shorter does, and equal sides take the mean,
     * so that the Gram matrix keeps every symmetry of the scan. */
    if (rule->method == METHOD_EXACT || half_a < half_b * (1 - 1e-9))
        return four_corners(rule, centre_a, half_a, centre_b, half_b);
    double swapped = four_corners(rule, centre_b, half_b, centre_a, half_a);
    if (half_b < half_a * (1 - 1e-9)) return swapped;
    return (swapped + four_corners(rule, centre_a, half_a, centre_b, half_b)) / 2;
}

static double signed_cdf(const NormalRule *rule, double a, double b, double rho) {
    double low = fmin(a, b), high = fmax(a, b);
    if (rho >= 0) return corner(rule, low, high, UNDERFLOW_REACH);
    if (rule->method == METHOD_EXACT || rule->s == 0 || fmax(-low, high) > UNDERFLOW_REACH)
        return normal_cdf(low) - corner(rule, low, -high, UNDERFLOW_REACH);
    return tsay_ke_cdf(low, high, rho, rule->s);
}

EXPORT void bivariate_normal_cdf(int64_t start, int64_t stop, const double *a, const double *b,
                                 const double *rho, const double *s, int64_t method, double *out) {
    NormalRule rule;
    for (int64_t i = start; i < stop; i++) {
        if (i == start || rho[i] != rho[i - 1] || s[i] != s[i - 1])
            normal_rule(&rule, fabs(rho[i]), s[i], method);
        out[i] = isnan(a[i]) || isnan(b[i])
                     ? NAN
                     : fmin(fmax(signed_cdf(&rule, a[i], b[i], rho[i]), 0), 1);
    }
}
