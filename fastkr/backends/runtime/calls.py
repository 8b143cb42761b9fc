"""Run a compiled loop of either back end, once its arguments fit the table of signatures."""

import ctypes
import operator
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from fastkr.backends.runtime import native
from fastkr.backends.runtime.select import meaning, resolve_backend
from fastkr.backends.runtime.signatures import SIGNATURES, Array, Signature
from fastkr.backends.runtime.workspace import aligned_empty

_C_SCALARS: dict[type, Any] = {int: ctypes.c_int64, float: ctypes.c_double}
_PRECISIONS: dict[np.dtype, tuple[str, np.dtype]] = {
    np.dtype(np.float32): ("float32", np.dtype(np.complex64)),
    np.dtype(np.float64): ("float64", np.dtype(np.complex128)),
}


def _in_c(name: str, signature: Signature, precision: str, width: int) -> Callable[..., Any]:
    kinds = signature.arguments.values()
    types = [ctypes.c_void_p if isinstance(k, Array) else _C_SCALARS[k] for k in kinds]
    symbol = f"{name}_{precision}_{native.INSTRUCTION_SETS[width]}" if signature.in_lanes else name
    returns = _C_SCALARS[signature.returns] if signature.returns else None
    return ctypes.CFUNCTYPE(returns, *types)((symbol, native.library()))


def _real_number(value: Any) -> float:
    if isinstance(value, str | np.ndarray):
        raise TypeError
    return float(value)


class _Loop:
    """With its signature worked out once, since it is called often."""

    def __init__(self, name: str, precision: str, backend: str, width: int) -> None:
        if name not in SIGNATURES:
            raise ValueError(f"the back ends have no loop {name!r}")
        signature = SIGNATURES[name]
        self._name, self._names = name, list(signature.arguments)
        self._arrays, self._scalars = [], []
        for index, kind in enumerate(signature.arguments.values()):
            if isinstance(kind, Array):
                self._arrays.append((index, kind.dtype(precision), kind.written))
            else:
                self._scalars.append((index, operator.index if kind is int else _real_number))
        function = None
        if backend != "c":
            from fastkr.backends.runtime.jit import entry_point

            stands_in = backend == "auto" and signature.in_c and native.is_built()
            stands_in = stands_in and native.vector_bytes() == width
            function = entry_point(name, signature, precision, compiling=not stands_in)
        self._function = function or _in_c(name, signature, precision, width)

    def _label(self, index: int) -> str:
        return f"{self._names[index]} of {self._name}"

    def __call__(self, arguments: tuple[Any, ...]) -> Any:
        if len(arguments) != len(self._names):
            raise TypeError(
                f"{self._name} takes {len(self._names)} arguments, not {len(arguments)}: "
                + ", ".join(self._names)
            )
        values = list(arguments)
        for index, dtype, written in self._arrays:
            array = values[index]
            if not isinstance(array, np.ndarray) or array.dtype != dtype:
                given = array.dtype if isinstance(array, np.ndarray) else type(array).__name__
                raise TypeError(f"{self._label(index)} must be an array of {dtype}, not {given}")
            flags = array.flags
            if not (flags.c_contiguous and flags.aligned):
                raise ValueError(f"{self._label(index)} must be C-contiguous and aligned")
            if written and not flags.writeable:
                raise ValueError(f"{self._label(index)} is written, but is read-only")
            values[index] = array.ctypes.data
        for index, convert in self._scalars:
            try:
                values[index] = convert(values[index])
            except TypeError:
                raise TypeError(f"{self._label(index)} cannot be {values[index]!r}") from None
        return self._function(*values)


_bound = cache(_Loop)


class Loops:
    """The loops of one back end in one precision."""

    def __init__(self, backend: str, dtype: DTypeLike = np.float64) -> None:
        self.backend, self.dtype = resolve_backend(backend), np.dtype(dtype)
        precision, self.complex_dtype = _PRECISIONS[self.dtype]
        if self.backend == "c":
            width = native.vector_bytes()
        else:
            from fastkr.backends.loops.intrinsics import VECTOR_BYTES as width
        self._key = precision, "c" if self.backend == "c" else meaning(backend), width
        self.lanes = width // self.dtype.itemsize

    def run(self, name: str, *arguments: Any) -> Any:
        """Without the GIL. Types and layouts are checked; lengths are the caller's to get right."""
        return _bound(name, *self._key)(arguments)

    def empty(self, *shape: int) -> np.ndarray:
        return aligned_empty(shape, self.dtype)

    def pairs(self, count: int) -> np.ndarray:
        """Scratch space for this many vectors of complex numbers."""
        return self.empty(count, 2, self.lanes)
