"""Plans: the costly part of a reconstruction, done once."""

import math
import os
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fastkr import _checks as checks
from fastkr._checks import read_only
from fastkr._inputs import as_images, as_stack, as_weights, check_out, new_images, warn_of_missing
from fastkr.backends.runtime.select import backend_for, resolve_backend
from fastkr.backends.runtime.threads import thread_scope
from fastkr.core.adjoint import Adjoint
from fastkr.core.engine import Engine
from fastkr.core.fit import Fit
from fastkr.core.planning import Job, planned_engine
from fastkr.geometry.base import RowGeometry
from fastkr.geometry.beam import checked_beam
from fastkr.kernels.base import Kernel
from fastkr.saved import exported, files
from fastkr.saved.format2 import engine_from_tree, tree_of
from fastkr.solvers.table import SOLVERS, USUAL_SLICES
from fastkr.transforms.fft import checked_fft


def check_model(geometry: Any, kernel: Any) -> None:
    checks.instance_of(geometry, "geometry", RowGeometry, "a ParallelBeam, a FanBeam or Views")
    checks.instance_of(
        kernel,
        "kernel",
        Kernel,
        "such as fastkr.Gaussian(gamma) or fastkr.kernels.Custom(function)",
    )
    if kernel.coupling:
        checked_beam(geometry, "a kernel that couples rows")


def check_solver(solver: Any) -> None:
    checks.one_of(solver, "solver", ("auto", *SOLVERS))


def checked_backend(backend: Any) -> str:
    return backend if isinstance(backend, str) and backend == "auto" else resolve_backend(backend)


def _checked_path(path: Any) -> Path:
    checks.instance_of(path, "path", (str, os.PathLike), "a string or a path")
    return Path(path)


