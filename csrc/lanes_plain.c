/* The vector loops for any processor, and which wider ones this processor can run. */
#include "export.h"

#define INSTRUCTIONS plain
#define VECTOR_BYTES 16
#include "lanes/all.h"

EXPORT int64_t widest_vector_bytes(void) {
#if defined(__x86_64__)
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 16;
    const int wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                     __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw");
    return wide ? 64 : 32;
#else
    return 16;
#endif
}
