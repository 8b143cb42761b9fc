"""What a preparation asks of a step."""

from abc import abstractmethod
from typing import Any, ClassVar, Self

from fastkr.options import Option, Values
from fastkr.prep.pipeline.passes import Pass, Shape
from fastkr.prep.pipeline.source import Source


class Step(Pass):
    """A pass, calibrated on a scan. A new kind is a subclass, and a line in `table.STEPS`."""

    options: ClassVar[tuple[Option, ...]] = ()

    @classmethod
    def check(cls, shape: Shape, values: Values) -> Shape:
        """Refuse options that do not suit the scan, before any long work, and give the shape
        that the step should leave."""
        return shape

    @classmethod
    @abstractmethod
    def calibrate(cls, source: Source, values: Values) -> Self | None:
        """Learn from the scan as the earlier steps leave it. None means that it needs nothing."""

    @classmethod
    def from_record(cls, record: dict[str, Any], source: Source) -> Self:
        """The inverse of `record`, for the scan as the earlier steps leave it."""
        return cls(**record)
