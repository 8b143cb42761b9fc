"""The preview and the report replace only their own earlier selves."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scan_support import SmallScan, contents, write_exchange

from fastkr.cli import main

RUN = "reconstruct scan.h5 --center 7.5 --gamma 40 --nu 0.001 --threads 1 -q"
KINDS = [("--preview", "rock.png"), ("--report", "rock.html")]


@pytest.fixture(autouse=True)
def beside_a_scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_exchange("scan.h5", SmallScan(views=12, rows=2, width=16, center=7.5))


def run(line):
    return main(f"{RUN} {line}".split())


@pytest.mark.parametrize("again", ["", "--resume", "--overwrite"])
@pytest.mark.parametrize(("flag", "name"), KINDS)
def test_a_users_file_of_that_name_is_kept(flag, name, again, tmp_path, capsys):
    Path(name).write_text("mine")
    before = contents(tmp_path)
    assert run(f"-o rock.tif {flag} {again}") == 1
    assert f"{name} exists, and is not this output's" in capsys.readouterr().err
    assert run(f"-o rock.tif {flag} {name} --resume") == 1
    assert contents(tmp_path) == before


@pytest.mark.parametrize(("flag", "name"), KINDS)
def test_only_an_outputs_own_file_is_replaced(flag, name):
    assert run(f"-o rock.tif {flag}") == run(f"-o rock.tif {flag} --resume") == 0
    first = Path(name).read_bytes()
    assert run(f"-o rock.h5 {flag} --overwrite") == 1
    assert Path(name).read_bytes() == first
    assert run(f"-o rock.tif {flag} --overwrite --size 9") == 0
    assert Path(name).read_bytes() != first
    Path(name).write_text("mine")
    assert run(f"-o rock.tif {flag} {name} --overwrite") == 0
    assert b"mine" not in Path(name).read_bytes()[:4]


def test_a_file_that_appears_during_the_run_is_kept(monkeypatch):
    monkeypatch.setattr("fastkr.cli.Console.progress", lambda *_: Path("rock.png").write_text("a"))
    assert run("-o rock.tif --preview --overwrite") == 1
    assert Path("rock.png").read_text() == "a"


def test_folders_with_a_dot_in_their_names_have_a_preview_each():
    assert run("-o rock_0.5mm/ --preview") == run("-o rock_0.7mm/ --preview") == 0
    assert sorted(map(str, Path().glob("*.png"))) == ["rock_0.5mm.png", "rock_0.7mm.png"]


@pytest.mark.parametrize("option", ["--mask", "--recipe"])
def test_no_file_that_an_option_names_is_replaced(option, capsys):
    assert run("-o first.tif") == 0
    np.save("mask.npy", np.ones((16, 16)))
    given = {"--mask": "mask.npy", "--recipe": "first.tif"}[option]
    Path("p.png").hardlink_to(given)
    shutil.copy(given, "kept")
    line = f"reconstruct scan.h5 -o v.tif {option} {given} --preview p.png --overwrite"
    assert main(line.split()) == 1
    assert "p.png is an input" in capsys.readouterr().err
    assert Path(given).read_bytes() == Path("kept").read_bytes()
