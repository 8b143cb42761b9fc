"""The resolution and the noise of the linear estimate, from its response to each wave."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from fastkr._checks import finite_array, positive_number
from fastkr.geometry.circle import circular_gaps
from fastkr.geometry.parallel import ParallelBeam
from fastkr.kernels.base import Terms
from fastkr.kernels.coupling import Coupling
from fastkr.kernels.series import spectrum
from fastkr.tuning.symmetry import WEDGE

_STEPS = 256  # of the sums over frequencies
_KEPT_FREQUENCIES = 9  # each way: the noise's spectrum is smooth
_MEAN_CHORD = 0.93  # of the rays through a point at half the ball's radius, over the diameter


class Resolution(NamedTuple):
    """The image of a point, and of the noise."""

    in_plane: float  # the full width at half maximum, in pixels
    along_axis: float  # the same, in rows
    noise: float  # the standard deviation of a pixel, in the image's unit; NaN if not measured

    def describe(self) -> str:
        noise = "" if math.isnan(self.noise) else f"; noise in the image {self.noise:.2g}"
        return (
            f"resolution (FWHM): {self.in_plane:.2f} pixels in the plane, "
            f"{self.along_axis:.2f} along the axis{noise}"
        )

    def summary(self) -> dict[str, float | None]:
        noise = None if math.isnan(self.noise) else self.noise
        return {
            "fwhm_in_plane": self.in_plane,
            "fwhm_along_axis": self.along_axis,
            "image_noise": noise,
        }


def _resampled(table: np.ndarray, *axes: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Each axis has the frequencies that are wanted, and those that are given."""
    for wanted, given in axes:
        table = np.array([np.interp(wanted, given, line) for line in table.T])
    return table


@dataclass(frozen=True, eq=False)
class RayNoise:
    """What was measured of a scan's rays."""

    weight: float  # the even weight that stands for theirs
    # Their variance at even steps from 0 to π radians per column and per row, or None.
    variance: np.ndarray | None = None

    @classmethod
    def of(cls, weight: float, omega: np.ndarray, vertical: np.ndarray, table: np.ndarray) -> Self:
        kept = np.linspace(0, np.pi, _KEPT_FREQUENCIES)
        return cls(weight, _resampled(table, (kept, omega), (kept[: len(vertical)], vertical)))

    def at(self, omega: np.ndarray, vertical: np.ndarray) -> np.ndarray:
        table = np.full((1, 1), np.nan) if self.variance is None else self.variance
        given = (np.linspace(0, np.pi, count) for count in table.shape)
        return _resampled(table, *zip((omega, vertical), given, strict=True))

    def record(self) -> dict[str, Any]:
        variance = None if self.variance is None else self.variance.tolist()
        return {"weight": self.weight, "variance": variance}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        table = record["variance"] and finite_array(record["variance"], "variance")
        if table is not None and (np.ndim(table) != 2 or not table.size or table.min() < 0):
            raise ValueError("variance must be a table of numbers, none of them negative")
        return cls(positive_number(record["weight"], "weight"), table)


def full_width(places: np.ndarray, profile: np.ndarray) -> float:
    """At half the maximum, of a symmetric profile that is given from its middle outwards."""
    under = int(np.argmax(np.append(profile, -np.inf) < profile[0] / 2))
    both = np.s_[max(under - 1, 0) : under + 1]
    return float(2 * np.interp(-profile[0] / 2, -profile[both], places[both]))


class Response(NamedTuple):
    """Of the estimate in a plane: for waves up to the Nyquist frequency, then for their echoes."""

    omega: np.ndarray  # in the image, in radians per pixel
    folded: np.ndarray  # on the detector
    steps: np.ndarray
    passed: np.ndarray  # the share of each wave, which is 1 for the ramp filter
    arc: float  # in half turns
    density: float  # views in a half turn


def response_of(beam: ParallelBeam, radius: float, terms: Terms, nu: float) -> Response:
    """As for `resolution_of`, but `nu` is for the scan's own rays."""
    gaps = np.sort(circular_gaps(beam.angles, np.pi))
    if len(gaps) > 1 and gaps[-1] > max(WEDGE, 2 * gaps[-2]):
        gaps[-1] = gaps[:-1].mean() + 1e-9
    views = len(gaps) / (2 if beam.two_sided and min(beam.sides) < radius / 2 else 1)
    arc, repeats = gaps.sum() / np.pi, max(views * np.sum(gaps**2) / gaps.sum() ** 2, 1)
    # A narrow kernel echoes each frequency beyond Nyquist. Steps are finest where wide ones live.
    edges = np.pi * np.linspace(0, 1, _STEPS + 1) ** 2
    folded, steps = (edges[1:] + edges[:-1]) / 2, np.tile(np.diff(edges), 2)
    omega, folded = np.append(folded, 2 * np.pi - folded), np.tile(folded, 2)
    own, density = spectrum(terms, omega), views / arc
    gain = 2 * np.maximum(density / folded, _MEAN_CHORD * radius * repeats)
    both = own + np.roll(own, _STEPS)
    passed = own * 2 * density / omega / (both * gain + nu + 1e-300)
    return Response(omega, folded, steps, passed, arc, density)


def resolution_of(
    beam: ParallelBeam,
    radius: float,
    terms: Terms,
    nu: float,
    coupling: Coupling | None,
    rays: RayNoise,
) -> Resolution:
    """For a point halfway out in a ball of this radius, as the detector's pixels see it.

    All is in pixels, and `nu` is for rays of weight 1. The response is that of risk.py for evenly
    spread views, so with a missing wedge it holds for the directions that the views resolve.
    """
    from scipy.special import j0

    omega, folded, steps, passed, arc, density = response_of(beam, radius, terms, nu / rays.weight)
    vertical = (np.arange(_STEPS // 4) + 0.5) * np.pi / (_STEPS // 4)
    across = (
        coupling.response(omega, vertical) if coupling else np.ones((len(omega), len(vertical)))
    )

    point = (passed * np.sinc(omega / (2 * np.pi)) * omega * steps)[:, None] * across
    # Half the maximum is near 1.5 over the mean frequency.
    places = np.linspace(0, 4, 41) * (np.abs(point).sum() + 1e-300)
    places /= omega @ np.abs(point).sum(axis=1) + 1e-300
    rows = np.arange(coupling.halo + 2 if coupling else 2)
    noise = (omega * passed) ** 2 * steps @ np.mean(across**2 * rays.at(folded, vertical), axis=1)
    return Resolution(
        full_width(places, j0(np.outer(places, omega)) @ point.sum(axis=1)),
        full_width(rows, np.cos(np.outer(rows, vertical)) @ point.sum(axis=0)),
        math.sqrt(noise * arc / (4 * np.pi * density)) / beam.image_pixel_size,
    )
