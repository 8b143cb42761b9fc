import os
import re
import shlex
import signal

import h5py
import matplotlib.image
import numpy as np
import pytest
import tifffile
from processes import python
from scan_support import SmallScan, read_volume, real_file, relative_error, write_exchange

import fastkr
from fastkr.cli import main
from fastkr.cli.console import Console

SCAN = SmallScan()


@pytest.fixture
def fastkr_(tmp_path, monkeypatch, capsys):
    """Run the command beside scan.h5, and return its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("FASTKR_TRACEBACK", raising=False)
    write_exchange(tmp_path / "scan.h5", SCAN)
    np.save("bare.npy", SCAN.attenuation)
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


def test_one_command_gives_the_volume_and_says_what_it_chose(fastkr_):
    status, out, err = fastkr_("reconstruct scan.h5 -o v.tif --preview")
    assert (status, err) == (0, "")
    volume = tifffile.imread("v.tif")
    assert relative_error(volume, SCAN.truth()) < 0.08
    for said in ("values: counts", r"centre: 20\.7", r"width [\d.]+ pixels", "100%"):
        assert re.search(said, out)
    picture = matplotlib.image.imread("v.png")[..., 0]
    assert np.corrcoef(picture.ravel(), volume[2].ravel())[0, 1] > 0.99


@pytest.mark.parametrize("values", ["counts", "transmission", "attenuation"])
def test_the_logarithm_is_taken_once(values, fastkr_):
    light = np.exp(-SCAN.attenuation[:, 0])
    data = {"counts": 4e4 * light, "transmission": light, "attenuation": SCAN.attenuation[:, 0]}
    tifffile.imwrite("a.tif", data[values].astype("f4"))
    _, out, _ = fastkr_("reconstruct a.tif -o v.npy --angle-range 0 180")
    assert f"values: {values}" in out
    assert np.load("v.npy").shape == (40, 40)
    assert relative_error(np.load("v.npy"), SCAN.truth()[0]) < 0.08


def test_every_option_reaches_the_model(fastkr_, tmp_path):
    np.save("light.npy", np.exp(-SCAN.attenuation))
    assert fastkr_(
        "reconstruct light.npy -o v.h5 --angle-range 0 176.25 --endpoint --values attenuation "
        "--rows -3:-1 --center 20.5 --gamma 90 --nu 0.01 --support 1 --size 31 --pixel-size 2 "
        "--solver dense --remove-stripes 5 --threads 1 -q"
    ) == (0, "", "")
    stack = fastkr.prep.remove_stripes(np.load("light.npy")[:, 2:4], 5)
    model = {"center": 20.5, "gamma": 90, "nu": 0.01, "support": 1, "size": 31, "pixel_size": 2}
    volume, record = read_volume(tmp_path / "v.h5")
    assert relative_error(volume, fastkr.reconstruct(stack, SCAN.angles, **model)) < 1e-3
    assert record["solver"] == "dense"


def test_bad_pixels_are_counted_once_and_an_empty_row_is_zero(fastkr_):
    with h5py.File("scan.h5", "r+") as file:
        file["exchange/data_white"][:, 1, 13] = file["exchange/data"][:, 3] = 0
    status, out, err = fastkr_("reconstruct scan.h5 -o v.npy --no-bridge-rows")
    assert (status, err) == (0, "")
    assert f"missing: {48 + 48 * 40} of 9600 rays" in out
    assert relative_error(np.load("v.npy")[1], SCAN.truth()[1]) < 0.1
    assert not np.load("v.npy")[3].any()


def test_placeholder_flats_are_not_used(fastkr_):
    with h5py.File("a.h5", "w") as file:
        file["exchange/data"] = SCAN.attenuation
        file["exchange/data_white"], file["exchange/data_dark"] = np.zeros((2, 1, 5, 40))
    _, out, err = fastkr_("reconstruct a.h5 -o v.npy")
    assert "placeholders" in out
    assert re.fullmatch("fastkr: warning: .*assuming even steps from 0 to 180.*\n", err)
    assert relative_error(np.load("v.npy"), SCAN.truth()) < 0.08


RUN = "reconstruct scan.h5 -o v.tif "


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "required: command"),
        ("reconstruct scan.h5", "-o/--output"),
        ("reconstruct absent.h5 -o v.tif", "absent.h5 does not exist"),
        ("reconstruct bare.npy -o v.tif", "no angles.*--angle-range"),
        ("reconstruct scan.h5 -o v.jpg", r"cannot be a \.jpg"),
        ("reconstruct scan.h5 -o nowhere/v.tif", "nowhere does not exist"),
        ("reconstruct scan.h5 -o bare.npy", "exists.*--overwrite"),
        ("reconstruct scan.h5 -o scan.h5 --overwrite", "is an input"),
        ("reconstruct scan.h5 -o . --overwrite", "holds other files"),
        ("info .", "no TIFF files"),
        (RUN + "--gama 3", "unrecognized arguments: --gama"),
        (RUN + "--gamma 0", "gamma must be above 0"),
        (RUN + "--nu -1e-3", "nu must be 0 or more"),
        (RUN + "--center 77", "center must be in the columns 0 to 39"),
        (RUN + "--center nan", "--center"),
        (RUN + "--rows 3:9", "rows must be.*0:5.*3:9"),
        (RUN + "--rows 2:2", "rows must be"),
        (RUN + "--rows a", "--rows"),
        (RUN + "--threads 0", "threads"),
        (RUN + "--bin 99", "binning by 99"),
        (RUN + "--remove-stripes 4", "stripes must be odd"),
        (RUN + "--size 9000000", "GB of memory"),
        (RUN + "--endpoint", "--endpoint applies to --angle-range"),
        (RUN + "--angle-range 5 5", "two different angles"),
        (RUN + "--angles a.txt --angle-range 0 180", "not allowed with"),
        (RUN + "--angles a.txt", "a.txt: No such file"),
        (RUN + "--resume --overwrite", "exclude each other"),
        (RUN + "--preview v.gif", r"\.png"),
        (RUN + "--flats exchange/data_dark --darks exchange/data_white", "swapped"),
        (RUN + "--flats bare.npy --values attenuation", "apply to counts"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(line, cause, fastkr_, tmp_path):
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    status, out, err = fastkr_(line)
    assert status in (1, 2)
    assert re.fullmatch(r"((scan|angles|flats|darks): .*\n)*", out)  # at most what the file holds
    assert re.fullmatch(f"fastkr: error: .*{cause}.*\n", err)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_info(fastkr_):
    status, out, _ = fastkr_("info scan.h5")
    assert status == 0
    for said in ("Data Exchange, 48 views × 5 rows × 40", "0° to 176.25°, in steps of 3.75°"):
        assert said in out
    assert re.search(r"centre: 20\.7.*5 × 40 × 40.*\nmemory: about", out, re.S)
    np.save("turn.npy", np.concatenate([SCAN.attenuation, SCAN.attenuation[..., ::-1]]))
    _, out, err = fastkr_("info turn.npy")
    assert ("angles: none" in out, "centre:" in out, err) == (True, False, "")
    np.savetxt("a.txt", np.random.default_rng(0).uniform(0, 180, 48))
    assert "48 angles" in fastkr_("info a.txt")[1]
    assert re.search(
        "solver: (dense|iterative)", fastkr_("info bare.npy --angles a.txt --center 20 -v")[1]
    )


def test_the_bar_tells_the_time_left(capsys, monkeypatch):
    now = [0]
    with monkeypatch.context() as patch:
        patch.setattr("time.monotonic", lambda: now[0])
        patch.setattr("fastkr.cli.console._is_terminal", lambda: True)
        console = Console()
        for now[0], done in (100, 0.5), (130, 0.6):
            console.progress("reconstructing", done)
    assert capsys.readouterr().err.endswith("60%, 00:30 gone, 02:00 left")


@pytest.mark.parametrize("name", ["SIGKILL", "SIGTERM"])
def test_a_killed_process_resumes(name, fastkr_, tmp_path):
    write_exchange(tmp_path / "tall.h5", SmallScan(rows=60))
    script = f"""if True:
        import os, signal, sys
        from fastkr.cli import Console, main
        def progress(self, stage, done):
            if stage == "reconstructing" and done > 0.4:
                os.kill(os.getpid(), signal.{name})
        Console.progress = progress
        os.chdir(sys.argv[1])
        sys.exit(main("reconstruct tall.h5 -o v.h5 --threads 1".split()))"""
    ended = python("-c", script, tmp_path)
    if name == "SIGKILL":
        assert ended.returncode == -signal.SIGKILL
    else:
        assert ended.returncode == 130
        assert re.fullmatch("fastkr: error: interrupted; .*--resume\n", ended.stderr)
    assert not (tmp_path / "v.h5").exists()
    assert "resuming" in fastkr_("reconstruct tall.h5 -o v.h5 --resume")[1]
    fastkr_("reconstruct tall.h5 -o whole.npy")
    assert relative_error(read_volume(tmp_path / "v.h5")[0], np.load("whole.npy")) < 1e-4


def test_python_dash_m():
    assert python("-m", "fastkr", "--version").stdout.split() == ["fastkr", fastkr.__version__]


def test_demo(fastkr_, monkeypatch):
    for name, smaller in {"_WIDTH": 64, "_ROWS": 16, "_VIEWS": 32, "_NOISE": 0.05}.items():
        monkeypatch.setattr(f"fastkr.cli.demo.{name}", smaller)
    shown = []
    steps = [("a loop", lambda: shown.append(os.path.exists("shown/demo.png")))]
    monkeypatch.setattr("fastkr.backends.runtime.compiling.steps", lambda: steps)
    status, out, err = fastkr_("demo -o shown")
    assert shown == [True]
    assert (status, err) == (0, "")
    error = {name: float(value) for name, value in re.findall(r"(?m)^(\w+, .*?)  .* (\S+)$", out)}
    assert error["KR, smooth"] < error["FBP, hann"] < error["FBP, ramp"]
    assert error["KR, smooth, rows coupled"] < 0.9 * error["KR, smooth"]
    assert min(error[name] for name in error if "edges" in name) < 0.7 * error["FBP, hann"]
    assert matplotlib.image.imread("shown/demo.png").std() > 0.1


@pytest.mark.parametrize(
    ("name", "options", "center", "peak"),
    [
        ("tooth.h5", "--rows 0", 296, 0.008),
        ("sinogram_360_neutron_image.tif", "--angle-range 0 360 --endpoint", 245, 0.037),
        ("diamond_tiffs", "--rows 90", 86, 0.1),
        ("diamond_transmission.mrc", "--rows 90 --angle-range -88.2 91.8 --endpoint", 86, 0.1),
    ],
)
def test_real_scans(name, options, center, peak, fastkr_, tmp_path):
    status, _, err = fastkr_(f"reconstruct '{real_file(name)}' -o v.npy {options}")
    assert (status, err) == (0, "")
    image, record = read_volume(tmp_path / "v.npy")
    assert record["center"] == pytest.approx(center, abs=1)
    assert np.quantile(image, 0.995) == pytest.approx(peak, rel=0.2)


def test_a_real_master_file_names_its_missing_pixels(fastkr_):
    status, _, err = fastkr_(f"reconstruct '{real_file('nxtomo_missing_pixels.nxs')}' -o v.tif")
    assert status == 1
    assert re.fullmatch(r".*pco1-24888\.hdf, which is missing\n", err)
