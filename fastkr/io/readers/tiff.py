"""TIFF files: plain stacks, ImageJ's hyperstacks, and OME-TIFF in one file or several."""

import html
import json
import math
import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fastkr.io.contents import Contents
from fastkr.io.frames import BadFileError, Frames, Gathered
from fastkr.io.readers.base import Reader
from fastkr.io.readers.tiff_pages import as_meant, opened, stored, whole_pages
from fastkr.io.units import length

SUFFIXES = (".tif", ".tiff")
_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_MOST_CHANNELS = 8  # more are views that the writer labelled as channels, as tifffile does
_MICROMETRES = {2: 25_400.0, 3: 10_000.0}  # in an inch and a centimetre, by ResolutionUnit
_OFFICE_DPI = (1, 2.54, 25.4, 72, 75, 96, 100, 120, 150, 200, 240, 300, 600)  # programs' defaults

Plane = tuple[Frames, int]


class _Series:
    """Planes, and the axes along which they are laid out, such as {"Z": 200, "C": 2}."""

    def __init__(self, pages: list[Frames], axes: dict[str, int] | None, samples: int) -> None:
        self.pages = pages
        self.planes: list[Plane] = [(page, i) for page in pages for i in range(len(page))]
        axes = dict(axes or {"Z": len(self.planes) // samples})
        if samples > 1:
            axes = {"Q" if name == "C" else name: size for name, size in axes.items()}
            axes["C"] = samples
        self.axes = {name: size for name, size in axes.items() if size > 1}
        if (claimed := math.prod(self.axes.values())) != len(self.planes):
            raise BadFileError(
                f"{pages[0].name} is truncated or damaged: it holds {len(self.planes)} "
                f"of its {claimed} images"
            )

    def stacks(self, name: Path) -> dict[str, Callable[[], Frames]]:
        """Each run of planes along an axis that may be the views, named by the other axes."""
        names, sizes = list(self.axes), list(self.axes.values())
        places = np.arange(len(self.planes)).reshape(*sizes, 1)
        views = [i for i, n in enumerate(names) if n != "C" or sizes[i] > _MOST_CHANNELS]
        stacks: dict[str, Callable[[], Frames]] = {}
        for axis in sorted(views, key=lambda axis: -sizes[axis]) or [len(names)]:
            runs, others = np.moveaxis(places, axis, -1), names[:axis] + names[axis + 1 :]
            for index in np.ndindex(runs.shape[:-1]):
                label = ",".join(f"{n}{i}" for n, i in zip(others, index, strict=False))
                stacks[label] = partial(self._stack, name, runs[index])
        return stacks

    def _stack(self, name: Path, places: np.ndarray) -> Frames:
        stack = Gathered(name, [self.planes[place] for place in places])
        stack.stored_axes = 3 if len(places) > 1 else 2
        return stack


def read_tiff(path: Path) -> Contents:
    notes: dict[str, None] = {}
    files: list[Path] = []
    with opened(path) as file:
        pages = whole_pages(path, file)
        first, xml = pages[0], _checked(path, file.ome_metadata or "")
        if master := re.search(r'<(?:\w+:)?BinaryOnly[^>]*MetadataFile="([^"]+)"', xml):
            files.append(path.parent / html.unescape(master[1]))
            xml = _checked(files[0], _master_xml(path, files[0]))
        series = []
        if xml and (len(pages) > 1 or "FileName" in xml):
            series = _ome_series(path, xml if master else None, files, notes)
        series = series or [_plain_series(path, file, pages, notes)]
        pixel_size = _pixel_size(first, file.imagej_metadata or {}, xml)
    data = Gathered.joined(path, [page for one in series for page in one.pages])
    found = Contents("TIFF", data, pixel_size=pixel_size, files=files, notes=list(notes))
    if any(one.axes for one in series):
        stacks = {
            ",".join(filter(None, (f"image{index}" if len(series) > 1 else "", label))): stack
            for index, one in enumerate(series)
            for label, stack in one.stacks(path).items()
        }
        found.choices = stacks if len(stacks) > 1 else {}
        found.choices_are = "colours, channels or time points"
        # Unless told otherwise, tifffile writes a few frames as the colours of one.
        found.may_be_frames = list(series[0].axes) == ["C"] and not first.axes.endswith("S")
    return found


def _plain_series(path: Path, file: Any, pages: list[Any], notes: dict[str, None]) -> _Series:
    first, axes = pages[0], None
    if file.is_imagej:
        stated = file.imagej_metadata
        keys = {"T": "frames", "Z": "slices", "C": "channels"}
        order = stated.get("order", "czt").upper()[::-1]
        axes = {axis: stated.get(keys[axis], 1) for axis in (order if len(order) == 3 else keys)}
        if axes["C"] == first.samplesperpixel:
            axes["C"] = 1
        if math.prod(axes.values()) < max(len(pages), 2):
            axes = {"Z": max(stated.get("images", 1), len(pages))}
    elif file.is_shaped and first.description.startswith("{"):
        axes = _shaped_axes(json.loads(first.description), first, len(pages))
    # One page stands for all in ImageJ's files of over 4 GB.
    count = math.prod(axes.values()) if axes and len(pages) == 1 else 1
    frames = [as_meant(stored(path, page, count), page, notes) for page in pages]
    return _Series(frames, axes, first.samplesperpixel)


def _shaped_axes(stated: dict[str, Any], first: Any, pages: int) -> dict[str, int] | None:
    """The axes that tifffile recorded, unless pages have since been added or taken out."""
    sizes = list(stated["shape"])
    while sizes and sizes[-1] == 1 and first.shape[-1] != 1:
        sizes.pop()
    sizes = sizes[: max(len(sizes) - first.ndim, 0)]
    names = stated.get("axes", "")[: len(sizes)]
    if not len(set(names)) == len(sizes) > 0:
        names = "TZ"[-len(sizes) :] if 0 < len(sizes) <= 2 else "ABDEFGHJ"[: len(sizes)]
    holds = math.prod(sizes) == pages or stated.get("truncated")
    return dict(zip(names, sizes, strict=True)) if holds else None


def _checked(path: Path, xml: str) -> str:
    if "<!ENTITY" in xml:
        raise BadFileError(f"{path} declares XML entities, and entities are never expanded")
    for _, name in re.findall(r"""(?s)(?:FileName|MetadataFile)\s*=\s*(["'])(.*?)\1""", xml):
        if re.search(r"^[/\\]|^\w:|(^|[/\\])\.\.[/\\]", name := html.unescape(name)):
            raise BadFileError(f"{path} names the file {name[:80]}, which is outside its folder")
    return xml


def _master_xml(path: Path, master: Path) -> str:
    if not master.is_file():
        raise BadFileError(f"{path} is part of an OME-TIFF whose file {master.name} is missing")
    if master.suffix.lower() not in SUFFIXES:
        return master.read_text(encoding="utf-8-sig")
    with opened(master) as file:
        return file.ome_metadata or ""


def _ome_series(
    path: Path, xml: str | None, files: list[Path], notes: dict[str, None]
) -> list[_Series]:
    """tifffile finds each plane's file and page, and would fill in zeros for those it lacks."""
    if xml is not None:  # its UUID is the master's, and not this file's
        xml = re.sub(r'(<(?:\w+:)?OME\b[^>]*?)\sUUID="[^"]*"', r"\1", xml, count=1)
    pages: dict[Path, dict[int, tuple[Frames, int]]] = {}

    def page_of(member: Path, offset: int) -> tuple[Frames, int]:
        if member not in pages:
            with opened(member) as file:
                pages[member] = {
                    page.offset: (as_meant(stored(member, page), page, notes), page.samplesperpixel)
                    for page in whole_pages(member, file)
                }
        return pages[member][offset]

    found, home = [], (path.resolve() if path.is_symlink() else path).parent
    with opened(path, omexml=xml) as file:
        names = set(map(html.unescape, re.findall(r'FileName="([^"]+)"', file.ome_metadata)))
        for series in file.series:
            if series.kind not in ("ome", "mmstack"):
                return []
            if lacking := sum(page is None or not page.offset for page in series.pages):
                lost = sorted(name for name in names if not (home / name).is_file())
                raise BadFileError(
                    f"{path} lacks {lacking} of its {len(series.pages)} images"
                    + (f": the file {lost[0]} is missing" if lost else "")
                )
            members = [
                path if page.parent is file else home / _name_within(page.parent, file)
                for page in series.pages
            ]
            planes = [page_of(m, p.offset) for m, p in zip(members, series.pages, strict=True)]
            sizes = zip(series.axes, series.shape, strict=True)
            axes = {axis: size for axis, size in sizes if axis not in "YXS"}
            found.append(_Series([frames for frames, _ in planes], axes, planes[0][1]))
    files += [member for member in pages if member != path]
    return found


def _name_within(member: Any, file: Any) -> str:
    return os.path.relpath(member.filehandle.path, file.filehandle.dirname)


def _pixel_size(first: Any, imagej: dict[str, Any], xml: str) -> tuple[float, str] | None:
    if size := re.search(r'PhysicalSizeX="([^"]*)"', xml):
        unit = re.search(r'PhysicalSizeXUnit="([^"]*)"', xml)
        return length(size[1], html.unescape(unit[1]) if unit else "µm")
    pixels, units = first.tags.valueof(282, (0, 1))
    if not pixels or not units:
        return None
    if (name := str(imagej.get("unit", "pixel"))) not in ("pixel", "pixels"):
        return units / pixels, name
    if (micrometres := _MICROMETRES.get(first.resolutionunit)) is None:
        return None
    pitch = micrometres * units / pixels
    is_default = np.isclose(_MICROMETRES[2] / pitch, _OFFICE_DPI, rtol=1e-3).any()
    return None if is_default else (float(f"{pitch:.7g}"), "µm")


READER = Reader("TIFF", SUFFIXES, lambda head: head.startswith(_MAGIC), read_tiff, in_folders=True)
