"""Judge a volume with no truth at hand, by views that it was not made from."""

from typing import NamedTuple

import numpy as np

from fastkr._checks import integer
from fastkr.backends.runtime.select import backend_for
from fastkr.geometry.beam import Beam, with_views
from fastkr.operators.projector import scan_projector

_LEAST_KEPT_VIEWS = 4
_MOST_UNEVEN_VIEWS = 64  # so few are soon solved as they are, and lose the most by interpolation
# What lies outside the field is in the views and in no slice. Its shadow is steep at the detector's
# ends, which are left out, and elsewhere mostly a curve of this degree, which is taken off.
_END_SHARE, _TREND_DEGREE = 0.1, 4
# Neighbouring views err alike, so chance is judged between this many runs of them, each as one.
_RUNS, _CHANCE = 16, 0.01


class Errors(NamedTuple):
    rms: float
    weighted: float  # by frequency, as an image's own squared error is in its projections
    shares: np.ndarray  # of its square, for each run of views that has a ray


def within_chance(first: Errors, second: Errors) -> bool:
    """By Student's test on pairs, since both errors hold the same views' noise."""
    from scipy.special import stdtrit

    gaps = first.shares - second.shares
    if len(gaps) < 2:
        return True
    bound = stdtrit(len(gaps) - 1, 1 - _CHANCE / 2) * gaps.std(ddof=1) / np.sqrt(len(gaps))
    return bool(abs(gaps.mean()) <= bound)


def check_split(views: int, every: int) -> None:
    if integer(every, "every") < 2:
        raise ValueError(f"every must be 2 or more, to leave views out, not {every}")
    if (kept := len(range(0, views, every))) < _LEAST_KEPT_VIEWS:
        raise ValueError(
            f"every {every} keeps {kept} of {views} views, "
            f"and a comparison needs {_LEAST_KEPT_VIEWS}"
        )


def _directions(beam: Beam) -> int | None:
    """The count of even directions that parallel views lie on or near, if there are such."""
    if not beam.has_parallel_views:
        return None
    if circle := beam.parallel_proxy.circle(mirrored=not beam.two_sided):
        return circle.directions
    return beam.circle_size if beam.circle_size and beam.circle_size <= beam.n_views else None


def split_views(beam: Beam, every: int) -> tuple[np.ndarray, np.ndarray]:
    """Every so many views, and the others, each in order of angle.

    Even directions are counted in place of views, since a second half turn may fall between the
    views of the first.
    """
    order = np.argsort(beam.angles, kind="stable")
    kept = np.arange(len(order)) % every == 0
    if count := _directions(beam):
        steps = (beam.angles[order] - beam.angles.min()) * count / beam.parallel_proxy.turn
        chosen = np.rint(steps) % count % every == 0
        kept = chosen if _LEAST_KEPT_VIEWS <= chosen.sum() < len(order) else kept
    return order[kept], order[~kept]


def kept_geometry(beam: Beam, kept: np.ndarray, may_regrid: bool) -> Beam:
    """Some of a circle's views are regridded if they are no circle, to keep its quick solver."""
    part = with_views(beam, beam.record()["angles"][kept])
    free = may_regrid and len(kept) > _MOST_UNEVEN_VIEWS and beam.support is None
    if free and _directions(beam) and not _directions(part):
        return part.with_model(part.domain, part.parallel_proxy.suited_circle_size(1.0))
    return part


class HeldOut:
    """Views that no method has seen, in order, and the one projector that all are judged by."""

    def __init__(self, stack: np.ndarray, beam: Beam, truncated: bool) -> None:
        if not np.isfinite(stack).any():
            raise ValueError("the held-out views of these rows have no usable ray")
        self._measured, self._truncated = np.where(np.isfinite(stack), stack, np.nan), truncated
        settings = np.dtype(np.float32), backend_for(stack.size)
        self._projector = scan_projector(beam, beam.field_size, *settings)

    def errors(self, volume: np.ndarray) -> Errors:
        """Both are the noise's deviation if all that is left is white noise."""
        left = self._measured - self._projector.project(volume)
        if self._truncated:
            end = int(_END_SHARE * left.shape[2])
            left = _without_trend(left[..., end : left.shape[2] - end])
        counts, left = np.isfinite(left).sum(axis=(1, 2)), np.nan_to_num(left)
        width = left.shape[2]
        power = np.sum(np.abs(np.fft.fft(left)) ** 2, axis=1, dtype=float) / (width * counts.sum())
        ramp = np.abs(np.fft.fftfreq(width))
        by_view = power[counts > 0] @ ramp / ramp.mean()
        shares = np.array([run.sum() for run in np.array_split(by_view, min(_RUNS, len(by_view)))])
        return Errors(float(np.sqrt(power.sum())), float(np.sqrt(shares.sum())), shares)


def _without_trend(views: np.ndarray) -> np.ndarray:
    """Less each view's least-squares polynomial through the rays that it has."""
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, views.shape[-1]), _TREND_DEGREE)
    normal = np.tensordot(np.isfinite(views), basis[:, :, None] * basis[:, None], 1)
    trends = np.linalg.pinv(normal, hermitian=True) @ (np.nan_to_num(views) @ basis)[..., None]
    return np.asarray(views - trends[..., 0] @ basis.T)
