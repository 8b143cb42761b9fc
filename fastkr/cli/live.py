"""``fastkr live``: a page of three cuts, kept up to date while a scan is being written."""

import argparse
import os
import time
from pathlib import Path

from fastkr.cli import page, viewer
from fastkr.cli.arguments import LIVE_SCAN
from fastkr.cli.console import Console
from fastkr.cli.flags import UsageError
from fastkr.cli.following import Follower, NotYetError, given_angles
from fastkr.cli.side_files import check_place
from fastkr.cli.viewer import Pane, Scale
from fastkr.io.frames import BadFileError
from fastkr.io.scan import Scan

_POLL_SECONDS = 0.5
_RELOAD_SECONDS = 1


class _Page:
    def __init__(self, options: argparse.Namespace) -> None:
        self._options, self.path = options, Path(options.output)
        if self.path.suffix.lower() not in (".html", ".htm"):
            raise ValueError(f"the page must end in .html, not {self.path}")
        named = options.input, options.flats, options.darks, options.recipe
        check_place(self.path, "page", map(Path, filter(None, named)))
        if os.path.lexists(self.path) and not options.overwrite:
            raise FileExistsError(f"{self.path} exists: give --overwrite to replace it")
        self._panes: list[Pane] = []
        self._state = "No cuts yet."

    def update(self, follower: Follower) -> str:
        """Take the newest cuts, and tell how far they have come."""
        assert follower.live is not None
        rows, columns = follower.shape
        row, y, x = self._options.at or (rows // 2, columns // 2, columns // 2)
        across, front, side = follower.live.cuts(row, y, x)
        along = "Along the axis, through each slice's"
        self._panes = [
            Pane(across, f"Slice {row}.", ("row", "column")),
            Pane(front, f"{along} row {y}.", ("slice", "column")),
            Pane(side, f"{along} column {x}.", ("slice", "row")),
        ]
        self._state = (
            f"{follower.pushed} frames, with the axis at column {follower.live.center:.2f}."
        )
        return self._state

    def write(self, ending: str = "") -> None:
        """Until the end it reloads itself, which would undo any zoom."""
        if ending and self._panes:
            shown, script = viewer.viewer(self._panes, Scale(1, "voxels")), viewer.script()
        else:
            small = [page.shrunk(pane.image) for pane in self._panes]
            limits, script = page.grey_range(*small) if small else (0, 0), ""
            shown = page.figures(
                page.picture(own, pane.caption, limits, len(pane.image) / pane.image.shape[1])
                for own, pane in zip(small, self._panes, strict=True)
            )
        state = page.note(f"{time.strftime('%H:%M:%S')}: {self._state} {ending}")
        title, reload = (
            f"fastkr: {Path(self._options.input).name}",
            0 if ending else _RELOAD_SECONDS,
        )
        draft = self.path.with_name(f".{self.path.name}.{os.getpid()}")
        try:  # a browser must never see half a page
            draft.write_bytes(page.page(title, {"Live cuts": state + shown}, script, reload))
            draft.replace(self.path)
        finally:
            draft.unlink(missing_ok=True)


def _follow(options: argparse.Namespace, follower: Follower, shown: _Page, console: Console) -> str:
    """Returns why it ended."""
    opening = {name: getattr(options, name) for name in LIVE_SCAN}
    heard_at, was_growing, told, drawn = time.monotonic(), False, "", 0
    while True:
        is_silent, written = time.monotonic() - heard_at > options.wait, follower.written
        trouble, ending = None, f"No frame has come for {options.wait:g} s." * is_silent
        try:
            with Scan(options.input, angles=given_angles(options), **opening) as scan:
                follower.look(scan)
                if was_growing and not scan.growing:
                    ending = "The writer has closed the file."
                elif follower.written > written:
                    ending = ""
                was_growing = scan.growing
                # The newest frame may be half written, or still lack its angle.
                is_settled = ending or follower.written == written
                follower.take(scan, follower.written - (not is_settled))
        except (BadFileError, NotYetError, OSError) as error:  # as a file in the making may give
            trouble = error
        if follower.live and follower.pushed != drawn:
            console.say(f"live: {shown.update(follower)}")
            shown.write()
            drawn, heard_at = follower.pushed, time.monotonic()
        if follower.written > written:
            heard_at = time.monotonic()
        if ending and not drawn:
            raise ValueError(f"{options.input} cannot be followed: {trouble or 'it has no frames'}")
        if ending:
            return ending + (f" The scan can no longer be read: {trouble}" if trouble else "")
        if trouble and not drawn and told != (told := f"waiting: {trouble}"):
            console.say(told)
        time.sleep(_POLL_SECONDS)


def run(options: argparse.Namespace, console: Console) -> None:
    if options.angle_range and options.views is None:
        raise UsageError("--angle-range needs --views, the count of views in that range")
    if not options.wait > 0:
        raise UsageError(f"--wait must be over 0 seconds, not {options.wait:g}")
    follower, shown, ending = Follower(options), _Page(options), "It was stopped."
    shown.write()
    console.say(f"page: {shown.path}")
    console.doing(None)  # a pause in the frames is no work of ours
    try:
        ending = _follow(options, follower, shown, console)
    finally:
        if follower.live:
            shown.write(ending)
        else:
            shown.path.unlink(missing_ok=True)
    console.say(f"ended: {ending}")
