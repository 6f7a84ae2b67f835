/* One-pass versions of `chain` and `gather` in operations.py, and the interpolation of
 * interpolation.py, with their adjoints. Arrays are contiguous. */
#include <string.h>
#include <tgmath.h>

typedef REAL real;
enum { TANH, RELU, SILU, SIN };
enum { CHUNK = 512 }; /* numbers per channel that are worked on at once, to stay in L1 */
enum { GAP = 80 };    /* between buffers: a load stalls on a store that is a multiple of 4 KB away */
enum { LARGE_CHAIN = 16384, LARGE_SERIES = 1 << 20 }; /* the work from which threads pay */
#define EACH _Pragma("omp simd") for (idx e = 0; e < n; e++)
#define UNROLLED(i, n) _Pragma("GCC unroll 8") for (int i = 0; i < n; i++)

/* s[k] = the k-th derivative of the activation at z + bias, for entries at .. at + n. */
static inline void derivatives(idx kind, const real *z, const real *bias, idx width, idx at,
                               idx n, real s[4][CHUNK + GAP]) {
    real x[CHUNK];
    for (idx done = 0, column = at % width; done < n; column = 0) {
        idx run = width - column < n - done ? width - column : n - done;
        for (idx e = 0; e < run; e++) x[done + e] = z[at + done + e] + bias[column + e];
        done += run;
    }
    if (kind == TANH) {
        EACH {
            real t = 1 - 2 / (exp(2 * x[e]) + 1), q = 1 - t * t;
            s[0][e] = t, s[1][e] = q, s[2][e] = -2 * t * q, s[3][e] = q * (4 - 6 * q);
        }
    } else if (kind == RELU) {
        EACH s[0][e] = x[e] < 0 ? 0 : x[e], s[1][e] = x[e] > 0, s[2][e] = s[3][e] = 0;
    } else if (kind == SILU) {
        EACH {
            real t = 1 / (1 + exp(-x[e])), q = t * (1 - t), m = 1 - 2 * t;
            s[0][e] = x[e] * t, s[1][e] = t + x[e] * q, s[2][e] = q * (2 + x[e] * m);
            s[3][e] = q * (3 * m + x[e] * (1 - 6 * q));
        }
    } else { /* Two loops, since a fused sincos is not vectorised. */
        EACH s[0][e] = sin(x[e]), s[2][e] = -s[0][e];
        EACH s[1][e] = cos(x[e]), s[3][e] = -s[1][e];
    }
}

/* The chain rule. Product k adds weight[k] z_i z_j to channel c, where (c, i, j) = product[k]. */
typedef struct {
    idx kind, channels, products;
    const idx *product;
    const double *weight;
} Rule;

/* On entries at .. at + CHUNK of arrays [channels, size]: out = the jet of the activation of
 * z + bias; and dz = the gradient in z, given the gradient g in out. Either may be NULL. */
static void chain_chunk(Rule rule, idx size, idx width, idx at, const real *z, const real *bias,
                        real *out, const real *g, real *dz) {
    idx n = size - at < CHUNK ? size - at : CHUNK;
    real s[4][CHUNK + GAP];
    derivatives(rule.kind, z, bias, width, at, n, s);
    if (out) EACH out[at + e] = s[0][e];
    if (dz) EACH dz[at + e] = s[1][e] * g[at + e];
    for (idx c = size + at; c < rule.channels * size; c += size) {
        if (out) EACH out[c + e] = s[1][e] * z[c + e];
        if (dz) EACH dz[c + e] = s[1][e] * g[c + e], dz[at + e] += s[2][e] * g[c + e] * z[c + e];
    }
    for (idx k = 0; k < rule.products; k++) {
        const idx *p = rule.product + 3 * k;
        idx c = p[0] * size + at, i = p[1] * size + at, j = p[2] * size + at;
        real w = rule.weight[k];
        if (out) EACH out[c + e] += w * s[2][e] * z[i + e] * z[j + e];
        if (dz) EACH {
            real a = w * g[c + e], zi = z[i + e], zj = z[j + e];
            dz[at + e] += a * s[3][e] * zi * zj;
            dz[i + e] += a * s[2][e] * zj;
            dz[j + e] += a * s[2][e] * zi;
        }
    }
}

#define RULE idx kind, idx channels, idx products, const idx *product, const double *weight
#define THE_RULE ((Rule){kind, channels, products, product, weight})

typedef struct {
    Rule rule;
    idx size, width;
    const real *z, *bias, *g;
    real *out, *dz;
} Chain;

static void chain_chunks(const void *job, idx from, idx to, idx thread) {
    Chain c = *(const Chain *)job;
    for (idx at = from * CHUNK; at < to * CHUNK; at += CHUNK)
        chain_chunk(c.rule, c.size, c.width, at, c.z, c.bias, c.out, c.g, c.dz);
}

