"""What a reader finds in a file."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias, TypeVar

import numpy as np

from fastkr.io.frames import BadFileError, Frames
from fastkr.io.names import listing
from fastkr.io.scanners.description import Scanner

Part = TypeVar("Part")
# A part of a scan, or a function that opens it: what an option replaces is never opened.
Later: TypeAlias = Part | Callable[[], Part | None] | None


def now(part: Later[Part]) -> Part | None:
    return part() if callable(part) else part


@dataclass
class AngleList:
    """Angles as stored, and their unit if the file names one."""

    values: np.ndarray
    unit: str | None
    source: str


@dataclass
class Contents:
    """What a reader finds in a file."""

    format: str
    data: Frames
    flats: Later[Frames] = None
    darks: Later[Frames] = None
    angles: Later[AngleList] = None
    axes: str | None = None
    pixel_size: tuple[float, str] | None = None  # with its unit, in any spelling
    # Of a fan or a cone, from its source to the axis and to the detector, in the pixel size's unit.
    distances: tuple[float, float] | None = None
    scanner: Scanner | None = None  # where the file is a laboratory scanner's own
    energy: tuple[float, str] | None = None  # of the photons, with its unit
    propagation: tuple[float, str] | None = None  # from the object to the detector, with its unit
    files: Later[list[Path]] = None  # every other file or folder that it draws on
    flat_places: Later[np.ndarray] = None  # for each flat, the projections taken before it
    # Where the file holds several stacks, such as channels, each by the name that chooses it.
    choices: dict[str, Callable[[], Frames]] = field(default_factory=dict)
    chosen: str | None = None
    choices_are: str = "stacks"
    may_be_frames: bool = False  # as flats or darks, the choices are frames: `data` has them all
    # What each frame says of itself, in degrees. It stands in for `angles`, or checks them.
    frame_angles: AngleList | None = None
    angles_name_files: bool = False  # the frame angles are from the names of files
    flipped: tuple[bool, bool] = (False, False)  # the detector's rows, and its columns
    knows_axes: bool = False  # the format fixes their order, so it is never guessed
    assumes_half_turn: bool = False
    growing: bool = False  # the file is being written, and its lists may be ahead of its frames
    has_views: bool = True  # False if `data` are all marked as flats, darks or invalid
    notes: list[str] = field(default_factory=list)

    def choose(self, dataset: str | None, path: Path) -> None:
        """Make `data` the stack of that name."""
        if not self.choices:
            if dataset is not None:
                raise ValueError(f"dataset does not apply to {path}, which has no named arrays")
            return
        name = next((n for n in self.choices if n.lower() == (dataset or "").lower()), None)
        if name is None:
            raise BadFileError(
                f"{path} holds several {self.choices_are} ({listing(self.choices)})"
                f"{'' if dataset is None else f', and none is {dataset!r}'}: "
                "name one with --dataset"
            )
        self.data, self.chosen = self.choices[name](), name
        self.notes.append(f"stack: {name}, of {listing(self.choices)}")

    def references(self, role: str, dataset: str | None, path: Path) -> Frames:
        """The flats or darks of a file given for them: those marked so, or else its images.

        Of several channels, it is the one that `dataset` chose of the scan.
        """
        if marked := now(self.flats if role == "flat" else self.darks):
            return marked
        if not self.has_views:
            raise BadFileError(f"{path} holds no {role}s: its image_key marks none")
        chosen = (dataset or "").lower() in map(str.lower, self.choices)
        if self.choices and (chosen or not self.may_be_frames):
            self.choose(dataset, path)
        return self.data
