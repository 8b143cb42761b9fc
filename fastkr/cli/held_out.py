"""Judge a volume with no truth at hand, by views that it was not made from."""

from typing import NamedTuple

import numpy as np

from fastkr.backends.runtime.select import backend_for
from fastkr.geometry.base import Geometry
from fastkr.operators.fan import FanProjector
from fastkr.operators.parallel import PixelProjector

_LEAST_KEPT_VIEWS = 4
# What lies outside the field is in the views and in no slice. Its shadow is steep at the detector's
# ends, which are left out, and elsewhere mostly a curve of this degree, which is taken off.
_END_SHARE, _TREND_DEGREE = 0.1, 4


class Errors(NamedTuple):
    rms: float
    weighted: float  # by frequency, as an image's own squared error is in its projections


def split_views(angles: np.ndarray, every: int) -> tuple[np.ndarray, np.ndarray]:
    """Every so many views in order of angle, and the others."""
    order = np.argsort(angles, kind="stable")
    kept = order[::every]
    if len(kept) < _LEAST_KEPT_VIEWS:
        raise ValueError(
            f"--every {every} keeps {len(kept)} of {len(angles)} views, "
            f"and a comparison needs {_LEAST_KEPT_VIEWS}"
        )
    return kept, np.delete(order, np.s_[::every])


def of_views(geometry: Geometry, angles: np.ndarray, **changes: float) -> Geometry:
    """The same scanner at other angles, with nothing tuned."""
    return geometry.from_options(angles, geometry.shape[1], {**geometry.record(), **changes})


class HeldOut:
    """Views that no method has seen, and the one projector that all are judged by."""

    def __init__(self, stack: np.ndarray, geometry: Geometry, size: int, truncated: bool) -> None:
        if (beam := geometry.beam) is None:
            raise ValueError(f"a comparison needs a parallel or a fan beam, not {geometry!r}")
        self._measured, self._truncated = stack.transpose(1, 0, 2), truncated
        if np.isnan(stack).all():
            raise ValueError("the held-out views of these rows have no usable ray")
        # A ball that reaches past every column keeps the rays exactly as they were measured.
        layout = of_views(beam, beam.angles, support=2.0).layout(())
        rest = np.ones((size, size), bool), 0.0, np.dtype("float32"), backend_for(stack.size)
        self._projector: FanProjector | PixelProjector
        if layout.skewed:
            self._projector = FanProjector(layout.skewed, *rest)
        else:
            assert layout.planar
            self._projector = PixelProjector(layout.planar, *rest)
        self._pixel_size = beam.stand_in.pixel_size

    def predict(self, volume: np.ndarray) -> np.ndarray:
        """(rows, views, detector) line integrals of the volume."""
        return self._projector.project(np.ascontiguousarray(volume, np.float32)) * self._pixel_size

    def errors(self, volume: np.ndarray) -> Errors:
        """Both are the noise's deviation if all that is left is white noise."""
        left = self._measured - self.predict(volume)
        if self._truncated:
            end = int(_END_SHARE * left.shape[2])
            left = _without_trend(left[..., end : left.shape[2] - end])
        count, left = np.isfinite(left).sum(), np.nan_to_num(left)
        width = left.shape[2]
        power = np.sum(np.abs(np.fft.fft(left)) ** 2, axis=(0, 1), dtype=float) / (width * count)
        ramp = np.abs(np.fft.fftfreq(width))
        return Errors(float(np.sqrt(power.sum())), float(np.sqrt(power @ ramp / ramp.mean())))


def _without_trend(views: np.ndarray) -> np.ndarray:
    """Less each view's least-squares polynomial through the rays that it has."""
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, views.shape[-1]), _TREND_DEGREE)
    normal = np.tensordot(np.isfinite(views), basis[:, :, None] * basis[:, None], 1)
    trends = np.linalg.pinv(normal, hermitian=True) @ (np.nan_to_num(views) @ basis)[..., None]
    return np.asarray(views - trends[..., 0] @ basis.T)
