"""Check that a solver's state, as read from a file, fits its problem. The loops trust it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastkr._checks import integer, positive_integer, positive_number, stored_array
from fastkr.geometry.circle import Circle
from fastkr.solvers.ball_operator import BallOperator
from fastkr.solvers.base import Solver, State
from fastkr.solvers.circulant import CirculantSolver
from fastkr.solvers.dense import DenseSolver, system_size
from fastkr.solvers.fan_circulant import FanCirculantSolver
from fastkr.solvers.fan_operator import FanOperator
from fastkr.solvers.groups import Group
from fastkr.solvers.iterative import IterativeSolver
from fastkr.solvers.operators import operator_for
from fastkr.solvers.planar_operator import PlanarOperator
from fastkr.solvers.problem import Problem
from fastkr.solvers.wedge import Wedge

_REALS = ("float32", "float64")
_MOST_PLACES_PER_VIEW = 20  # on a circle: no solver takes one that is nearly so empty


def _require(holds: Any, part: str) -> None:
    if not holds:
        raise ValueError(f"the solver's {part} do not fit the scan")


def _circle(fields: State, angles: np.ndarray) -> Circle:
    period = positive_integer(fields["period"], "period")
    _require(period <= _MOST_PLACES_PER_VIEW * len(angles), "directions")
    stored_array(fields["places"], "places", angles.shape, ("int64",), below=period)
    circle = Circle(**fields)
    _require(type(circle.mirrored) is bool and not (circle.mirrored and period % 2), "directions")
    _require(
        np.abs(np.angle(np.exp(1j * (circle.angles - angles)))).max() < np.pi / period, "views"
    )
    return circle


def _group(group: Group, size: int) -> None:
    rank = len(stored_array(group["updates"], "updates", (None, size), _REALS))
    precision = (group["updates"].dtype.name,)
    stored_array(group["signs"], "signs", (rank,), precision)
    used = stored_array(group["used"], "used", (None,), ("int64",))
    _require(np.all((-rank <= used) & (used <= rank)), "updates")
    entries = len(stored_array(group["entries"], "entries", (None,), precision))
    places = integer(group["places"], "places")
    products = stored_array(
        group["products"], "products", (None, 7), ("int64",), below=max(places, entries) + 1
    )
    target, outputs, source, inputs, offset, down, across = products.T.astype(float)
    ends = offset + (outputs - 1) * down + (inputs - 1) * across + 1
    # A square on the diagonal is used once, and any other matrix twice.
    uses = outputs * inputs @ np.where((target == size + source) & (target < 2 * size), 2, 1)
    _require(
        uses == 2 * entries
        and rank % 4 == 0
        and 2 * size <= places <= 2 * size + inputs.sum()
        and np.all((outputs > 0) & (outputs % 4 == 0) & (inputs > 0) & (target >= size))
        and np.all(np.maximum(target + outputs, source + inputs) <= places)
        and ends.max(initial=0) == entries,
        "blocks",
    )


def _circulant(problem: Problem, state: State) -> None:
    circle, width = _circle(state["ring"], problem.lines.angles), len(problem.lines.mesh)
    size = (width + 1) // 2 if circle.mirrored else width
    modes: list[int] = []
    _require(problem.layout.mirrored or not circle.mirrored, "directions")
    for group in state["groups"]:
        _group(group, size + -size % 4)
        _require(bool(len(group["products"])) == bool(problem.nu), "blocks")
        first = integer(group["first"], "first")
        modes += range(first, first + 2 * len(group["used"]), 2)
    _require(sorted(modes) == list(range(circle.period // 2 + 1)), "modes")
    usual = positive_integer(state["usual"], "usual")
    unusual = stored_array(state["unusual"], "unusual", (None,), ("int64",))
    if len(unusual):
        _require(np.array_equal(unusual, np.flatnonzero(circle.counts != usual)), "repeats")
    _require(len(unusual) or usual == circle.counts.max(), "repeats")
    stored_array(state["correction"], "correction", (len(unusual) * width,) * 2, _REALS)
    if state["wedge"]:
        for factor, pattern in zip(state["wedge"], 2 * Wedge.of(circle).patterns, strict=True):
            stored_array(factor, "wedge", (len(pattern) * size,) * 2)


def _fan_circulant(problem: Problem, state: State) -> None:
    circle = _circle(state["ring"], problem.lines.angles)
    width = problem.layout.rays.shape[1]
    _require(len(state["inverses"]) == circle.period // 2 + 1 and not circle.mirrored, "modes")
    for inverse in state["inverses"]:
        stored_array(inverse, "inverses", (width, 2 * width), _REALS)


def _dense(problem: Problem, state: State) -> None:
    size = system_size(problem)
    _require(len(state["factors"]) == round(problem.layout.rays.count / size + 0.4), "factors")
    for factor in state["factors"]:
        stored_array(factor, "factors", (size if problem.nu else None, size))


def _planar(problem: Problem, state: State) -> None:
    (views, width), sectors = problem.layout.rays.shape, state["sectors"]
    count, size = (2, (width + 1) // 2) if problem.layout.mirrored else (1, width)
    _require(len(sectors) == count, "sectors")
    for first, sector in enumerate(sectors):
        degrees = stored_array(sector["degrees"], "degrees", (len(sectors[0]["u"]),), ("int64",))
        _require(np.array_equal(degrees, first + count * np.arange(len(degrees))), "degrees")
        for name in "uv":
            stored_array(sector[name], name, (len(degrees), size))
    if "even" in state:
        return _circulant(problem, state["even"])
    _require(len(state["profiles"]) == count, "profiles")
    for profiles in state["profiles"]:
        rows = sum(
            len(stored_array(inverses, "inverses", (None, views, views), _REALS))
            * positive_integer(run, "runs")
            for inverses, run in zip(profiles["inverses"], profiles["runs"], strict=True)
        )
        stored_array(profiles["basis"], "basis", (rows, size))


def _fan(problem: Problem, state: State) -> None:
    width = problem.layout.rays.shape[1]
    stored_array(state["v"], "v", stored_array(state["u"], "u", (None, width)).shape)
    _require(len(state["u"]) and len(state["u"]) % 2 == 0, "degrees")
    stored_array(state["filter"], "filter", (width, width))


def _ball(problem: Problem, state: State) -> None:
    (views, mesh), rows, functions = problem.layout.rays.shape, 0, 0
    for degree, block in enumerate(state["circles"]):
        rows += degree + 1
        functions += rows
        stored_array(block, "circles", (views, degree + 1, rows))
    stored_array(state["discs"], "discs", (rows, mesh))
    stored_array(state["factor"], "factor", (functions, functions))
    positive_number(state["level"], "level")


def _iterative(problem: Problem, state: State) -> None:
    _CHECKS[operator_for(problem)](problem, state)


_CHECKS: dict[type | None, Callable[[Problem, State], None]] = {
    CirculantSolver: _circulant,
    FanCirculantSolver: _fan_circulant,
    DenseSolver: _dense,
    IterativeSolver: _iterative,
    PlanarOperator: _planar,
    FanOperator: _fan,
    BallOperator: _ball,
}


def restored(kind: type[Solver], problem: Problem, state: State) -> Solver:
    """The solver with that state. Raises ValueError if it could not have made it."""
    if (objection := kind.objection(problem)) is not None:
        raise ValueError(f"its solver cannot be used: {objection}")
    _CHECKS[kind](problem, state)
    return kind(problem, state)
