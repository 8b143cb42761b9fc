"""The page that ``--report`` writes."""

import base64
import hashlib
import threading
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from report_pages import Page, page_at
from scan_support import SmallScan, write_exchange
from solid_scans import balls, jitter, saved, views_of

import fastkr
from fastkr.cli import main, page, report
from fastkr.cli.console import Console
from fastkr.cli.reporting import corrections, coverage
from fastkr.cli.reporting.cuts import cuts_of, volume_section
from fastkr.cli.reporting.data import residual
from fastkr.geometry.cone import ConeBeam
from fastkr.geometry.cone_rows import ConeRows

SCAN = SmallScan()


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_exchange("scan.h5", SCAN)


@pytest.mark.parametrize("output", ["v.tif", "v.h5", "v.mrc", "v.npy", "v.ome.zarr", "v"])
def test_it_shows_the_volume_of_any_format_and_every_choice(output, capsys):
    assert main(["reconstruct", "scan.h5", "-o", output, "--report", "r.html"]) == 0
    shown = page_at("r.html")
    shapes = [(40, 40), (5, 40), (5, 40), (5, 40), (48, 40), (48, 40)]
    assert [image.shape[:2] for image in shown.images[:6]] == shapes
    assert np.corrcoef(shown.images[0][..., 0].ravel(), SCAN.truth()[2].ravel())[0, 1] > 0.99
    assert "svg" in shown.tags
    for line in capsys.readouterr().out.splitlines():
        assert line in shown.text or line.startswith(("report", "reconstructing", "planning"))


def test_names_stay_text():
    name = "&amp; <img src=x> <b>'.h5"
    Path("scan.h5").rename(name)
    assert main(["reconstruct", name, "-o", "<i>.npy", "--report", "-q", "--rows", "1"]) == 0
    shown = page_at("<i>.html")
    assert f"{name} to <i>.npy" in shown.text
    assert not {"b", "i"} & set(shown.tags)
    html = Path("<i>.html").read_text(encoding="utf-8")
    _, script = html.partition("</script>")[0].split("<script>")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    assert shown.tags.count("script") == 1
    assert f"; script-src 'sha256-{digest}'\">" in html
    assert b"script" not in page.page("plain", {})
    assert len(shown.images) == 6
    assert "centre: " in shown.text
    assert b"\\udce9" in page.page("caf\udce9", {})


def test_warnings_and_shifts_are_shown():
    saved("shaken.npz", views_of(balls(), across=jitter(1.5)[0])[:, 14:17])
    assert main(["reconstruct", "shaken.npz", "-o", "a.npy", "--report"]) == 0
    assert main(["reconstruct", "shaken.npz", "-o", "b.npy", "--report", "--recipe", "a.npy"]) == 0
    assert main(["reconstruct", "shaken.npz", "-o", "c.npy", "--report", "--align"]) == 0
    assert page_at("a.html").text.count("give --align") == 1
    assert page_at("b.html").text.count("give --align") == 1
    assert "give --align" not in page_at("c.html").text
    assert "The shifts that were undone" in page_at("c.html").text


def volume_page(volume, **facts):
    record = {"pixel_size": 2.5, "pixel_unit": "µm", "attenuation_per": "detector pixel", **facts}
    recipe = SimpleNamespace(geometry=None, grid=None, slices=range(len(volume)))
    cuts = cuts_of(volume.__getitem__, len(volume), lambda work: None)
    return cuts, Page(volume_section(cuts, recipe, record))


@pytest.mark.parametrize("shape", [(3, 700, 650), (660, 5, 9)])
def test_the_cuts_hold_every_voxel(shape):
    volume = np.random.default_rng(0).random(shape, np.float32)
    cuts, shown = volume_page(volume)
    k, y, x = cuts.place
    for pane, cut in zip(shown.panes, (volume[k], volume[:, y], volume[:, :, x]), strict=True):
        np.testing.assert_allclose(pane, cut, rtol=0, atol=1 / 2000)
    assert "FWHM" not in shown.text


def test_a_blank_volume_and_the_resolution_are_shown():
    facts = {"fwhm_in_plane": 1.5, "fwhm_along_axis": 2.0, "image_noise": 0.0042}
    _, shown = volume_page(np.zeros((2, 4, 4), np.float32), **facts)
    assert not any(pane.any() for pane in shown.panes)
    for words in ("1.5 voxels, or 3.75 µm", "2 voxels, or 5 µm", "0.0042"):
        assert words in shown.text


