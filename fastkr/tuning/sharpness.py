"""The one knob, which moves the tuned trade between detail and noise.

A step up gives the choice for half the noise, with the same kernel in the plane.
"""

from typing import Any

from fastkr._checks import real_number

MOST_SHARPNESS = 6.0  # either way. Beyond it the image is noise, or a blur
# The signal falls as the fourth power of the frequency, and the noise in an image grows as the
# first. So the finest detail that shows follows this power of the noise's deviation.
_DETAIL_POWER = 2 / 5


def checked_sharpness(value: Any, name: str = "sharpness") -> float:
    if abs(sharpness := real_number(value, name)) > MOST_SHARPNESS:
        raise ValueError(
            f"{name} must be from {-MOST_SHARPNESS:g} to {MOST_SHARPNESS:g}, not {sharpness:g}"
        )
    return sharpness


def refuse_given_penalty(sharpness: float, nu: float | None) -> None:
    if sharpness and nu is not None:
        raise ValueError("sharpness moves the nu that is chosen from the data: give it or nu")


def noise_factor(steps: float) -> float:
    return float(2.0**-steps)


def length_factor(steps: float) -> float:
    return float(noise_factor(steps) ** _DETAIL_POWER)
