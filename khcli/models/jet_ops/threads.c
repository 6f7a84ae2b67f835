/* Loops on PyTorch's own threads.
 *
 * `#pragma omp parallel` would link the compiler's OpenMP runtime. Unless that is the one PyTorch
 * has, it starts a second set of threads, whose number torch.set_num_threads does not set. So
 * kernels.py hands over the entry points of PyTorch's runtime. Without them, one thread runs. */
#include <stdint.h>

typedef int64_t idx;
typedef void Task(const void *job, idx from, idx to, idx thread);

static void (*run_team)(void (*)(void *), void *, unsigned threads, unsigned flags);
static int (*thread_number)(void), (*team_size)(void), (*most_threads)(void);

/* GOMP_parallel, omp_get_thread_num, omp_get_num_threads and omp_get_max_threads. */
void use_runtime(void *run, void *number, void *size, void *most) {
    run_team = run, thread_number = number, team_size = size, most_threads = most;
}

idx thread_limit(void) { return run_team ? most_threads() : 1; }

typedef struct {
    Task *task;
    const void *job;
    idx count;
} Loop;

static void own_share(void *shared) {
    const Loop *loop = shared;
    idx t = thread_number(), each = loop->count / team_size(), extra = loop->count % team_size();
    idx from = t * each + (t < extra ? t : extra);
    loop->task(loop->job, from, from + each + (t < extra), t);
}

/* Runs the task on items 0 .. count, in equal runs for each thread if it is `large` enough. */
static void spread(Task *task, const void *job, idx count, int large) {
    if (large && thread_limit() > 1) run_team(own_share, &(Loop){task, job, count}, 0, 0);
    else task(job, 0, count, 0);
}
