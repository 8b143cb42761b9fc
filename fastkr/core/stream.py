"""Reconstruct while a scan is still arriving."""

import threading

import numpy as np
from numpy.typing import ArrayLike

from fastkr import _checks as checks
from fastkr.core.plan import Plan


class Stream:
    """Collects projections as they arrive, and gives the image of those seen so far.

    `push` and `image` may be called from different threads, and `push` does not wait for an image.

    Parameters
    ----------
    plan : Plan
        The plan of the whole scan.
    """

    def __init__(self, plan: Plan) -> None:
        checks.instance_of(plan, "plan", Plan, "a Plan")
        self._plan = plan
        self._lock = threading.Lock()
        self._views: list[np.ndarray | None] = [None] * plan.geometry.shape[0]
        self._shape: tuple[int, ...] | None = None

    def push(self, view_index: int, projection: ArrayLike) -> None:
        """Copy in one view, in place of what an earlier turn left there.

        Parameters
        ----------
        view_index : int
            The view's place in the geometry's angles, from 0.
        projection : array_like, shape (detector,) or (rows, detector)
            Line integrals. Every push must have the first one's shape.
        """
        views, width = self._plan.geometry.shape
        if not 0 <= checks.integer(view_index, "view_index") < views:
            raise ValueError(
                f"view_index must be from 0 to {views - 1}, not {view_index}; "
                "a new turn starts again at 0"
            )
        view = checks.real_array(projection, "projection")
        view = view.astype(np.result_type(view.dtype, np.float32))
        if view.ndim not in (1, 2) or view.shape[-1] != width or view.size == 0:
            raise ValueError(
                f"projection must have shape ({width},) or (rows, {width}), not {view.shape}"
            )
        with self._lock:
            self._shape = self._shape or view.shape
            if view.shape != self._shape:
                raise ValueError(
                    f"projection has shape {view.shape}, but earlier ones had {self._shape}"
                )
            self._views[view_index] = view

    def image(self, out: np.ndarray | None = None, *, size: int | None = None) -> np.ndarray:
        """Reconstruct from the views pushed so far. The others count as missing, not as 0.

        Parameters
        ----------
        out, size : optional
            As for `Plan.reconstruct`.

        Returns
        -------
        ndarray, shape (n, n) or (rows, n, n)
            All 0 before the first push.
        """
        with self._lock:
            views, shape = list(self._views), self._shape or self._plan.geometry.shape[1:]
        seen = np.array([view is not None for view in views])
        blank = np.zeros(shape, np.float32)
        sinogram = np.stack([blank if view is None else view for view in views])
        weights = seen[:, None] if seen.any() and not seen.all() else None
        return self._plan.reconstruct(sinogram, out, weights=weights, size=size)
