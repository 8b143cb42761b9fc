"""The preparation steps, in the order in which they act."""

from typing import Any

from fastkr.options import Option, Values, distinct
from fastkr.prep.air.levelling import Air
from fastkr.prep.alignment.step import Alignment
from fastkr.prep.detector.binning import Binning
from fastkr.prep.detector.borders import DarkEnds, Padding
from fastkr.prep.detector.bridging import Bridging
from fastkr.prep.detector.dropping import Dropping
from fastkr.prep.detector.logarithm import Logarithm
from fastkr.prep.detector.marks import Marks
from fastkr.prep.detector.orientation import Orientation
from fastkr.prep.detector.photons import FewPhotons
from fastkr.prep.detector.references import References
from fastkr.prep.detector.shade import Shade
from fastkr.prep.detector.starved import Starved
from fastkr.prep.detector.zingers import Zingers
from fastkr.prep.hardening import Hardening
from fastkr.prep.phase import Phase
from fastkr.prep.pipeline.passes import Pass, Shape
from fastkr.prep.pipeline.source import Source
from fastkr.prep.pipeline.step import Step
from fastkr.prep.rectification import Rectification
from fastkr.prep.row_centers import RowCenters
from fastkr.prep.stripes.removal import Stripes

STEPS: list[type[Step]] = [
    Orientation,
    References,
    Marks,
    Padding,
    FewPhotons,
    Starved,
    Logarithm,
    Bridging,
    Dropping,
    DarkEnds,
    Zingers,
    Shade,
    Air,
    RowCenters,
    Binning,
    Stripes,
    Rectification,
    Alignment,
    Phase,
    Hardening,
]


def step_options() -> tuple[Option, ...]:
    return distinct(kind.options for kind in STEPS)


def checked_shape(shape: Shape, values: Values) -> Shape:
    """The shape that the steps should leave. Options that do not suit the scan are refused."""
    for kind in STEPS:
        shape = kind.check(shape, values)
    return shape


def calibrated(source: Source, values: Values, kinds: list[type[Step]] | None = None) -> Source:
    for kind in STEPS if kinds is None else kinds:
        if (step := kind.calibrate(source, values)) is not None:
            source = source.then(step)
    return source


def for_other_views(source: Source, steps: tuple[Pass, ...], values: Values) -> Source:
    """Another time of a series. Only what is known of single views is found anew."""
    records = {step.name: step.record() for step in steps}
    by_view = {References, Dropping, Shade, Air, *[Alignment] * values["align"]}
    for kind in STEPS:
        record = records.get(kind.name)
        if kind in by_view:
            step = kind.calibrate(source, values)
        else:
            step = None if record is None else kind.from_record(record, source)
        source = source.then(step) if step else source
    return source


def steps_record(steps: tuple[Pass, ...]) -> list[dict[str, Any]]:
    return [{"step": step.name, **step.record()} for step in steps]


def with_recorded_steps(source: Source, records: list[dict[str, Any]]) -> Source:
    kinds = {kind.name: kind for kind in STEPS}
    for record in map(dict, records):
        if (name := record.pop("step")) not in kinds:
            raise ValueError(f"the preparation step {name!r} is unknown")
        source = source.then(kinds[name].from_record(record, source))
    return source
