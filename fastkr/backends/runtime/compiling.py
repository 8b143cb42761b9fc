"""Fill Numba's cache with every loop, so that no later run waits for the compiler."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from fastkr.backends import gaussian
from fastkr.backends.runtime import jit
from fastkr.backends.runtime.signatures import PRECISIONS, SIGNATURES
from fastkr.backends.runtime.threads import thread_scope

Step = tuple[str, Callable[[], object]]


def _loops() -> Iterator[Step]:
    for precision in PRECISIONS:
        for name, signature in SIGNATURES.items():
            if signature.twin and precision in signature.precisions:
                yield f"{name} in {precision}", partial(jit.entry_point, name, signature, precision)


def _use_gaussian(threads: int, summing: bool) -> None:
    """These loops take arrays, so Numba compiles them at their first call."""
    rotations = np.array([np.eye(2), np.eye(2)[::-1]])
    chords = gaussian.Chords(rotations, np.zeros((1, 1)), np.ones(1))
    with thread_scope(threads):
        if summing:
            gaussian.sum_generators(chords, None, np.zeros((2 * gaussian.TILE, 2)), "numba")
        else:
            gaussian.add_gram(np.zeros((2, 2)), chords, chords, 1.0, "exact", "numba")


def steps() -> list[Step]:
    """Each with its name. The engine's come first, in case the rest are interrupted."""
    return [
        *_loops(),
        *(
            (
                f"{name}, {kind}",
                partial(_use_gaussian, threads, on),
            )
            for name, on in (("gaussian_gram", False), ("gaussian_sum", True))
            for threads, kind in ((1, "serial"), (2, "parallel"))
        ),
    ]
