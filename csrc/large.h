/* Memory for arrays as large as the data. */
#ifndef FM_LARGE_H
#define FM_LARGE_H

#include <stddef.h>

/* As malloc and calloc; release with free. */
void *fm_large(size_t count, size_t size);
void *fm_large_zeroed(size_t count, size_t size);

#endif
