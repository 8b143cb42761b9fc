"""A kernel given as a Python function."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastkr._checks import flag, real_array
from fastkr.geometry.rays import Rays
from fastkr.kernels.base import Kernel
from fastkr.kernels.integrals import Integrals, probe_points

_SLACK = 1e-6  # of the largest value: a function may work in single precision
NOT_SAVED = "a plan whose kernel holds a Python function cannot be saved"


def checked_values(returned: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    """What a user's function returned, as finite float64 of the expected shape."""
    values = real_array(returned, f"the result of {name}")
    if values.shape != shape and values.ndim > 0:
        raise ValueError(
            f"{name} must return one value for each point or pair, here of shape {shape}, "
            f"not {values.shape}"
        )
    if not np.isfinite(values).all():
        raise ValueError(f"{name} must return finite values")
    return np.broadcast_to(values.astype(np.float64, copy=False), shape)


def require_positive_definite(matrix: np.ndarray, name: str, largest: float) -> None:
    """Refuse a sample of a kernel that no reproducing kernel could give."""
    if np.abs(matrix - matrix.T).max() > _SLACK * largest:
        raise ValueError(f"{name} must be symmetric in its two arguments")
    if np.linalg.eigvalsh(matrix)[0] < -_SLACK * largest * len(matrix):
        raise ValueError(f"{name} must be positive semidefinite, and has a negative eigenvalue")


class Custom(Kernel):
    """Any positive semidefinite function of two points, integrated by quadrature.

    The rule is refined until it settles, and a warning gives the error if it does not.

    Parameters
    ----------
    function : callable
        ``function(z1, z2)`` takes arrays of shape (..., n) that broadcast, in half detector widths,
        and returns shape (...). It may be called from several threads at once.
    invariant : bool
        Whether rotations and reflections about the origin leave it unchanged. The claim is tested.
        It makes lines in the plane and planes in space far quicker, and allows the circulant
        solver.
    """

    def __init__(
        self, function: Callable[[np.ndarray, np.ndarray], Any], invariant: bool = False
    ) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable, not {type(function).__name__}")
        self._function = function
        self._invariant = flag(invariant, "invariant")

    @property
    def isotropic(self) -> bool:
        return self._invariant

    def _values(self, z1: np.ndarray, z2: np.ndarray) -> np.ndarray:
        shape = np.broadcast_shapes(z1.shape[:-1], z2.shape[:-1])
        # Read-only views of one shape: the function need not broadcast, and cannot move a node.
        points = [np.broadcast_to(z, (*shape, z.shape[-1])) for z in (z1, z2)]
        return checked_values(self._function(*points), shape, "the kernel's function")

    def _check(self, n: int, radius: float) -> None:
        points = probe_points(200, n, radius)
        sample = self._values(points[:, None], points[None])
        largest = np.abs(sample).max()
        require_positive_definite(sample, "the kernel's function", largest)
        for mirror in probe_points(3, n, 1.0) if self._invariant else ():
            moved = points - 2 * np.outer(points @ mirror, mirror) / (mirror @ mirror)
            if np.abs(self._values(moved[:, None], moved[None]) - sample).max() > _SLACK * largest:
                raise ValueError(
                    "invariant=True, but a rotation or reflection changes the kernel's function"
                )

    def _new_integrals(self, rays: Rays) -> Integrals:
        self._check(rays.dimension, rays.radius)
        return super()._new_integrals(rays)

    def _arguments(self) -> dict[str, Any]:
        return {"function": self._function, "invariant": self._invariant}

    def record(self) -> dict[str, Any]:
        raise ValueError(NOT_SAVED)
