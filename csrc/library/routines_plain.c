/* The stages, on top of the C back end's loops for any processor, and the choice among them. */
#define LIBRARY
#include "call.h"

#include "../lanes_plain.c"

extern const Routines routines_float32_avx2, routines_float64_avx2;
extern const Routines routines_float32_avx512, routines_float64_avx512;

const Routines *routines_for(Precision precision) {
#if WIDEST_VECTOR_BYTES >= 64
    if (widest_vector_bytes() >= 64)
        return precision == SINGLE ? &routines_float32_avx512 : &routines_float64_avx512;
#endif
#if WIDEST_VECTOR_BYTES >= 32
    if (widest_vector_bytes() >= 32)
        return precision == SINGLE ? &routines_float32_avx2 : &routines_float64_avx2;
#endif
    return precision == SINGLE ? &routines_float32_plain : &routines_float64_plain;
}
