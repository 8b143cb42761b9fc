"""Plan files whose checksum is right, but whose parts do not fit each other."""

import copy
import json
import struct
import zlib
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from reference import relative_error

import fastkr
from fastkr.saved import container

PLANS = sorted((Path(__file__).parents[1] / "plans").glob("*.plan"))
HEADER = struct.Struct("<8sIQQI")
TRIALS = 25


def places(node):
    """(parent, key) of everything in a tree."""
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def misshapen(value, rng):
    if isinstance(value, np.ndarray) and value.size:
        axis = rng.integers(value.ndim)
        options = [
            np.delete(value, -1, axis),
            np.delete(value, slice(None), axis),
            np.concatenate([value, value], axis),
            value[..., None],
            value.astype("c16"),
            np.full_like(value, np.nan if value.dtype.kind == "f" else -(2**30)),
        ]
    elif isinstance(value, list) and value:
        options = [value[:-1], [*value, value[0]], {}]
    else:
        options = [[1], "?", {"a": 1}]
    return options[rng.integers(len(options))]


def assert_refused_or_right(path, sinogram, expected, what):
    try:
        plan = fastkr.Plan.load(path, copy=True)
    except ValueError as error:
        assert path.name in str(error)
        return 1
    assert relative_error(plan.reconstruct(sinogram), expected) < 1e-3, what
    return 0


@cache
def original(path):
    plan = fastkr.Plan.load(path)
    sinogram = np.random.default_rng(0).uniform(size=plan.geometry.shape)
    return sinogram, plan.reconstruct(sinogram)


@pytest.mark.parametrize("source", PLANS, ids=lambda path: path.stem)
def test_parts_that_are_missing_or_misshapen(source, tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)
    (version, whole), known = container.read(source, 99, True), original(source)
    rng, refused = np.random.default_rng(zlib.crc32(source.name.encode())), 0
    for _ in range(TRIALS):
        spots = list(places(tree := copy.deepcopy(whole)))
        parent, key = spots[rng.integers(len(spots))]
        # Another scan or kernel, or a pseudo-inverse of another rank, is no damage that shows.
        if isinstance(parent[key], np.ndarray) and parent is tree["state"].get("factors"):
            parent[key] = parent[key][:, 1:]
        elif rng.random() < 0.2 and parent is not tree["kernel"]:
            del parent[key]
        else:
            parent[key] = misshapen(parent[key], rng)
        container.write(tmp_path / "bad", version, tree)
        refused += assert_refused_or_right(tmp_path / "bad", *known, key)
    assert refused > TRIALS / 2


@pytest.mark.parametrize("source", PLANS, ids=lambda path: path.stem)
def test_headers_that_misdescribe_an_array(source, tmp_path):
    content, known, rng = source.read_bytes(), original(source), np.random.default_rng(1)
    magic, version, length, *_ = HEADER.unpack_from(content)
    arrays = content[HEADER.size + length + -(HEADER.size + length) % 64 :]
    for _ in range(TRIALS):
        tree = json.loads(content[HEADER.size :][:length])
        nodes = [node for node, key in places(tree) if key == "__array__"]
        node = nodes[rng.integers(len(nodes))]
        shape = node["shape"]
        if rng.random() < 0.7:
            shape[rng.integers(len(shape))] += int(rng.choice([-1, 1, 7, 10**6]))
        else:
            node["__array__"] += int(rng.choice([-64, 3, 64, 10**12]))
        text = json.dumps(tree).encode()
        body = text + bytes(-(HEADER.size + len(text)) % 64) + arrays
        header = HEADER.pack(magic, version, len(text), HEADER.size + len(body), zlib.crc32(body))
        (tmp_path / "bad").write_bytes(header + body)
        assert_refused_or_right(tmp_path / "bad", *known, node)
