/* The vector loops for x86-64 processors with AVX2. */
#include "export.h"

#if defined(__x86_64__)
#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

#define INSTRUCTIONS avx2
#define VECTOR_BYTES 32
#include "lanes/all.h"

#if defined(__clang__)
#pragma clang attribute pop
#endif
#endif
