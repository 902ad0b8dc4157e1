/* Cells are visited in no order, so with small pages most visits also miss the TLB.
 * Linux gives large pages on request, and NumPy asks for them from the same size on. */
#define _DEFAULT_SOURCE
#include "large.h"

#include <stdint.h>
#include <stdlib.h>

#ifdef __linux__
#include <sys/mman.h>
#endif

static void *advised(void *memory, size_t bytes)
{
#ifdef MADV_HUGEPAGE
    const size_t page = 1 << 16, skip = (page - (uintptr_t)memory % page) % page;
    if (memory && bytes >= 1 << 22)
        (void)madvise((char *)memory + skip, bytes - skip, MADV_HUGEPAGE);
#endif
    (void)bytes;
    return memory;
}

void *fm_large(size_t count, size_t size) { return advised(malloc(count * size), count * size); }

void *fm_large_zeroed(size_t count, size_t size)
{
    return advised(calloc(count, size), count * size);
}
