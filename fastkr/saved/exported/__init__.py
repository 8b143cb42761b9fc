"""Write a plan for libfastkr, as stages of plain arrays. docs/export-format.md has the format."""

from pathlib import Path
from typing import cast

import numpy as np

from fastkr.core.engine import Engine
from fastkr.geometry.planar import PlanarLayout
from fastkr.geometry.skewed import SkewedLayout
from fastkr.imaging.fourier import FourierImager
from fastkr.saved.exported.imaging import add_imaging
from fastkr.saved.exported.records import Records
from fastkr.saved.exported.resampling import add_resampling
from fastkr.saved.exported.solving import add_solving
from fastkr.solvers.circulant import CirculantSolver


def _refusal(reason: str) -> ValueError:
    return ValueError(f"this plan cannot be exported: {reason}")


def _checked_solver(engine: Engine) -> CirculantSolver:
    solver, problem = engine.solver, engine.problem
    if isinstance(problem.layout, SkewedLayout):
        raise _refusal(
            "it solves on a fan beam's own rays, and libfastkr only on rebinned ones. "
            "Make it from the geometry that fastkr.tune returns"
        )
    if not isinstance(problem.layout, PlanarLayout):
        raise _refusal(f"libfastkr serves parallel and fan beams, not {engine.geometry.name}")
    if not isinstance(solver, CirculantSolver):
        objection = CirculantSolver.objection(problem)
        way_out = (
            "Give solver='circulant'"
            if objection is None
            else f"That does not serve here, since {objection}"
        )
        if problem.kernel.isotropic and objection and not engine.geometry.circle_size:
            way_out += ". A geometry with regrid=True has even views"
        raise _refusal(
            f"its solver is {solver.name!r}, and libfastkr has only the circulant one. {way_out}"
        )
    return solver


def _given_angles(layout: PlanarLayout) -> np.ndarray:
    carrier = layout.regridding or layout.rebinning
    return carrier.given if carrier else layout.angles


def export(path: Path, engine: Engine, size: int) -> None:
    solver, problem = _checked_solver(engine), engine.problem
    if not isinstance(imager := engine.imager(size), FourierImager):
        raise _refusal(
            "its images are direct sums, which libfastkr lacks. It needs a Gaussian kernel at "
            "least a tenth of a pixel wide, and a nu that is not lost in rounding"
        )
    records, layout = Records(solver.solving_dtype), cast(PlanarLayout, problem.layout)
    records.integers("scan", *engine.geometry.shape, records.dtype == np.float64)
    records.add("unit", [layout.unit], np.float64)
    records.add("order", np.argsort(_given_angles(layout) % (2 * np.pi), kind="stable"), np.int64)
    if (coupling := problem.kernel.coupling) is not None:
        records.add("couple", coupling.along, np.float32)
        records.add("across", coupling.across, np.float32)
    add_solving(records, solver, add_resampling(records, layout))
    add_imaging(records, imager)
    records.write(path)
