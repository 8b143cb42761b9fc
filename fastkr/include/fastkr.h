/* libfastkr: apply a CT reconstruction plan that Python's plan.export() wrote.
 *
 * No function aborts, prints or keeps global state. Any number of threads may use one plan at once.
 * docs/c-library.md is the manual. */
#ifndef FASTKR_H
#define FASTKR_H

#include <stddef.h>
#include <stdint.h>

#if defined(__GNUC__)
#define FASTKR_API __attribute__((visibility("default")))
#else
#define FASTKR_API
#endif

#ifdef __cplusplus
extern "C" {
#endif

typedef struct fastkr_plan fastkr_plan;

/* What the functions that return an int return. Later releases may add more. */
enum fastkr_status {
    FASTKR_OK = 0,
    FASTKR_INVALID_ARGUMENT = 1,
    FASTKR_CANNOT_READ = 2, /* errno says why */
    FASTKR_NOT_A_PLAN = 3,
    FASTKR_NEWER_FORMAT = 4,
    FASTKR_DAMAGED = 5,
    FASTKR_OUT_OF_MEMORY = 6,
    FASTKR_WORKSPACE_TOO_SMALL = 7,
    FASTKR_NOT_CONVERGED = 8 /* the images are written all the same */
};

/* The library's release, and a sentence for any status. Neither is to be freed. */
FASTKR_API const char *fastkr_version(void);
FASTKR_API const char *fastkr_message(int status);

/* Read a plan from a file, or from a file's bytes. Either is copied, and may change afterwards.
 * On failure *plan is NULL. */
FASTKR_API int fastkr_open(const char *path, fastkr_plan **plan);
FASTKR_API int fastkr_open_memory(const void *bytes, size_t count, fastkr_plan **plan);

/* Once no call is using the plan. NULL is allowed. */
FASTKR_API void fastkr_close(fastkr_plan *plan);

/* The shapes. The halo is how many rows on each side a slice draws on, which is 0 unless the plan
 * couples rows. All are 0 for NULL. */
FASTKR_API int64_t fastkr_views(const fastkr_plan *plan);
FASTKR_API int64_t fastkr_detectors(const fastkr_plan *plan);
FASTKR_API int64_t fastkr_image_size(const fastkr_plan *plan);
FASTKR_API int64_t fastkr_halo(const fastkr_plan *plan);

/* `stack` holds line integrals as (views, rows, detectors), and `images` receives (rows, size,
 * size), both with the last index running fastest. They must not overlap. Rays that are NaN or
 * infinite are interpolated from their neighbours.
 *
 * `threads` counts the caller's own, and 0 means one for each CPU that it may run on. The plan
 * keeps one workspace for the next call. */
FASTKR_API int fastkr_reconstruct(const fastkr_plan *plan, const float *stack, int64_t rows,
                                  float *images, int threads);

/* The bytes of workspace for calls with up to `rows` rows and `threads` threads, or 0 if an
 * argument is invalid. */
FASTKR_API size_t fastkr_workspace_size(const fastkr_plan *plan, int64_t rows, int threads);

/* The same as fastkr_reconstruct, but the library allocates nothing. The workspace may have any
 * alignment and contents, and serves one call at a time. */
FASTKR_API int fastkr_reconstruct_in(const fastkr_plan *plan, const float *stack, int64_t rows,
                                     float *images, int threads, void *workspace, size_t bytes);

#ifdef __cplusplus
}
#endif

#endif