class Plan:
    """The solver of (W + νI)α = y for one geometry and kernel, made once and applied often.

    One plan serves any number of threads at once.

    Parameters
    ----------
    geometry : ParallelBeam, FanBeam or Views
    kernel : Gaussian, or another kernel from `fastkr.kernels`
        One from ``tune(..., couple_rows=True)`` couples the rows of each stack that it is given.
    nu : float
        The penalty ν, in the paper's units. 0 gives the estimate of minimum norm.
    solver : {"auto", "circulant", "dense", "iterative"}
        "auto" takes the cheapest that fits in memory.
    backend : {"auto", "numba", "c"}
        Whose compiled loops run. "auto" is Numba once ``fastkr compile`` or an earlier run has
        compiled its code, or if `slices` make a job that repays compiling. Otherwise it is C.
    dtype : {"float32", "float64"}
        The images' type. Their relative error is within 1e-3 or 1e-6.
    threads : int, optional
        For planning and for every call. By default `fastkr.get_num_threads()` at the time.
    progress : callable, optional
        Called in this thread with the fraction done, from 0 to 1. Raise from it to stop.
    slices : int
        About how many slices the plan will serve. For uneven views, "auto" then knows whether a
        costly factorisation repays itself.
    fft : {"auto", "fftw"}
        "fftw" has pyFFTW do every transform round the circle of views. "auto" takes the quickest.
        A saved plan does not keep it.

    Attributes
    ----------
    geometry, kernel, nu, dtype, threads, fft
        The arguments, checked and read-only.
    solver, backend : str
        The ones in use.

    Examples
    --------
    >>> import fastkr
    >>> angles, head = fastkr.phantoms.even_angles(60), fastkr.phantoms.shepp_logan()
    >>> plan = fastkr.Plan(fastkr.ParallelBeam(angles, 64), fastkr.Gaussian(400), nu=0.05)
    >>> plan.solver, plan.reconstruct(head.sinogram(angles, 64)).shape
    ('circulant', (64, 64))
    """

    geometry: RowGeometry = read_only("_engine.geometry")
    kernel: Kernel = read_only("_engine.problem.kernel")
    nu: float = read_only("_engine.nu")
    solver: str = read_only("_engine.solver.name")
    dtype: np.dtype = read_only("_engine.problem.dtype")
    threads: int | None = read_only("_threads")
    fft: str = read_only("_engine.problem.fft")
    engine: Engine = read_only("_engine")

    def __init__(
        self,
        geometry: RowGeometry,
        kernel: Kernel,
        nu: float,
        solver: str = "auto",
        backend: str = "auto",
        dtype: DTypeLike = "float32",
        threads: int | None = None,
        *,
        progress: Callable[[float], object] | None = None,
        slices: int = USUAL_SLICES,
        fft: str = "auto",
    ) -> None:
        check_model(geometry, kernel)
        check_solver(solver)
        report = checks.progress_callback(progress)
        self._threads = checks.thread_count(threads)
        nu = checks.nonnegative_number(nu, "nu")
        slices = checks.positive_integer(slices, "slices")
        precision = checks.float_dtype(dtype).name
        backend = checked_backend(backend)
        if backend == "auto" and backend_for(slices * math.prod(geometry.shape)) == "numba":
            backend = "numba"  # never "c", since a plan's own work may be a small part of its job
        job = Job(geometry.default_size, solver, slices, precision, backend, fft=checked_fft(fft))
        with thread_scope(self._threads):
            self._engine = planned_engine(geometry, kernel, nu, replace(job, progress=report))

    @property
    def backend(self) -> str:
        return resolve_backend(self._engine.problem.backend)

    def __repr__(self) -> str:
        settings = f"nu={self.nu:g}, solver={self.solver!r}, dtype={self.dtype.name!r}"
        return f"Plan({self.geometry!r}, {self.kernel!r}, {settings})"

    def _checked(
        self, sinogram: ArrayLike, weights: ArrayLike | None
    ) -> tuple[np.ndarray, np.ndarray | None, bool]:
        stack, single = as_stack(sinogram, self.geometry.shape)
        return stack, as_weights(weights, stack.shape, single), single

    def reconstruct(
        self,
        sinogram: ArrayLike,
        out: np.ndarray | None = None,
        *,
        weights: ArrayLike | None = None,
        size: int | None = None,
    ) -> np.ndarray:
        """Reconstruct a sinogram or a stack.

        Parameters
        ----------
        sinogram : array_like, shape (views, detector) or (views, rows, detector)
            Line integrals. Rays that are NaN, infinite or masked count as missing.
        out : ndarray, optional
            Receives the result. It must have the result's shape and the plan's dtype.
        weights : array_like, optional
            For each ray, 0 (missing) or more: its penalty is ν over its weight. The shape is the
            sinogram's, or (views, detector) for all rows alike. Weights above 1 can cost a second
            plan, which dividing both them and ν by the largest avoids.
        size : int, optional
            The image's side n in pixels. By default the detector's width.

        Returns
        -------
        ndarray, shape (n, n) or (rows, n, n)
            Attenuation per unit of `pixel_size`. `Views` give one axis for each dimension.
        """
        stack, weights, single = self._checked(sinogram, weights)
        shape = self._engine.image_shape(size)
        shape = shape if single else (len(stack), *shape)
        if out is None:
            out = new_images(shape, self.dtype)
        else:
            check_out(out, shape, self.dtype, stack)
        with thread_scope(self._threads):
            missing = self._engine.reconstruct(stack, weights, out[None] if single else out)
        warn_of_missing(missing, stack.size)
        return out

    @cached_property
    def _adjoint(self) -> Adjoint:
        return Adjoint(self._engine)

    def adjoint(self, image: ArrayLike) -> np.ndarray:
        """Apply the transpose of `reconstruct`, for data with no weights and no missing rays.

        It carries the gradient of a loss from the image to the sinogram.

        Parameters
        ----------
        image : array_like, shape (n, n) or (rows, n, n)
            Of any size n.

        Returns
        -------
        ndarray, shape (views, detector) or (views, rows, detector)
            Of the plan's dtype.
        """
        images, single = as_images(image, len(self._engine.image_shape(None)))
        with thread_scope(self._threads):
            stack = self._adjoint(images)
        return np.array(stack[0] if single else stack.transpose(1, 0, 2), self.dtype, order="C")

    def fit(self, sinogram: ArrayLike, *, weights: ArrayLike | None = None) -> Fit:
        """Solve for the estimate as a function.

        Parameters
        ----------
        sinogram : array_like, shape (views, detector) or (views, rows, detector)
        weights : array_like, optional
            Both as for `reconstruct`.

        Returns
        -------
        Fit
        """
        stack, spread, single = self._checked(sinogram, weights)
        checks.require_memory(
            48.0 * stack.size, f"a fit of {len(stack)} slices", "fit fewer rows at a time"
        )
        with thread_scope(self._threads):
            coupled = self._engine.coupled(stack, spread, range(len(stack)))
            data = self._engine.to_model(coupled, spread)
            given = self._engine.to_model(stack, spread) if self.kernel.coupling else data
            coefficients = self._engine.solve(data.values, data.weights)
        warn_of_missing(data.missing, stack.size)
        return Fit(self._engine, data, coefficients, single, self._threads, given)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the plan to a file, which appears whole or not at all.

        Parameters
        ----------
        path : str or path
            Replaced if it exists.
        """
        files.save(_checked_path(path), self._engine)

    def export(self, path: str | os.PathLike[str], *, size: int | None = None) -> None:
        """Write all that libfastkr needs to apply the plan without Python.

        It serves plans with a Gaussian kernel and the circulant solver, as `tune` makes them for
        parallel and fan beams. Any other raises ValueError, with the reason.

        Parameters
        ----------
        path : str or path
            Replaced if it exists. The file appears whole or not at all.
        size : int, optional
            The images' side in pixels. By default the detector's width.
        """
        with thread_scope(self._threads):
            exported.export(_checked_path(path), self._engine, self._engine.image_shape(size)[0])

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, threads: int | None = None, copy: bool = False
    ) -> "Plan":
        """Open a saved plan. Its arrays are mapped from the file, so processes share them.

        Parameters
        ----------
        path : str or path
            A truncated, damaged or newer file raises ValueError.
        threads : int, optional
            As for a new plan. A file does not hold a thread count.
        copy : bool
            Read the arrays into memory. Use it if another program may write into the file while
            the plan is in use. `save` replaces a file, which is always safe.

        Returns
        -------
        Plan
        """
        plan = cls.__new__(cls)
        plan._threads = checks.thread_count(threads)
        with thread_scope(plan._threads):
            plan._engine = files.load(_checked_path(path), checks.flag(copy, "copy"))
        return plan

    def __getstate__(self) -> tuple[int | None, dict[str, Any]]:
        return self._threads, {**tree_of(self._engine), "fft": self.fft}

    def __setstate__(self, state: tuple[int | None, dict[str, Any]]) -> None:
        self._threads, tree = state
        with thread_scope(self._threads):
            self._engine = engine_from_tree(tree, checked_fft(tree.get("fft", "auto")))
