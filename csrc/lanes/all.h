/* The loops that work on vectors, in both precisions. A file for each instruction set includes this
 * with VECTOR_BYTES and INSTRUCTIONS defined. Their Numba twins are in fastkr/backends/loops/. */

#define JOINED(name, precision, set) name##_##precision##_##set
#define EXPANDED(name, precision, set) JOINED(name, precision, set)
#define NAMED(name) EXPANDED(name, PRECISION, INSTRUCTIONS)

#define REAL float
#define INDEX int32_t
#define PRECISION float32
#define LANES (VECTOR_BYTES / 4)
#define WIDTH 8 /* cells of the gridding window */
#define TERMS 9 /* of the polynomial that stands for it in each cell */
#include "each_precision.h"

#define REAL double
#define INDEX int64_t
#define PRECISION float64
#define LANES (VECTOR_BYTES / 8)
#define WIDTH 16
#define TERMS 14
#include "each_precision.h"
