/* The stage that solves for the coefficients. */
#include "parser.h"

static bool is_sound(const int64_t *product, int64_t places, int64_t entries) {
    REQUIRE(are_below(product, 7, MOST_VALUES));
    const int64_t outputs = product[1], inputs = product[3];
    REQUIRE(outputs > 0 && outputs % 4 == 0 && inputs > 0);
    REQUIRE(product[0] + outputs <= places && product[2] + inputs <= places);
    return product[4] + (outputs - 1) * product[5] + (inputs - 1) * product[6] < entries;
}

static bool parse_group(Parser *parser, const Ring *ring, int64_t *next_modes, Group *group) {
    const int64_t *given = settings(parser, "group", 2);
    int64_t products[] = {ANY, 7}, updates[] = {ANY, ring->size}, entries = ANY, modes = ANY;
    REQUIRE(given && (group->products = array(parser, "products", INT64, 2, products)));
    REQUIRE(next_precision(parser, &group->precision));
    const Type type = (Type)group->precision;
    REQUIRE(group->entries = array(parser, "entries", type, 1, &entries));
    REQUIRE(group->updates = array(parser, "updates", type, 2, updates));
    REQUIRE(group->signs = vector(parser, "signs", type, updates[0]));
    REQUIRE(group->used = array(parser, "used", INT64, 1, &modes));
    group->first = given[0], group->places = given[1], group->modes = modes;
    group->product_count = products[0], group->rank = updates[0];
    REQUIRE(group->places >= 2 * ring->size && group->rank % 4 == 0);
    REQUIRE(modes > 0);
    for (int64_t i = 0; i < modes; i++)
        REQUIRE(-group->rank <= group->used[i] && group->used[i] <= group->rank);
    for (int64_t i = 0; i < products[0]; i++)
        REQUIRE(is_sound(group->products + 7 * i, group->places, entries));
    /* Threads take different groups, so no two may share a mode. */
    REQUIRE(group->first == next_modes[group->first % 2]);
    next_modes[group->first % 2] += 2 * modes;
    return next_modes[group->first % 2] - 2 <= ring->period / 2;
}

static bool parse_system(Parser *parser, Ring *ring, int64_t width, System *system) {
    const int64_t *parity = settings(parser, "system", 1);
    int64_t shape[] = {ANY, ring->corrected};
    REQUIRE(parity && *parity < 2);
    REQUIRE(system->pattern = array(parser, "pattern", FLOAT64, 2, shape));
    const int64_t unknowns = shape[0] * ((width + 1) / 2);
    REQUIRE(unknowns > 0 && unknowns <= LONGEST);
    REQUIRE(system->factor = vector(parser, "factor", FLOAT64, unknowns * (unknowns + 1) / 2));
    system->parity = *parity, system->patterns = shape[0], system->first = ring->unknowns;
    ring->unknowns += unknowns;
    return true;
}

static bool parse_correction(Parser *parser, Ring *ring, Shape shape) {
    ring->corrected = ANY;
    REQUIRE(ring->directions = array(parser, "directions", INT64, 1, &ring->corrected));
    REQUIRE(ring->corrected > 0 && ring->corrected <= shape.views);
    REQUIRE(are_below(ring->directions, ring->corrected, shape.views));
    if (!ring->system_count) {
        ring->unknowns = ring->corrected * shape.width;
        int64_t square[] = {ring->unknowns, ring->unknowns};
        return (ring->matrix = array(parser, "matrix", FLOAT64, 2, square)) != NULL;
    }
    REQUIRE(ring->systems = allocate(parser, ring->system_count * (int64_t)sizeof(System)));
    for (int64_t i = 0; i < ring->system_count; i++)
        REQUIRE(parse_system(parser, ring, shape.width, ring->systems + i));
    return true;
}

static bool parse_weights(Parser *parser, Ring *ring, Shape shape) {
    int64_t rays[] = {shape.views, shape.width};
    REQUIRE(ring->weights = array(parser, "weights", (Type)parser->plan->precision, 2, rays));
    const double *given = vector(parser, "iteration", FLOAT64, 2);
    REQUIRE(given && given[0] > 0 && given[1] > 0);
    ring->nu = given[0], ring->tolerance = given[1], ring->most_steps = MOST_ITERATIONS;
    return true;
}

bool parse_ring(Parser *parser, Stage *stage) {
    Ring *ring = &stage->ring;
    const int64_t *given = settings(parser, "solve", 4), views = stage->in.views;
    REQUIRE(given && (given[0] == views || given[0] == 2 * views));
    *ring = (Ring){.period = given[0], .group_count = given[2], .system_count = given[3]};
    ring->size = ROUNDED_UP(ring->period > views ? (stage->in.width + 1) / 2 : stage->in.width, 4);
    const int64_t length = given[1];
    REQUIRE(length == ring->period || length >= 2 * ring->period - 1);
    int64_t chirps[] = {ring->period + length, 2}, next_modes[] = {0, 1};
    REQUIRE(ring->chirps = array(parser, "chirps", (Type)parser->plan->precision, 2, chirps));
    REQUIRE(make_transform(parser, length, &ring->transform));
    REQUIRE(ring->group_count <= ring->period && ring->system_count <= 4);
    REQUIRE(ring->groups = allocate(parser, ring->group_count * (int64_t)sizeof(Group)));
    for (int64_t i = 0; i < ring->group_count; i++)
        REQUIRE(parse_group(parser, ring, next_modes, ring->groups + i));
    REQUIRE(MIN(next_modes[0], next_modes[1]) > ring->period / 2);
    if (ring->system_count || comes_next(parser, "directions"))
        REQUIRE(parse_correction(parser, ring, stage->in));
    return !comes_next(parser, "weights") || parse_weights(parser, ring, stage->in);
}
