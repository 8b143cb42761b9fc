#include "parser.h"

typedef struct {
    char name[24];
    uint32_t type, rank;
    int64_t shape[4];
} Record;

_Static_assert(sizeof(Record) == ALIGNMENT, "a record's data follow its header, aligned");

void checksum(const void *file, size_t bytes, uint64_t sums[2]) {
    uint64_t plain = 0, running = 0, word;
    for (size_t at = HEADER_BYTES; at + sizeof word <= bytes; at += sizeof word) {
        memcpy(&word, (const char *)file + at, sizeof word);
        plain += word & UINT32_MAX, running += plain;
        plain += word >> 32, running += plain;
    }
    sums[0] = plain, sums[1] = running;
}

void *allocate(Parser *parser, int64_t bytes) {
    const bool fits = bytes < PTRDIFF_MAX - 2 * ALIGNMENT;
    void **block = fits ? new_memory((size_t)(ALIGNMENT + bytes)) : NULL;
    if (!block) {
        parser->failure = FASTKR_OUT_OF_MEMORY;
        return NULL;
    }
    *block = parser->plan->blocks, parser->plan->blocks = block;
    return (char *)block + ALIGNMENT;
}

static bool peek(const Parser *parser, Record *record) {
    REQUIRE(parser->end - parser->next >= (ptrdiff_t)sizeof *record);
    memcpy(record, parser->next, sizeof *record);
    return true;
}

bool comes_next(const Parser *parser, const char *name) {
    Record record;
    return peek(parser, &record) && !strncmp(record.name, name, sizeof record.name);
}

bool next_precision(const Parser *parser, Precision *precision) {
    Record record;
    REQUIRE(peek(parser, &record) && record.type < PRECISIONS);
    *precision = (Precision)record.type;
    return true;
}

const void *array(Parser *parser, const char *name, Type type, int rank, int64_t *shape) {
    Record record;
    if (!peek(parser, &record) || !comes_next(parser, name)) return NULL;
    if (record.type != (uint32_t)type || record.rank != (uint32_t)rank) return NULL;
    const char *data = parser->next + sizeof record;
    const int64_t left = parser->end - data;
    int64_t bytes = type == FLOAT32 || type == INT32 ? 4 : 8;
    for (int axis = 0; axis < rank; axis++) {
        const int64_t length = record.shape[axis], longest = rank > 1 ? LONGEST : MOST_VALUES;
        if (shape[axis] == ANY ? length < 0 || length > longest : length != shape[axis]) return NULL;
        if (length && bytes > left / length) return NULL;
        bytes *= shape[axis] = length;
    }
    if (ALIGNED(bytes) > left) return NULL;
    parser->next = data + ALIGNED(bytes);
    return data;
}

const void *vector(Parser *parser, const char *name, Type type, int64_t length) {
    return array(parser, name, type, 1, &length);
}

bool are_below(const int64_t *indices, int64_t count, int64_t limit) {
    for (int64_t i = 0; i < count; i++) REQUIRE(indices[i] >= 0 && indices[i] < limit);
    return true;
}

const int64_t *settings(Parser *parser, const char *name, int64_t count) {
    const int64_t *values = vector(parser, name, INT64, count);
    return values && are_below(values, count, LONGEST + 1) ? values : NULL;
}

bool make_transform(Parser *parser, int64_t length, Transform *transform) {
    const int64_t order = parser->plan->routines[SINGLE]->order, radices[] = {5, 3, 4, 2};
    int64_t factors[32], passes = 0, left = length;
    REQUIRE(length > 0 && length <= LONGEST);
    for (int i = 0; i < 4; i++)
        for (; left % radices[i] == 0; left /= radices[i]) factors[passes++] = radices[i];
    REQUIRE(left == 1);
    int64_t *plan = allocate(parser, (order + length) * (int64_t)sizeof *plan);
    float *narrow = allocate(parser, 2 * length * (int64_t)sizeof *narrow);
    double *wide = allocate(parser, 2 * length * (int64_t)sizeof *wide);
    REQUIRE(plan && narrow && wide);
    plan[0] = length;
    for (int64_t pass = 1; pass < order; pass++) plan[pass] = pass <= passes ? factors[pass - 1] : 0;
    /* Each pass sorts by one more digit of the frequency, from the lowest up. */
    plan[order] = 0;
    for (int64_t pass = passes - 1, known = 1; pass >= 0; known *= factors[pass--])
        for (int64_t digit = factors[pass] - 1; digit >= 0; digit--)
            for (int64_t i = 0; i < known; i++)
                plan[order + digit * known + i] = plan[order + i] * factors[pass] + digit;
    for (int64_t j = 0; j < length; j++) {
        const double angle = 6.283185307179586 * (double)j / (double)length;
        narrow[2 * j] = (float)(wide[2 * j] = cos(angle));
        narrow[2 * j + 1] = (float)(wide[2 * j + 1] = sin(angle));
    }
    *transform = (Transform){length, plan, {narrow, wide}};
    return true;
}
