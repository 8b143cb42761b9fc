/* Reading a plan's records, which are not trusted. Each function returns false to refuse them. */
#ifndef FASTKR_PARSER_H
#define FASTKR_PARSER_H

#include "plan.h"

#define HEADER_BYTES 64
#define CHECKSUM_AT 24
/* With these limits no product of sizes overflows, and the loops' 32-bit indices hold. */
#define LONGEST (1 << 20)
#define MOST_VALUES (1 << 28)

#define REQUIRE(condition)                                                                         \
    do {                                                                                           \
        if (!(condition)) return false;                                                            \
    } while (0)

typedef enum { FLOAT32 = SINGLE, FLOAT64 = DOUBLE, INT32, INT64 } Type;

typedef struct {
    const char *next, *end;
    fastkr_plan *plan;
    int failure; /* the status to return if the plan is refused */
} Parser;

/* The two sums of the header, over all that follows it. */
void checksum(const void *file, size_t bytes, uint64_t sums[2]);

/* Aligned, and freed with the plan. NULL if there is no memory. */
void *allocate(Parser *parser, int64_t bytes);

bool comes_next(const Parser *parser, const char *name);
bool next_precision(const Parser *parser, Precision *precision);

/* The next record's data, or NULL unless it has this name, type and shape. A length of ANY is
 * filled in, and is at most LONGEST, or MOST_VALUES for a single axis. */
#define ANY (-1)
const void *array(Parser *parser, const char *name, Type type, int rank, int64_t *shape);
const void *vector(Parser *parser, const char *name, Type type, int64_t length);

/* A record of `count` integers from 0 to LONGEST. */
const int64_t *settings(Parser *parser, const char *name, int64_t count);

/* Whether all lie from 0 up to and without `limit`. */
bool are_below(const int64_t *indices, int64_t count, int64_t limit);

bool make_transform(Parser *parser, int64_t length, Transform *transform);

bool parse_plan(Parser *parser);
bool parse_circle(Parser *parser, Stage *stage);
bool parse_imaging(Parser *parser);

#endif
