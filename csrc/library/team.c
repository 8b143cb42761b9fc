#define _GNU_SOURCE
#include "team.h"

#include <sched.h>
#include <signal.h>
#include <unistd.h>

int usable_cpus(void) {
#if defined(__linux__)
    cpu_set_t allowed;
    if (!sched_getaffinity(0, sizeof allowed, &allowed)) return CPU_COUNT(&allowed);
#endif
    const long online = sysconf(_SC_NPROCESSORS_ONLN);
    return online > 1 ? (int)online : 1;
}

/* Until no job is left. The lock is held before and after. */
static void take_jobs(Team *team, int member) {
    while (team->next < team->work.count) {
        const Work work = team->work;
        const int64_t start = team->next;
        const int64_t stop = start + work.chunk < work.count ? start + work.chunk : work.count;
        team->next = stop, team->busy++;
        pthread_mutex_unlock(&team->lock);
        work.job(work.context, start, stop, work.scratch + member * work.scratch_stride);
        pthread_mutex_lock(&team->lock);
        team->busy--;
    }
}

static void *help(void *argument) {
    Team *team = argument;
    pthread_mutex_lock(&team->lock);
    for (const int member = ++team->named;;) {
        take_jobs(team, member);
        if (!team->busy) pthread_cond_signal(&team->done);
        if (team->over) break;
        pthread_cond_wait(&team->wake, &team->lock);
    }
    pthread_mutex_unlock(&team->lock);
    return NULL;
}

bool start_team(Team *team, int helpers) {
    *team = (Team){.lock = PTHREAD_MUTEX_INITIALIZER,
                   .wake = PTHREAD_COND_INITIALIZER,
                   .done = PTHREAD_COND_INITIALIZER};
    sigset_t all, before; /* the host's signals are for its own threads */
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, &before);
    while (team->started < helpers &&
           !pthread_create(team->helpers + team->started, NULL, help, team))
        team->started++;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return team->started > 0;
}

void run_work(Team *team, Work work) {
    pthread_mutex_lock(&team->lock);
    team->work = work, team->next = 0;
    pthread_cond_broadcast(&team->wake);
    take_jobs(team, 0);
    while (team->busy) pthread_cond_wait(&team->done, &team->lock);
    pthread_mutex_unlock(&team->lock);
}

void end_team(Team *team) {
    pthread_mutex_lock(&team->lock);
    team->over = true;
    pthread_cond_broadcast(&team->wake);
    pthread_mutex_unlock(&team->lock);
    for (int i = 0; i < team->started; i++) pthread_join(team->helpers[i], NULL);
    pthread_cond_destroy(&team->wake), pthread_cond_destroy(&team->done);
    pthread_mutex_destroy(&team->lock);
}
