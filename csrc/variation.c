/* The proximal step of total variation, in both precisions. */
#include <math.h>
#include <string.h>

#include "export.h"

#define ROOT(x) _Generic(x, float: sqrtf, double: sqrt)(x)

#define REAL float
#define NAMED(name) name##_float32
#include "variation_loops.h"

#define REAL double
#define NAMED(name) name##_float64
#include "variation_loops.h"
