"""The file format of saved plans: a JSON tree whose arrays follow it raw. See docs/embedding.md."""

import json
import mmap
import os
import struct
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

_MAGIC = b"\x89FASTKR\n"
# Magic, version, bytes of JSON, bytes of the whole file, CRC-32 of all that follows this header.
_HEADER = struct.Struct("<8sIQQI")
_ALIGNMENT = 64
_DTYPES = ("<f4", "<f8", "<i4", "<i8", "<c8", "<c16", "|b1")


def _aligned(offset: int) -> int:
    return -(-offset // _ALIGNMENT) * _ALIGNMENT


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that replaces `path` in one step, so that it is never seen half written."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def write(path: Path, version: int, tree: dict[str, Any]) -> None:
    arrays: list[tuple[int, np.ndarray]] = []

    def describe(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        array = np.ascontiguousarray(value, value.dtype.newbyteorder("<"))
        offset = _aligned(arrays[-1][0] + arrays[-1][1].nbytes) if arrays else 0
        arrays.append((offset, array))
        return {"__array__": offset, "dtype": array.dtype.str, "shape": value.shape}

    text = json.dumps(tree, default=describe).encode()
    start = _aligned(_HEADER.size + len(text))
    with replacing(path) as file:
        file.write(bytes(_HEADER.size) + text)
        checksum = zlib.crc32(text)
        for offset, array in arrays:
            for piece in (
                bytes(start + offset - file.tell()),
                array.reshape(-1).view(np.uint8).data,
            ):
                file.write(piece)
                checksum = zlib.crc32(piece, checksum)
        header = _HEADER.pack(_MAGIC, version, len(text), file.tell(), checksum)
        file.seek(0)
        file.write(header)


def read(path: Path, newest: int, copy: bool) -> tuple[int, dict[str, Any]]:
    """The version and the tree, whose read-only arrays are mapped from the file or copied."""
    with open(path, "rb") as file:
        header = file.read(_HEADER.size)
        if not _MAGIC.startswith(header[: len(_MAGIC)]) or not header:
            raise ValueError(f"{path} is not a fastkr plan")
        if len(header) < _HEADER.size:
            raise ValueError(f"{path} is truncated: it ends within its header")
        content: Any
        if copy:
            file.seek(0)
            content = memoryview(np.fromfile(file, np.uint8)).toreadonly()  # type: ignore[arg-type]
        else:
            content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    _, version, text_bytes, file_bytes, checksum = _HEADER.unpack(header)
    if version > newest:
        raise ValueError(
            f"{path} has plan format version {version}, newer than version {newest} "
            "that this fastkr reads: upgrade fastkr"
        )
    if len(content) < file_bytes:
        raise ValueError(f"{path} is truncated: it has {len(content)} of {file_bytes} bytes")
    damaged = ValueError(f"{path} is damaged: its contents do not match its header")
    if (
        version < 1
        or len(content) != file_bytes
        or zlib.crc32(memoryview(content)[_HEADER.size :]) != checksum
    ):
        raise damaged
    start = _aligned(_HEADER.size + text_bytes)
    extents: list[tuple[int, int]] = []

    def restore(node: dict[str, Any]) -> Any:
        if "__array__" not in node:
            return node
        if node["dtype"] not in _DTYPES:
            raise damaged
        array = np.ndarray(node["shape"], node["dtype"], content, start + node["__array__"])
        extents.append((start + node["__array__"], array.nbytes))
        return array

    try:
        tree: dict[str, Any] = json.loads(
            bytes(content[_HEADER.size : _HEADER.size + text_bytes]), object_hook=restore
        )
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
        raise damaged from None
    end = _HEADER.size + text_bytes
    for offset, size in [*sorted(extents), (_aligned(file_bytes), 0)]:
        if offset != _aligned(end) or any(content[end:offset]):
            raise ValueError(f"{path} is damaged: its arrays' shapes do not fit their places")
        end = offset + size
    return version, tree
