"""Arrays for work in progress. Large ones are recycled, since fresh pages cost as much as a pass
of arithmetic over them."""

import math
import threading
import weakref
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from fastkr.backends.runtime.threads import hold_across_forks

_LINE_BYTES = 64
_LEAST_RECYCLED_BYTES = 1 << 20  # the allocator keeps smaller ones by itself
# That stay with the process between calls, and while a plan lives. About half has been touched.
_MOST_IDLE_BYTES, _MOST_RETAINED_BYTES = 1 << 28, 5 << 29
_LARGEST_IDLE_BYTES = 1 << 30
# Pages that are never touched cost nothing, and a stage may need this much more than the last.
_ROOM_TO_GROW = 2

# Finalizers run at any moment and on any thread, so these are changed only by atomic operations.
_idle: deque[np.ndarray] = deque()
_open_scopes: deque[None] = deque()
_retainers: deque[None] = deque()
# Held while the idle blocks are out of their queue, or other threads would find none.
hold_across_forks(_choosing := threading.Lock())


def _trim() -> None:
    """Huge blocks go too: if they changed roles in the next call, more of them would be touched."""
    # A finalizer cannot wait, since its own thread may hold the lock. A later call trims instead.
    if _open_scopes or not _choosing.acquire(blocking=False):
        return
    try:
        most = _MOST_RETAINED_BYTES if _retainers else _MOST_IDLE_BYTES
        kept = [block for block in _take_all() if len(block) <= _LARGEST_IDLE_BYTES]
        while sum(map(len, kept)) > most:
            del kept[0]
        _idle.extend(kept)
    finally:
        _choosing.release()


def _take_all() -> list[np.ndarray]:
    blocks = []
    with suppress(IndexError):
        while True:
            blocks.append(_idle.popleft())
    return blocks


def _take_back(block: np.ndarray) -> None:
    _idle.append(block)
    _trim()


@contextmanager
def recycling() -> Iterator[None]:
    """Within it, idle memory is kept for the next stage or batch however much it is."""
    _open_scopes.append(None)
    try:
        yield
    finally:
        _open_scopes.pop()
        _trim()


def _release() -> None:
    _retainers.pop()
    _trim()


def retain_for(owner: object) -> None:
    """While it lives, enough idle memory is kept for a stack of about 2000 columns."""
    _retainers.append(None)
    weakref.finalize(owner, _release).atexit = False


def _touched(block: np.ndarray) -> np.ndarray:
    """The most bytes that it has served, which its first line holds."""
    return block[:8].view(np.int64)


def _block_for(size: int) -> np.ndarray:
    """Reuse the block that needs the fewest new pages. Those a little too small are dropped."""
    with _choosing:
        blocks = _take_all()
        fitting = [block for block in blocks if size <= len(block) <= _ROOM_TO_GROW**3 * size]
        if fitting:
            chosen = min(fitting, key=lambda b: (max(size - _touched(b)[0], 0), _touched(b)[0]))
            _idle.extend(block for block in blocks if block is not chosen)
            return chosen
        _idle.extend(block for block in blocks if not size / _ROOM_TO_GROW**2 < len(block) < size)
    del blocks
    block = np.empty(_ROOM_TO_GROW * size, np.uint8)
    _touched(block)[0] = 0
    return block


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """On a cache line's edge, so that no vector straddles two. Never for a result that is kept."""
    size = math.prod(shape) * dtype.itemsize + _LINE_BYTES
    if size < _LEAST_RECYCLED_BYTES:
        room = np.empty(size, np.uint8)
    else:
        block = _block_for(size := size + _LINE_BYTES)
        _touched(block)[0] = max(_touched(block)[0], size)
        room = np.frombuffer(block.data, np.uint8, offset=_LINE_BYTES)  # the base of every view
        weakref.finalize(room, _take_back, block).atexit = False
    return np.ndarray(shape, dtype, room, -room.ctypes.data % _LINE_BYTES)
