/* Each file may use those above it. */
#include "vectors.h"

#include "fft.h"

#include "blocks.h"
#include "coupling.h"
#include "cubes.h"
#include "rays.h"
#include "reading.h"
#include "relaxation.h"
#include "resampling.h"
#include "circle.h"
#include "spreading.h"
#include "variation.h"
#include "view_spectra.h"

#include "gridding.h"

#if defined(LIBRARY)
#include "../library/stages/all.h"
#endif

#undef REAL
#undef INDEX
#undef PRECISION
#undef LANES
#undef WIDTH
#undef TERMS
#undef LOWER_HALVES
#undef UPPER_HALVES
#undef BACKWARDS
