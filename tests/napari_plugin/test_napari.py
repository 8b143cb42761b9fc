"""The plug-in in a real window. It needs napari, Qt and a display, such as `xvfb-run` gives."""

import ast
import importlib.util
import os
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import tifffile

import fastkr
from fastkr import phantoms

PLUGIN = Path(fastkr.__file__).parent / "napari_plugin"
ANGLES = phantoms.even_angles(36)
LINES = np.pad(phantoms.shepp_logan().sinogram(ANGLES, 32), ((0, 0), (5, 3)))[:, None]
STACK = phantoms.gaussian_noise(LINES * np.linspace(0.05, 0.1, 6)[:, None], 0.01, seed=0)

pytestmark = pytest.mark.filterwarnings("default")  # napari and its libraries warn of each other
has_screen = sys.platform != "linux" or "DISPLAY" in os.environ
in_a_window = pytest.mark.skipif(
    not (importlib.util.find_spec("napari") and has_screen), reason="needs napari and a display"
)


def test_it_uses_only_the_public_interface():
    pinned = (Path(__file__).parents[1] / "interface.txt").read_text("utf-8").splitlines()
    public, used = {line.partition("(")[0] for line in pinned}, set()
    for node in (n for path in PLUGIN.glob("*.py") for n in ast.walk(ast.parse(path.read_bytes()))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("fastkr"):
            assert node.module.startswith("fastkr.napari_plugin")
        elif isinstance(node, ast.Attribute) and ast.unparse(node).count(".") == 2:
            used |= {ast.unparse(node)} if ast.unparse(node).startswith("fastkr.") else set()
    used = {name.partition("(")[0] for name in used}
    assert {"fastkr.io.Scan"} < used <= public


def test_the_reader_takes_scans_and_leaves_other_files(tmp_path):
    from fastkr.napari_plugin.reader import reader_for

    for index, frame in enumerate(STACK.astype(np.float32)):
        tifffile.imwrite(tmp_path / f"view_{index:03}.tif", frame)
    ((data, _, kind),) = reader_for(str(tmp_path))(str(tmp_path))
    assert (data.shape, kind) == (STACK.shape, "image")
    assert np.asarray(data[7]) == pytest.approx(STACK[7], abs=1e-6)
    (tmp_path / "notes.txt").write_text("no scan")
    assert reader_for(str(tmp_path / "notes.txt")) is None


@pytest.fixture
def window(tmp_path):
    import napari
    import npe2

    if "fastkr" not in npe2.PluginManager.instance():
        npe2.PluginManager.instance().register(
            npe2.PluginManifest.from_file(PLUGIN / "napari.yaml")
        )
    np.save(tmp_path / "scan.npy", STACK)
    viewer = napari.Viewer()
    viewer.open(tmp_path / "scan.npy", plugin="fastkr")
    yield viewer, viewer.window.add_plugin_dock_widget("fastkr")[1]
    viewer.close()


def until(condition):
    from qtpy.QtWidgets import QApplication

    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        QApplication.processEvents()
        time.sleep(0.01)


@in_a_window
def test_from_a_file_to_a_volume(window, tmp_path):
    (viewer, panel), layers = window, window[0].layers
    panel.analyse.native.click()
    until(lambda: "holds no angles" in panel.status.value and panel.analyse.enabled)
    panel.degrees.value = 180
    panel.analyse.native.click()
    until(lambda: panel.status.value == "Ready." and "FBP" in layers)
    assert "centre: 20." in panel.findings.value

    preview = fastkr.volume.Preview(fastkr.io.Scan(STACK, angles=ANGLES))
    panel.row.value, panel.center.value, panel.sharpness.value = 1, 21.5, -1
    for name, image in (
        ("fastkr", preview.reconstruct(1, 21.5, -1)),
        ("FBP", preview.fbp(1, 21.5)),
    ):
        until(lambda name=name, image=image: np.allclose(layers[name].data, image, atol=1e-4))

    panel.output.value = tmp_path / "volume.npy"
    panel.run.native.click()
    panel.cancel.native.click()
    until(lambda: panel.run.enabled)
    assert panel.status.value.startswith("Cancelled")
    assert not (tmp_path / "volume.npy").exists()

    panel.output.line_edit.native.clear()
    panel.run.native.click()
    until(lambda: panel.run.enabled)
    assert "fastkr volume" in viewer.layers, panel.status.value
    expected = fastkr.volume.reconstruct_volume(STACK, angles=ANGLES, center=21.5, sharpness=-1)
    assert layers["fastkr volume"].data == pytest.approx(expected, abs=1e-4)
