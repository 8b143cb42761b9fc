/* A libFuzzer harness for the parser, and for the stages on whatever it lets through.
 * `.ci/sanitize fuzz SECONDS` runs it. The header's length and checksum are put right first. */
#include <stdlib.h>

#include "../../csrc/library/parser.h"

#define LARGEST_WORKSPACE (24 << 20) /* larger plans are opened, but would take too long to run */
#define RECORD_BYTES 64
#define TYPE_AT 24
#define SHAPE_AT 32
#define MOST_RECORDS 4096

size_t LLVMFuzzerMutate(uint8_t *data, size_t size, size_t most) __attribute__((weak));

static void run(const fastkr_plan *plan, int64_t rows) {
    const size_t bytes = fastkr_workspace_size(plan, rows, 1);
    if (bytes > LARGEST_WORKSPACE) return;
    const size_t rays = (size_t)(rows * fastkr_views(plan) * fastkr_detectors(plan));
    const size_t pixels = (size_t)(rows * fastkr_image_size(plan) * fastkr_image_size(plan));
    float *stack = malloc(rays * sizeof *stack), *images = malloc(pixels * sizeof *images);
    void *workspace = malloc(bytes);
    for (size_t i = 0; i < rays; i++) stack[i] = i % 97 == 5 ? NAN : (float)(i % 7);
    const int status = fastkr_reconstruct_in(plan, stack, rows, images, 1, workspace, bytes);
    if (status != FASTKR_OK && status != FASTKR_NOT_CONVERGED) abort();
    free(stack), free(images), free(workspace);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    uint8_t *file = memcpy(malloc(size + 1), data, size);
    uint64_t length = size, sums[2] = {0};
    if (size >= HEADER_BYTES) {
        checksum(file, size, sums);
        memcpy(file + CHECKSUM_AT - sizeof length, &length, sizeof length);
        memcpy(file + CHECKSUM_AT, sums, sizeof sums);
    }
    fastkr_plan *plan;
    const int status = fastkr_open_memory(file, size, &plan);
    if ((status == FASTKR_OK) != (plan != NULL)) abort();
    free(file);
    if (plan) { /* a wrong weight can ask for every step of the iteration, which shows nothing */
        for (Stage *stage = plan->stages; stage < plan->stages + plan->stage_count; stage++)
            if (stage->kind == SOLVE) stage->circle.most_steps = 3;
        run(plan, sums[1] % 8 ? 1 : 7);
    }
    fastkr_close(plan);
    return 0;
}

static uint64_t random_below(uint64_t *state, uint64_t limit) {
    *state = *state * 6364136223846793005u + 1442695040888963407u;
    return (*state >> 33) % limit;
}

/* Those of a record with its header, or 0 if it does not fit in `room`. */
static size_t record_bytes(const uint8_t *record, size_t room) {
    uint32_t kind[2];
    uint64_t shape[4];
    if (room < RECORD_BYTES) return 0;
    memcpy(kind, record + TYPE_AT, sizeof kind), memcpy(shape, record + SHAPE_AT, sizeof shape);
    uint64_t bytes = kind[0] % 2 ? 8 : 4;
    for (uint32_t axis = 0; axis < MIN(kind[1], 4); axis++)
        if (shape[axis] > room || (bytes *= shape[axis]) > room) return 0;
    bytes = RECORD_BYTES + ROUNDED_UP(bytes, ALIGNMENT);
    return bytes <= room ? bytes : 0;
}

static void change_integer(uint8_t *at, uint64_t *state) {
    const uint64_t extremes[] = {0, 1, UINT64_MAX, LONGEST, MOST_VALUES, INT32_MAX, INT64_MAX, 0x7ff8000000000000};
    uint64_t value;
    memcpy(&value, at, sizeof value);
    switch (random_below(state, 6)) {
    case 0: value = extremes[random_below(state, 8)]; break;
    case 1: value *= 2; break;
    case 2: value /= 2; break;
    case 3: value += 4 * random_below(state, 3) - 4; break;
    default: value += random_below(state, 5) - 2;
    }
    memcpy(at, &value, sizeof value);
}

/* Most of a file is real numbers that cannot do harm, so whole records are changed instead: a
 * value, a shape with the data to match, or the record's being there once. */
size_t LLVMFuzzerCustomMutator(uint8_t *data, size_t size, size_t most, unsigned seed) {
    size_t starts[MOST_RECORDS], count = 0, bytes;
    uint64_t state = seed;
    for (size_t at = HEADER_BYTES; at < size && count < MOST_RECORDS; at += bytes) {
        if (!(bytes = record_bytes(data + at, size - at))) break;
        starts[count++] = at;
    }
    const uint64_t choice = random_below(&state, 10);
    if (!count || (choice == 0 && LLVMFuzzerMutate))
        return LLVMFuzzerMutate ? LLVMFuzzerMutate(data, size, most) : size;
    const size_t start = starts[random_below(&state, count)];
    uint8_t *record = data + start;
    const size_t before = record_bytes(record, size - start), rest = size - start - before;
    size_t after = before;
    if (choice < 6 && before > RECORD_BYTES) {
        const size_t words = random_below(&state, 2) ? 1 + random_below(&state, 8) : (before - RECORD_BYTES) / 8;
        change_integer(record + RECORD_BYTES + 8 * random_below(&state, words), &state);
    } else if (choice < 9) {
        if (random_below(&state, 8)) change_integer(record + SHAPE_AT + 8 * random_below(&state, 2), &state);
        else record[TYPE_AT] ^= 1;
        if (!(after = record_bytes(record, most - start - rest))) return size;
    } else after = random_below(&state, 2) && size + before <= most ? 2 * before : 0;
    memmove(record + after, record + before, rest);
    for (size_t i = before; i < after; i++) record[i] = choice < 9 ? 0 : record[i - before];
    return start + after + rest;
}
