"""Judge a volume with no truth at hand, by views that it was not made from."""

from typing import NamedTuple

import numpy as np

from fastkr.backends.runtime.select import backend_for
from fastkr.geometry.beam import Beam
from fastkr.operators.projector import projections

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


class HeldOut:
    """Views that no method has seen, and the one projector that all are judged by."""

    def __init__(self, stack: np.ndarray, beam: Beam, truncated: bool) -> None:
        self._measured, self._beam, self._truncated = stack.transpose(1, 0, 2), beam, truncated
        if np.isnan(stack).all():
            raise ValueError("the held-out views of these rows have no usable ray")

    def errors(self, volume: np.ndarray) -> Errors:
        """Both are the noise's deviation if all that is left is white noise."""
        left = self._measured - projections(volume, self._beam, backend_for(self._measured.size))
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
