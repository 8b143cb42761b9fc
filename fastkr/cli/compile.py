"""``fastkr compile``."""

import argparse
import time

from fastkr.backends.runtime.select import require_numba
from fastkr.cli.console import Console


def run(_: argparse.Namespace, console: Console) -> None:
    require_numba("compiling")
    from fastkr.backends.runtime import compiling, jit
    from fastkr.backends.runtime.numba_cache import failed_saves

    if (folder := jit.cache_folder()) is None:
        raise PermissionError("Numba can write to no cache folder: name one in NUMBA_CACHE_DIR")
    steps, said = compiling.steps(), time.monotonic()
    for count, (name, step) in enumerate(steps, 1):
        step()
        if time.monotonic() > said + 1:
            console.say(f"compiled {count} of {len(steps)}: {name}")
            said = time.monotonic()
    if failed_saves:
        raise OSError(f"the compiled loops could not be kept in {folder}: {failed_saves[0]}")
    console.say(f"Numba's loops are compiled, and kept in {folder}")
