"""Plan format 2: an engine as a tree of plain data and arrays, and back."""

from typing import Any

import numpy as np

from fastkr import _checks as checks
from fastkr._version import __version__
from fastkr.backends.runtime import native
from fastkr.core.engine import Engine
from fastkr.geometry.base import RowGeometry
from fastkr.geometry.planar import PlanarLayout
from fastkr.geometry.rays import Rays
from fastkr.geometry.rebinning import Rebinning, Table
from fastkr.geometry.regridding import Regridding
from fastkr.geometry.table import geometry_from_record
from fastkr.kernels.record import kernel_from_record
from fastkr.solvers.problem import Problem
from fastkr.solvers.table import solvers_for
from fastkr.solvers.validation import restored

Tree = dict[str, Any]
_REGRIDDING_FIELDS = ("given", "mirrored", "step", "angles", "sources", "shares")
_REBINNING_FIELDS = ("given", "firsts", "taps", "skews", "taper", "step", "angles")
_REBINNING_ARRAYS = dict(given=1, firsts=1, taps=2, skews=1, taper=1, angles=1, sources=3, shares=3)


def _rebinning_tree(rebinning: Rebinning) -> Tree:
    fields = {name: getattr(rebinning, name) for name in _REBINNING_FIELDS}
    return fields | rebinning.table._asdict()


def _rebinning_from(tree: Tree, geometry: RowGeometry) -> Rebinning:
    views, width = geometry.shape
    for name, dimensions in _REBINNING_ARRAYS.items():
        dtypes = ("int32", "int64") if name in ("firsts", "sources") else ("float32", "float64")
        checks.stored_array(tree[name], name, (None,) * dimensions, dtypes)
    checks.positive_number(tree["step"], "step")
    rebinning = Rebinning(
        seen=np.ones(views, bool), **{name: tree[name] for name in _REBINNING_FIELDS}
    )
    return rebinning.with_table(Table(tree["sources"], tree["shares"]), width)


def _regridding_from(tree: Tree, geometry: RowGeometry, angles: np.ndarray) -> Regridding:
    views = geometry.shape[0]
    shares = checks.stored_array(tree["shares"], "shares", (len(angles), None))
    return Regridding(
        given=checks.stored_array(tree["given"], "given", (views,)),
        mirrored=checks.flag(tree["mirrored"], "mirrored"),
        step=checks.positive_number(tree["step"], "step"),
        angles=checks.stored_array(tree["angles"], "angles", angles.shape),
        sources=checks.stored_array(
            tree["sources"], "sources", shares.shape, ("int64",), 2 * views
        ),
        shares=shares,
    )


def _layout_tree(layout: PlanarLayout) -> Tree:
    return {
        "angles": layout.angles,
        "mesh": layout.mesh,
        "radius": layout.rays.radius,
        "unit": layout.unit,
        "field_radius": layout.field_radius,
        "pitch": layout.pitch,
        "lead": layout.lead,
        "shift": layout.shift,
        "columns": layout.columns,
        "continued": layout.continued,
        "regridding": layout.regridding
        and {name: getattr(layout.regridding, name) for name in _REGRIDDING_FIELDS},
        "rebinning": layout.rebinning and _rebinning_tree(layout.rebinning),
    }


def _layout_from(tree: Tree, geometry: RowGeometry) -> PlanarLayout:
    angles, mesh = (checks.stored_array(tree[name], name, (None,)) for name in ("angles", "mesh"))
    layout = PlanarLayout(
        rays=Rays.planar(angles, mesh, checks.positive_number(tree["radius"], "radius")),
        unit=checks.positive_number(tree["unit"], "unit"),
        field_radius=checks.positive_number(tree["field_radius"], "field_radius"),
        angles=angles,
        pitch=checks.positive_number(tree["pitch"], "pitch"),
        lead=checks.integer(tree["lead"], "lead"),
        shift=checks.real_number(tree["shift"], "shift"),
        columns=checks.positive_integer(tree["columns"], "columns"),
        continued=checks.flag(tree["continued"], "continued"),
        regridding=tree["regridding"] and _regridding_from(tree["regridding"], geometry, angles),
        rebinning=tree.get("rebinning") and _rebinning_from(tree["rebinning"], geometry),
    )
    views, width = geometry.shape
    carrier = layout.regridding or layout.rebinning
    if not (
        len(angles) == (len(carrier.angles) if carrier else views) > 0
        and layout.columns == (len(layout.rebinning.firsts) if layout.rebinning else width)
        and layout.measured.start < layout.measured.stop
        and abs(layout.shift) <= 1
        and np.allclose(np.diff(mesh), layout.pitch)
    ):
        raise ValueError("its layout does not fit its geometry")
    return layout


def tree_of(engine: Engine) -> Tree:
    problem, layout = engine.problem, engine.problem.layout
    return {
        "written_by": __version__,
        "geometry": engine.geometry.record(),
        "shape": engine.geometry.shape,
        # The layout is kept too, so that a later release may choose another for new plans.
        "layout": _layout_tree(layout) if isinstance(layout, PlanarLayout) else None,
        "kernel": problem.kernel.record(),
        "nu": engine.nu,
        "dtype": problem.dtype.name,
        "backend": "c" if problem.backend == "c" else "auto",
        "solver": engine.solver.name,
        "state": engine.solver.state,
    }


def engine_from_tree(tree: Tree, fft: str = "auto") -> Engine:
    geometry = geometry_from_record(tree["geometry"]).planes
    if tuple(tree.get("shape", geometry.shape)) != geometry.shape:
        raise ValueError("its geometry has lost its shape")
    backend = checks.one_of(tree["backend"], "backend", ("auto", "c"))
    layout = (
        geometry.layout(()) if tree["layout"] is None else _layout_from(tree["layout"], geometry)
    )
    nu = checks.nonnegative_number(tree["nu"], "nu")
    problem = Problem(
        layout,
        kernel_from_record(tree["kernel"]),
        nu / layout.multiplicity,
        checks.float_dtype(tree["dtype"]),
        backend if native.is_built() else "auto",
        fft,
    )
    engine = Engine(
        geometry, nu, restored(solvers_for(problem)[tree["solver"]], problem, tree["state"])
    )
    engine.imager(geometry.default_size)
    return engine
