#define _DEFAULT_SOURCE
#include <stdlib.h>
#include <sys/mman.h>

#include "plan.h"

#define HUGE_PAGE (2 << 20)

void *new_memory(size_t bytes) {
    void *memory;
    if (bytes > PTRDIFF_MAX) return NULL;
    if (posix_memalign(&memory, bytes < HUGE_PAGE ? ALIGNMENT : HUGE_PAGE, bytes)) return NULL;
#if defined(MADV_HUGEPAGE) /* small pages' faults would be a third of the time to a first image */
    if (bytes >= HUGE_PAGE) madvise(memory, bytes, MADV_HUGEPAGE);
#endif
    return memory;
}
