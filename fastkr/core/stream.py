"""Reconstruct while a scan is still arriving."""

import threading

import numpy as np
from numpy.typing import ArrayLike

from fastkr import _checks as checks
from fastkr._inputs import warn_of_counts
from fastkr.backends.runtime.threads import thread_scope
from fastkr.core.completion import completion_for
from fastkr.core.plan import Plan
from fastkr.geometry.missing import fill_missing


class Stream:
    """Collects projections as they arrive, and gives the image of those seen so far.

    Its methods may be called from different threads, and `push` does not wait for an image.

    Parameters
    ----------
    plan : Plan
        The plan of the whole scan.

    Examples
    --------
    >>> import fastkr
    >>> angles, head = fastkr.phantoms.even_angles(60), fastkr.phantoms.shepp_logan()
    >>> plan = fastkr.Plan(fastkr.ParallelBeam(angles, 64), fastkr.Gaussian(400), nu=0.05)
    >>> stream = fastkr.Stream(plan)
    >>> for index, projection in enumerate(head.sinogram(angles, 64)):
    ...     stream.push(index, projection)
    >>> stream.image().shape
    (64, 64)
    """

    def __init__(self, plan: Plan) -> None:
        checks.instance_of(plan, "plan", Plan, "a Plan")
        self._plan = plan
        self._lock = threading.Lock()
        self._views: list[np.ndarray | None] = [None] * plan.geometry.shape[0]
        self._shape: tuple[int, ...] | None = None
        self._completion = completion_for(plan.geometry, plan.engine.problem)

    def push(self, view_index: int, projection: ArrayLike) -> None:
        """Copy in one view, in place of what an earlier turn left there.

        Parameters
        ----------
        view_index : int
            The view's place in the geometry's angles, from 0.
        projection : array_like, shape (detector,) or (rows, detector)
            Line integrals. Every push must have the first one's shape. It warns if the first
            plainly holds raw counts.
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
            is_first, self._shape = self._shape is None, self._shape or view.shape
            if view.shape != self._shape:
                raise ValueError(
                    f"projection has shape {view.shape}, but earlier ones had {self._shape}"
                )
            self._views[view_index] = view
        if is_first:
            warn_of_counts(view, "projection")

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
        return self._exact(*self._so_far(), out, size)

    def preview(self, out: np.ndarray | None = None, *, size: int | None = None) -> np.ndarray:
        """A quick, approximate image from the views pushed so far.

        The others are guessed from their neighbours, so the plan serves as it is, and no new
        solver is made. Once all are in, and for `Views`, it is `image`.

        Parameters
        ----------
        out, size : optional
            As for `Plan.reconstruct`.

        Returns
        -------
        ndarray, shape (n, n) or (rows, n, n)
            All 0 before the first push.
        """
        sinogram, seen = self._so_far()
        if self._completion is None or seen.all() or not seen.any():
            return self._exact(sinogram, seen, out, size)
        stack = sinogram.reshape(len(seen), -1, sinogram.shape[-1])
        if not (known := np.isfinite(stack)).all():  # leaving rays out would take many solves
            stack[:] = fill_missing(stack.swapaxes(0, 1), known.swapaxes(0, 1)).swapaxes(0, 1)
            seen &= known.any(axis=(1, 2))
        if seen.any():
            with thread_scope(self._plan.threads):
                self._completion.fill(stack, seen)
        return self._plan.reconstruct(sinogram, out, size=size)

    def _so_far(self) -> tuple[np.ndarray, np.ndarray]:
        """A new sinogram or stack, with 0 for the views not seen, and which those are."""
        with self._lock:
            views, shape = list(self._views), self._shape or self._plan.geometry.shape[1:]
        seen = np.array([view is not None for view in views])
        blank = np.zeros(shape, np.float32)
        return np.array([blank if view is None else view for view in views]), seen

    def _exact(
        self, sinogram: np.ndarray, seen: np.ndarray, out: np.ndarray | None, size: int | None
    ) -> np.ndarray:
        weights = seen[:, None] if seen.any() and not seen.all() else None
        return self._plan.reconstruct(sinogram, out, weights=weights, size=size)
