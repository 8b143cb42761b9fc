"""A scan's projections as a layer, each read when it is shown."""

import uuid
import warnings
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import fastkr

SCAN_KEY = "fastkr_scan"  # of the path, in a layer's metadata


def reader_for(path: str | list[str]) -> Callable[[str], list[Any]] | None:
    """None for what is no scan, so that another plug-in may open it."""
    if not isinstance(path, str):
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            fastkr.io.Scan(path).close()
    except (OSError, ValueError, ImportError):
        return None
    return _layers


def _layers(path: str) -> list[Any]:
    import dask.array

    scan = fastkr.io.Scan(path)
    dtype, (views, rows, columns) = scan.dtype.newbyteorder("="), scan.shape

    def read(block_id: tuple[int, ...]) -> np.ndarray:
        return scan.read(views=slice(block_id[0], block_id[0] + 1)).astype(dtype, copy=False)

    if rows == 1:  # a sinogram shows more than its views would one by one
        with scan:
            data: Any = scan.read()[:, 0].astype(dtype)
    else:
        weakref.finalize(read, scan.close)
        layout = {"chunks": ((1,) * views, (rows,), (columns,)), "meta": np.empty((0, 0, 0), dtype)}
        data = dask.array.map_blocks(read, name=f"scan-{uuid.uuid4().hex}", dtype=dtype, **layout)
    return [(data, {"name": Path(path).name, "rgb": False, "metadata": {SCAN_KEY: path}}, "image")]
