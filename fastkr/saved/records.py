"""What a saved plan holds: an engine as a tree of plain data and arrays, and back."""

from typing import Any

import numpy as np

from fastkr._version import __version__
from fastkr.core.engine import Engine
from fastkr.geometry.base import Geometry, Layout
from fastkr.geometry.parallel import ParallelBeam
from fastkr.geometry.planar import PlanarLayout
from fastkr.geometry.rays import Rays
from fastkr.geometry.views import Views
from fastkr.kernels.record import kernel_from_record
from fastkr.solvers.problem import Problem
from fastkr.solvers.table import SOLVERS


def tree_of(engine: Engine) -> dict[str, Any]:
    problem = engine.problem
    return {
        "written_by": __version__,
        "geometry": engine.geometry.record(),
        # The layout is kept too, so that a later release may choose another for new plans.
        "layout": {**vars(problem.layout), "rays": vars(problem.layout.rays)},
        "kernel": problem.kernel.record(),
        "nu": problem.nu,
        "dtype": problem.dtype.name,
        "backend": "c" if problem.backend == "c" else "auto",
        "solver": engine.solver.name,
        "state": engine.solver.state,
    }


def engine_from_tree(tree: dict[str, Any]) -> Engine:
    geometry: Geometry
    layout: Layout
    if tree["geometry"]["type"] == "ParallelBeam":
        geometry = ParallelBeam.from_record(tree["geometry"])
        layout = PlanarLayout(**{**tree["layout"], "rays": Rays(**tree["layout"]["rays"])})
    else:
        geometry = Views.from_record(tree["geometry"])
        layout = geometry.layout(())
    kernel = kernel_from_record(tree["kernel"])
    problem = Problem(layout, kernel, tree["nu"], np.dtype(tree["dtype"]), tree["backend"])
    engine = Engine(geometry, SOLVERS[tree["solver"]](problem, tree["state"]))
    engine.imager(geometry.default_size)
    return engine