def test_each_correction_is_shown_by_itself():
    truth = views_of(balls(), noise=0)[:, 15:16]
    dose = 1 + 0.1 * np.sin(np.arange(60))[:, None, None]
    flats = np.full((4, 1, 64), 1e6)
    flats[2] = 0  # the shutter was closed
    counts = np.random.default_rng(0).poisson(1e6 * dose * np.exp(-truth))
    with h5py.File("faults.h5", "w") as file:
        file["exchange/data"], file["exchange/data_white"] = np.float32(counts), flats
        file["exchange/theta"] = np.arange(60) * 3.0
    assert main(["reconstruct", "faults.h5", "-o", "v.npy", "--report", "--drop-views", "7"]) == 0
    panes = page_at("v.html").panes
    references, dropped, air = (panes[first : first + 6] for first in range(6, len(panes), 6))
    for earlier, later in ((references, dropped), (dropped, air)):
        np.testing.assert_allclose(earlier[4], later[3], atol=0.003)
    np.testing.assert_allclose(references[5], np.log(4 / 3), atol=0.003)
    assert not np.isnan(dropped[3]).any()
    assert np.flatnonzero(np.isnan(dropped[4]).all(axis=1)).tolist() == [7]
    np.testing.assert_allclose(np.delete(air[5] - np.log(dose[:, 0]), 7, 0), 0, atol=0.003)
    assert np.corrcoef(air[1].ravel(), np.load("v.npy").ravel())[0, 1] > 0.98


def test_a_large_picture_is_cut_to_where_it_changes():
    before = np.zeros((900, 1100))
    after = before.copy()
    after[850:853, 500:503] = 1
    panes = corrections.compared(before, after, "slice", ("row", "column"), None)
    assert panes[1].image.shape == (400, 400)
    assert (np.argwhere(panes[1].image)[0] + panes[1].first).tolist() == [850, 500]


def test_the_marked_voxels_of_a_cone_are_those_that_leave_the_detector():
    angles, distances = (
        np.arange(40) * np.pi / 30,
        {"source_to_axis": 150, "source_to_detector": 300},
    )
    cone = ConeBeam(angles, (30, 120), center_row=11, roll=0.03, **distances)
    z, y, x = np.ogrid[2 - 11 : 30 - 11, 59.5:-60:-1, -59.5:60]
    missed = False
    for b in angles:
        depth = 1 + (y * np.cos(b) - x * np.sin(b)) / 300
        row = 11 + (z * np.cos(0.03) - (x * np.cos(b) + y * np.sin(b)) * np.sin(0.03)) / depth
        missed = missed | (row < -0.5) | (row > 29.5)
    missed &= np.hypot(x, y) <= cone.middle_plane.field_radius / cone.middle_plane.pitch
    marks = coverage.unseen(ConeRows(cone), cone.grid(30, 120), range(2, 30), (25, 40, 75))
    for marked, true in zip(marks, (missed[25], missed[:, 40], missed[:, :, 75]), strict=True):
        assert np.sum(marked != true) < 0.02 * true.sum() < 0.018 * true.size


def test_slow_work_is_told_of_while_it_lasts(monkeypatch):
    told, section = threading.Event(), report.data_section
    monkeypatch.setattr(Console, "say", lambda _, line: "the residual, 0" in line and told.set())
    monkeypatch.setattr("fastkr.cli.console._SILENT_SECONDS", 0.05)
    monkeypatch.setattr(report, "data_section", lambda *given: told.wait(20) and section(*given))
    assert main(["reconstruct", "scan.h5", "-o", "v.npy", "--report"]) == 0
    assert told.is_set()
    assert " gone" not in page_at("v.html").text


@pytest.mark.parametrize("width", [101, 811])
def test_the_residual_of_a_true_image_is_small_and_that_of_its_mirror_is_not(width):
    scan = SmallScan(views=12, rows=1, width=width, center=width / 2 + 2.3)
    beam = fastkr.ParallelBeam(scan.angles, width, scan.center, pixel_size=2)
    for image, fits in ((scan.truth()[0], True), (scan.truth()[0, ::-1], False)):
        measured, left = residual(scan.attenuation[:, 0], image / 2, beam)
        assert (np.linalg.norm(left) < 0.015 * np.linalg.norm(measured)) == fits


@pytest.mark.parametrize(("flag", "name"), [("--report", "r.html"), ("--preview", "r.png")])
def test_it_replaces_nothing_unasked_and_never_an_input(flag, name, capsys):
    line, before = ["reconstruct", "scan.h5", "-o", "v.npy", flag], Path("scan.h5").read_bytes()
    Path(name).write_text("mine")
    assert main([*line, name]) == main([*line, "r.txt"]) == 1
    assert Path(name).read_text() == "mine"
    Path(name).unlink()
    Path(name).hardlink_to("scan.h5")
    assert main([*line, name, "--overwrite"]) == 1
    assert "is an input" in capsys.readouterr().err
    assert Path("scan.h5").read_bytes() == before
    assert not Path("v.npy").exists()
