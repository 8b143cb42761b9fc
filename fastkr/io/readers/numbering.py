"""What the numbers in a series of file names mean: a counter, an angle or a channel."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from fastkr.io.names import NUMBER

_CHANNEL = re.compile(r"(?i)(?<![a-z])(?:c|ch|chan|channel)[-_]?(\d+)")
_MOST_CHANNELS = 8
_UNBROKEN = 0.9  # of a counter's steps are 1: a few frames may be lost
_NEAR_A_TURN = 0.05  # of the span, for numbers to be angles
_FEWEST_ANGLES = 8


class Numbering:
    """Of files whose names differ only in their numbers."""

    def __init__(self, files: list[Path]) -> None:
        places = zip(*(re.findall(NUMBER, file.stem) for file in files), strict=True)
        fields = {texts: _values(texts) for texts in places if len(set(texts)) > 1}
        counters = [texts for texts, field in fields.items() if _is_counter(texts, field)]
        # An angle in whole degrees may look like a counter, but is less often padded with zeros.
        padded = [texts for texts in counters if len(set(map(len, texts))) == 1]
        rivals = [np.ravel(fields[texts]) for texts in padded or counters]
        self.in_doubt = any(np.any(np.argsort(r) != np.argsort(rivals[0])) for r in rivals)
        keys: list[Any] = list(rivals[0] if rivals else zip(*fields.values(), strict=True))
        order = sorted(range(len(files)), key=(keys or files).__getitem__)
        self.files = [files[index] for index in order]
        self.counter = rivals[0][order] if rivals else None
        angles = [
            np.ravel(field)[order]
            for texts, field in fields.items()
            if texts not in counters and len(field[0]) == 1 and _is_turn(np.ravel(field))
            # Whole numbers on their own are as likely a counter with a stride.
            if counters or "." in "".join(texts) or min(field)[0] < 0
        ]
        self.degrees = angles[0] if len(angles) == 1 else None


def _values(texts: tuple[str, ...]) -> list[tuple[float, ...]]:
    """One number from each name. A dash before them all is not a sign."""
    if all(text.startswith("-") for text in texts):
        texts = tuple(text[1:] for text in texts)
    # 7.1 beside 7.10 are two counters, and not decimals.
    if len(set(map(float, texts))) < len({text.lstrip("+-") for text in texts}):
        return [tuple(map(float, f"{text}.0".split(".")[:2])) for text in texts]
    return [(float(text),) for text in texts]


def _is_counter(texts: tuple[str, ...], field: list[tuple[float, ...]]) -> bool:
    if len(field[0]) > 1 or "." in "".join(texts):
        return False
    values = np.sort(np.ravel(field))
    steps = np.diff(values)
    return values[0] >= 0 and steps.min() >= 1 and np.mean(steps == 1) >= _UNBROKEN


def _is_turn(degrees: np.ndarray) -> bool:
    """Whether they cover a half or whole turn, or are tilts to both sides."""
    distinct = np.unique(degrees)
    if len(distinct) < max(_FEWEST_ANGLES, len(degrees) / 2) or np.abs(distinct).max() > 720:
        return False
    span = np.ptp(distinct) * (1 + 0.5 / len(distinct))
    is_tilt = -90 <= distinct[0] <= -20 and 20 <= distinct[-1] <= 90
    return is_tilt or any(abs(span / turn - 1) < _NEAR_A_TURN for turn in (180, 360))


def channels(files: list[Path]) -> dict[str, list[Path]]:
    """The files of each channel, where names such as view_007_ch1 tell of several."""
    groups: dict[str, list[Path]] = {}
    for file in files:
        match = _CHANNEL.search(file.stem)
        groups.setdefault(f"C{int(match[1])}" if match else "", []).append(file)
    several = 1 < len(groups) <= _MOST_CHANNELS and len(files) >= 2 * len(groups)
    return groups if several else {}
