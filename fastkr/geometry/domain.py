"""Where the object is."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Domain:
    """The ball that tuning chose for an object. By default the object fills the field.

    It is part of a geometry, so it shows in its `repr` and is saved with a plan.
    """

    object_radius: float | None = None  # of an object wider than the field, in half detector widths
    air_beyond: float | None = None  # pixels from the axis, for an object much smaller than it
    # Pixels from the field to the ball's rim. Gaussians that die within it are quick to image.
    margin: float | None = None

    def __repr__(self) -> str:
        found = (f"{name}={value:g}" for name, value in vars(self).items() if value is not None)
        return f"Domain({', '.join(found)})"
