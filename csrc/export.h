/* What every file of the library shares. It needs the vector extensions of GCC or clang. */
#ifndef FASTKR_EXPORT_H
#define FASTKR_EXPORT_H

#include <math.h>
#include <stdint.h>
#include <string.h>

#if defined(LIBRARY) /* libfastkr keeps the loops to itself, and drops those that it does not use */
#define EXPORT static __attribute__((unused))
#elif defined(_WIN32)
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif

/* One copy of a plain loop for each instruction set, picked when the library loads. Clang cannot
 * export such a loop, so a plain function calls it. */
#if !defined(__x86_64__) || !defined(__GLIBC__)
#define CLONED
#elif !defined(__clang__) && __GNUC__ >= 12
#define CLONED __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#elif !defined(__clang__) || __clang_major__ >= 14
#define CLONED __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define CLONED
#endif

#define SIMD _Pragma("omp simd")
#if defined(__clang__)
#define UNROLL _Pragma("unroll")
#else
#define UNROLL _Pragma("GCC unroll 16")
#endif
#define INLINE static inline __attribute__((always_inline))
#define PREFETCH __builtin_prefetch
#define FETCH(p) __builtin_prefetch(p, 0, 2) /* for later: into the second cache only */

#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define ROOT(x) _Generic(x, float: sqrtf, double: sqrt)(x)

#if defined(__FAST_MATH__)
#error "the loops round by adding and subtracting, and look for NaN, which -ffast-math undoes"
#endif

#endif
