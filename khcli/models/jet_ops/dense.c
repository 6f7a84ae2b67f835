/* A whole dense net on jets, as `Dense` in layers.py, and its adjoint.
 *
 * Each thread takes a few points through all the layers, so that they stay in its own cache.
 * That is the gain over one BLAS call for each layer, which spends half of its time on memory
 * at our widths. Inside, every width is padded with zeros to a multiple of 8. */
#include <stdlib.h>

typedef real vector __attribute__((vector_size(32), aligned(sizeof(real)), may_alias));
enum { LANES = 32 / sizeof(real), DEPTH = 256 };
#define UP(n, to) (((n) + (to) - 1) / (to) * (to))
#ifdef __AVX__ /* or GCC loads it anew for each row, at half the speed */
#define IN_REGISTER(value) __asm__("" : "+v"(value))
#else
#define IN_REGISTER(value)
#endif

/* In `multiply`: `rows` by `vectors` of c from (i, j) on, held in registers of this type. */
#define BLOCK(type, rows, vectors)                                                                 \
    do {                                                                                           \
        type sum[rows][vectors], row[vectors];                                                     \
        const real *left = a + i * down + k * across, *right = b + k * n + j;                      \
        UNROLLED(r, rows) UNROLLED(v, vectors)                                                     \
            sum[r][v] = add || k ? ((type *)(c + (i + r) * n + j))[v] : (type){0};                 \
        for (idx q = 0; q < part; q++, left += across, right += n) {                               \
            UNROLLED(v, vectors) {                                                                 \
                type loaded = ((const type *)right)[v];                                            \
                IN_REGISTER(loaded);                                                               \
                row[v] = loaded;                                                                   \
            }                                                                                      \
            UNROLLED(r, rows) UNROLLED(v, vectors) sum[r][v] += left[r * down] * row[v];           \
        }                                                                                          \
        UNROLLED(r, rows) UNROLLED(v, vectors) ((type *)(c + (i + r) * n + j))[v] = sum[r][v];     \
    } while (0)

/* All rows of the next columns, while enough are left: `rows` at a time, and the last 4 alone. */
#define COLUMNS(type, rows, vectors)                                                               \
    for (idx step = vectors * sizeof(type) / sizeof(real), i; j + step <= columns; j += step) {    \
        for (i = 0; i + rows <= m; i += rows) BLOCK(type, rows, vectors);                          \
        if (rows > 4 && i < m) BLOCK(type, 4, vectors);                                            \
    }

/* The first `columns` of c [m, n] = (or +=) A b, for b [depth, n] and A_ik = a[i down + k across].
 * 4 divides m, and 8 the columns. */
static void multiply_part(idx m, idx columns, idx n, idx depth, const real *a, idx down, idx across,
                          const real *b, real *c, int add) {
    for (idx k = 0; k < depth; k += DEPTH) {
        idx j = 0, part = depth - k < DEPTH ? depth - k : DEPTH;
#ifdef __AVX512F__ /* twice the registers, of twice the width */
        typedef real wide __attribute__((vector_size(64), aligned(sizeof(real)), may_alias));
        COLUMNS(wide, 8, 3) COLUMNS(wide, 8, 2) COLUMNS(wide, 8, 1)
#else
        COLUMNS(vector, 4, 3) COLUMNS(vector, 4, 2)
#endif
        COLUMNS(vector, 8, 1)
    }
}

static void multiply(idx m, idx n, idx depth, const real *a, idx down, idx across, const real *b,
                     real *c, int add) {
    multiply_part(m, n, n, depth, a, down, across, b, c, add);
}

/* The first column of c [m, 8] = a [m, n] b: a layer with one output. */
static void dots(idx m, idx n, const real *a, const real *b, real *c) {
    for (idx i = 0; i < m; i++) {
        vector lanes = {0};
        real sum = 0;
        for (idx k = 0; k < n / LANES; k++) lanes += ((vector *)(a + i * n))[k] * ((vector *)b)[k];
        UNROLLED(k, LANES) sum += lanes[k];
        c[8 * i] = sum;
    }
}

static inline void copy(real *to, const real *from, idx n) {
    if (n == 1) *to = *from;
    else memcpy(to, from, n * sizeof(real));
}

/* Between rows first .. first + tile of x [channels, points, w] and t [channels, tile, UP(w)]. */
static void load(idx channels, idx points, idx w, idx first, idx tile, const real *x, real *t) {
    for (idx c = 0, n = UP(w, 8); c < channels; c++)
        for (idx r = 0; r < tile; r++) {
            real *row = t + (c * tile + r) * n;
            if (first + r >= points) memset(row, 0, n * sizeof(real));
            else {
                memset(row + n - 8, 0, 8 * sizeof(real));
                copy(row, x + (c * points + first + r) * w, w);
            }
        }
}

