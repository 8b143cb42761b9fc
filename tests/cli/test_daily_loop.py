"""Help, settings, recipes with other flags, sweeps and batches."""

import csv
import re
import shlex
import signal
import threading
import time
from pathlib import Path

import h5py
import matplotlib.image
import numpy as np
import pytest
from clusters import cluster_of
from processes import python
from reference import PROMISE
from scan_support import SmallScan, project, random_discs, relative_error, write_exchange
from solid_scans import balls, saved, views_of

from fastkr.cli import batch, main
from fastkr.cli.arguments import parse, parser_of
from fastkr.cli.helps import HELPS
from fastkr.io.output.target import read_record

SAME = 2 * PROMISE["float32"]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("FASTKR_TRACEBACK", raising=False)
    write_exchange(tmp_path / "scan.h5", SmallScan())
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


@pytest.mark.parametrize("command", HELPS)
def test_help_fits_a_screen_and_names_only_what_exists(command, capsys):
    texts = []
    for flag in ("--help", "--help-all"):
        with pytest.raises(SystemExit, match="0"):
            main([command, flag])
        texts.append(capsys.readouterr().out)
    assert len(lines := texts[0].splitlines()) <= 50
    assert max(map(len, lines)) <= 80
    assert set(re.findall(r"--[a-z-]+", texts[0])) <= parser_of(command).flags.keys()
    assert all(flag in texts[1] for flag in parser_of(command).flags)
    for example in HELPS[command].examples:
        parse(
            [
                command,
                *example.replace("--settings", "--threads").replace("beamline.toml", "1").split(),
            ]
        )


def test_how_it_is_computed_is_told_only_when_asked(run):
    plain, verbose = (run(f"reconstruct scan.h5 -o v.npy --overwrite {v}")[1] for v in ("", "-v"))
    assert not re.search("circulant|back end|ball", plain)
    assert re.search("solver: circulant.*back end: ", verbose, re.DOTALL)
    assert read_record("v.npy")["backend"] in verbose


def test_settings_do_what_their_flags_do_and_flags_override_them(run):
    Path("beamline").mkdir()
    np.savetxt("beamline/angles.txt", -SmallScan().degrees)
    Path("beamline/s.toml").write_text(
        "angles = 'angles.txt'\n[preparation]\nremove_stripes = true\nair = false\n"
        "drop-views = [3, 5]\n[volume]\nrows = '1:4'\ndtype = 'uint16'\nwindow = [-0.1, 0.2]\n",
        encoding="utf-16",
    )
    flags = "--remove-stripes --no-air --drop-views 3,5 --dtype uint16 --window -0.1 0.2"
    assert run("reconstruct scan.h5 -o a.npy --settings beamline/s.toml --rows 2:4")[0] == 0
    assert (
        run(f"reconstruct scan.h5 -o b.npy --angles beamline/angles.txt {flags} --rows 2:4")[0] == 0
    )
    assert read_record("a.npy") == read_record("b.npy")
    options = parse(
        [
            "sweep",
            "scan.h5",
            "-o",
            "c.npy",
            "--settings",
            "beamline/s.toml",
            "--angle-range",
            "0",
            "180",
        ]
    )
    assert (options.angles, options.unused) == (None, ["dtype", "window"])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("centre = 3", "centre is no option: is it center?"),
        ("bin = 'two'", "s.toml: bin: 'two' is not a whole number"),
        ("bin = true", "bin: it takes a value"),
        ("align = 'no'", "align: it takes true or false"),
        ("prior = edges", "s.toml is not TOML"),
        ("settings = 's.toml'", "settings is no option"),
    ],
)
def test_bad_settings_are_named(text, cause, run):
    Path("s.toml").write_text(text)
    status, _, err = run("reconstruct scan.h5 -o v.npy --settings s.toml")
    assert status == 2
    assert cause in err


def test_info_writes_settings_that_hold_every_option(run):
    given = (
        "--bin 2 --rows 0:4 --region 2:,:-3 --drop-degrees 10:20,30 --no-air --angle-range 0 180"
    )
    assert run(f"info scan.h5 {given} --write-settings s.toml")[0] == 0
    text = Path("s.toml").read_text(encoding="utf-8")
    assert re.search(r"(?m)^# center = 20\.\d+$", text)
    keys = {f"--{key}" for key in re.findall(r"(?m)^(?:# )?([a-z-]+) = ", text)}
    flags = {own for own in parser_of("reconstruct").flags if re.match("--(?!no-|help)", own)}
    assert keys == flags - {"--output", "--settings"}
    stored, typed = (
        vars(parse(f"reconstruct x -o y {own}".split())) for own in ("--settings s.toml", given)
    )
    assert {name for name in stored if stored[name] != typed[name]} == {
        "settings",
        "given",
        "parser",
    }
    assert "is never replaced" in run("info scan.h5 --write-settings s.toml")[2]


