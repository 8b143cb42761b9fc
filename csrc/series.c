/* The two loops of planning by the Chebyshev series that are not matrix products. */
#include <math.h>

#include "export.h"

#define TILE 16

/* table[m][p] = scales[p] (−1)^⌊m/2⌋ J_{m+1}(rho[p]) for p from start to stop, by Miller's downward
 * recurrence. `table` arrives as (degrees, count) zeros. */
CLONED static void cloned_signed_bessel(const double *rho, const double *scales, int64_t count,
                                        int64_t start, int64_t stop, int64_t degrees,
                                        double *restrict table) {
    for (int64_t first = start; first < stop; first += TILE) {
        const int64_t width = stop - first < TILE ? stop - first : TILE;
        double above[TILE] = {0}, here[TILE] = {0}, sum[TILE] = {0}, gain[TILE] = {0};
        double seeded[TILE] = {0}, top = 0;
        for (int64_t p = 0; p < width; p++) {
            gain[p] = 2 / rho[first + p];
            seeded[p] = ceil(rho[first + p] + 12 * cbrt(rho[first + p]) + 8);
            top = fmax(top, seeded[p]);
        }
        for (int64_t order = (int64_t)top; order > 0; order--) {
            SIMD for (int p = 0; p < TILE; p++) {
                const double value = seeded[p] == (double)order ? 1e-100 : here[p];
                sum[p] += order % 2 ? 0 : 2 * value;
                here[p] = (double)order * gain[p] * value - above[p];
                above[p] = value;
            }
            for (int64_t p = 0; p < width && order <= degrees; p++)
                table[(order - 1) * count + first + p] = above[p];
        }
        for (int64_t p = 0; p < width; p++) gain[p] = scales[first + p] / (sum[p] + here[p]);
        for (int64_t m = 0; m < degrees && m < (int64_t)top; m++) {
            const double sign = m & 2 ? -1 : 1;
            for (int64_t p = 0; p < width; p++) table[m * count + first + p] *= sign * gain[p];
        }
    }
}

EXPORT void signed_bessel(const double *rho, const double *scales, int64_t count, int64_t start,
                          int64_t stop, int64_t degrees, double *restrict table) {
    cloned_signed_bessel(rho, scales, count, start, stop, degrees, table);
}

/* Overwrite the upper triangle with U, where matrix = Uᵀ diag(signs) U and each sign is ±1.
 * A pivot of the wrong sign leaves NaN. */
CLONED static void cloned_signed_cholesky(double *matrix, const double *signs, int64_t size) {
    for (int64_t i = 0; i < size; i++) {
        double *restrict row = matrix + i * size;
        for (int64_t k = 0; k < i; k++) {
            const double *earlier = matrix + k * size, amount = signs[k] * earlier[i];
            SIMD for (int64_t j = i; j < size; j++) row[j] -= amount * earlier[j];
        }
        const double scale = signs[i] / sqrt(signs[i] * row[i]);
        SIMD for (int64_t j = i; j < size; j++) row[j] *= scale;
    }
}

EXPORT void signed_cholesky(double *matrix, const double *signs, int64_t size) {
    cloned_signed_cholesky(matrix, signs, size);
}

/* Gram and Schmidt with pivoting: `block` becomes what leftᵀ right leaves of it, once no row of that
 * has a squared length above `least`. It gives the rank, or `most` if that is not enough. */
CLONED static double cloned_pivoted_basis(double *block, int64_t rows, int64_t columns,
                                          double least, int64_t most, double *left, double *right,
                                          double *lengths) {
    for (int64_t i = 0; i < rows; i++) {
        const double *row = block + i * columns;
        double length = 0;
        _Pragma("omp simd reduction(+ : length)") for (int64_t j = 0; j < columns; j++)
            length += row[j] * row[j];
        lengths[i] = length;
    }
    for (int64_t rank = 0; rank < most; rank++) {
        int64_t pivot = 0;
        for (int64_t i = 1; i < rows; i++) pivot = lengths[i] > lengths[pivot] ? i : pivot;
        if (lengths[pivot] <= least) return (double)rank;
        double *restrict unit = right + rank * columns;
        const double scale = 1 / sqrt(lengths[pivot]);
        SIMD for (int64_t j = 0; j < columns; j++) unit[j] = block[pivot * columns + j] * scale;
        for (int64_t i = 0; i < rows; i++) {
            double *restrict row = block + i * columns, along = 0, length = 0;
            _Pragma("omp simd reduction(+ : along)") for (int64_t j = 0; j < columns; j++)
                along += row[j] * unit[j];
            _Pragma("omp simd reduction(+ : length)") for (int64_t j = 0; j < columns; j++) {
                row[j] -= along * unit[j];
                length += row[j] * row[j];
            }
            left[rank * rows + i] = along, lengths[i] = length;
        }
    }
    return (double)most;
}

EXPORT double pivoted_basis(double *block, int64_t rows, int64_t columns, double least,
                            int64_t most, double *left, double *right, double *lengths) {
    return cloned_pivoted_basis(block, rows, columns, least, most, left, right, lengths);
}
