"""The public projector."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkr import _checks as checks
from fastkr._inputs import as_images, as_sinogram, require_finite
from fastkr.api.arguments import checked_scan
from fastkr.backends.runtime.select import resolve_backend
from fastkr.backends.runtime.threads import thread_scope
from fastkr.geometry.base import Geometry
from fastkr.operators.projector import ScanProjector, scan_projector


def _type_for(array: np.ndarray) -> np.dtype:
    wide = array.dtype.kind == "f" and array.itemsize > 4
    return np.dtype(np.float64 if wide else np.float32)


class Projector:
    """The line integrals of an image along a geometry's rays, and their exact adjoint.

    Shapes, orientation and units are those of `reconstruct`. A float64 array gives float64, and
    any other gives float32, which is quicker. One projector serves any number of threads at once.
    Parallel and fan beams take the image as band-limited, to half a cycle a pixel in any direction.

    Parameters
    ----------
    geometry : ParallelBeam, FanBeam, ConeBeam or Views
        Only its rays count, and not its `support` or what `tune` has chosen for it.
    size : int, optional
        The image's side n in pixels. By default the detector's width.
    backend : {"auto", "numba", "c"}
        A cone beam needs Numba.
    threads : int, optional
        By default `fastkr.get_num_threads()` at the time of each call.

    Examples
    --------
    >>> import fastkr
    >>> from scipy.sparse.linalg import lsqr
    >>> angles, head = fastkr.phantoms.even_angles(60), fastkr.phantoms.shepp_logan()
    >>> projector = fastkr.Projector(fastkr.ParallelBeam(angles, 64))
    >>> sinogram = projector.project(head.image(64))
    >>> image = lsqr(projector.as_linear_operator(), sinogram.ravel(), iter_lim=20)[0]
    >>> sinogram.shape, round(float(image.reshape(64, 64)[30:34, 30:34].mean()), 1)
    ((60, 64), 0.2)
    """

    def __init__(
        self,
        geometry: Geometry,
        *,
        size: int | None = None,
        backend: str = "auto",
        threads: int | None = None,
    ) -> None:
        checks.instance_of(geometry, "geometry", Geometry, "such as fastkr.ParallelBeam")
        self._geometry, self._threads = geometry, checks.thread_count(threads)
        self._backend = resolve_backend(backend)
        if backend == "c" and geometry.detector_shape[0]:
            raise ValueError(f"the projector of {geometry!r} needs Numba, so backend cannot be 'c'")
        side = geometry.default_size if size is None else size
        self._side = checks.positive_integer(side, "size")
        # One slice, unless the detector has a fixed count of rows.
        self._shape = geometry.grid(geometry.detector_shape[0] or 1, self._side).shape
        self._made: dict[np.dtype, ScanProjector] = {}

    def __repr__(self) -> str:
        return f"Projector({self._geometry!r}, size={self._side})"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_made": {}}

    def _in(self, dtype: np.dtype) -> ScanProjector:
        if dtype not in self._made:
            self._made[dtype] = scan_projector(self._geometry, self._side, dtype, self._backend)
        return self._made[dtype]

    def project(self, image: ArrayLike) -> np.ndarray:
        """Integrate along every ray.

        Parameters
        ----------
        image : array_like, shape (n, n) or (rows, n, n)
            Attenuation per unit of length. A cone beam takes the whole volume, and `Views` take
            one axis for each dimension.

        Returns
        -------
        ndarray, shape (views, detector) or (views, rows, detector)
        """
        volume, single = as_images(image, len(self._shape) - 1)
        (rows, columns), views = self._geometry.detector_shape, self._geometry.n_views
        if volume.shape[1:] != self._shape[1:] or (rows and len(volume) != self._shape[0]):
            raise ValueError(
                f"image has shape {np.shape(image)}, but the projector is for "
                f"{self._shape if rows else self._shape[1:]}: its size sets the side"
            )
        dtype = _type_for(volume)
        need = 3.0 * views * (rows or len(volume)) * columns * dtype.itemsize
        checks.require_memory(need, "the projections", "take fewer rows at a time")
        with thread_scope(self._threads):
            stack = self._in(dtype).project(volume).astype(dtype, copy=False)
        return stack[:, 0] if single else stack

    def backproject(self, sinogram: ArrayLike) -> np.ndarray:
        """Apply the adjoint of `project`. Nothing is filtered, so this is no reconstruction.

        Parameters
        ----------
        sinogram : array_like, shape (views, detector) or (views, rows, detector)

        Returns
        -------
        ndarray, shape (n, n) or (rows, n, n)
        """
        _, stack, single = checked_scan(as_sinogram(sinogram), self._geometry)
        require_finite(stack, "sinogram")
        dtype = _type_for(stack)
        need = 2.0 * len(stack) * math.prod(self._shape[1:]) * dtype.itemsize
        checks.require_memory(need, "the backprojection", "take fewer rows or a smaller size")
        with thread_scope(self._threads):
            volume = self._in(dtype).backproject(stack.transpose(1, 0, 2)).astype(dtype, copy=False)
        return volume[0] if single else volume

    def as_linear_operator(self) -> Any:
        """The projector as a matrix for SciPy's solvers, such as `lsqr`.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            From a flattened image to a flattened sinogram. For a cone beam, from the whole volume
            to the whole stack.
        """
        from scipy.sparse.linalg import LinearOperator

        rows, columns = self._geometry.detector_shape
        data = self._geometry.n_views, rows or 1, columns
        return LinearOperator(
            (math.prod(data), math.prod(self._shape)),
            matvec=lambda image: self.project(np.asarray(image).reshape(self._shape)).ravel(),
            rmatvec=lambda rays: self.backproject(np.asarray(rays).reshape(data)).ravel(),
            dtype=np.float32,
        )
