"""The public interface: whatever interface.txt pins keeps working."""

import ast
import functools
import importlib
import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import fastkr
from fastkr.cli.arguments import build_parser

LINES = (Path(__file__).parents[1] / "interface.txt").read_text(encoding="utf-8").splitlines()
PINNED = [line for line in LINES if line.startswith("fastkr.")]
FLAGS = [line for line in LINES if line.startswith("fastkr ")]
# Attributes are pinned as "an OBJECT has NAME".
ATTRIBUTES = [line.split()[1::2] for line in LINES if line.startswith(("a ", "an "))]


def named(path):
    return functools.reduce(getattr, path.split(".")[1:], fastkr)


def parameters(text):
    """For a signature's text: the positional parameters and the others, with their defaults."""
    arguments = ast.parse(f"def f{text}: pass").body[0].args
    defaults = [None] * (len(arguments.args) - len(arguments.defaults)) + arguments.defaults
    return [
        [(a.arg, d and ast.unparse(d)) for a, d in zip(names, values, strict=True)]
        for names, values in (
            (arguments.args, defaults),
            (arguments.kwonlyargs, arguments.kw_defaults),
        )
    ]


def signature(value):
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values()]
    return str(inspect.Signature(bare))


def serves(now, pinned):
    """Whether every call of the pinned signature means the same now."""
    (positional, keywords), (old_positional, old_keywords) = parameters(now), parameters(pinned)
    required = {name for name, default in old_positional + old_keywords if default is None}
    # An argument that every call gave may gain a default.
    positional, keywords = (
        [(name, None if name in required else default) for name, default in part]
        for part in (positional, keywords)
    )
    added = set(positional + keywords) - set(old_positional + old_keywords)
    return (
        positional[: len(old_positional)] == old_positional
        and set(old_keywords) <= set(keywords)
        and all(default is not None for _, default in added)
    )


@pytest.mark.parametrize(
    ("now", "fine"),
    [
        ("(a, b=1, *, c=2)", True),
        ("(a, b=1, e=0, *, d=None, c=2, **more)", True),
        ("(a=0, b=1, *, c=2)", True),
        ("(a, b, *, c=2)", False),
        ("(a, e=0, b=1, *, c=2)", False),
        ("(a, b=1, *, c=2, d)", False),
        ("(a, b=1, *, c=3)", False),
        ("(a, *, b=1, c=2)", False),
        ("(x, b=1, *, c=2)", False),
        ("(a, b=1)", False),
    ],
)
def test_the_pin_accepts_only_new_optional_arguments(now, fine):
    assert serves(now, "(a, b=1, *, c=2)") == fine


def test_pinned_names_and_signatures_still_serve():
    for line in PINNED:
        path, bracket, rest = line.partition("(")
        value = named(path)
        assert not bracket or serves(signature(value), bracket + rest), line


def flags():
    commands = build_parser()._subparsers._group_actions[0].choices.items()
    return {f"fastkr {name} {flag}" for name, p in commands for flag in p._option_string_actions}


def test_pinned_flags_are_still_there():
    assert set(FLAGS) <= flags()


def test_pinned_attributes_are_still_there(tmp_path):
    angles = fastkr.phantoms.even_angles(12)
    sinogram = fastkr.phantoms.shepp_logan().sinogram(angles, 24)
    geometry = fastkr.ParallelBeam(angles, 24)
    np.save(tmp_path / "a.npy", sinogram)
    with fastkr.io.Scan(tmp_path / "a.npy", angles=angles) as scan:
        made = {
            "Choice": fastkr.tune(sinogram, geometry),
            "EdgeChoice": fastkr.edges.tune(sinogram, geometry),
            "Scan": scan,
            "record": fastkr.volume.reconstruct_volume(scan, tmp_path / "v.npy"),
        }
        assert {kind for kind, _ in ATTRIBUTES} == set(made)
        for kind, name in ATTRIBUTES:
            assert name in made[kind] if kind == "record" else hasattr(made[kind], name), name


def public_objects():
    modules = [fastkr, *(importlib.import_module(f"fastkr.{name}") for name in fastkr._SUBMODULES)]
    for module in modules:
        for name in sorted(set(module.__all__) - {"__version__"}):
            yield f"{module.__name__}.{name}", getattr(module, name)


def test_every_public_name_and_flag_is_pinned():
    assert {name for name, _ in public_objects()} <= {line.partition("(")[0] for line in PINNED}
    assert flags() <= set(FLAGS)


def test_every_public_function_documents_each_argument():
    members = {path: named(path) for path in (line.partition("(")[0] for line in PINNED)}
    for name, value in {**members, **dict(public_objects())}.items():
        if callable(value) and name != "fastkr.Fit":  # only plans make fits
            text = inspect.getdoc(value)
            assert text, name
            arguments = set(inspect.signature(value).parameters) - {"self"}
            assert not {a for a in arguments if not re.search(rf"\b{a}\b", text)}, name
