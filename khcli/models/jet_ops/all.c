/* The file that is compiled, once for each REAL. Each part uses those before it. */
#include "threads.c"
#include "kernels.c"
#include "dense.c"
#include "series.c"
#include "gram.c"
