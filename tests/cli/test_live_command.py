"""``fastkr live``, beside a writer in a process of its own."""

import re
import subprocess
import sys
import threading
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from report_pages import page_at
from solid_scans import CENTER, HALF_TURN, balls, views_of

import fastkr
from fastkr.cli import live, main
from fastkr.cli.following import even_turn

pytest.importorskip("numba")

FRAMES = np.rint(5000 * np.exp(-views_of(balls(), noise=0.01)[:, 10:22])).astype(np.uint16)
FLAT = np.full((1, 12, 64), 5000, np.uint16)
# Each line of its input is the count of frames to have written. It closes the file at the end.
WRITER = """
import sys, h5py, numpy as np
frames, flat, room = np.load("frames.npy"), np.load("flat.npy"), int(sys.argv[1])
with h5py.File("scan.h5", "w", libver="latest") as file:
    file["exchange/data_white"] = flat
    shape = frames.shape[1:]
    data = file.create_dataset(
        "exchange/data", (room, *shape), "u2", maxshape=(None, *shape), chunks=(1, *shape)
    )
    theta = file.create_dataset("exchange/theta", (room,), "f8", maxshape=(None,))
    theta.attrs["units"] = "deg"
    file.swmr_mode = True
    print(flush=True)
    done = 0
    for line in sys.stdin:
        for view in range(done, done := int(line)):
            for dataset, value in ((data, frames[view]), (theta, 3.0 * view)):
                dataset.resize(max(room, view + 1), 0)
                dataset[view] = value
                dataset.flush()
"""


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(live, "_POLL_SECONDS", 0.05)


def wait_for(words):
    """The page, once it says so."""
    deadline, path = time.monotonic() + 300, Path("fastkr-live.html")
    while not (path.exists() and words in (html := path.read_text(encoding="utf-8"))):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return html


def follow(operator, *flags):
    """Run the command, while another thread acts on what the page shows."""
    thread = threading.Thread(target=operator, daemon=True)
    thread.start()
    assert main(["live", *flags]) == 0
    thread.join(60)
    return page_at("fastkr-live.html")


def assert_shows(shown, count, planned, place=(6, 32, 32)):
    own = fastkr.Live(fastkr.ParallelBeam(planned, 64), FLAT)
    for frame, angle in zip(FRAMES[:count], HALF_TURN, strict=False):
        own.push(frame, angle)
    for pane, cut in zip(shown.panes, own.cuts(*place), strict=True):
        assert np.linalg.norm(pane - cut) < 0.02 * np.linalg.norm(cut)
    assert f"{count} frames" in shown.text
    assert "refresh" not in Path("fastkr-live.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("room", "dies"), [(0, False), (60, False), (0, True)])
def test_it_follows_a_writer_in_swmr_mode_until_that_ends_or_dies(room, dies):
    np.save("frames.npy", FRAMES)
    np.save("flat.npy", FLAT)
    pipes, early = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}, []
    with subprocess.Popen([sys.executable, "-c", WRITER, str(room)], text=True, **pipes) as writer:
        writer.stdout.readline()

        def operator():
            try:
                print(32, file=writer.stdin, flush=True)
                early.append(wait_for("32 frames"))
                writer.kill() if dies else print(60, file=writer.stdin, flush=True)
            finally:
                writer.stdin.close()

        shown = follow(operator, "scan.h5", "--wait", "2" if dies else "100")
    assert early[0].count("<img") == 3
    assert 'http-equiv="refresh"' in early[0]
    assert ("No frame has come for 2 s" if dies else "The writer has closed") in shown.text
    assert_shows(shown, 32 if dies else 60, np.arange(120) * np.pi / 60)
    center = float(re.search(r"axis at column (\d+\.\d+)", shown.text)[1])
    assert center == pytest.approx(31.5 if dies else CENTER, abs=0.15)


def test_it_follows_a_folder_past_a_file_that_is_half_written():
    tifffile.imwrite("flat.tif", FLAT[0])
    Path("scan").mkdir()
    for view in range(21):
        tifffile.imwrite(f"scan/p_{view:03}.tif", FRAMES[view])

    def operator():
        wait_for("21 frames")
        Path("scan/p_021.tif").write_bytes(Path("scan/p_020.tif").read_bytes()[:400])
        time.sleep(0.3)
        for view in range(21, 60):
            tifffile.imwrite(f"scan/p_{view:03}.tif", FRAMES[view])

    flags = "scan --flats flat.tif --angle-range 0 180 --views 60 --wait 2 --at 3 20 40"
    assert_shows(follow(operator, *flags.split()), 60, HALF_TURN, (3, 20, 40))


def test_the_turn_is_told_from_jittered_angles_with_gaps():
    angles = (
        1 - np.arange(40) * np.pi / 90 + np.random.default_rng(0).normal(0, 2e-4, 40)
    ) % 6.2832
    planned = even_turn(np.delete(angles, [5, 20, 21]))
    np.testing.assert_allclose(planned, 1 - np.arange(180) * np.pi / 90, atol=3e-4)
    with pytest.raises(ValueError, match="give --views"):
        even_turn(np.arange(40) * np.pi * 0.618)


@pytest.mark.parametrize(
    ("lacking", "flags", "words"),
    [
        ("theta", "", "it has no angles"),
        ("data_white", "", "it has no flats"),
        ("", "--angle-range 0 180", "needs --views"),
        ("", "-o mine.html", "give --overwrite"),
        ("", "-o scan.h5 --overwrite", "must end in .html"),
        ("", "--at 12 0 0", "row must be from 0 to 11"),
    ],
)
def test_what_is_wrong_is_named(lacking, flags, words, capsys):
    Path("mine.html").write_text("mine")
    with h5py.File("scan.h5", "w") as file:
        for name, values in {"data": FRAMES, "data_white": FLAT, "theta": range(0, 180, 3)}.items():
            if name != lacking:
                file[f"exchange/{name}"] = values
    assert main(["live", "scan.h5", "--wait", "0.1", *flags.split()]) != 0
    assert words in capsys.readouterr().err
    assert Path("mine.html").read_text() == "mine"
