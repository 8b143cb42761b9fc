"""A quicker start, for a process that only runs the command. Imports take much of a short run."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import util

import numpy as np

# SciPy asks for every name in NumPy, which would load these large packages for nothing.
_UNUSED_IN_NUMPY = ("f2py", "testing")


@contextmanager
def importing_quickly() -> Iterator[None]:
    """Modules make many objects and free none, so the collector need not look at them."""
    for name in _UNUSED_IN_NUMPY:
        _load_on_first_use(name)
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        if collecting:
            gc.enable()


def _load_on_first_use(name: str) -> None:
    if f"numpy.{name}" in sys.modules or not (spec := util.find_spec(f"numpy.{name}")):
        return
    assert spec.loader is not None
    spec.loader = util.LazyLoader(spec.loader)
    module = sys.modules[spec.name] = util.module_from_spec(spec)
    spec.loader.exec_module(module)
    setattr(np, name, module)
