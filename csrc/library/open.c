/* The functions of fastkr.h that make and free a plan. */
#define _POSIX_C_SOURCE 200809L
#define _FILE_OFFSET_BITS 64
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "call.h"
#include "parser.h"

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "a plan's arrays are used as they are stored, which is little-endian"
#endif

#define MAGIC "\x89" "FKPLAN\n"
#define NEWEST_FORMAT 1
#define LARGEST_READ (1 << 30) /* some systems refuse more */

typedef struct {
    char magic[8];
    uint64_t version, bytes, sums[2], reserved[3];
} Header;

_Static_assert(sizeof(Header) == HEADER_BYTES && offsetof(Header, sums) == CHECKSUM_AT, "packed");

/* `start` holds the file's first HEADER_BYTES, or as many as it has. */
static int check_header(const void *start, uint64_t bytes) {
    Header header;
    if (bytes < sizeof header.magic || memcmp(start, MAGIC, sizeof header.magic))
        return FASTKR_NOT_A_PLAN;
    if (bytes < sizeof header) return FASTKR_DAMAGED;
    memcpy(&header, start, sizeof header);
    if (header.version > NEWEST_FORMAT) return FASTKR_NEWER_FORMAT;
    const bool unused = !(header.reserved[0] | header.reserved[1] | header.reserved[2]);
    const bool whole = header.bytes == bytes && bytes % ALIGNMENT == 0 && bytes <= INT64_MAX;
    return header.version && unused && whole ? FASTKR_OK : FASTKR_DAMAGED;
}

/* An empty plan, and room in it for the file. */
static char *begin(Parser *parser, int64_t bytes) {
    fastkr_plan *plan = calloc(1, sizeof *plan);
    *parser = (Parser){.plan = plan, .failure = plan ? FASTKR_DAMAGED : FASTKR_OUT_OF_MEMORY};
    if (!plan || !(plan->shared = allocate(parser, sizeof(Shared)))) return NULL;
    *plan->shared = (Shared){.lock = PTHREAD_MUTEX_INITIALIZER};
    plan->routines[SINGLE] = routines_for(SINGLE), plan->routines[DOUBLE] = routines_for(DOUBLE);
    return allocate(parser, bytes);
}

static int finish(Parser *parser, const char *file, size_t bytes, fastkr_plan **plan) {
    if (file) {
        uint64_t sums[2];
        checksum(file, bytes, sums);
        parser->next = file + HEADER_BYTES, parser->end = file + bytes;
        if (!memcmp(sums, file + CHECKSUM_AT, sizeof sums) && parse_plan(parser)) {
            ensure_placed(parser->plan, parser->plan->imaging.grids);
            *plan = parser->plan;
            return FASTKR_OK;
        }
    }
    fastkr_close(parser->plan);
    return parser->failure;
}

int fastkr_open_memory(const void *bytes, size_t count, fastkr_plan **plan) {
    if (plan) *plan = NULL;
    if (!bytes || !plan) return FASTKR_INVALID_ARGUMENT;
    const int status = check_header(bytes, count);
    if (status) return status;
    Parser parser;
    char *file = begin(&parser, (int64_t)count);
    if (file) memcpy(file, bytes, count);
    return finish(&parser, file, count, plan);
}

static int read_start(int descriptor, char *to, int64_t bytes) {
    for (int64_t done = 0; done < bytes;) {
        const size_t asked = (size_t)MIN(bytes - done, LARGEST_READ);
        const ssize_t got = pread(descriptor, to + done, asked, (off_t)done);
        if (got < 0 && errno == EINTR) continue;
        if (got <= 0) return got ? FASTKR_CANNOT_READ : FASTKR_DAMAGED;
        done += got;
    }
    return FASTKR_OK;
}

/* The file is read, not mapped, so that nothing done to it later can harm the host. */
static int read_plan(int descriptor, fastkr_plan **plan) {
    struct stat facts;
    char header[HEADER_BYTES];
    if (fstat(descriptor, &facts)) return FASTKR_CANNOT_READ;
    if (!S_ISREG(facts.st_mode)) return FASTKR_NOT_A_PLAN;
    int status = read_start(descriptor, header, MIN(facts.st_size, HEADER_BYTES));
    if (status || (status = check_header(header, (uint64_t)facts.st_size))) return status;
    Parser parser;
    char *file = begin(&parser, facts.st_size);
    if (file && (status = read_start(descriptor, file, facts.st_size)))
        file = NULL, parser.failure = status;
    return finish(&parser, file, (size_t)facts.st_size, plan);
}

int fastkr_open(const char *path, fastkr_plan **plan) {
    if (plan) *plan = NULL;
    if (!path || !plan) return FASTKR_INVALID_ARGUMENT;
    const int descriptor = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK); /* a pipe would wait */
    if (descriptor < 0) return FASTKR_CANNOT_READ;
    const int status = read_plan(descriptor, plan), cause = errno;
    close(descriptor);
    errno = cause;
    return status;
}

void fastkr_close(fastkr_plan *plan) {
    if (!plan) return;
    if (plan->shared) {
        free(plan->shared->spare);
        pthread_mutex_destroy(&plan->shared->lock);
    }
    for (void *block = plan->blocks, *before; block; block = before) {
        before = *(void **)block;
        free(block);
    }
    free(plan);
}
