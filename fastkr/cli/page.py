"""The parts of an HTML page that needs no other file. Every text that comes in stays text."""

import base64
import hashlib
import struct
import zlib
from collections.abc import Iterable, Mapping, Sequence
from html import escape

import numpy as np

from fastkr.prep.alignment.thumbnails import pixel_means

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 90em; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.5em } h2 { font-size: 1.15em; margin-top: 1.8em; border-bottom: 1px solid #ccc }
ul { padding-left: 1.3em } .warnings { background: #fff3e0; padding: .7em 1em .7em 2em }
.figures { display: grid; gap: 1.2em;
           grid-template-columns: repeat(auto-fill, minmax(max(19em, 30%), 1fr)) }
figure { margin: 0 } figcaption { font-size: .9em; color: #444 }
img, svg { width: 100%; display: block } img { image-rendering: pixelated }
th { text-align: left; font-weight: normal; color: #555; padding-right: 2em; white-space: nowrap }
th, td { vertical-align: top } pre { white-space: pre-wrap } svg text { font-size: 12px }
h3 { font-size: 1em; margin: 1.6em 0 .3em } .viewer { margin-bottom: 1em }
.large .figures { grid-template-columns: 1fr } .pane { position: relative; overflow: hidden }
canvas { position: absolute; width: 100%; height: 100%; cursor: grab; touch-action: pan-y }
.bar { position: absolute; left: 10px; bottom: 5px; border-bottom: 3px solid #ffd84d;
       color: #ffd84d; font-size: 12px; white-space: nowrap; box-shadow: 0 1px #000;
       text-shadow: 0 0 2px #000, 0 0 2px #000, 0 0 3px #000, 0 0 4px #000; pointer-events: none }
.controls, .live .still { display: none }
.live .controls { display: flex; flex-wrap: wrap; gap: .3em 1em; align-items: center;
                  position: sticky; top: 0; z-index: 1; background: #fff; padding: .4em 0 }
label { display: flex; gap: .3em; align-items: center } [type=number] { width: 7.5em }
output { flex: 1 0 16em; min-height: 1.45em; text-align: right }
.histogram svg { height: 6em; margin-top: .8em; fill: #555 } .window { fill: #cfe3f5 }
.ticks { display: flex; justify-content: space-between; font-size: .85em }
"""
_POLICY = "default-src 'none'; base-uri 'none'; img-src data:; style-src 'unsafe-inline'"
_MISSING_COLOUR = (220, 40, 40)
_LINE_COLOURS = ("#0b62a4", "#d9730d")
_PLOT_BOX = (58, 26, 350, 215)  # left, top, right and bottom, on a canvas of 360 by 255
_FLATTEST, _TALLEST = 0.08, 2.0  # the shapes, as height over width, that pictures are stretched to
SIDE = 640  # the most pixels along a side of a shrunken picture
_MOST_VALUES = 500_000  # that quantiles are taken from


def png(image: np.ndarray, low: float, high: float) -> bytes:
    """Grey from `low` to `high`, and red where the image is NaN."""
    grey = np.clip((image - low) / ((high - low) or 1), 0, 1) * 254
    indices = np.where(np.isnan(grey), 255, np.rint(grey)).astype(np.uint8)
    palette = bytes(np.repeat(np.linspace(0, 255, 255).astype(np.uint8), 3)) + bytes(
        _MISSING_COLOUR
    )
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", image.shape[1], image.shape[0], 8, 3, 0, 0, 0),
        b"PLTE": palette,
        b"IDAT": zlib.compress(np.pad(indices, ((0, 0), (1, 0))).tobytes()),  # each line unfiltered
        b"IEND": b"",
    }
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        for kind, data in chunks.items()
    )


def grey_range(*images: np.ndarray, tail: float = 0.002) -> tuple[float, float]:
    """What leaves out that share of the values at either end."""
    values = np.concatenate([image[np.isfinite(image)] for image in images])
    if values.size > _MOST_VALUES:
        values = values[np.random.default_rng(0).integers(values.size, size=_MOST_VALUES)]
    low, high = np.quantile(values, [tail, 1 - tail]) if values.size else (0, 0)
    return float(low), float(high)


def shrunk(image: np.ndarray) -> np.ndarray:
    height, width = (-(-side // SIDE) for side in image.shape)
    return pixel_means(image[None], height, width)[0]


def shown_shape(shape: float) -> float:
    return min(max(shape, _FLATTEST), _TALLEST)


def image_tag(image: np.ndarray, text: str, limits: tuple[float, float], shape: float) -> str:
    data = base64.b64encode(png(image, *limits)).decode()
    return (
        f'<img alt="{escape(text)}" style="aspect-ratio: 1 / {shape:.4f}" '
        f'src="data:image/png;base64,{data}">'
    )


def picture(
    image: np.ndarray, caption: str, limits: tuple[float, float], shape: float | None = None
) -> str:
    """`shape` is its height over its width, by default that of square pixels."""
    tag = image_tag(image, caption, limits, shown_shape(shape or image.shape[0] / image.shape[1]))
    return (
        f"<figure>{tag}<figcaption>{escape(caption)} "
        f"Black is {limits[0]:.3g} and white {limits[1]:.3g}.</figcaption></figure>"
    )


def plot(
    series: Mapping[str, tuple[np.ndarray, np.ndarray]],
    across: str,
    caption: str,
    least_span: float,
) -> str:
    """Named points (x, y), on a y axis that spans at least `least_span`."""
    left, top, right, bottom = _PLOT_BOX
    xs, ys = (np.concatenate([pair[index] for pair in series.values()]) for index in (0, 1))
    half_x, half_y = 0.53 * (np.ptp(xs) or 1), 0.55 * max(np.ptp(ys), least_span)
    x_range, y_range = (
        (values.min() + values.max()) / 2 + np.array([-half, half])
        for values, half in ((xs, half_x), (ys, half_y))
    )
    parts = [
        f'<path d="M{left} {top}V{bottom}H{right}" fill="none" stroke="#888"/>',
        f'<text x="{(left + right) / 2}" y="250" text-anchor="middle">{escape(across)}</text>',
    ]
    for value in np.unique([xs.min(), xs.max()]):
        x = np.interp(value, x_range, (left, right))
        parts.append(f'<text x="{x:.0f}" y="232" text-anchor="middle">{value:g}</text>')
    for value in y_range.mean() + half_y / 1.1 * np.array([-1, 0, 1]):
        y = np.interp(value, y_range, (bottom, top))
        parts.append(f'<path d="M{left} {y:.0f}H{right}" stroke="#e4e4e4"/>')
        parts.append(f'<text x="{left - 5}" y="{y + 4:.0f}" text-anchor="end">{value:.1f}</text>')
    for index, (name, (xs, ys)) in enumerate(series.items()):
        points = np.interp(xs, x_range, (left, right)), np.interp(ys, y_range, (bottom, top))
        dots = "".join(f"M{u:.1f} {v:.1f}h0" for u, v in np.transpose(points))
        colour = _LINE_COLOURS[index]
        parts.append(
            f'<path d="{dots}" stroke="{colour}" stroke-width="4" stroke-linecap="round"/>'
        )
        parts.append(f'<text x="{left + 150 * index}" y="14" fill="{colour}">{escape(name)}</text>')
    return (
        f'<figure><svg viewBox="0 0 360 255" role="img">{"".join(parts)}</svg>'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


def note(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def heading(text: str) -> str:
    return f"<h3>{escape(text)}</h3>"


def figures(items: Iterable[str]) -> str:
    return f'<div class="figures">{"".join(items)}</div>'


def listed(lines: Sequence[str], alarming: bool = False) -> str:
    items = "".join(f"<li>{escape(line)}</li>" for line in lines)
    return (
        f'<ul class="{"warnings" if alarming else "lines"}">{items}</ul>'
        if lines
        else note("None.")
    )


def table(values: Mapping[str, object]) -> str:
    rows = (f"<tr><th>{escape(k)}</th><td>{escape(str(v))}</td></tr>" for k, v in values.items())
    return f"<table>{''.join(rows)}</table>"


def folded(title: str, text: str) -> str:
    return f"<details><summary>{escape(title)}</summary><pre>{escape(text)}</pre></details>"


def page(title: str, sections: Mapping[str, str], script: str = "", reload: int = 0) -> bytes:
    """`sections` holds HTML from the functions above, by heading. No other script may run.

    A browser reads the page again every `reload` seconds, unless that is 0.
    """
    refresh = f'<meta http-equiv="refresh" content="{reload}">\n' if reload else ""
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"{_POLICY}; script-src 'sha256-{digest}'" if script else _POLICY
    script = script and f"<script>{script}</script>\n"
    body = "\n".join(f"<h2>{escape(name)}</h2>\n{html}" for name, html in sections.items())
    text = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"{refresh}<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{escape(title)}</h1>\n{body}\n{script}</body></html>\n"
    )
    return text.encode("utf-8", "backslashreplace")  # a file's name need not be valid text
