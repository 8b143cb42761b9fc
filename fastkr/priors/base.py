"""What a recipe asks of a prior."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from fastkr._checks import flag
from fastkr._inputs import new_images
from fastkr.backends.runtime.workspace import aligned_empty
from fastkr.core.planning import Estimate, Job
from fastkr.geometry.base import Geometry, RowGeometry
from fastkr.geometry.beam import checked_beam
from fastkr.geometry.grid import Grid
from fastkr.geometry.line_integrals import Rows
from fastkr.options import Option, Values, number
from fastkr.priors.series import UnsuitedError
from fastkr.tuning.sharpness import checked_sharpness
from fastkr.tuning.survey import Survey

LEAST_COUPLED_ROWS = 16  # a file with fewer is coupled only if that is asked for
COUPLE_ROWS = Option(
    "couple_rows",
    f"reconstruct in 3-D (default: with {LEAST_COUPLED_ROWS} rows or more, and no --gamma or --nu)",
    flag,
    parse=None,
)
SHARPNESS = Option(
    "sharpness",
    "more detail and more noise above 0, and less below: try -2 to 2 (default: 0)",
    checked_sharpness,
    0.0,
    number,
    "S",
)


class Reconstructor(Protocol):
    def slab(self, data: Rows, rows: range, slices: range) -> np.ndarray:
        """Some slices, from the `rows` that they need. Several threads may call it at once."""


@dataclass(frozen=True)
class RowByRow:
    """Slice k is made from row k, and from its neighbours if the kernel couples them."""

    # Writes the images of a stack's slices from some first one on, as `Engine.reconstruct` does.
    fill: Callable[[np.ndarray, np.ndarray | None, np.ndarray, int], object]
    job: Job
    dimension: int = 2
    weight_unit: float = 1.0

    def slab(self, data: Rows, rows: range, slices: range) -> np.ndarray:
        shape, dtype = (len(slices), *[self.job.size] * self.dimension), np.dtype(self.job.dtype)
        out, weights = (new_images if self.job.kept else aligned_empty)(shape, dtype), data.weights
        if weights is not None and self.weight_unit != 1:
            distinct = weights[:1] if weights.strides[0] == 0 else weights
            weights = np.broadcast_to(distinct / self.weight_unit, weights.shape)
        self.fill(data.stack, weights, out, slices.start - rows.start)
        return out


def larger_ball(geometry: RowGeometry) -> str:
    """A line for a ball that tuning has enlarged, or nothing."""
    if (radius := geometry.domain.object_radius) is None:
        return ""
    beam = checked_beam(geometry, "a larger ball")
    pixels = max(radius, beam.ball_radius) / beam.pitch
    return (
        f"object: wider than the detector, and taken to reach {pixels:.0f} pixels from the axis\n"
    )


class Prior(ABC):
    """A prior, tuned for one scan. A new kind is a subclass, and a line in `table.PRIORS`.

    It is small enough to send to a worker, which builds its own reconstructor from it.
    """

    name: ClassVar[str]
    options: ClassVar[tuple[Option, ...]]
    least_slab: ClassVar[int] = 1  # fewer slices at a time would waste time

    @property
    def halo(self) -> int:
        """The rows above and below a slice that shape it."""
        return 0

    @property
    def block(self) -> int:
        """How many slices are made together, in blocks that are counted from the first row."""
        return 1

    def rows_needed(self, slices: range) -> range:
        """The rows that shape these slices. They may lie off the detector."""
        return range(slices.start - self.halo, slices.stop + self.halo)

    @classmethod  # noqa: B027  (most priors have nothing to add)
    def check(cls, values: Values) -> None:
        """Refuse options that are each valid but do not go together."""

    @classmethod
    @abstractmethod
    def tune(cls, survey: Survey, geometry: RowGeometry, values: Values) -> Self:
        """Choose from the data whatever the options leave open."""

    @property
    @abstractmethod
    def geometry(self) -> RowGeometry:
        """The scan's, with what tuning found of the object's extent."""

    def serving(self, geometry: Geometry) -> "tuple[Geometry, Prior]":
        """A scan whose planes it was tuned for, and itself, as a recipe holds them."""
        return geometry.tuned(self.geometry), self

    @abstractmethod
    def estimate(self, job: Job) -> Estimate:
        """What `build` would take. Raises at once if it cannot be done."""

    @abstractmethod
    def build(self, job: Job) -> Reconstructor: ...

    def with_sharpness(self, sharpness: float) -> Self:
        """What `tune` gives for another sharpness, at once and without the data."""
        raise ValueError(f"the prior {self.name} has no sharpness")

    def build_on(self, grid: Grid, job: Job) -> Reconstructor:
        """Its images are the job's squares, or else only the grid's part of them."""
        return self.build(job)

    def carried_to(self, own: Self) -> Self:
        """This smoothing for another scan, for which `own` was tuned, or else `UnsuitedError`."""
        raise UnsuitedError(f"the prior {self.name} cannot be carried from scan to scan")

    @abstractmethod
    def describe(self) -> str:
        """A line or two on what was chosen."""

    def summary(self) -> dict[str, Any]:
        """The choices that a reader of a run's record looks for first."""
        return {}

    @abstractmethod
    def record(self) -> dict[str, Any]:
        """Every choice but the geometry, as JSON data."""

    @classmethod
    @abstractmethod
    def from_record(cls, record: dict[str, Any], geometry: RowGeometry) -> Self:
        """The inverse of `record`."""
