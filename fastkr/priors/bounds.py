"""What a user knows of the image beforehand: its range of values, and where the object can be."""

import base64
import math
import zlib
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fastkr._checks import flag, positive_integer, positive_number, real_array
from fastkr.options import Option, Values, number

PackedMask = dict[str, Any]  # JSON data, small enough for a run's record


def _packed(mask: Any, name: str) -> PackedMask:
    if isinstance(mask, dict):
        return _packed(_unpacked(mask), name)
    array = real_array(mask, name)
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise ValueError(f"{name} must have a slice's shape (n, n), not {array.shape}")
    if np.isnan(array).any() or not array.any():
        raise ValueError(f"{name} must be true where the object can be: somewhere, and with no NaN")
    bits = zlib.compress(np.packbits(array != 0).tobytes())
    return {"side": len(array), "bits": base64.b64encode(bits).decode()}


def _unpacked(mask: PackedMask) -> np.ndarray:
    side = positive_integer(mask.get("side"), "the mask's side")
    try:
        bits = zlib.decompressobj().decompress(base64.b64decode(mask["bits"]), side**2 // 8 + 1)
        return np.unpackbits(np.frombuffer(bits, np.uint8))[: side**2].reshape(side, side) > 0
    except (KeyError, TypeError, ValueError, zlib.error):
        raise ValueError("the recorded mask is damaged") from None


MASK = Option(
    "mask", "an image of a slice's size, 0 where the object cannot be", _packed, metavar="FILE"
)
BOUND_OPTIONS = (
    Option("nonnegative", "allow no value under 0", flag, False, parse=None),
    Option("upper_bound", "allow no value over U", positive_number, None, number, "U"),
    MASK,
)


@dataclass(frozen=True)
class Bounds:
    nonnegative: bool = False
    upper_bound: float | None = None
    mask: PackedMask | None = None

    @classmethod
    def of(cls, values: Values) -> Self:
        """From options or a record, which are checked."""
        return cls(*(own.checked(values.get(own.name, own.default)) for own in BOUND_OPTIONS))

    def __bool__(self) -> bool:
        return self != Bounds()

    def record(self) -> dict[str, Any]:
        return dict(vars(self))

    @property
    def lowest(self) -> float:
        return 0.0 if self.nonnegative else -math.inf

    @property
    def highest(self) -> float:
        return self.upper_bound or math.inf

    def check_size(self, size: int) -> None:
        if self.mask and self.mask["side"] != size:
            raise ValueError(
                f"the mask is {self.mask['side']} pixels wide, but the image is {size}: "
                "give a size or a mask to match"
            )

    def allowed(self, side: int) -> np.ndarray:
        """The mask on a square of the same parity. Beyond its edges it goes on as it ends."""
        if self.mask is None:
            return np.ones((side, side), bool)
        mask = _unpacked(self.mask)
        margin = (side - len(mask)) // 2
        return np.pad(mask, margin, "edge") if margin >= 0 else mask[-margin:margin, -margin:margin]
