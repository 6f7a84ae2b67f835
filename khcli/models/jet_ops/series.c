/* Chebyshev series, as `series` in series.py, and their adjoint. */

enum { RUN = 48 }; /* points whose polynomials are in the cache at once */

/* table: [terms, n], whose rows hold `channels` times w coefficients and then zeros.
 * sums: [channels, points, w]. Each thread has `own` numbers of `work`. */
typedef struct {
    idx terms, n, channels, points, w, own;
    const double *s;
    const real *table; /* NULL in the adjoint */
    real *sums, *work;
} Series;

/* t [terms, RUN] = the polynomials at `count` points, with the recurrence in double. */
static void chebyshev(idx terms, idx count, const double *points, real *t) {
    double s[RUN], now[RUN], before[RUN];
    idx n = RUN;
    EACH s[e] = before[e] = e < count ? points[e] : 0, now[e] = 1;
    for (idx k = 0; k < terms; k++) EACH {
        double next = 2 * s[e] * now[e] - before[e];
        t[k * RUN + e] = before[e] = now[e], now[e] = next;
    }
}

static void series_runs(const void *job, idx from, idx to, idx thread) {
    Series a = *(const Series *)job;
    real *t = a.work + thread * a.own, *block = t + UP(a.terms, 4) * RUN;
    real *gradient = block + RUN * a.n;
    for (idx first = from * RUN; first < to * RUN; first += RUN) {
        idx count = a.points - first < RUN ? a.points - first : RUN;
        chebyshev(a.terms, count, a.s + first, t);
        if (a.table) multiply(RUN, a.n, a.terms, t, 1, RUN, a.table, block, 0);
        for (idx c = 0; c < a.channels; c++)
            for (idx r = 0; r < count; r++) {
                real *cached = block + r * a.n + c * a.w;
                real *sums = a.sums + (c * a.points + first + r) * a.w;
                if (a.table) copy(sums, cached, a.w);
                else copy(cached, sums, a.w);
            }
        if (!a.table) multiply(UP(a.terms, 4), a.n, count, t, RUN, 1, block, gradient, 1);
    }
}

/* With a table, sets the sums. Without, `sums` is the gradient in them, and that in the table is
 * added to dtable. 8 divides n. Returns 0 if done. */
int series(idx terms, idx n, idx channels, idx points, idx w, const double *s, const real *table,
           real *sums, real *dtable) {
    idx used = (UP(terms, 4) + n) * RUN, own = used + (table ? 0 : UP(terms, 4) * n) + GAP;
    idx threads = thread_limit();
    real *work = calloc(threads * own, sizeof(real));
    if (!work) return 1;
    Series job = {terms, n, channels, points, w, own, s, table, sums, work};
    spread(series_runs, &job, (points + RUN - 1) / RUN, points * terms * n > LARGE_SERIES);
    for (idx t = 0; !table && t < threads; t++)
        for (idx e = 0; e < terms * n; e++) dtable[e] += work[t * own + used + e];
    free(work);
    return 0;
}