void chain(RULE, idx size, idx width, const real *z, const real *bias, real *out, const real *g,
           real *dz) {
    Chain job = {THE_RULE, size, width, z, bias, g, out, dz};
    spread(chain_chunks, &job, (size + CHUNK - 1) / CHUNK, channels * size > LARGE_CHAIN);
}

/* table: [orders, d, pool, n]; index: [points, d]; jet: [channels, points, n].
 * Route k adds weight[k] table[o, i, index[:, i]] to channel c; (c, o, i) = route[k]. */
typedef struct {
    idx channels, points, d, pool, n, routes;
    const idx *route, *index;
    const double *weight;
    real *table, *jet;
} Gather;

static void gather_points(const void *job, idx first, idx end, idx thread) {
    Gather a = *(const Gather *)job;
    idx n = a.n;
    for (idx m = first; m < end; m++) {
        for (idx c = 0; c < a.channels; c++)
            memset(a.jet + (c * a.points + m) * n, 0, n * sizeof(real));
        for (idx k = 0; k < a.routes; k++) {
            const idx *r = a.route + 3 * k;
            const real *from = a.table + ((r[1] * a.d + r[2]) * a.pool + a.index[m * a.d + r[2]]) * n;
            real *to = a.jet + (r[0] * a.points + m) * n, w = a.weight[k];
            EACH to[e] += w * from[e];
        }
    }
}

/* A thread owns whole coordinates, so that the sums have a fixed order. */
static void scatter_coordinates(const void *job, idx first, idx end, idx thread) {
    Gather a = *(const Gather *)job;
    idx n = a.n;
    for (idx i = first; i < end; i++)
        for (idx k = 0; k < a.routes; k++) {
            const idx *r = a.route + 3 * k;
            for (idx m = 0; r[2] == i && m < a.points; m++) {
                const real *from = a.jet + (r[0] * a.points + m) * n;
                real *to = a.table + ((r[1] * a.d + i) * a.pool + a.index[m * a.d + i]) * n;
                real w = a.weight[k];
                EACH to[e] += w * from[e];
            }
        }
}

void gather(idx channels, idx points, idx d, idx pool, idx n, idx routes, const idx *route,
            const double *weight, const idx *index, real *table, real *out) {
    Gather job = {channels, points, d, pool, n, routes, route, index, weight, table, out};
    spread(gather_points, &job, points, 1);
}

/* Adds to dtable, given the gradient g in the jet. */
void gather_adjoint(idx channels, idx points, idx d, idx pool, idx n, idx routes,
                    const idx *route, const double *weight, const idx *index, real *g,
                    real *dtable) {
    Gather job = {channels, points, d, pool, n, routes, route, index, weight, dtable, g};
    spread(scatter_coordinates, &job, d, 1);
}

/* table: [nodes, n], whose row j is at j - 3 on an even grid; values: [points, n], at `places`. */
typedef struct {
    idx n;
    const double *places;
    real *table, *values;
} Grid;
enum { STENCIL = 8 };

/* The first of the rows around a point, and Lagrange's weights w for them. */
static inline real *stencil(Grid grid, idx point, real w[STENCIL]) {
    static const double over[] = {-1 / 5040., 1 / 720., -1 / 240., 1 / 144.};
    idx cell = grid.places[point];
    double t = grid.places[point] - cell + 3, before[STENCIL], product = 1;
    UNROLLED(k, STENCIL) before[k] = product, product *= t - k;
    product = 1;
    UNROLLED(back, STENCIL) {
        int k = STENCIL - 1 - back;
        w[k] = before[k] * product * (k < 4 ? over[k] : -over[back]);
        product *= t - k;
    }
    return grid.table + cell * grid.n;
}

static void interpolate_points(const void *job, idx first, idx end, idx thread) {
    Grid grid = *(const Grid *)job;
    for (idx m = first, n = grid.n; m < end; m++) {
        real w[STENCIL], *rows = stencil(grid, m, w), *to = grid.values + m * n;
        EACH {
            real sum = 0;
            UNROLLED(k, STENCIL) sum += w[k] * rows[k * n + e];
            to[e] = sum;
        }
    }
}

void interpolate(idx points, idx n, const double *places, real *table, real *out) {
    spread(interpolate_points, &(Grid){n, places, table, out}, points, 1);
}

/* Adds to dtable, given the gradient g in the values. One thread gives the sums a fixed order. */
void interpolate_adjoint(idx points, idx n, const double *places, real *g, real *dtable) {
    for (idx m = 0; m < points; m++) {
        real w[STENCIL], *rows = stencil((Grid){n, places, dtable, g}, m, w);
        EACH {
            real from = g[m * n + e];
            UNROLLED(k, STENCIL) rows[k * n + e] += w[k] * from;
        }
    }
}
