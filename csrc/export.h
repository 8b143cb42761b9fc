/* Attributes shared by every file of the library. */
#ifndef FASTKR_EXPORT_H
#define FASTKR_EXPORT_H

#include <stdint.h>

#if defined(_WIN32)
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif

/* One copy of a hot loop for each instruction set, picked when the library loads. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define CLONED __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#else
#define CLONED
#endif

#if defined(__GNUC__)
#define SIMD _Pragma("omp simd")
#define UNROLL _Pragma("GCC unroll 16")
#define PREFETCH(address) __builtin_prefetch(address)
#define INLINE static inline __attribute__((always_inline))
#else
#define SIMD
#define UNROLL
#define PREFETCH(address) ((void)(address))
#define INLINE static inline
#endif

#endif
