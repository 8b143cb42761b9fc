/* The stages, on top of the C back end's loops for AVX512. */
#define LIBRARY
#include "call.h"

#if WIDEST_VECTOR_BYTES >= 64
#include "../lanes_avx512.c"
#endif
