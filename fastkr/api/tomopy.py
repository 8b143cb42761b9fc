"""An algorithm for TomoPy's `recon`, which calls it with chunks of rows from several threads."""

import threading
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from fastkr import _checks as checks
from fastkr._inputs import as_sinogram, missing_rays, warn_of_missing
from fastkr.api.arguments import array_options, checked_scan, on_one_center
from fastkr.backends.runtime.threads import thread_scope
from fastkr.geometry.base import places
from fastkr.geometry.line_integrals import Rows
from fastkr.recipe.analysis import analyse, geometry_for
from fastkr.tuning.survey import Survey


class _Scan:
    """One tuning and one plan, for all chunks of a call of `recon`."""

    def __init__(
        self, tomo: np.ndarray, centers: Any, theta: np.ndarray, side: int, options: dict[str, Any]
    ) -> None:
        if "size" in options:
            raise TypeError("size is no option here: give num_gridx and num_gridy")
        data, center, _ = on_one_center(
            as_sinogram(tomo).swapaxes(0, 1), options.get("center", centers), None
        )
        values = array_options({"pixel_size": 1, **options, "center": center, "size": side})
        views, self._stack, _ = checked_scan(np.asarray(data), theta)
        survey = Survey.of_stack(self._stack, None)
        self._recipe = recipe = analyse(survey, geometry_for(survey, views, values), values)
        self._reconstructor = recipe.build(recipe.job(len(tomo)))
        warn_of_missing(int(missing_rays(self._stack).sum()), tomo.size)

    def slices(self, slices: range) -> np.ndarray:
        rows = self._recipe.rows_needed(slices)
        data = Rows(self._stack[places(rows, range(len(self._stack)))], None)
        return self._reconstructor.slab(data, rows, slices)


# A scan is here only while some thread works on it, so none outlives its data.
_in_hand: WeakValueDictionary[tuple[int, int], _Scan] = WeakValueDictionary()
_lock = threading.Lock()


def _whole_of(*chunks: np.ndarray) -> tuple[list[np.ndarray], range]:
    """The arrays that these are the same rows of, and those rows. Or else they themselves."""
    wholes, spans = [], set()
    for chunk in chunks:
        whole = chunk.base
        if not isinstance(whole, np.ndarray) or whole.dtype != chunk.dtype:
            break
        if (whole.shape[1:], whole.strides) != (chunk.shape[1:], chunk.strides):
            break
        wholes.append(whole)
        spans.add(
            (len(whole), *divmod(chunk.ctypes.data - whole.ctypes.data, chunk.strides[0] or 1))
        )
    if len(wholes) == len(chunks) and len(spans) == 1 and not (span := spans.pop())[2]:
        return wholes, range(span[1], span[1] + len(chunks[0]))
    return list(chunks), range(len(chunks[0]))


def tomopy_algorithm(
    tomo: np.ndarray,
    center: np.ndarray,
    recon: np.ndarray,
    theta: np.ndarray,
    *,
    num_gridx: int | None = None,
    num_gridy: int | None = None,
    options: dict[str, Any] | None = None,
) -> None:
    """For ``tomopy.recon(data, theta, center, algorithm=fastkr.tomopy_algorithm)``.

    TomoPy gives the arguments. The whole stack is tuned and planned once, however it is cut up.

    Parameters
    ----------
    tomo : ndarray, shape (rows, views, detector)
        Line integrals.
    center : ndarray, shape (rows,)
        From the detector's left edge, so that half its width is the middle. That is how TomoPy's
        `project` and iterative algorithms count. Its gridrec counts from the first pixel's middle,
        as fastkr does, so add 0.5 to a centre that suits gridrec.
    recon : ndarray, shape (rows, num_gridx, num_gridy)
        Receives the slices. If they cannot be made, it is filled with NaN and a warning says why,
        since TomoPy's threads drop errors.
    theta : ndarray, shape (views,)
        Radians.
    num_gridx, num_gridy : int
        Both even or both odd.
    options : dict, optional
        Keywords of `reconstruct`, such as ``{"prior": "edges"}``, but for `size`, `weights` and
        `dtype`. A ``"center"`` here is counted as fastkr does, and replaces TomoPy's.
    """
    try:
        settings, (height, width) = dict(options or {}), recon.shape[1:]
        if recon.shape != (len(tomo), num_gridx or height, num_gridy or width):
            raise ValueError(f"recon has shape {recon.shape}, not (rows, num_gridx, num_gridy)")
        if (height - width) % 2:
            raise ValueError("num_gridx and num_gridy must be both even or both odd")
        (whole, centers, volume), rows = _whole_of(tomo, np.asarray(center), recon)
        side, key = max(height, width), (id(whole), id(volume))
        with thread_scope(checks.thread_count(settings.pop("threads", None))):
            with _lock:
                if (scan := _in_hand.get(key)) is None:
                    scan = _in_hand[key] = _Scan(whole, centers - 0.5, theta, side, settings)
            top, left = (side - height) // 2, (side - width) // 2
            recon[:] = scan.slices(rows)[:, top : top + height, left : left + width]
    except Exception as error:
        recon[:] = np.nan
        checks.warn(f"fastkr could not reconstruct these rows: {error}", RuntimeWarning)
        raise
    finally:
        scan = None  # a traceback must not keep it