static void store(idx channels, idx points, idx w, idx first, idx tile, real *x, const real *t) {
    for (idx c = 0; c < channels; c++)
        for (idx r = 0; r < tile && first + r < points; r++)
            copy(x + (c * points + first + r) * w, t + (c * tile + r) * UP(w, 8), w);
}

/* A channel of the net's input is the columns lo .. hi of one channel of x, and zero besides. */
typedef struct {
    idx channel, lo, hi;
} Span;

/* The arguments of `dense`, its packed weights, and `own` numbers of `work` for each thread. */
typedef struct {
    Rule rule;
    idx layers, given, points, tile, size, buffer, own;
    const idx *w, *at, *kept;
    const Span *spans;
    const real *x, *g, *forward, *backward;
    real *saved, *out, *work;
} Dense;

/* The first layer's product z, for the tile of points from `first` on. It fills the spans of
 * `input` [channels, tile, UP(w[0])], which is zero elsewhere. */
static void first_layer(const Dense *d, idx first, real *input, real *z) {
    idx tile = d->tile, w = d->w[0], in = UP(w, 8), o = UP(d->w[1], 8);
    for (idx c = 0; c < d->rule.channels; c++) {
        Span s = d->spans[c];
        const real *x = d->x + (s.channel * d->points + first) * w + s.lo;
        real *own = input + c * tile * in + s.lo;
        for (idx r = 0; r < tile && first + r < d->points; r++)
            copy(own + r * in, x + r * w, s.hi - s.lo);
        multiply(tile, o, s.hi - s.lo, own, in, 1, d->forward + o + s.lo * o, z + c * tile * o, 0);
    }
}

/* Its adjoint: adds to the weight's gradient `sums`, and sets the gradient in x, if wanted. */
static void first_layer_adjoint(const Dense *d, idx first, const real *input, const real *dz,
                                real *sums, real *scratch) {
    idx tile = d->tile, w = d->w[0], in = UP(w, 8), units = d->w[1], o = UP(units, 8);
    for (idx c = 0; c < d->rule.channels; c++, input += tile * in, dz += tile * o) {
        Span s = d->spans[c];
        idx lo = s.lo / 8 * 8, columns = UP(s.hi, 8) - lo;
        multiply_part(UP(units, 4), columns, in, tile, dz, 1, o, input + lo, sums + lo, 1);
        if (!d->out) continue;
        multiply_part(tile, columns, in, units, dz, o, 1, d->backward + o + lo, scratch + lo, 0);
        real *dx = d->out + (s.channel * d->points + first) * w + s.lo;
        for (idx r = 0; r < tile && first + r < d->points; r++)
            copy(dx + r * w, scratch + r * in + s.lo, s.hi - s.lo);
    }
}

static void dense_tiles(const void *job, idx from, idx to, idx thread) {
    Dense d = *(const Dense *)job;
    idx channels = d.rule.channels, layers = d.layers, last = layers - 1, given = d.given;
    idx points = d.points, tile = d.tile, rows = channels * tile;
    idx size = d.size, buffer = d.buffer, own = d.own;
    const idx *w = d.w, *at = d.at, *kept = d.kept;
    const real *x = d.x, *g = d.g, *forward = d.forward, *backward = d.backward;
    real *saved = d.saved, *out = d.out, *work = d.work;
    for (idx first = from * tile; first < to * tile; first += tile) {
        real *sums = work + thread * own, *input = sums + (g ? size : 0);
        real *z0 = input + buffer, *a = z0 + buffer, *da = a + buffer;
        real *dz = da + buffer, *below = dz + buffer;
        real *mine = saved ? saved + first / tile * kept[layers] : NULL;
        idx in = UP(w[0], 8), o = UP(w[1], 8);
        if (given) load(channels, points, w[1], first, tile, x, z0);
        else first_layer(&d, first, input, z0);

        if (!g) {
            real *z = z0;
            for (idx l = 1; l < layers; l++) {
                in = o, o = UP(w[l + 1], 8);
                for (idx e = 0; e < tile * in; e += CHUNK)
                    chain_chunk(d.rule, tile * in, in, e, z, forward + at[l - 1], a, NULL, NULL);
                z = mine && l < last ? mine + kept[l] : z0;
                if (l == last && w[layers] == 1) dots(rows, in, a, backward + at[l] + o, z);
                else multiply(rows, o, w[l], a, in, 1, forward + at[l] + o, z, 0);
            }
            for (idx r = 0, n = o; r < tile; r++) EACH z[r * n + e] += forward[at[last] + e];
            store(channels, points, w[layers], first, tile, out, z);
            continue;
        }

        load(channels, points, w[layers], first, tile, g, dz);
        for (idx l = last; l >= 0; l--) {
            in = UP(w[l], 8), o = UP(w[l + 1], 8);
            for (idx r = 0, n = o; r < tile; r++) EACH sums[at[l] + e] += dz[r * n + e];
            if (!l) break;
            multiply(rows, in, w[l + 1], dz, o, 1, backward + at[l] + o, da, 0);
            for (idx e = 0; e < tile * in; e += CHUNK)
                chain_chunk(d.rule, tile * in, in, e, l > 1 ? mine + kept[l - 1] : z0,
                            forward + at[l - 1], a, da, below);
            multiply(UP(w[l + 1], 4), in, rows, dz, 1, o, a, sums + at[l] + o, 1);
            real *done = dz;
            dz = below, below = done;
        }
        if (!given) first_layer_adjoint(&d, first, input, dz, sums + o, da);
        else if (out) store(channels, points, w[1], first, tile, out, dz);
    }
}

