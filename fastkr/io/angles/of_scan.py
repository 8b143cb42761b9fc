"""One angle for each projection, from what the user gives or the files state."""

from pathlib import Path

import numpy as np

from fastkr._checks import warn
from fastkr.io.angles.lists import without_parked_ends
from fastkr.io.contents import Contents
from fastkr.io.frames import BadFileError, Frames

_SAME_ANGLE = np.radians(1.0)  # names round their angles, and stages miss them


def without_surplus(radians: np.ndarray, views: int, found: Contents) -> tuple[np.ndarray, str]:
    """A scan's own list may cover more than its projections. Also returns words for a note."""
    moving = without_parked_ends(radians)
    if len(radians) > views == len(radians[moving]):
        return radians[moving], (
            f", entries {moving.start + 1} to {moving.stop} of {len(radians)} "
            "(the rest repeat the ends, as for flats and darks)"
        )
    if len(radians) > views and found.growing:
        return radians[:views], f", the first {views} of {len(radians)}"
    return radians, ""


def check_count(radians: np.ndarray, source: str, frames: Frames, path: Path) -> None:
    views, rows, columns = frames.shape
    if len(radians) == views:
        return
    moving, hint = without_parked_ends(radians), ""
    if len(radians[moving]) == views:
        hint = f": its ends repeat, so keep only entries {moving.start + 1} to {moving.stop}"
    elif len(radians) in (rows, columns):
        order = "y:theta:x" if len(radians) == rows else "x:y:theta or y:x:theta"
        order = "x:theta" if frames.stored_axes == 2 else order
        hint = f": the axes look swapped, try --axes {order}"
    raise BadFileError(
        f"{source} has {len(radians)} angles, but {path} has {views} projections{hint}"
    )


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    """Up to the sense of rotation, an offset, and half turns."""
    gaps = (np.exp(2j * (first - sense * second)) for sense in (1, -1))
    return any(np.abs(np.angle(gap / gap[0])).max() < 2 * _SAME_ANGLE for gap in gaps)


def reconciled(radians: np.ndarray, source: str, found: Contents, is_file: bool) -> np.ndarray:
    """The angles, checked against those that the frames carry in their names or headers."""
    if found.frame_angles is None or len(found.frame_angles.values) != len(radians):
        return radians
    carried, where = np.radians(found.frame_angles.values), found.frame_angles.source
    if not np.ptp(carried) or _agree(radians, carried):
        return radians
    if found.angles_name_files and _agree(np.sort(radians), np.sort(carried)):
        # Files with no counter have lost their order, and a sorted list has lost its own.
        steps = np.diff(radians), np.diff(carried)
        if any(np.all(step > 0) or np.all(step < 0) for step in steps):
            found.notes.append(f"{source}: matched to the projections by {where}")
            return np.sort(radians)[np.argsort(np.argsort(carried))]
    worst = int(np.argmax(np.abs(radians - radians[0] - carried + carried[0])))
    problem = (
        f"{source} and {where} disagree: projection {worst} is at "
        f"{np.degrees(radians[worst]):g}° and at {np.degrees(carried[worst]):g}°"
    )
    if found.angles_name_files and is_file:
        raise BadFileError(f"{problem}. Correct the list, or remove it to go by the names")
    warn(f"{problem}. The former is used")
    return radians
