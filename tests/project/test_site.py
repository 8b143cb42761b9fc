"""The manual's index, its generated reference, and the examples in docstrings."""

import doctest
import inspect
import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pytest
import tifffile
from test_interface import flags, public_objects

from fastkr.cli import main
from fastkr.cli.arguments import parse

DOCS = Path(__file__).parents[2] / "docs"
GENERATED = runpy.run_path(str(DOCS / "generated.py"))
WITH_EXAMPLES = {name: value for name, value in public_objects() if ">>>" in (value.__doc__ or "")}


def text(page):
    return (DOCS / f"{page}.md").read_text(encoding="utf-8")


def test_the_index_lists_every_page_once():
    listed = [page for pages in GENERATED["listed_pages"](text("index")).values() for page in pages]
    pages = [page.relative_to(DOCS).with_suffix("").as_posix() for page in DOCS.rglob("*.md")]
    assert sorted([*listed, "index"]) == sorted(pages)


def test_the_reference_has_every_public_name_and_flag():
    python, command = (GENERATED["filled"](text(f"reference-{n}")) for n in ("python", "command"))
    assert set(re.findall(r"\.\. auto\w+:: (\S+)", python)) == dict(public_objects()).keys()
    sections = dict(section.split("\n", 1) for section in command.split("\n## ")[1:])
    for name, _, flag in (line.rpartition(" ") for line in flags()):
        assert re.search(rf"[ \[]{flag}\b", sections[name]), (name, flag)
    assert "fastkr_reconstruct(" in GENERATED["filled"](text("reference-c"))


def test_the_manual_names_only_flags_that_exist():
    known = {line.rpartition(" ")[2] for line in flags()} | {"--version"}
    for page in ("tutorial", "troubleshooting", *(p.stem for p in DOCS.glob("guide-*.md"))):
        assert set(re.findall(r"(?<![\w#-])--[a-z][a-z-]*", text(page))) <= known, page


def commands(page):
    lines = re.findall(r"(?m)^fastkr ((?:reconstruct|info|compare) .*)", page.replace("\\\n", ""))
    return [shlex.split(line, comments=True) for line in lines]


def test_every_command_in_the_manual_parses():
    for page in (*DOCS.glob("*.md"), *DOCS.parent.glob("tests/released/*-commands.txt")):
        for arguments in commands(page.read_text(encoding="utf-8")):
            assert parse(arguments).input


def test_the_tutorial_begins_as_it_says(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(DOCS / "examples" / "tutorial_scan.py"))
    first_run = next(line for line in commands(text("tutorial")) if line[0] == "reconstruct")
    assert main([*first_run, "--rows", "16"]) == 0
    out, err = capsys.readouterr()
    (warning,) = err.splitlines()  # four columns' gains are off by 7 to 10 %
    assert warning.startswith("fastkr: warning: the sinograms have stripes")
    assert "--remove-stripes" in warning
    for said in ("centre: 83.3", "zingers: replaced", "rows coupled"):
        assert said in out
    truth = np.load("truth.npy")[16]
    assert np.std(tifffile.imread("first.tif") - truth) < 0.3 * truth.std()


def test_the_main_functions_have_examples():
    names = {"reconstruct", "fbp", "tune", "Plan", "Stream", "volume.reconstruct_volume"}
    assert {f"fastkr.{name}" for name in names} <= WITH_EXAMPLES.keys()


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_examples_in_docstrings_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(WITH_EXAMPLES[name]), {}, name, None, 0
    )
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0
