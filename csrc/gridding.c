/* The fast backprojection, its adjoint and the transposes, in both precisions. */
#include <math.h>
#include <string.h>

#include "export.h"

#define COSINE(x) _Generic(x, float: cosf, double: cos)(x)
#define SINE(x) _Generic(x, float: sinf, double: sin)(x)

#define REAL float
#define LANES 16
#define WIDTH 8
#define TERMS 9
#define NAMED(name) name##_float32
#include "transpose.h"
#include "lane_fft.h"
#include "view_spectra.h"
#include "spreading.h"
#include "grid_passes.h"
#undef REAL
#undef LANES
#undef WIDTH
#undef TERMS
#undef NAMED

#define REAL double
#define LANES 8
#define WIDTH 16
#define TERMS 14
#define NAMED(name) name##_float64
#include "transpose.h"
#include "lane_fft.h"
#include "view_spectra.h"
#include "spreading.h"
#include "grid_passes.h"
