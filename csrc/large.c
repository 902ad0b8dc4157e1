/* Allocates the arrays that are as large as the data, on large pages where it can.
 *
 * Cells are visited in no order, so with small pages most visits also miss the processor's
 * cache of page addresses. Linux gives large pages on request, and NumPy asks for them from the
 * same size on. */
#define _DEFAULT_SOURCE
#include "large.h"

#include <stdint.h>
#include <stdlib.h>

#ifdef __linux__
#include <sys/mman.h>
#endif

/* Asks for large pages under a block of 4 MiB or more, and returns it. NULL is allowed. */
static void *with_large_pages(void *memory, size_t bytes)
{
#ifdef MADV_HUGEPAGE
    const size_t page = 1 << 16, skip = (page - (uintptr_t)memory % page) % page;
    if (memory && bytes >= 1 << 22)
        (void)madvise((char *)memory + skip, bytes - skip, MADV_HUGEPAGE);
#endif
    (void)bytes;
    return memory;
}

/* Returns room for `count` items of `size` bytes, or NULL. */
void *fm_large(size_t count, size_t size)
{
    return with_large_pages(malloc(count * size), count * size);
}

/* Returns zeroed room for `count` items of `size` bytes, or NULL. */
void *fm_large_zeroed(size_t count, size_t size)
{
    return with_large_pages(calloc(count, size), count * size);
}
