/* check PLAN...: the tests of libfastkr that need C. tests/support/exported_plans.py writes the files.
 * With -DMUTATIONS=N and fuzz.c, each plan is also damaged in N ways. */
#include <errno.h>
#include <fastkr.h>
#include <math.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define CALLERS 3
#define ACCURACY 1e-3

#define CHECK(condition)                                                                           \
    do {                                                                                           \
        if (!(condition)) fprintf(stderr, "%s: line %d: %s\n", path, __LINE__, #condition), exit(1); \
    } while (0)

static const char *path = "";

typedef struct {
    fastkr_plan *plan;
    float *stack, *expected;
    size_t rows, rays, pixels; /* the last two of one slice */
} Case;

static void *contents(const char *suffix, size_t *bytes) {
    char name[4096];
    snprintf(name, sizeof name, "%s%s", path, suffix);
    FILE *file = fopen(name, "rb");
    CHECK(file && !fseek(file, 0, SEEK_END));
    void *data = malloc(*bytes = (size_t)ftell(file));
    rewind(file);
    CHECK(fread(data, 1, *bytes, file) == *bytes && !fclose(file));
    return data;
}

static void check_images(const float *images, const float *expected, size_t rows, size_t pixels) {
    for (size_t row = 0; row < rows; row++) {
        double error = 0, size = 0;
        for (size_t i = row * pixels; i < (row + 1) * pixels; i++) {
            const double off = (double)images[i] - expected[i];
            error += off * off, size += (double)expected[i] * expected[i];
        }
        CHECK(error <= ACCURACY * ACCURACY * size);
    }
}

static void *call(void *argument) {
    const Case *own = argument;
    float *images = malloc(own->rows * own->pixels * sizeof *images);
    CHECK(!fastkr_reconstruct(own->plan, own->stack, (int64_t)own->rows, images, 2));
    check_images(images, own->expected, own->rows, own->pixels);
    free(images);
    return NULL;
}

/* On a fresh plan, so that they also race to prepare its finer grids. */
static void check_concurrent_callers(Case *own) {
    pthread_t callers[CALLERS];
    for (int i = 0; i < CALLERS; i++) CHECK(!pthread_create(callers + i, NULL, call, own));
    for (int i = 0; i < CALLERS; i++) CHECK(!pthread_join(callers[i], NULL));
}

static void check_workspace(const Case *own) {
    const int64_t rows = (int64_t)own->rows;
    const size_t bytes = fastkr_workspace_size(own->plan, rows, 1);
    char *room = memset(malloc(bytes + 1), 0xff, bytes + 1); /* all NaN, and used off its alignment */
    float *images = malloc(own->rows * own->pixels * sizeof *images), *stack = own->stack;
    CHECK(!fastkr_reconstruct_in(own->plan, stack, rows, images, 1, room + 1, bytes));
    check_images(images, own->expected, own->rows, own->pixels);
    for (size_t i = 0; i < own->rays; i += 11) stack[i] = i % 2 ? NAN : -INFINITY;
    CHECK(!fastkr_reconstruct_in(own->plan, stack, 1, images, 1, room, bytes));
    for (size_t i = 0; i < own->pixels; i++) CHECK(isfinite(images[i]));
    CHECK(fastkr_reconstruct_in(own->plan, stack, rows, images, 1, room, bytes - 1) == FASTKR_WORKSPACE_TOO_SMALL);
    CHECK(fastkr_reconstruct_in(own->plan, stack, 1, images, 1, NULL, bytes) == FASTKR_INVALID_ARGUMENT);
    CHECK(fastkr_reconstruct_in(own->plan, stack, 1, (float *)room, 1, room, bytes) == FASTKR_INVALID_ARGUMENT);
    CHECK(fastkr_reconstruct(NULL, stack, 1, images, 1) == FASTKR_INVALID_ARGUMENT);
    CHECK(fastkr_reconstruct(own->plan, NULL, 1, images, 1) == FASTKR_INVALID_ARGUMENT);
    CHECK(fastkr_reconstruct(own->plan, stack, 1, NULL, 1) == FASTKR_INVALID_ARGUMENT);
    CHECK(fastkr_reconstruct(own->plan, stack, 1, stack + 1, 1) == FASTKR_INVALID_ARGUMENT);
    CHECK(fastkr_reconstruct(own->plan, stack, 0, images, 1) == FASTKR_INVALID_ARGUMENT);
    CHECK(fastkr_reconstruct(own->plan, stack, INT64_MAX, images, 1) == FASTKR_INVALID_ARGUMENT);
    CHECK(fastkr_reconstruct(own->plan, stack, 1, images, -1) == FASTKR_INVALID_ARGUMENT);
    free(room), free(images);
}

static void check_refusal(const void *file, size_t bytes, int status) {
    fastkr_plan *plan = (fastkr_plan *)&status;
    CHECK(fastkr_open_memory(file, bytes, &plan) == status && !plan);
}

static void check_damage(unsigned char *file, size_t bytes) {
    check_refusal(file, 3, FASTKR_NOT_A_PLAN);
    check_refusal(file, 40, FASTKR_DAMAGED);
    check_refusal(file, bytes - 64, FASTKR_DAMAGED);
    for (size_t at = 0; at < bytes; at += at < 64 ? 1 : bytes / 50) {
        file[at] ^= 2;
        check_refusal(file, bytes, at < 8 ? FASTKR_NOT_A_PLAN : at < 16 ? FASTKR_NEWER_FORMAT : FASTKR_DAMAGED);
        file[at] ^= 2;
    }
#if defined(MUTATIONS)
    int LLVMFuzzerTestOneInput(const uint8_t *, size_t);
    size_t LLVMFuzzerCustomMutator(uint8_t *, size_t, size_t, unsigned);
    uint8_t *copy = malloc(2 * bytes);
    for (unsigned seed = 0; seed < MUTATIONS; seed++)
        LLVMFuzzerTestOneInput(copy, LLVMFuzzerCustomMutator(memcpy(copy, file, bytes), bytes, 2 * bytes, seed));
    free(copy);
#endif
}

int main(int count, char **arguments) {
    Case own;
    CHECK(count > 1);
    CHECK(fastkr_open("", &own.plan) == FASTKR_CANNOT_READ && errno == ENOENT && !own.plan);
    CHECK(fastkr_open(".", &own.plan) == FASTKR_NOT_A_PLAN);
    CHECK(fastkr_open(NULL, &own.plan) == FASTKR_INVALID_ARGUMENT);
    CHECK(fastkr_open(arguments[1], NULL) == FASTKR_INVALID_ARGUMENT);
    CHECK(!fastkr_views(NULL) && !fastkr_workspace_size(NULL, 1, 1));
    for (int status = FASTKR_OK; status <= FASTKR_NOT_CONVERGED; status++)
        CHECK(strcmp(fastkr_message(status), fastkr_message(-1)));
    fastkr_close(NULL);
    for (int i = 1; i < count; i++) {
        size_t bytes;
        path = arguments[i];
        CHECK(!fastkr_open(path, &own.plan));
        own.rays = (size_t)(fastkr_views(own.plan) * fastkr_detectors(own.plan));
        own.pixels = (size_t)(fastkr_image_size(own.plan) * fastkr_image_size(own.plan));
        own.stack = contents(".rays", &bytes), own.rows = bytes / sizeof(float) / own.rays;
        own.expected = contents(".images", &bytes);
        CHECK(own.rows && bytes == own.rows * own.pixels * sizeof(float));
        check_concurrent_callers(&own);
        check_workspace(&own);
        unsigned char *file = contents("", &bytes);
        check_damage(file, bytes);
        fastkr_close(own.plan), free(own.stack), free(own.expected), free(file);
    }
    return 0;
}