/* Layer l maps w[l] to w[l + 1] numbers. parameters[2l] is its weight, and [2l + 1] its bias.
 * x holds the net's input, in `spans`; or without those, the first layer's product.
 * Without g: out = the net's jet; `saved` (if any) gets the products of hidden layers 1 and up.
 * With g, the gradient in the net's jet: out (if any) = the gradient in x, and `gradients` are
 * set. The first product is computed again, which is cheaper than memory. Returns 0 if done. */
int dense(RULE, idx layers, const idx *w, real **parameters, const Span *spans, idx points,
          idx tile, const real *x, real *saved, const real *g, real **gradients, real *out) {
    idx given = !spans;
    idx at[layers + 1], kept[layers + 1], widest = UP(w[given], 8), rows = channels * tile;
    idx threads = thread_limit(), last = layers - 1;
    at[0] = kept[0] = kept[1] = 0;
    for (idx l = 0; l < layers; l++) {
        idx in = l || !given ? UP(w[l], 8) : 0, o = UP(w[l + 1], 8);
        at[l + 1] = at[l] + o * (in + 1); /* a bias, then its weight */
        if (l) kept[l + 1] = kept[l] + (l < last) * rows * o;
        if (o > widest) widest = o;
    }
    idx size = UP(at[layers], 16), buffer = rows * widest + GAP, own = (g ? size : 0) + 6 * buffer;
    real *forward = aligned_alloc(64, UP((2 * size + threads * own) * sizeof(real), 64));
    if (!forward) return 1;
    real *backward = forward + size, *work = backward + size;
    memset(forward, 0, 2 * size * sizeof(real));
    for (idx t = 0; t < threads; t++) /* its sums and its input */
        memset(work + t * own, 0, ((g ? size : 0) + (given ? 0 : buffer)) * sizeof(real));
    for (idx l = 0; l < layers; l++) {
        idx in = UP(w[l], 8), o = UP(w[l + 1], 8);
        memcpy(forward + at[l], parameters[2 * l + 1], w[l + 1] * sizeof(real));
        for (idx r = 0; l >= given && r < w[l + 1]; r++) {
            const real *row = parameters[2 * l] + r * w[l];
            if (g || l == last) memcpy(backward + at[l] + o + r * in, row, w[l] * sizeof(real));
            for (idx k = 0; (!g || !l) && k < w[l]; k++) forward[at[l] + o + k * o + r] = row[k];
        }
    }

    Dense job = {THE_RULE, layers, given, points, tile, size, buffer, own, w, at, kept,
                 spans, x, g, forward, backward, saved, out, work};
    spread(dense_tiles, &job, (points + tile - 1) / tile, 1);

    for (idx t = 1, n = size; g && t < threads; t++) EACH work[e] += work[t * own + e];
    for (idx l = 0; g && l < layers; l++) {
        memcpy(gradients[2 * l + 1], work + at[l], w[l + 1] * sizeof(real));
        if (l >= given)
            store(1, w[l + 1], w[l], 0, w[l + 1], gradients[2 * l], work + at[l] + UP(w[l + 1], 8));
    }
    free(forward);
    return 0;
}
