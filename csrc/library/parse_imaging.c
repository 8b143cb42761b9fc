/* The last stage: Fourier samples of the image, and the grids that sum them. */
#include "parser.h"

#define HIGHEST_FREQUENCY 1e3 /* turns per pixel */
#define MOST_OVERSAMPLING 4
#define MOST_LENGTH_PER_COLUMN 64 /* of a view's transform, counting the image's columns too */

static bool are_within(const double *values, int64_t count, double limit) {
    for (int64_t i = 0; i < count; i++) REQUIRE(fabs(values[i]) <= limit);
    return true;
}

static const Lines *parse_lines(Parser *parser, int64_t count, int64_t bins, int64_t length) {
    Imaging *imaging = &parser->plan->imaging;
    Lines *lines = imaging->lines + imaging->line_count++;
    *lines = (Lines){.count = count, .bins = bins, .first = imaging->values};
    int64_t shape[] = {ANY, 2};
    const bool sound =
        count > 0 && bins > 0 && (lines->x = vector(parser, "x", FLOAT64, count)) &&
        (lines->y = vector(parser, "y", FLOAT64, count)) &&
        (lines->factors = array(parser, "factors", FLOAT64, 2, shape)) && bins <= shape[0] &&
        (lines->radii = vector(parser, "radii", FLOAT64, shape[0])) &&
        (lines->sources = vector(parser, "sources", INT64, shape[0])) &&
        are_within(lines->x, count, 1) && are_within(lines->y, count, 1) &&
        are_within(lines->radii, shape[0], HIGHEST_FREQUENCY) &&
        are_below(lines->sources, shape[0], 2 * bins);
    if (!sound) return NULL;
    lines->radius_count = shape[0];
    imaging->values += count * bins, imaging->samples += count * shape[0];
    const bool fits = imaging->samples <= MOST_VALUES;
    return fits && make_transform(parser, length, &lines->transform) ? lines : NULL;
}

static bool parse_views(Parser *parser, Imaging *imaging, Shape model) {
    const int64_t *given = settings(parser, "views", 2);
    REQUIRE(given && given[0] >= model.width);
    REQUIRE(given[0] <= MOST_LENGTH_PER_COLUMN * (model.width + imaging->size));
    return (imaging->views = parse_lines(parser, model.views, given[1], given[0])) != NULL;
}

static bool parse_circles(Parser *parser, const Polar *polar, Circles *circles) {
    const int64_t *directions = settings(parser, "circles", 1);
    int64_t shape[] = {ANY, ANY};
    REQUIRE(directions);
    for (int parity = 0; parity < 2; parity++)
        REQUIRE(circles->tables[parity] = array(parser, "table", (Type)polar->precision, 2, shape));
    circles->used = shape[1];
    REQUIRE(circles->used > 0 && circles->used <= polar->degrees);
    return (circles->lines = parse_lines(parser, *directions, shape[0], 2 * *directions)) != NULL;
}

static bool parse_polar(Parser *parser, Imaging *imaging, Shape model, int64_t circle_count) {
    const int64_t *folds = settings(parser, "polar", 1);
    Polar *polar = imaging->polar = allocate(parser, sizeof(Polar));
    REQUIRE(folds && *folds < 2 && polar && next_precision(parser, &polar->precision));
    polar->folds = *folds, polar->points = *folds ? (model.width + 1) / 2 : model.width;
    int64_t modes[] = {ANY, polar->points};
    for (int parity = 0; parity < 2; parity++) {
        REQUIRE(polar->modes[parity] = array(parser, "modes", (Type)polar->precision, 2, modes));
        int64_t waves[] = {model.views, polar->stride = ROUNDED_UP(2 * modes[0], MOST_LANES)};
        REQUIRE(polar->waves[parity] = array(parser, "waves", (Type)polar->precision, 2, waves));
    }
    polar->degrees = modes[0], polar->circle_count = circle_count, polar->first = imaging->values;
    REQUIRE(polar->circles = allocate(parser, circle_count * (int64_t)sizeof(Circles)));
    for (int64_t i = 0; i < circle_count; i++)
        REQUIRE(parse_circles(parser, polar, polar->circles + i));
    polar->values = imaging->values - polar->first;
    return true;
}

static bool parse_grid(Parser *parser, const Imaging *imaging, Grid *grid) {
    const int64_t *given = settings(parser, "grid", 1);
    *grid = (Grid){0};
    REQUIRE(given && next_precision(parser, &grid->precision));
    const Routines *routines = parser->plan->routines[grid->precision];
    const int64_t side = *given, width = routines->window_width;
    REQUIRE(side % 2 == 0 && side >= imaging->size && side > 2 * width);
    REQUIRE(side <= MOST_OVERSAMPLING * (imaging->size + width));
    int64_t window[] = {routines->window_terms, 2 * width};
    REQUIRE(grid->window = array(parser, "window", (Type)grid->precision, 2, window));
    REQUIRE(grid->taper = vector(parser, "taper", (Type)grid->precision, imaging->size));
    const double *cancellation = vector(parser, "cancellation", FLOAT64, 1);
    REQUIRE(cancellation && make_transform(parser, side, &grid->transform));
    grid->cancellation = *cancellation;
    const int64_t strips = (side / 2 + width + routines->strip - 1) / routines->strip;
    REQUIRE(grid->tally = allocate(parser, strips * (side + 1) * 8));
    REQUIRE(grid->starts = allocate(parser, (strips + 1) * 8));
    REQUIRE(grid->cells = allocate(parser, 2 * imaging->samples * 4));
    return (grid->places = allocate(parser, 4 * imaging->samples * BYTES_OF(grid->precision))) != NULL;
}

bool parse_imaging(Parser *parser) {
    Imaging *imaging = &parser->plan->imaging;
    const int64_t *given = settings(parser, "image", 3);
    REQUIRE(given && given[0] > 0 && given[0] * given[0] <= MOST_VALUES);
    const int64_t size = imaging->size = given[0], circle_count = given[1];
    REQUIRE(circle_count <= (parser->end - parser->next) / ALIGNMENT);
    REQUIRE(imaging->empty = vector(parser, "empty", INT64, size));
    REQUIRE(are_below(imaging->empty, size, (size + 1) / 2 + 1));
    REQUIRE(imaging->lines = allocate(parser, (1 + circle_count) * (int64_t)sizeof(Lines)));
    REQUIRE(!comes_next(parser, "views") || parse_views(parser, imaging, parser->plan->model));
    REQUIRE(!circle_count || parse_polar(parser, imaging, parser->plan->model, circle_count));
    imaging->grid_count = given[2];
    REQUIRE(imaging->line_count > 0 && imaging->grid_count > 0 && imaging->grid_count <= MOST_GRIDS);
    REQUIRE(imaging->grids = allocate(parser, imaging->grid_count * (int64_t)sizeof(Grid)));
    for (int64_t i = 0; i < imaging->grid_count; i++)
        REQUIRE(parse_grid(parser, imaging, imaging->grids + i));
    return true;
}
