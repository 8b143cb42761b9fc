/* The stages, on top of the C back end's loops for AVX2. */
#define LIBRARY
#include "call.h"

#if WIDEST_VECTOR_BYTES >= 32
#include "../lanes_avx2.c"
#endif
