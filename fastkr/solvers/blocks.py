"""The inverses of a block-circulant system's blocks, one block for each angular mode."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator

import numpy as np

from fastkr.backends.runtime import lapack
from fastkr.backends.runtime.select import resolve_backend
from fastkr.backends.runtime.threads import active_threads, parallel_map, parallel_slices, split
from fastkr.geometry.rays import Rays
from fastkr.kernels.series import Series
from fastkr.solvers.base import pseudo_inverse
from fastkr.solvers.groups import Group, make_group, update_shares
from fastkr.solvers.inverses import Inverses
from fastkr.solvers.problem import Problem, Progress
from fastkr.solvers.updates import RunningInverse, squares
from fastkr.transforms.fft import fftw_if_present, rfft

# A float32 inverse errs in the image by about 1e-9 of its block's condition number.
_WORST_FLOAT32_CONDITION = 1e5
# Updates cancel most of the anchor along their own directions, where the image feels it most.
_WORST_FLOAT32_UPDATED_CONDITION = 8e2
_LARGEST_FREE_BLOCK = 24  # up to it float64 costs nothing beside the call
# Beyond this a chain of updates loses digits that a fresh factorisation keeps.
_WORST_UPDATED_CONDITION = 1e8
# An inverse that comes from another by updates errs in the image by rounding times its condition
# squared. Under this multiple of the accuracy that is a ten-thousandth of it.
_CHAINED_CONDITION_SQUARED = 1e12
_RUNS_PER_CHAIN = 4  # longer chains save little more, and leave threads idle
# A group's updates add up to about this fraction of a block's size.
_UPDATE_SHARE = 0.3
# Small blocks cost their calls more than their arithmetic, so they take updates up to this rank.
_CHEAP_RANK = 128
# Of the promised accuracy: what compressing an inverse may cost it in its worst direction, and each
# term left out. Images of phantoms, of noise and of one ray then err by under half the promise.
_COMPRESSION_SHARE, _TERM_SHARE = 1.0, 0.25
_COARSEST_COMPRESSION = 0.01  # the edge prior asks for little accuracy, but needs stability
# Where W may be overstated, so many modes share the largest of their blocks: a slice's fill a tile.
_MODES_PER_BOUND = 24
# The blocks that one thread inverts between reports of progress.
_WAVE_BYTES = 1 << 25


def _precision(problem: Problem, condition: float, updated: bool) -> np.dtype:
    worst = _WORST_FLOAT32_UPDATED_CONDITION if updated else _WORST_FLOAT32_CONDITION
    return problem.dtype if condition < worst else np.dtype(np.float64)


def _condition(problem: Problem, modes: np.ndarray) -> float:
    """Of the worst block in a descending run."""
    return problem.eigenvalue(modes[-1] / problem.layout.rays.radius) / problem.nu


def _tolerance(problem: Problem, condition: float) -> float:
    """What an inverse may err by, times ν. Its least eigenvalue is 1 / (ν · condition)."""
    return min(_COMPRESSION_SHARE * problem.accuracy, _COARSEST_COMPRESSION) / (1 + condition)


def modes_per_group(period: int, degrees: int, size: int) -> int:
    rank_per_mode = 4 * degrees / period + 1
    rank = max(_UPDATE_SHARE * size, min(_CHEAP_RANK, 3 * size))
    return max(1, min(64, int(rank / rank_per_mode)))


def _multiplicities(modes: np.ndarray, period: int, degrees: int) -> np.ndarray:
    """How often each mode holds each degree m: its aliases l with |l| ≤ m and l − m even."""
    reach = degrees // period + 1
    aliases = np.minimum(np.abs(modes[:, None] + period * np.arange(-reach, reach + 1)), degrees)
    hits = np.zeros((len(modes), degrees + 2))
    np.add.at(hits, (np.arange(len(modes))[:, None], aliases), 1)
    return hits[:, :degrees].reshape(len(modes), -1, 2).cumsum(axis=1).reshape(len(modes), -1)


def _runs(problem: Problem, period: int, top: int, length: int) -> Iterator[np.ndarray]:
    """Descending runs of every other mode. Going down, the blocks mostly grow, which is stable."""
    radius = problem.layout.rays.radius
    modes = np.arange(top, -1, -2)
    mild, safe = (
        bisect_left(modes, worst * problem.nu, key=lambda k: problem.eigenvalue(k / radius))
        for worst in (_WORST_FLOAT32_UPDATED_CONDITION, _WORST_UPDATED_CONDITION)
    )
    # The few modes that need float64 get runs of their own, if the others fill one.
    parted = problem.dtype == np.float32 and mild >= length
    for run in (modes[:mild], modes[mild:safe]) if parted else (modes[:safe],):
        yield from (run[piece] for piece in split(len(run), length) if len(run))
    yield from modes[safe:, None]


def _chains(problem: Problem, runs: Iterable[np.ndarray]) -> Iterator[list[np.ndarray]]:
    """Neighbouring runs that one factorisation serves."""
    chain: list[np.ndarray] = []
    for modes in runs:
        linked = _condition(problem, modes) ** 2 < _CHAINED_CONDITION_SQUARED * problem.accuracy
        if chain and (len(chain) == _RUNS_PER_CHAIN or problem.allows_upper_bound or not linked):
            yield chain
            chain = []
        chain.append(modes)
    yield from [chain] if chain else []


def _chain_groups(
    problem: Problem,
    series: Series,
    period: int,
    penalty: float,
    chain: list[np.ndarray],
    block: np.ndarray,
) -> Iterator[Group]:
    """From the block of the chain's first mode, which is overwritten."""
    inverse, (degrees, size) = RunningInverse(block, problem.backend), series.u.shape
    for modes in chain:
        onward = modes is not chain[-1]
        visited = np.append(modes, modes[-1] - 2) if onward else modes
        changes = period * np.diff(_multiplicities(visited, period, degrees), axis=0)
        if problem.allows_upper_bound:
            changes[:] = 0
        condition = _condition(problem, modes)
        tolerance = _tolerance(problem, condition)
        vectors, signs, steps = squares(series, changes)
        small = np.vecdot(vectors, vectors) <= _TERM_SHARE * tolerance * penalty
        steps[small] = len(modes) - 1  # they wait for the step to the next run, if there is one
        own = np.flatnonzero(~small | onward)
        # Adding before taking away keeps every matrix on the way positive definite.
        own = own[np.lexsort((-signs[own], steps[own]))]
        updates, signs = inverse.updates(vectors[own], signs[own])
        used = np.searchsorted(steps[own], np.arange(len(modes)))
        middle, rank = used[len(used) // 2], used[-1]
        dtype = _precision(problem, condition, bool(rank))
        dtype = dtype if size > _LARGEST_FREE_BLOCK else np.dtype(np.float64)
        inverse.advance(updates[:middle], signs[:middle])
        kept = inverse.upper, updates[:rank], signs[:rank], used[::-1], dtype
        yield make_group(int(modes[-1]), *kept, tolerance / penalty, middle, problem.backend)
        if onward:
            inverse.advance(updates[middle:], signs[middle:])


def series_groups(
    problem: Problem,
    period: int,
    mesh: np.ndarray,
    scales: np.ndarray,
    penalty: float,
    progress: Progress,
) -> list[Group]:
    """Modes two apart differ by a few terms of the series, so most inverses are cheap updates."""
    series = problem.series(mesh, scales)
    degrees, size = series.u.shape
    length = modes_per_group(period, degrees, size)
    if problem.is_rough:  # so most terms are left out, and updates are few
        length = (
            _MODES_PER_BOUND if problem.allows_upper_bound else max(length, _MODES_PER_BOUND // 2)
        )
    tasks = []
    for top in (period // 2, period // 2 - 1):
        held = np.zeros(degrees)
        for index, chain in enumerate(_chains(problem, _runs(problem, period, top, length))):
            bounded = chain[0] if problem.allows_upper_bound else chain[0][:1]
            weights = period * _multiplicities(bounded, period, degrees).max(axis=0)
            tasks.append((chain, weights - held, index == 0))
            held = weights

    def build(task: tuple[list[np.ndarray], np.ndarray]) -> list[Group]:
        return list(_chain_groups(problem, series, period, penalty, *task))

    groups: list[Group] = []
    running = np.empty(0)
    at_once = active_threads() * max(2, _WAVE_BYTES // (8 * size**2))
    for first in range(0, len(tasks), at_once):
        progress(0.2 + 0.8 * first / len(tasks))
        wave = tasks[first : first + at_once]
        blocks = parallel_map(lambda task: series.weighted_sum(task[1]), wave)
        for block, (_, _, is_top) in zip(blocks, wave, strict=True):
            if is_top:
                block.flat[:: size + 1] += penalty
            else:
                block += running
            running = block
        running = running.copy()
        jobs = [(task[0], block) for task, block in zip(wave, blocks, strict=True)]
        jobs.sort(key=lambda job: -len(job[0]))  # so that the threads end together
        groups += [group for some in parallel_map(build, jobs) for group in some]
    return groups


def _transformed_blocks(
    problem: Problem, period: int, mesh: np.ndarray, progress: Progress
) -> np.ndarray:
    """Gram blocks for each angle between views, transformed over that angle."""
    size, count, radius = len(mesh), period // 2 + 1, problem.layout.rays.radius
    rays = Rays.planar(2 * np.pi / period * np.arange(count), mesh, radius)
    backend = problem.backend
    fft = fftw_if_present() if resolve_backend(backend) == "numba" else problem.fft
    blocks = np.empty((count, size * size))
    for views in split(count, (1 << 22) // size**2):
        progress(0.6 * views.start / count)
        entries = problem.kernel.cross_gram(rays.of_views(views), rays.of_views(slice(1)), backend)
        blocks[views] = entries.reshape(-1, size * size)

    def transform(entries: slice) -> None:
        signal = np.hstack([blocks[:, entries].T, blocks[period - count : 0 : -1, entries].T])
        blocks[:, entries] = rfft(signal, 1, fft).real.T

    parallel_slices(transform, size * size, most=64)
    return blocks.reshape(count, size, size)


def entry_groups(
    problem: Problem,
    period: int,
    mesh: np.ndarray,
    scales: np.ndarray,
    penalty: float,
    progress: Progress,
) -> list[Group]:
    """One inverse for each mode, from the Gram entries of any isotropic kernel."""
    blocks = _transformed_blocks(problem, period, mesh, progress)
    blocks *= np.outer(scales, scales)
    size = len(mesh)
    largest = 0.0 if penalty else max(parallel_map(lambda b: np.linalg.eigvalsh(b)[-1], blocks))

    def build(mode: int) -> Group:
        block = (blocks[mode] + blocks[mode].T) / 2
        if not penalty:
            root = pseudo_inverse(*np.linalg.eigh(block), largest)
            return make_group(
                mode, None, root, np.ones(len(root)), np.array([len(root)]), root.dtype
            )
        condition = np.linalg.norm(block, np.inf) / penalty
        inverse = lapack.inverse(block + penalty * np.eye(size))
        no_updates = np.empty((0, size)), np.empty(0), np.zeros(1)
        return make_group(mode, inverse, *no_updates, _precision(problem, condition, False))

    groups: list[Group] = []
    for wave in split(len(blocks), 8 * active_threads()):
        progress(0.6 + 0.4 * wave.start / len(blocks))
        groups += parallel_map(build, range(wave.start, wave.stop))
    return groups


def inverse_blocks(groups: list[Group], weights: np.ndarray, size: int, backend: str) -> np.ndarray:
    """Sums of the modes' inverses, one for each row of `weights` (sums, modes)."""

    def weighted(group: Group, own: np.ndarray) -> np.ndarray:
        updates = group["updates"][:, :size]
        anchor = Inverses([group], backend).anchors(np.arange(size))[0].astype(updates.dtype)
        shares = update_shares(group, own).astype(updates.dtype)
        return np.array(
            [a.sum() * anchor + (updates.T * s) @ updates for a, s in zip(own, shares, strict=True)]
        )

    def total(some: slice) -> np.ndarray:
        sums, mixtures, inverses = np.zeros((len(weights), size, size)), [], []
        for group in groups[some]:
            own = weights[:, group["first"] :: 2][:, : len(group["used"])]
            if len(own) <= own.shape[1]:
                sums += weighted(group, own)
            else:  # fewer modes than sums, so each mode's inverse is made once
                mixtures.append(own)
                inverses.append(weighted(group, np.eye(own.shape[1])))
        if inverses:
            sums += np.tensordot(np.hstack(mixtures), np.concatenate(inverses), 1)
        return sums

    return np.sum(parallel_slices(total, len(groups)), axis=0)