def test_flags_override_a_recipe_even_with_their_defaults(run):
    run("reconstruct scan.h5 -o first.npy --bin 2 --prior edges --strength 2 --center 20.5")
    run("reconstruct scan.h5 -o plain.npy")
    assert (
        run("reconstruct scan.h5 -o a.npy --recipe first.npy --bin 1 --prior smooth --center auto")[
            0
        ]
        == 0
    )
    assert relative_error(np.load("a.npy"), np.load("plain.npy")) < SAME
    assert run("reconstruct scan.h5 -o b.npy --recipe plain.npy --center 20.8")[0] == 0
    plain, moved = read_record("plain.npy"), read_record("b.npy")
    assert (moved["center"], moved["kernel"], moved["nu"]) == (20.8, plain["kernel"], plain["nu"])


def test_a_sweep_of_centres_is_sharpest_at_the_true_one(run):
    scan = SmallScan(views=90, width=64, center=33.25)
    write_exchange("wide.h5", scan)
    status, out, err = run("sweep wide.h5 --center 30.25:36.25:0.75 -o s.npy --rows 2")
    assert (status, err) == (0, "")
    images, sweep = np.load("s.npy"), read_record("s.npy")["sweep"]
    assert sweep["values"] == [30.25 + 0.75 * i for i in range(9)]
    assert np.argmin([relative_error(image, scan.truth()[2]) for image in images]) == 4
    assert "nearest to image 4" in out
    assert matplotlib.image.imread("s.png").shape[1] > 1000
    # An image is what a run with that centre gives, but for how the detector's ends are filled.
    run("reconstruct wide.h5 -o v.npy --rows 2")
    run("reconstruct wide.h5 -o moved.npy --recipe v.npy --center 34.75")
    inner = np.s_[12:-12, 12:-12]
    distances = [relative_error(own[inner], np.load("moved.npy")[0][inner]) for own in images]
    assert distances[6] < 0.1 * min(distances[5], distances[7])
    assert "outside the sweep" in run("sweep wide.h5 --center 20:22:1 -o t.npy --region :9,:")[1]
    assert np.load("t.npy").shape == (3, 9, 64)


def test_sweeps_of_sharpness_and_tilt_give_the_slices_of_single_runs(run):
    saved("tilted.npz", views_of(balls(), tilt=3, noise=0.01))
    scan = "tilted.npz --values attenuation --rows 24"
    assert "nearest to image 3" in run(f"sweep {scan} --axis-tilt -6:6:3 -o tilts.npy")[1]
    assert run(f"sweep {scan} --sharpness 2:-2:-2 -o sharp.npy")[0] == 0
    run(f"reconstruct {scan} -o found.npy")
    run(f"reconstruct {scan} -o two.npy --sharpness 2")
    errors = [relative_error(image, np.load("found.npy")[0]) for image in np.load("tilts.npy")]
    assert np.argmin(errors) == 3
    expected = np.concatenate([np.load("two.npy"), np.load("found.npy")])
    assert relative_error(np.load("sharp.npy")[:2], expected) < SAME


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "give FROM:TO:STEP for one of"),
        ("--center 1:2:1 --sharpness 0:1:1", "for one of"),
        ("--center 3:1:1", "must lead from FROM to TO"),
        ("--center 1:2", "is not a value or FROM:TO:STEP"),
        ("--center 30:50:5", "in the columns 0 to 39"),
    ],
)
def test_bad_sweeps_are_refused(flags, cause, run):
    status, _, err = run(f"sweep scan.h5 {flags} -o s.npy")
    assert status and cause in err


def fly_scan(path, seed, center=20.75):
    """With its own jitter, lost frames, starting angle and height."""
    rng = np.random.default_rng(seed)
    degrees = rng.uniform(0, 360) + np.arange(60) * 3 + rng.normal(0, 0.002, 60)
    degrees = np.delete(degrees, rng.choice(np.arange(5, 55), seed % 3, replace=False))
    discs = random_discs(np.random.default_rng(0), 15, 4) * [1, 1, 1, 0.05]
    light = np.exp(-project(discs, np.radians(degrees), 40, center))[:, None].repeat(
        3 + seed % 4, 1
    )
    with h5py.File(path, "w") as file:
        file["exchange/data"], file["exchange/theta"] = rng.poisson(5000 * light), degrees
        file["exchange/data_white"] = np.full((1, *light.shape[1:]), 5000)


