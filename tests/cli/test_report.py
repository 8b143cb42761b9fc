"""The page that ``--report`` writes."""

import base64
import io
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from scan_support import SmallScan, write_exchange
from solid_scans import balls, jitter, saved, views_of

import fastkr
from fastkr.cli import main, page
from fastkr.cli.report import residual

SCAN = SmallScan()


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data

    @property
    def images(self):
        data = (link.removeprefix("data:image/png;base64,") for link in self.links)
        return [imread(io.BytesIO(base64.b64decode(text, validate=True))) for text in data]


def page_at(path):
    return Page(Path(path).read_text(encoding="utf-8"))


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_exchange("scan.h5", SCAN)


@pytest.mark.parametrize("output", ["v.tif", "v.h5", "v.mrc", "v.npy", "v.ome.zarr", "v"])
def test_it_shows_the_volume_of_any_format_and_every_choice(output, capsys):
    assert main(["reconstruct", "scan.h5", "-o", output, "--report", "r.html"]) == 0
    shown = page_at("r.html")
    shapes = [(40, 40), (5, 40), (5, 40), (5, 40), (48, 40), (48, 40)]
    assert [image.shape[:2] for image in shown.images] == shapes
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
    assert not {"b", "i", "script"} & set(shown.tags)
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
