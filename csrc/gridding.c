/* Spreading of Fourier samples onto a grid, and its adjoint, in both precisions. */
#include <math.h>

#include "export.h"

#define COSINE(x) _Generic(x, float: cosf, double: cos)(x)
#define SINE(x) _Generic(x, float: sinf, double: sin)(x)

#define REAL float
#define WIDTH 8
#define TERMS 9
#define NAMED(name) name##_float32
#include "gridding_loops.h"

#define REAL double
#define WIDTH 16
#define TERMS 14
#define NAMED(name) name##_float64
#include "gridding_loops.h"
