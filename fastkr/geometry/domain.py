"""Where the object is."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Domain:
    """What tuning found of the object's extent. By default the object fills the field.

    It is part of a geometry, so it shows in its `repr` and is saved with a plan.
    """

    object_radius: float | None = None  # of an object wider than the field, in half detector widths
    air_beyond: float | None = None  # pixels from the axis, for an object much smaller than it

    def __repr__(self) -> str:
        found = (f"{name}={value:g}" for name, value in vars(self).items() if value is not None)
        return f"Domain({', '.join(found)})"
