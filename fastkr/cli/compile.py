"""``fastkr compile``."""

import argparse

from fastkr.backends.runtime.select import require_numba
from fastkr.cli.console import Console


def run(_: argparse.Namespace, console: Console) -> None:
    require_numba("compiling")
    from fastkr.backends.runtime import compiling, jit
    from fastkr.backends.runtime.numba_cache import failed_saves

    if (folder := jit.cache_folder()) is None:
        raise PermissionError("Numba can write to no cache folder: name one in NUMBA_CACHE_DIR")
    for count, (_name, step) in enumerate(steps := compiling.steps()):
        console.progress("compiling", count / len(steps))
        step()
    if failed_saves:
        raise OSError(f"the compiled loops could not be kept in {folder}: {failed_saves[0]}")
    console.say(f"Numba's loops are compiled, and kept in {folder}")
