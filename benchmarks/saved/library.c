/* library PLAN STACK ROWS THREADS CALLS IMAGES: the C half of library.py, which reads its output. */
#define _POSIX_C_SOURCE 200809L
#include <fastkr.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

static double seconds(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

static long resident_pages(void) {
    long pages = 0;
    FILE *file = fopen("/proc/self/statm", "r");
    if (file && fscanf(file, "%*d %ld", &pages) != 1) pages = 0;
    if (file) fclose(file);
    return pages;
}

int main(int count, char **arguments) {
    fastkr_plan *plan;
    if (count != 7 || fastkr_open(arguments[1], &plan)) return 1;
    const int rows = atoi(arguments[3]), threads = atoi(arguments[4]), calls = atoi(arguments[5]);
    const size_t rays = (size_t)(rows * fastkr_views(plan) * fastkr_detectors(plan));
    const size_t pixels = (size_t)(rows * fastkr_image_size(plan) * fastkr_image_size(plan));
    float *stack = malloc(rays * sizeof *stack), *images = malloc(pixels * sizeof *images);
    FILE *in = fopen(arguments[2], "rb"), *out;
    if (!in || fread(stack, sizeof *stack, rays, in) != rays) return 1;
    /* For each call: its end, its length, the processor's time in it, and the memory after it. */
    for (int call = 0; call < calls; call++) {
        const double start = seconds(CLOCK_MONOTONIC), before = seconds(CLOCK_PROCESS_CPUTIME_ID);
        if (fastkr_reconstruct(plan, stack, rows, images, threads)) return 1;
        const double used = seconds(CLOCK_PROCESS_CPUTIME_ID) - before, end = seconds(CLOCK_MONOTONIC);
        printf("%.6f %.7f %.7f %ld\n", end, end - start, used, resident_pages());
    }
    fastkr_close(plan);
    return !(out = fopen(arguments[6], "wb")) || fwrite(images, sizeof *images, pixels, out) != pixels;
}
