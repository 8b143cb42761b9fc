"""The stages that do what `CirculantSolver.solve` does."""

import numpy as np

from fastkr.geometry.circle import Circle
from fastkr.saved.exported.records import Records
from fastkr.saved.exported.resampling import add_mix
from fastkr.solvers.circulant import CirculantSolver
from fastkr.solvers.groups import Group
from fastkr.solvers.wedge import Wedge
from fastkr.transforms.lanes import any_transform

_ERROR_SHARE = 0.075  # of the accuracy, that iteration may leave in the kernel's norm


def _merging(circle: Circle) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each direction's views. An empty one starts from the one before it."""
    flipped, direction = np.divmod(circle.places, circle.directions)
    order, counts = np.argsort(direction, kind="stable"), circle.counts
    seen = np.flatnonzero(counts)
    own = seen[np.searchsorted(seen, np.arange(circle.directions), side="right") - 1]
    repeats, count = np.arange(counts.max()), counts[own, None]
    views = order[(np.cumsum(counts) - counts)[own, None] + np.minimum(repeats, count - 1)]
    return 2 * views + flipped[views], (repeats < count) / count


def _add_group(records: Records, group: Group) -> None:
    records.integers("group", group["first"], group["places"])
    records.add("products", group["products"], np.int64)
    for name, values in (
        ("entries", group["entries"]),
        ("updates", group["updates"]),
        ("signs", group["signs"]),
    ):
        records.add(name, values, group["entries"].dtype)
    records.add("used", group["used"], np.int64)


def _add_wedge(records: Records, wedge: Wedge, factors: list[np.ndarray]) -> None:
    turns, missing = np.divmod(wedge.places, wedge.directions)
    records.add("directions", missing, np.int64)
    for index, factor in enumerate(factors):
        parity, which = divmod(index, len(wedge.patterns))
        records.integers("system", parity)
        # A view past the half turn is reversed, which changes the sign of its odd part.
        records.add("pattern", wedge.patterns[which] * (1 - 2 * parity * turns), np.float64)
        records.add("factor", np.concatenate([row[i:] for i, row in enumerate(factor)]), np.float64)


def _circle_weights(circle: Circle, known: np.ndarray) -> np.ndarray:
    """Rebinning makes each direction once. Those that it lacks are the solver's own affair."""
    flipped, direction = np.divmod(circle.places, circle.directions)
    weights = np.ones((circle.directions, known.shape[1]))
    weights[direction] = np.where(flipped[:, None], known[:, ::-1], known)
    return weights


def add_solving(records: Records, solver: CirculantSolver, known: np.ndarray | None) -> None:
    state, problem = solver.state, solver.problem
    circle, factors = Circle(**state["ring"]), state["wedge"]
    in_order = np.array_equal(circle.places, np.arange(circle.directions))
    if not in_order:
        add_mix(records, *_merging(circle))
    _, roots, chirps = any_transform(circle.period, records.dtype)
    records.integers("solve", circle.period, len(roots), len(state["groups"]), len(factors))
    records.add("chirps", chirps)
    for group in sorted(state["groups"], key=lambda group: group["first"]):
        _add_group(records, group)
    weights = np.ones((circle.directions, problem.layout.rays.shape[1]))
    if factors:
        _add_wedge(records, Wedge.of(circle), factors)
    elif len(state["unusual"]):
        records.add("directions", state["unusual"], np.int64)
        records.add("matrix", state["correction"], np.float64)
    else:
        weights *= circle.counts[:, None] / state["usual"]
    if known is not None:
        weights *= _circle_weights(circle, known)
    if weights.min() < 1:
        records.add("weights", weights)
        settings = [problem.nu / state["usual"], _ERROR_SHARE * problem.accuracy]
        records.add("iteration", settings, np.float64)
    if not in_order:
        # What repeats of a view differ by sums to nothing in an image, so they share alike.
        flipped, direction = np.divmod(circle.places[:, None], circle.directions)
        add_mix(records, 2 * direction + flipped, 1 / circle.counts[direction])