def summary(folder):
    with open(f"{folder}/summary.csv", encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_a_batch_that_is_killed_and_run_again_gives_the_same_volumes(run, tmp_path):
    Path("raw").mkdir()
    for seed in range(20):
        fly_scan(f"raw/{seed:02}.h5", seed, 17.5 if seed == 13 else 20.75)
    Path("raw/05b.h5").write_bytes(Path("raw/05.h5").read_bytes()[:9000])
    run("reconstruct raw/00.h5 -o first.npy")
    line = "batch raw/*.h5 --format npy --recipe first.npy --threads 1 -o"
    status, _, err = run(f"{line} whole")
    assert status == 1
    assert re.fullmatch("fastkr: error: 05b.h5: .*\nfastkr: error: 1 of 21 scans failed.*\n", err)
    rows = {row["scan"]: row for row in summary("whole")}
    assert [name for name, row in rows.items() if row["status"] != "done"] == ["05b.h5"]
    assert [name for name, row in rows.items() if row["stands_out"]] == ["13.h5"]
    assert Path("whole/index.html").read_text(encoding="utf-8").count("<img") == 20
    first, volumes = np.load("first.npy")[0], sorted(Path("whole").glob("*.npy"))
    for seed, file in enumerate(volumes):
        assert read_record(file)["kernel"] == read_record("first.npy")["kernel"]
        assert len(np.load(file)) == 3 + seed % 4
        assert relative_error(np.load(file)[0], first) < 0.15  # the noise alone leaves 0.05
    script = f"""if True:
        import os, signal, sys
        from fastkr.cli import Console, main
        def progress(self, stage, done):
            if stage == "reconstructing" and done and os.path.exists("killed/09.npy"):
                os.kill(os.getpid(), signal.SIGKILL)
        Console.progress = progress
        os.chdir(sys.argv[1])
        main("{line} killed".split())"""
    assert python("-c", script, tmp_path).returncode == -signal.SIGKILL
    before = {file: file.stat().st_mtime_ns for file in Path("killed").glob("*.npy")}
    assert (len(before), run(f"{line} killed")[0]) == (10, 1)
    assert all(file.stat().st_mtime_ns == time for file, time in before.items())
    for file in volumes:
        assert relative_error(np.load(f"killed/{file.name}"), np.load(file)) < SAME
    assert len(summary("killed")) == 21


def test_names_stay_text_and_twins_stay_apart(run):
    for name in ("a/scan.h5", "b/scan.h5", "=1+1.h5", "<img src=x>é.h5"):
        Path(name).parent.mkdir(exist_ok=True)
        fly_scan(name, 0)
    assert run("batch a/scan.h5 b/scan.h5 =1+1.h5 '<img src=x>é.h5' -o out")[0] == 0
    outputs = ["a_scan_h5.tif", "b_scan_h5.tif", "'=1+1.tif", "<img src=x>é.tif"]
    assert [row["output"] for row in summary("out")] == outputs
    assert "<img src=x>" not in Path("out/index.html").read_text(encoding="utf-8")
    status, _, err = run("batch =1+1.h5 -o out --bin 2")
    assert status == 1
    assert "differs in binning" in err
    Path("out/index.html").write_text("mine")
    assert "never replaced" in run("batch =1+1.h5 -o out --overwrite")[2]


def test_whole_scans_go_to_workers(run, tmp_path):
    for seed in range(3):
        fly_scan(f"{seed}.h5", seed)
    with cluster_of(1, tmp_path / "dask") as client:
        scheduler = f"--scheduler {client.scheduler.address}"
        assert run(f"batch 0.h5 1.h5 2.h5 absent.h5 -o there --format npy {scheduler}")[0] == 1
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) == 4
    run("reconstruct 2.h5 -o here.npy")
    assert relative_error(np.load("there/2.npy"), np.load("here.npy")) < SAME
    assert [row["status"] for row in summary("there")] == ["done"] * 3 + ["failed"]


def test_a_watched_scan_is_taken_once_it_is_whole(run, monkeypatch):
    Path("in").mkdir()
    fly_scan("whole.h5", 1)
    data, looks, sleep = Path("whole.h5").read_bytes(), [], time.sleep

    def writer_goes_on(seconds):
        """Between the command's looks: the file grows, rests, and is then written anew."""
        if threading.current_thread() is not threading.main_thread():
            return sleep(seconds)
        looks.append(Path("out/new.npy").exists() and len(np.load("out/new.npy")))
        if len(looks) <= 4:
            Path("in/new.h5").write_bytes(data[: len(data) * len(looks) // 4])
        elif looks[-1] == 4 and looks.count(4) == 1:
            fly_scan("in/new.h5", 2)
        elif looks[-1] == 5 or len(looks) > 200:
            raise KeyboardInterrupt
        return sleep(seconds)

    monkeypatch.setattr(batch.time, "sleep", writer_goes_on)
    Path("in/notes.txt").write_text("no scan")
    status, _, err = run("batch in -o out --format npy --watch 0.05")
    assert (status, err, looks[-1]) == (130, "fastkr: error: interrupted\n", 5)
    assert [(row["scan"], row["status"]) for row in summary("out")] == [("new.h5", "done")]
