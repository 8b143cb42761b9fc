"""What a calibrated step does to the rows of a scan."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from fastkr.geometry.base import places

if TYPE_CHECKING:
    from fastkr.io.scan import Scan

Shape = tuple[int, int, int]  # (views, rows, detector)


@dataclass(frozen=True)
class Slab:
    """A run of rows of some views, on its way from the file to line integrals."""

    data: np.ndarray  # (views, rows, detector)
    rows: range  # of the detector as the steps so far have left it
    views: np.ndarray  # the index of each view in the scan: all of them, or a few for a survey
    flat: np.ndarray | None = None  # (..., rows, detector), until a step has used them
    dark: np.ndarray | None = None

    @classmethod
    def whole(cls, stack: np.ndarray) -> Self:
        return cls(stack, range(stack.shape[1]), np.arange(len(stack)))

    def places_of(self, rows: range) -> slice:
        """Where these rows of the scan lie in `data`."""
        return places(rows, self.rows)

    def cropped(self, rows: range) -> Self:
        own = np.s_[..., self.places_of(rows), :]
        flat, dark = (None if frame is None else frame[own] for frame in (self.flat, self.dark))
        return replace(self, data=self.data[own], rows=rows, flat=flat, dark=dark)


class Pass(ABC):
    """It goes to workers with every slab, so it holds no whole frames. What it does to a row must
    not depend on where a slab begins or ends."""

    name: ClassVar[str]
    halo = 0  # the rows above and below a row that `apply` needs, where the detector has them
    single_pass = False  # whether `write` reads each ray once, and so needs no small pieces
    pixel_scale = 1  # how many of the input's pixels make the side of one of the output's
    needs_whole_bins = False  # whether its lengths are in the square pixels of a binned detector

    @property
    def center(self) -> float | None:
        """The column at which it puts the axis, however little the views would show that."""
        return None

    @abstractmethod
    def apply(self, slab: Slab) -> Slab:
        """The slab after this step. The one given is not changed, and halos may be left wrong."""

    def rows_of(self, slab: Slab, rows: range) -> Slab:
        """These rows of the slab after this step. A costly step may spare its halos the work."""
        return self.apply(slab).cropped(rows)

    def write(self, slab: Slab, rows: range, out: np.ndarray) -> None:
        """Put these rows of the slab after this step in a float32 array."""
        out[:] = self.rows_of(slab, rows).data

    def joined(self, earlier: "Pass") -> "Pass | None":
        """A step that does the one before and this one in a single pass, if there is any."""
        return None

    def references(self, scan: "Scan") -> tuple[np.ndarray | None, np.ndarray | None] | None:
        """A flat and a dark for every slab to carry from now on, in place of the scan's means.

        Each is (..., rows, detector), so a slab takes ``frame[..., rows, :]``. It is asked once,
        when the step joins a `Source`, whether calibrated or replayed. None changes nothing.
        """
        return None

    def shape(self, before: Shape) -> Shape:
        return before

    def rows_needed(self, rows: range) -> range:
        """The input's rows that make these of the output. They may lie off the detector."""
        return range(rows.start - self.halo, rows.stop + self.halo)

    def for_rows(self, rows: range) -> tuple[Self, range]:
        """The step for a run on only these of its input's rows, and the rows that come out."""
        return self, rows

    def opened_rows(self, rows: range, shape: Shape) -> range:
        """Rows that were chosen of the scan as it was opened, in one that is read as `shape`."""
        return rows

    def describe(self) -> str | None:
        """One line on what the step does, with its size."""
        return None

    def summary(self) -> dict[str, Any]:
        """The choices that a reader of a run's record looks for first."""
        return {}

    @abstractmethod
    def record(self) -> dict[str, Any]:
        """Every choice, as JSON data."""
