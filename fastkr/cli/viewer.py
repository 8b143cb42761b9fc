"""Pictures at full size that share a zoom and a grey window. Without a script they stand still."""

import base64
import json
import zlib
from collections.abc import Sequence
from html import escape
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

from fastkr.cli import page
from fastkr.io.units import METRES, in_metres

_MISSING = 65535  # the level of NaN
_LEVELS_IN_WINDOW = 1024  # so that a window can be narrowed tenfold and still look smooth
_BINS = 240
_RARE = 1e-5  # the share of the values at either end that a histogram and the sliders leave out


class Pane(NamedTuple):
    image: np.ndarray
    caption: str
    axes: tuple[str, str]  # down and across; panes move together along those of one name
    shape: float | None = None  # height over width, if not that of its pixels
    stretch: float = 1  # a pixel's height over its width
    first: tuple[int, int] = (0, 0)  # where it lies in the image that it was cut from
    limits: tuple[float, float] | None = None  # a window of its own, which the sliders leave alone
    marked: np.ndarray | None = None  # the pixels to tint


class Scale(NamedTuple):
    """A pixel's width."""

    size: float
    unit: str

    def for_script(self) -> dict[str, Any]:
        """With the units that a bar may be labelled in, largest first."""
        if (metres := in_metres(*self)) is None:
            return {"pixel": self.size, "units": [(self.unit, 1)]}
        return {"pixel": metres, "units": [pair for pair in METRES.items() if pair[0] != "cm"]}


def script() -> str:
    """What `page.page` needs for a page that holds viewers."""
    return files(__package__).joinpath("viewer.js").read_text(encoding="utf-8")


def _attribute(data: dict[str, Any]) -> str:
    return escape(json.dumps(data, default=lambda number: number.item()))


def _figure(pane: Pane, shared: tuple[float, float]) -> str:
    (low, high), known = pane.limits or shared, np.isfinite(pane.image)
    values = pane.image[known]
    least, most = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    step = max((high - low) / _LEVELS_IN_WINDOW, (most - least) / (_MISSING - 1)) or 1.0
    levels = np.full(known.shape, _MISSING, ">u2")
    levels[known] = np.rint((values.astype(float) - least) / step)
    # High bytes and low ones pack better apart.
    planes = levels.reshape(-1, 1).view(np.uint8).T.tobytes()
    planes += b"" if pane.marked is None else pane.marked.astype(np.uint8).tobytes()
    packer = zlib.compressobj(1, strategy=zlib.Z_RLE)
    packed = base64.b64encode(packer.compress(planes) + packer.flush()).decode()
    facts = {name: getattr(pane, name) for name in ("axes", "stretch", "first", "limits")}
    facts |= {"shape": known.shape, "least": least, "step": step}
    shape = page.shown_shape(pane.shape or pane.stretch * known.shape[0] / known.shape[1])
    still = page.image_tag(page.shrunk(pane.image), pane.caption, (low, high), shape)
    window = f" Black is {low:.3g} and white {high:.3g}." if pane.limits else ""
    return (
        f'<figure><div class="pane" style="aspect-ratio: 1 / {shape:.4f}" '
        f'data-pane="{_attribute(facts)}" data-levels="{packed}">{still}</div>'
        f"<figcaption>{escape(pane.caption)}{window}</figcaption></figure>"
    )


def _histogram(values: np.ndarray, span: tuple[float, float], limits: tuple[float, float]) -> str:
    heights = np.log1p(np.histogram(values.astype(float), _BINS, span)[0])
    bars = "".join(f"V{100 - 100 * height / (heights.max() or 1):.1f}h1" for height in heights)
    start, end = np.interp(limits, span, (0, 100))
    ticks = "".join(f"<span>{value:.3g}</span>" for value in np.linspace(*span, 5))
    return (
        f'<div class="histogram"><svg viewBox="0 0 {_BINS} 100" preserveAspectRatio="none" '
        'role="img" aria-label="Histogram">'
        f'<rect class="window" x="{start:.1f}%" width="{end - start:.1f}%" height="100"/>'
        f'<path d="M0 100{bars}V100z"/></svg><div class="ticks">{ticks}</div></div>'
    )


def _controls(span: tuple[float, float]) -> str:
    sliders = "".join(
        f'<label>{end.title()} <input type="range" name="{end}" min="{span[0]!r}" '
        f'max="{span[1]!r}" step="any"><input type="number" name="{end}" step="any" '
        f'aria-label="{end}"></label>'
        for end in ("black", "white")
    )
    return (
        f'<div class="controls">{sliders}'
        '<label>Zoom <input type="range" name="zoom" min="0" max="6" step="any"></label>'
        '<button name="actual" title="At least a screen pixel for each pixel">1:1</button>'
        '<button name="reset">Reset</button>'
        '<label><input type="checkbox" name="large" autocomplete="off">Large</label>'
        "<output></output></div>"
    )


def viewer(
    panes: Sequence[Pane], scale: Scale | None = None, histogram_of: np.ndarray | None = None
) -> str:
    """`scale` gives each pane a bar. The histogram's heights are logarithmic."""
    shared = [pane.image for pane in panes if pane.limits is None]
    limits = page.grey_range(*shared)
    ends = page.grey_range(*shared if histogram_of is None else [histogram_of], tail=_RARE)
    low, high = min(limits[0], ends[0]), max(limits[1], ends[1])
    span = (low, high) if high > low else (low - 1 - abs(low), low + 1 + abs(low))
    facts = {"limits": limits, "span": span, **(scale.for_script() if scale else {})}
    return (
        f'<div class="viewer" data-viewer="{_attribute(facts)}">{_controls(span)}'
        + page.figures(_figure(pane, limits) for pane in panes)
        + ("" if histogram_of is None else _histogram(histogram_of, span, limits))
        + f'<p class="still">Black is {limits[0]:.3g} and white {limits[1]:.3g}. '
        "Zoom and the window need JavaScript.</p></div>"
    )
