/* The scan, and the stages that carry its rays onto the model's. */
#include "parser.h"

static Type working(const Parser *parser) { return (Type)parser->plan->precision; }

static bool parse_pad(Parser *parser, Stage *stage) {
    const int64_t *given = settings(parser, "pad", 5);
    REQUIRE(given);
    Padding *pad = &stage->padding;
    *pad = (Padding){.first = given[0], .count = given[1], .lead = given[2], .ends = given[3]};
    stage->out.width = given[4];
    REQUIRE(pad->ends > 0 && pad->ends <= pad->count && pad->first + pad->count <= stage->in.width);
    REQUIRE(pad->lead + pad->count <= stage->out.width);
    REQUIRE(pad->left = vector(parser, "left", working(parser), stage->out.width));
    REQUIRE(pad->right = vector(parser, "right", working(parser), stage->out.width));
    return true;
}

static bool parse_filter(Parser *parser, Stage *stage) {
    int64_t count = ANY;
    REQUIRE(stage->filter.taps = array(parser, "filter", working(parser), 1, &count));
    stage->filter.count = count, stage->out.width -= count - 1;
    return count > 0;
}

static bool parse_convolve(Parser *parser, Stage *stage) {
    int64_t shape[] = {stage->in.width / 2 + 1, 2};
    REQUIRE(stage->convolution.response = array(parser, "convolve", working(parser), 2, shape));
    return make_transform(parser, stage->in.width, &stage->convolution.transform);
}

static bool parse_mix(Parser *parser, Stage *stage) {
    Mixing *mix = &stage->mixing;
    int64_t shape[] = {ANY, ANY};
    REQUIRE(mix->sources = array(parser, "mix", INT64, 2, shape));
    REQUIRE(mix->shares = array(parser, "shares", working(parser), 2, shape));
    stage->out.views = shape[0], mix->count = shape[1];
    return mix->count > 0 && are_below(mix->sources, shape[0] * shape[1], 2 * stage->in.views);
}

static bool parse_rebin(Parser *parser, Stage *stage) {
    Rebinning *rebin = &stage->rebinning;
    int64_t shape[] = {ANY, ANY, ANY};
    REQUIRE(rebin->sources = array(parser, "rebin", INT32, 3, shape));
    REQUIRE(rebin->shares = array(parser, "shares", working(parser), 3, shape));
    int64_t taps[] = {shape[1], ANY};
    REQUIRE(rebin->firsts = vector(parser, "firsts", INT64, shape[1]));
    REQUIRE(rebin->taps = array(parser, "taps", working(parser), 2, taps));
    stage->out = (Shape){shape[0], shape[1]};
    rebin->share_count = shape[2], rebin->tap_count = taps[1];
    const int64_t between = stage->in.views * shape[1];
    REQUIRE(shape[2] > 0 && taps[1] > 0 && between <= MOST_VALUES);
    uint32_t largest = 0; /* a negative index is a large one */
    for (int64_t i = 0; i < shape[0] * shape[1] * shape[2]; i++)
        largest = MAX(largest, (uint32_t)rebin->sources[i]);
    return largest < between && are_below(rebin->firsts, shape[1], stage->in.width - taps[1] + 1);
}

static const struct {
    char name[12];
    bool (*parse)(Parser *, Stage *);
} KINDS[STAGE_KINDS] = {
    [PAD] = {"pad", parse_pad},
    [FILTER] = {"filter", parse_filter},
    [CONVOLVE] = {"convolve", parse_convolve},
    [MIX] = {"mix", parse_mix},
    [REBIN] = {"rebin", parse_rebin},
    [SOLVE] = {"solve", parse_circle},
};

static bool adopt_shape(fastkr_plan *plan, Shape shape) {
    REQUIRE(shape.views > 0 && shape.width > 0 && shape.views * shape.width <= MOST_VALUES);
    plan->model = shape, plan->most_rays = MAX(plan->most_rays, shape.views * shape.width);
    return true;
}

static bool parse_scan(Parser *parser) {
    fastkr_plan *plan = parser->plan;
    const int64_t *given = settings(parser, "scan", 3);
    REQUIRE(given && given[2] < PRECISIONS);
    plan->scan = (Shape){given[0], given[1]}, plan->precision = (Precision)given[2];
    const double *unit = vector(parser, "unit", FLOAT64, 1);
    REQUIRE(unit && *unit > 1e-200 && *unit < 1e200);
    plan->unit = *unit;
    REQUIRE(plan->order = vector(parser, "order", INT64, given[0]));
    return are_below(plan->order, given[0], given[0]) && adopt_shape(plan, plan->scan);
}

static bool parse_coupling(Parser *parser, Coupling *coupling) {
    int64_t along[] = {2, ANY}, across[] = {2, ANY};
    REQUIRE(coupling->along = array(parser, "couple", FLOAT32, 2, along));
    REQUIRE(coupling->across = array(parser, "across", FLOAT32, 2, across));
    coupling->halo = along[1], coupling->reach = across[1] - 1;
    return along[1] > 0 && across[1] > 0;
}

bool parse_plan(Parser *parser) {
    fastkr_plan *plan = parser->plan;
    REQUIRE(parse_scan(parser));
    REQUIRE(!comes_next(parser, "couple") || parse_coupling(parser, &plan->coupling));
    while (!comes_next(parser, "image")) {
        int kind = 0;
        while (kind < STAGE_KINDS && !comes_next(parser, KINDS[kind].name)) kind++;
        REQUIRE(kind < STAGE_KINDS && plan->stage_count < MOST_STAGES);
        Stage *stage = plan->stages + plan->stage_count++;
        stage->kind = (StageKind)kind, stage->in = stage->out = plan->model;
        REQUIRE(KINDS[kind].parse(parser, stage) && adopt_shape(plan, stage->out));
    }
    return parse_imaging(parser) && parser->next == parser->end;
}
