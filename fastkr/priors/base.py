"""What a recipe asks of a prior."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from fastkr._checks import flag
from fastkr.core.plan import Estimate
from fastkr.geometry.base import Geometry
from fastkr.options import Option, Values
from fastkr.priors.series import UnsuitedError
from fastkr.tuning.survey import Survey

LEAST_COUPLED_ROWS = 16  # a file with fewer is coupled only if that is asked for
COUPLE_ROWS = Option(
    "couple_rows",
    f"reconstruct in 3-D (default: with {LEAST_COUPLED_ROWS} rows or more, and no --gamma or --nu)",
    flag,
    parse=None,
)


class Reconstructor(Protocol):
    def reconstruct(
        self, stack: np.ndarray, /, *, weights: np.ndarray | None = None, size: int | None = None
    ) -> np.ndarray:
        """As `Plan.reconstruct`."""


@dataclass(frozen=True)
class Job:
    """What a reconstructor is built for."""

    solver: str = "auto"
    slices: int = 1
    dtype: str = "float32"
    backend: str = "auto"
    weights: np.ndarray | None = None  # those to come, as (slices, views, detector)
    progress: Callable[[float], object] | None = None


class Prior(ABC):
    """A prior, tuned for one scan. A new kind is a subclass, and a line in `table.PRIORS`.

    It is small enough to send to a worker, which builds its own reconstructor from it.
    """

    name: ClassVar[str]
    options: ClassVar[tuple[Option, ...]]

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
    def tune(cls, survey: Survey, geometry: Geometry, values: Values) -> Self:
        """Choose from the data whatever the options leave open."""

    @property
    @abstractmethod
    def geometry(self) -> Geometry:
        """The scan's, with what tuning found of the object's extent."""

    @abstractmethod
    def estimate(self, job: Job) -> Estimate:
        """What `build` would take. Raises at once if it cannot be done."""

    @abstractmethod
    def build(self, job: Job) -> Reconstructor: ...

    def carried_to(self, own: Self) -> Self:
        """This smoothing for another scan, for which `own` was tuned, or else `UnsuitedError`."""
        raise UnsuitedError(f"the prior {self.name} cannot be carried from scan to scan")

    @property
    def in_pieces(self) -> bool:
        """Whether `images` works on the slices asked for alone, and may run on several threads."""
        return False

    def images(
        self, built: Reconstructor, stack: np.ndarray, rows: range, slices: range, size: int
    ) -> np.ndarray:
        """Some slices, from a (views, rows, detector) stack of the `rows` that they need."""
        first = slices.start - rows.start
        return built.reconstruct(stack, size=size)[first : first + len(slices)]

    @abstractmethod
    def describe(self) -> str:
        """One line on what was chosen."""

    def summary(self) -> dict[str, Any]:
        """The choices that a reader of a run's record looks for first."""
        return {}

    @abstractmethod
    def record(self) -> dict[str, Any]:
        """Every choice but the geometry, as JSON data."""

    @classmethod
    @abstractmethod
    def from_record(cls, record: dict[str, Any], geometry: Geometry) -> Self:
        """The inverse of `record`."""
