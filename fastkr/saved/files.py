"""Save an engine in the newest format, and open any."""

from collections.abc import Callable
from pathlib import Path

from fastkr.core.engine import Engine
from fastkr.saved import container, format1, format2

# By a file's version: what carries its tree into the newest format.
_MIGRATIONS: dict[int, Callable[[format2.Tree], format2.Tree]] = {1: format1.as_format_2, 2: dict}
_NEWEST = max(_MIGRATIONS)
_MISFITS = ArithmeticError, AssertionError, AttributeError, LookupError, TypeError, ValueError


def save(path: Path, engine: Engine) -> None:
    container.write(path, _NEWEST, format2.tree_of(engine))


def load(path: Path, copy: bool) -> Engine:
    version, tree = container.read(path, _NEWEST, copy)
    try:
        return format2.engine_from_tree(_MIGRATIONS[version](tree))
    except _MISFITS as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged: {cause}") from error
