/* The stage that solves for the coefficients. */
#include "parser.h"

static bool is_sound(const int64_t *product, int64_t places, int64_t entries) {
    REQUIRE(are_below(product, 7, MOST_VALUES));
    const int64_t outputs = product[1], inputs = product[3];
    REQUIRE(outputs > 0 && outputs % 4 == 0 && inputs > 0);
    REQUIRE(product[0] + outputs <= places && product[2] + inputs <= places);
    return product[4] + (outputs - 1) * product[5] + (inputs - 1) * product[6] < entries;
}

static bool parse_group(Parser *parser, const Circle *circle, int64_t *next_modes, Group *group) {
    const int64_t *given = settings(parser, "group", 2);
    int64_t products[] = {ANY, 7}, updates[] = {ANY, circle->size}, entries = ANY, modes = ANY;
    REQUIRE(given && (group->products = array(parser, "products", INT64, 2, products)));
    REQUIRE(next_precision(parser, &group->precision));
    const Type type = (Type)group->precision;
    REQUIRE(group->entries = array(parser, "entries", type, 1, &entries));
    REQUIRE(group->updates = array(parser, "updates", type, 2, updates));
    REQUIRE(group->signs = vector(parser, "signs", type, updates[0]));
    REQUIRE(group->used = array(parser, "used", INT64, 1, &modes));
    group->first = given[0], group->places = given[1], group->modes = modes;
    group->product_count = products[0], group->rank = updates[0];
    REQUIRE(group->places >= 2 * circle->size && group->rank % 4 == 0);
    REQUIRE(modes > 0);
    for (int64_t i = 0; i < modes; i++)
        REQUIRE(-group->rank <= group->used[i] && group->used[i] <= group->rank);
    for (int64_t i = 0; i < products[0]; i++)
        REQUIRE(is_sound(group->products + 7 * i, group->places, entries));
    /* Threads take different groups, so no two may share a mode. */
    REQUIRE(group->first == next_modes[group->first % 2]);
    next_modes[group->first % 2] += 2 * modes;
    return next_modes[group->first % 2] - 2 <= circle->period / 2;
}

static bool parse_system(Parser *parser, Circle *circle, int64_t width, System *system) {
    const int64_t *parity = settings(parser, "system", 1);
    int64_t shape[] = {ANY, circle->corrected};
    REQUIRE(parity && *parity < 2);
    REQUIRE(system->pattern = array(parser, "pattern", FLOAT64, 2, shape));
    const int64_t unknowns = shape[0] * ((width + 1) / 2);
    REQUIRE(unknowns > 0 && unknowns <= LONGEST);
    REQUIRE(system->factor = vector(parser, "factor", FLOAT64, unknowns * (unknowns + 1) / 2));
    system->parity = *parity, system->patterns = shape[0], system->first = circle->unknowns;
    circle->unknowns += unknowns;
    return true;
}

static bool parse_correction(Parser *parser, Circle *circle, Shape shape) {
    circle->corrected = ANY;
    REQUIRE(circle->directions = array(parser, "directions", INT64, 1, &circle->corrected));
    REQUIRE(circle->corrected > 0 && circle->corrected <= shape.views);
    REQUIRE(are_below(circle->directions, circle->corrected, shape.views));
    if (!circle->system_count) {
        circle->unknowns = circle->corrected * shape.width;
        int64_t square[] = {circle->unknowns, circle->unknowns};
        return (circle->matrix = array(parser, "matrix", FLOAT64, 2, square)) != NULL;
    }
    REQUIRE(circle->systems = allocate(parser, circle->system_count * (int64_t)sizeof(System)));
    for (int64_t i = 0; i < circle->system_count; i++)
        REQUIRE(parse_system(parser, circle, shape.width, circle->systems + i));
    return true;
}

static bool parse_weights(Parser *parser, Circle *circle, Shape shape) {
    int64_t rays[] = {shape.views, shape.width};
    REQUIRE(circle->weights = array(parser, "weights", (Type)parser->plan->precision, 2, rays));
    const double *given = vector(parser, "iteration", FLOAT64, 2);
    REQUIRE(given && given[0] > 0 && given[1] > 0);
    circle->nu = given[0], circle->tolerance = given[1], circle->most_steps = MOST_ITERATIONS;
    return true;
}

bool parse_circle(Parser *parser, Stage *stage) {
    Circle *circle = &stage->circle;
    const int64_t *given = settings(parser, "solve", 4), views = stage->in.views;
    REQUIRE(given && (given[0] == views || given[0] == 2 * views));
    *circle = (Circle){.period = given[0], .group_count = given[2], .system_count = given[3]};
    circle->size = ROUNDED_UP(circle->period > views ? (stage->in.width + 1) / 2 : stage->in.width, 4);
    const int64_t length = given[1];
    REQUIRE(length == circle->period || length >= 2 * circle->period - 1);
    int64_t chirps[] = {circle->period + length, 2}, next_modes[] = {0, 1};
    REQUIRE(circle->chirps = array(parser, "chirps", (Type)parser->plan->precision, 2, chirps));
    REQUIRE(make_transform(parser, length, &circle->transform));
    REQUIRE(circle->group_count <= circle->period && circle->system_count <= 4);
    REQUIRE(circle->groups = allocate(parser, circle->group_count * (int64_t)sizeof(Group)));
    for (int64_t i = 0; i < circle->group_count; i++)
        REQUIRE(parse_group(parser, circle, next_modes, circle->groups + i));
    REQUIRE(MIN(next_modes[0], next_modes[1]) > circle->period / 2);
    if (circle->system_count || comes_next(parser, "directions"))
        REQUIRE(parse_correction(parser, circle, stage->in));
    return !comes_next(parser, "weights") || parse_weights(parser, circle, stage->in);
}
