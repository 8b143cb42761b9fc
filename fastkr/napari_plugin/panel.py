"""One panel: a slice that follows three sliders beside FBP, and a run of the whole volume."""

import threading
import warnings
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import napari
import numpy as np
from magicgui import widgets
from napari.qt.threading import create_worker
from qtpy.QtWidgets import QApplication
from superqt.utils import ensure_main_thread

import fastkr
from fastkr.napari_plugin.reader import SCAN_KEY

_SHARPNESSES = (0, 1, -1, 2, -2)  # each has a plan, made in this order
_CENTER_REACH, _CENTER_STEP = 25, 0.25  # columns
_GREY_QUANTILES = 0.001, 0.999


class Panel(widgets.Container):
    """All work is done in other threads, and every widget is changed in Qt's own."""

    def __init__(self, viewer: napari.Viewer) -> None:
        self._viewer, self._preview = viewer, None
        self._is_drawing = self._is_stale = False
        self._loading, self._running = threading.Event(), threading.Event()  # set to stop
        self.scan = widgets.FileEdit(label="scan")
        self.degrees = widgets.FloatSpinBox(label="degrees", min=-3600, max=3600, step=180)
        self.degrees.tooltip = "The range of even angles. At 0 the scan's own are used."
        self.endpoint = widgets.CheckBox(text="the last view is at that angle")
        self.binning = widgets.SpinBox(label="binning", value=1, min=1, max=16)
        self.analyse = widgets.PushButton(text="Analyse")
        self.row = widgets.Slider(label="row", max=0)
        self.center = widgets.FloatSlider(label="centre", step=_CENTER_STEP)
        self.sharpness = widgets.Slider(label="sharpness", min=-2, max=2)
        self.findings = widgets.TextEdit(label="findings")
        self.findings.read_only = True
        self.output = widgets.FileEdit(label="output", mode="w")
        self.output.tooltip = (
            "A new file, such as volume.h5. With none, the volume becomes a layer."
        )
        self.run = widgets.PushButton(text="Reconstruct the volume")
        self.cancel = widgets.PushButton(text="Cancel", enabled=False)
        self.progress = widgets.ProgressBar(label="progress", max=100)
        self.status = widgets.Label(label="status", value="Open a scan, and analyse it.")
        self.status.native.setWordWrap(True)
        self._sliders = self.row, self.center, self.sharpness
        opening = self.scan, self.degrees, self.endpoint, self.binning, self.analyse
        running = self.output, self.run, self.cancel, self.progress, self.status
        super().__init__(widgets=[*opening, *self._sliders, self.findings, *running])
        self._enable(False)
        for slider in self._sliders:
            slider.changed.connect(self._draw)
        self.analyse.clicked.connect(self._analyse)
        self.run.clicked.connect(self._run)
        self.cancel.clicked.connect(lambda: self._running.set())
        QApplication.instance().aboutToQuit.connect(self._stop)
        viewer.layers.events.inserted.connect(self._follow_layers)
        self._follow_layers()

    def _stop(self) -> None:
        self._loading.set()
        self._running.set()

    def _enable(self, enabled: bool) -> None:
        for widget in (*self._sliders, self.run):
            widget.enabled = enabled

    def _follow_layers(self, event: Any = None) -> None:
        for layer in self._viewer.layers if event is None else [event.value]:
            if SCAN_KEY in layer.metadata:
                self.scan.value = layer.metadata[SCAN_KEY]

    def _start(self, work: Callable[[], Any], **connections: Callable[..., Any]) -> None:
        create_worker(work, _connect={"errored": self._fail, **connections}, _start_thread=True)

    def _fail(self, error: Exception) -> None:
        said = "Cancelled." if isinstance(error, CancelledError) else f"Error: {error}"
        self.status.value = " ".join([said, *getattr(error, "__notes__", ())])

    def _reporter(self, stop: threading.Event) -> Callable[[str, float], None]:
        @ensure_main_thread
        def show(stage: str, done: float) -> None:
            if not stop.is_set():
                self.status.value, self.progress.value = stage, round(100 * done)

        def report(stage: str, done: float) -> None:
            if stop.is_set():
                raise CancelledError
            show(stage, done)

        return report

    def _analyse(self) -> None:
        self._loading.set()
        self._enable(False)
        self.analyse.enabled, self.status.value, self._preview = False, "analysing", None
        even = partial(np.linspace, 0, np.radians(self.degrees.value), endpoint=self.endpoint.value)
        self._open = partial(
            fastkr.io.Scan, self.scan.value, angles=even if self.degrees.value else None
        )
        self._options = {"binning": self.binning.value}

        def work() -> tuple[Any, list[str]]:
            if self._open.args[0] == Path():
                raise ValueError("choose a scan first")
            with warnings.catch_warnings(
                record=True, action="always", category=UserWarning
            ) as said:
                scan = self._open()
                try:
                    preview = fastkr.volume.Preview(scan, **self._options)
                except Exception:
                    scan.close()
                    raise
            weakref.finalize(preview, scan.close)
            return preview, [f"warning: {warning.message}" for warning in said]

        self._start(
            work, returned=self._show, finished=lambda: setattr(self.analyse, "enabled", True)
        )

    def _show(self, found: tuple[Any, list[str]]) -> None:
        preview, cautions = found
        self.findings.value = "\n".join([*dict.fromkeys(cautions), *preview.findings])
        self.row.max = preview.shape[0] - 1
        self.row.value, self.sharpness.value = preview.shape[0] // 2, 0
        self.center.range = max(preview.center - _CENTER_REACH, 0), preview.center + _CENTER_REACH
        self.center.value = preview.center
        self._found_center = self.center.value  # as the slider rounds it
        for layer in list(self._viewer.layers):
            if layer.name in ("fastkr", "FBP"):
                self._viewer.layers.remove(layer)
            else:
                layer.visible = False
        self._preview, self._loading = preview, threading.Event()
        self._enable(True)
        self._draw()
        report = self._reporter(self._loading)

        def preload() -> None:
            with suppress(CancelledError):
                preview.preload(_SHARPNESSES, partial(report, "preloading"))
                report("Ready.", 1.0)

        self._start(preload)

    def _moved_center(self) -> float | None:
        return None if self.center.value == self._found_center else self.center.value

    def _draw(self) -> None:
        """A slider may move faster than slices come, so only its last place is drawn."""
        self._is_stale = self._is_drawing
        if self._is_drawing or (preview := self._preview) is None:
            return
        row, center, sharpness = self.row.value, self._moved_center(), self.sharpness.value

        def work() -> Iterator[tuple[Any, str, np.ndarray]]:
            yield preview, "fastkr", preview.reconstruct(row, center, sharpness)
            if not self._is_stale:
                yield preview, "FBP", preview.fbp(row, center)

        self._is_drawing = True
        self._start(work, yielded=self._put, finished=self._drawn)

    def _drawn(self) -> None:
        self._is_drawing = False
        if self._is_stale:
            self._draw()

    def _put(self, made: tuple[Any, str, np.ndarray]) -> None:
        (preview, name, image), layers = made, self._viewer.layers
        if preview is not self._preview:
            return
        if name in layers:
            layers[name].data = image
            return
        beside = name == "FBP"
        layer = self._viewer.add_image(image, name=name, translate=(0, beside * len(image)))
        if beside and "fastkr" in layers:
            layer.contrast_limits = layers["fastkr"].contrast_limits
            layers.link_layers([layers["fastkr"], layer], ("contrast_limits", "gamma"))
        elif (limits := np.quantile(image, _GREY_QUANTILES))[0] < limits[1]:
            layer.contrast_limits = limits
        self._viewer.reset_view()

    def _run(self) -> None:
        self._stop()
        self._running = threading.Event()
        options = {**self._options, "sharpness": self.sharpness.value}
        options |= {
            "center": self._moved_center() or "auto",
            "progress": self._reporter(self._running),
        }
        output, opened = None if self.output.value == Path() else self.output.value, self._open

        def work() -> Any:
            with opened() as scan:
                return fastkr.volume.reconstruct_volume(scan, output, **options)

        def show(result: Any) -> None:
            self.status.value = f"Wrote {output}." if output else "The volume is a new layer."
            if output is None:
                self._viewer.add_image(result, name="fastkr volume", rgb=False)

        self._busy(True)
        self.status.value, self.progress.value = "analysing", 0
        self._start(work, returned=show, finished=partial(self._busy, False))

    def _busy(self, busy: bool) -> None:
        self.cancel.enabled, self.run.enabled, self.analyse.enabled = busy, not busy, not busy
