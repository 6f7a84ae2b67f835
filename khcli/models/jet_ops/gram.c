/* For Gauss-Newton: a layer's columns of the Jacobian, the Gram matrix and its Cholesky factor. */

/* g: [channels, points, repeats, out] and a: [channels, points, repeats, in]. */
typedef struct {
    idx channels, points, repeats, out, in, stride, own;
    const real *g, *a;
    real *rows, *work;
} Outer;

static void outer_points(const void *job, idx first, idx end, idx thread) {
    Outer o = *(const Outer *)job;
    idx depth = o.channels * o.repeats, m = UP(o.out, 4), n = UP(o.in, 8);
    real *g = o.work + thread * o.own, *a = g + depth * m, *sum = a + depth * n;
    for (idx point = first; point < end; point++) {
        for (idx k = 0; k < depth; k++) {
            idx at = (k / o.repeats * o.points + point) * o.repeats + k % o.repeats;
            copy(g + k * m, o.g + at * o.out, o.out);
            copy(a + k * n, o.a + at * o.in, o.in);
        }
        multiply(m, n, depth, g, 1, m, a, sum, 0);
        store(1, o.out, o.in, 0, o.out, o.rows + point * o.stride, sum);
    }
}

/* Row n of `rows` = the sum of g ⊗ a at point n. Rows are `stride` apart. Returns 0 if done. */
int outer(idx channels, idx points, idx repeats, idx out, idx in, idx stride, const real *g,
          const real *a, real *rows) {
    idx own = channels * repeats * (UP(out, 4) + UP(in, 8)) + UP(out, 4) * UP(in, 8) + GAP;
    real *work = calloc(thread_limit() * own, sizeof(real));
    if (!work) return 1;
    Outer job = {channels, points, repeats, out, in, stride, own, g, a, rows, work};
    spread(outer_points, &job, points, 1);
    free(work);
    return 0;
}

enum { PANEL = 24 }; /* columns, which `multiply` holds in registers */

/* Up to DEPTH rows of A [.., n], and their copy in `panels` [count, DEPTH, PANEL]. */
typedef struct {
    idx depth, n, count, down, across;
    const real *a;
    real *panels, *gram;
    char *used; /* whether a panel is not zero: a condition on one field of several leaves many */
} Gram;

static void pack_panels(const void *job, idx from, idx to, idx thread) {
    Gram g = *(const Gram *)job;
    memset(g.used + from, 0, to - from);
    for (idx k = 0; k < g.depth; k++)
        for (idx p = from; p < to; p++) {
            idx n = g.n - p * PANEL < PANEL ? g.n - p * PANEL : PANEL;
            real *row = g.panels + (p * DEPTH + k) * PANEL;
            memset(row, 0, PANEL * sizeof(real));
            const real *first = g.a + k * g.down + p * PANEL * g.across;
            if (g.across == 1) copy(row, first, n);
            else EACH row[e] = first[e * g.across];
            for (idx e = 0; e < n && !g.used[p]; e++) g.used[p] = row[e] != 0;
        }
}

/* Items take block rows from the two ends in turn, so that threads get equal work. */
static void add_block_rows(const void *job, idx from, idx to, idx thread) {
    Gram g = *(const Gram *)job;
    _Alignas(64) real block[PANEL * PANEL];
    for (idx item = from; item < to; item++) {
        idx i = item % 2 ? g.count - 1 - item / 2 : item / 2;
        idx m = g.n - i * PANEL < PANEL ? g.n - i * PANEL : PANEL;
        for (idx j = 0; g.used[i] && j <= i; j++) {
            if (!g.used[j]) continue;
            real *corner = g.gram + (i * g.n + j) * PANEL;
            for (idx r = 0; r < m; r++)
                for (idx e = 0; e < PANEL; e += 8) __builtin_prefetch(corner + r * g.n + e, 1, 2);
            multiply(PANEL, PANEL, g.depth, g.panels + i * DEPTH * PANEL, 1, PANEL,
                     g.panels + j * DEPTH * PANEL, block, 0);
            for (idx r = 0, n = j < i ? PANEL : m; r < m; r++)
                EACH corner[r * g.n + e] += block[r * PANEL + e];
        }
    }
}

/* Adds AᵀA to the lower triangle of gram [n, n], for A_ki = a[k down + i across] with `rows` rows.
 * Returns 0 if done. */
int add_gram(idx rows, idx n, idx down, idx across, const real *a, real *gram) {
    idx count = UP(n, PANEL) / PANEL;
    real *panels = aligned_alloc(64, count * DEPTH * PANEL * sizeof(real));
    if (!panels) return 1;
    char used[count];
    for (idx k = 0; k < rows; k += DEPTH) {
        idx depth = rows - k < DEPTH ? rows - k : DEPTH;
        Gram job = {depth, n, count, down, across, a + k * down, panels, gram, used};
        spread(pack_panels, &job, count, 1);
        spread(add_block_rows, &job, count, 1);
    }
    free(panels);
    return 0;
}

/* gram = UᵀU, with U in `panels` [count, count PANEL, PANEL]; `row` is the block row at work. */
typedef struct {
    idx n, count, row;
    const real *gram;
    real *panels, *factor;
} Cholesky;

/* Block (row, j) of U, from the block rows above it and the one on the diagonal. 1 if it fails. */
static int factor_block(Cholesky c, idx j) {
    idx top = c.row * PANEL, left = j * PANEL, n = PANEL, size = c.count * PANEL * PANEL;
    real *own = c.panels + c.row * size, *other = c.panels + j * size;
    real *diagonal = own + top * PANEL, *block = other + top * PANEL;
    memset(block, 0, PANEL * PANEL * sizeof(real));
    multiply(PANEL, PANEL, top, own, 1, PANEL, other, block, 0);
    for (idx r = 0; r < PANEL && top + r < c.n; r++) {
        idx from = j == c.row ? r : 0, to = c.n - left < PANEL ? c.n - left : PANEL;
        real sum[PANEL] = {0};
        for (idx e = from; e < to; e++) sum[e] = c.gram[(left + e) * c.n + top + r];
        EACH sum[e] -= block[r * PANEL + e];
        for (idx k = 0; k < r; k++) EACH sum[e] -= diagonal[k * PANEL + r] * block[k * PANEL + e];
        if (j == c.row && !(sum[r] > 0)) return 1;
        real pivot = j == c.row ? sqrt(sum[r]) : diagonal[r * PANEL + r];
        EACH block[r * PANEL + e] = e < from ? 0 : sum[e] / pivot;
        copy(c.factor + (top + r) * c.n + left, block + r * PANEL, to);
    }
    return 0;
}

static void factor_blocks(const void *job, idx from, idx to, idx thread) {
    Cholesky c = *(const Cholesky *)job;
    for (idx j = from; j < to; j++) factor_block(c, c.row + 1 + j);
}

/* Sets the upper triangle of factor [n, n] to U, from the lower one of gram.
 * Returns 0 if done, 1 without memory, and 2 if gram is not positive definite. */
int cholesky(idx n, const real *gram, real *factor) {
    idx count = UP(n, PANEL) / PANEL;
    real *panels = aligned_alloc(64, count * count * PANEL * PANEL * sizeof(real));
    if (!panels) return 1;
    Cholesky job = {n, count, 0, gram, panels, factor};
    for (; job.row < count && !factor_block(job, job.row); job.row++)
        spread(factor_blocks, &job, count - job.row - 1, 1);
    free(panels);
    return job.row < count ? 2 : 0;
}
