/* Threads that live for one call. */
#ifndef FASTKR_TEAM_H
#define FASTKR_TEAM_H

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

#define MOST_THREADS 256

typedef void Job(const void *context, int64_t start, int64_t stop, void *scratch);

typedef struct {
    Job *job;
    const void *context;
    int64_t count, chunk;
    char *scratch;
    int64_t scratch_stride; /* bytes from one thread's to the next */
} Work;

typedef struct {
    pthread_mutex_t lock;
    pthread_cond_t wake, done;
    pthread_t helpers[MOST_THREADS];
    int started, named, busy;
    bool over;
    Work work;
    int64_t next;
} Team;

int usable_cpus(void);

/* If the system refuses some threads, the others do their work. False if there are none. */
bool start_team(Team *team, int helpers);
void run_work(Team *team, Work work);
void end_team(Team *team);

#endif
