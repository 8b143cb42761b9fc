"""The filter of each frame that makes backprojection stand for the tuned estimate."""

import math

import numpy as np

from fastkr.backends.coupling import filtered_rows
from fastkr.backends.runtime.calls import Loops
from fastkr.backends.voxels import warped
from fastkr.geometry.beam import checked_beam
from fastkr.geometry.vectors import ViewVectors
from fastkr.live.scanner import Scanner
from fastkr.operators.filters import filter_response
from fastkr.transforms.lanes import convolve_rows, smooth_length
from fastkr.tuning.choice import Choice, in_pixels
from fastkr.tuning.resolution import response_of


def _tuned_window(choice: Choice, wanted: np.ndarray) -> np.ndarray:
    """What multiplies the ramp at these frequencies, so that linear interpolation between the
    filtered columns comes nearest to the estimate's response."""
    beam, radius, terms, nu = in_pixels(checked_beam(choice.geometry, "Live"), choice)
    response = response_of(beam, radius, terms, nu / choice.rays.weight)
    parts = response.passed * response.omega * np.sinc(response.omega / (2 * np.pi)) ** 2
    folded = response.folded.reshape(2, -1)[0]
    window = parts.reshape(2, -1).sum(axis=0) / folded * 3 / (2 + np.cos(folded))
    return np.asarray(np.interp(wanted, folded, window))


class Filter:
    """With no choice yet, it is the plain ramp."""

    def __init__(
        self, loops: Loops, scanner: Scanner, center: float, choice: Choice | None
    ) -> None:
        self._loops, self._scanner, self.center = loops, scanner, center
        (rows, columns), plane = scanner.shape, scanner.plane
        sides = center + 0.5, columns - 0.5 - center
        self.field = float(plane.offsets_at(max(sides)))
        wider = choice and checked_beam(choice.geometry, "Live").domain.object_radius
        reach = max(*sides, (wider or 0) * columns / 2)
        # Filtered views reach past the detector, to the edge of the field or of the object.
        self._lead, trail = (math.ceil(reach - side) + 1 for side in sides)
        self.columns = range(-self._lead, columns + trail)
        u = np.array(self.columns) - center
        # An object that is wider than the detector goes on as a cylinder would.
        chords = np.sqrt(np.maximum(reach**2 - u**2, 0), dtype=np.float32) * bool(wider)
        self._tails = [
            chords[part] / (chords[edge] or 1)
            for part, edge in ((np.s_[: self._lead], self._lead), (np.s_[-trail:], -trail - 1))
        ]
        self._length = smooth_length(2 * len(self.columns))
        self._response = filter_response("ramp", self._length)
        if choice:
            self._response *= _tuned_window(choice, 2 * np.pi * np.fft.rfftfreq(self._length))
        self._coupling = choice.kernel.coupling if choice else None
        v = np.arange(rows)[:, None] - scanner.center_row
        slopes = ((np.arange(columns) - center) ** 2 + v**2) / scanner.distance**2
        self._cosines = (1 / np.sqrt(1 + slopes) / plane.image_pixel_size).astype(np.float32)
        # A voxel that passes the detector's first or last row goes on seeing that row.
        growth = self.field / (scanner.distance - self.field)
        below, above = (min(math.ceil(max(end, 0) * growth), rows) for end in (-v[0, 0], v[-1, 0]))
        self.rows = range(-below, rows + above)
        upright, rolled = (scanner.vectors(np.zeros(1), center, r) for r in (0, scanner.roll))
        self._warp = upright.onto(rolled)[0]

    def vectors(self, angles: np.ndarray) -> ViewVectors:
        """Those of filtered frames."""
        whole = self._scanner.vectors(angles, self.center)
        return whole.of_pixels(self.rows, self.columns)

    def write(self, rays: np.ndarray, shares: np.ndarray, out: np.ndarray) -> None:
        """`out` has its `rows` and `columns`."""
        if self._scanner.roll:
            rays = warped(self._loops, rays, self._warp, self._scanner.shape)
        if self._coupling:
            taps = self._coupling.along, self._coupling.across
            rays = filtered_rows(self._loops, rays[None], range(len(rays)), *taps)[:, 0]
        padded, stop = (
            np.empty((len(rays), len(self.columns)), np.float32),
            self._lead + rays.shape[1],
        )
        own = np.multiply(rays, self._cosines, out=padded[:, self._lead : stop])
        own *= shares
        padded[:, : self._lead] = own[:, :1] * self._tails[0]
        padded[:, stop:] = own[:, -1:] * self._tails[1]
        convolve_rows(self._loops, padded, self._response, self._length)
        first, last = -self.rows.start, len(rays) - self.rows.start
        out[:first], out[first:last], out[last:] = padded[0], padded, padded[-1]
