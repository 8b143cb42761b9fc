"""No output may take the place of anything that a scan draws on."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path


def protect_inputs(inputs: Iterable[Path], *outputs: str | os.PathLike[str]) -> None:
    """Raise ValueError if an output is one of `inputs`, or a folder on the way to one.

    Files are compared and not their names, so no spelling or link gets past.
    """
    taken = {identity: output for output in outputs if (identity := _identity(output))}
    if not taken:
        return
    seen: set[Path] = set()
    for source in inputs:
        for place in _way_to(source.absolute(), seen):
            if (identity := _identity(place)) in taken:
                is_source = identity == _identity(source)
                what = "is an input" if is_source else "holds other files, among them an input"
                raise ValueError(
                    f"output {taken[identity]} {what} ({source}), and is never replaced: "
                    "choose another name"
                )


def is_inside(path: Path, folders: Iterable[Path]) -> bool:
    """Whether `path` lies, at any depth, in one of `folders`."""
    above = {_identity(parent) for parent in path.resolve().parents} - {None}
    return any(_identity(folder) in above for folder in folders)


def _identity(path: str | os.PathLike[str]) -> tuple[int, int] | None:
    try:
        # Only `realpath` gets past the ".." of a folder that is not there, and it is slow.
        status = os.stat(os.path.realpath(path) if ".." in os.fspath(path) else path)
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _way_to(path: Path, seen: set[Path]) -> Iterator[Path]:
    """The path, and every link and folder that leads to it."""
    if path.name == "..":
        path = Path(os.path.realpath(path))
    if path not in seen:
        seen.add(path)
        yield path
        if path.is_symlink():
            yield from _way_to(Path(os.path.realpath(path.parent), path.readlink()), seen)
        yield from _way_to(path.parent, seen)
