"""``--backend``, `backend=` and ``fastkr compile``."""

import numpy as np
import pytest
from processes import printed_by
from reference import BACKENDS, ROUNDED, relative_error
from scan_support import SmallScan, stop_at, write_exchange

import fastkr
from fastkr.backends.runtime import calls, compiling, jit, numba_cache
from fastkr.backends.runtime.signatures import SIGNATURES
from fastkr.cli import main
from fastkr.volume import reconstruct_volume

SCAN = SmallScan(views=24, rows=40, width=24, center=11.5)
needs_c = pytest.mark.skipif("c" not in BACKENDS, reason="the C module is not built")


@needs_c
def test_c_never_starts_numba_however_large_the_job(tmp_path):
    script = """
import sys, numpy as np, fastkr
from fastkr.backends.runtime import select
from fastkr.cli import main
select._LEAST_RAYS_TO_COMPILE = select._LEAST_RAYS_TO_LOAD = 0
assert main(["reconstruct", sys.argv[1], "-o", sys.argv[2], "--backend", "c", "-v"]) == 0
angles = fastkr.phantoms.even_angles(20)
sinogram = fastkr.phantoms.shepp_logan().sinogram(angles, 32)
fastkr.reconstruct(sinogram, angles, prior="edges", backend="c")
print("numba" in sys.modules)
"""
    said = printed_by(script, write_exchange(tmp_path / "a.h5", SCAN), tmp_path / "v.npy")
    assert "back end: c" in said and said.endswith("False")


@needs_c
def test_a_run_is_resumed_on_the_other_back_end(tmp_path, monkeypatch):
    scan, model = write_exchange(tmp_path / "a.h5", SCAN), {"gamma": 60, "nu": 0.01, "threads": 1}
    whole = reconstruct_volume(scan, tmp_path / "c.npy", backend="c", **model)
    with pytest.raises(KeyboardInterrupt):
        reconstruct_volume(scan, tmp_path / "v.npy", backend="c", progress=stop_at(0), **model)
    used, bound = set(), calls._bound
    monkeypatch.setattr(calls, "_bound", lambda *key: used.add(key[2]) or bound(*key))
    record = reconstruct_volume(scan, tmp_path / "v.npy", backend="numba", resume=True, **model)
    assert used == {"numba"}
    assert record == whole
    assert relative_error(np.load(tmp_path / "v.npy"), np.load(tmp_path / "c.npy")) < ROUNDED


def test_an_unknown_back_end_is_refused():
    with pytest.raises(ValueError, match="backend must be one of"):
        fastkr.reconstruct(SCAN.attenuation, SCAN.angles, backend="cuda")


def test_every_loop_is_among_the_steps():
    named = {name.replace(",", "").split()[0] for name, _ in compiling.steps()}
    assert named == set(SIGNATURES)


@pytest.mark.parametrize("fault", [None, "no folder", "full"])
def test_compile_says_whether_the_code_was_kept(fault, monkeypatch, capsys):
    step = dict(compiling.steps())["signed_cholesky in float64"]
    monkeypatch.setattr(compiling, "steps", lambda: [("one", step)])
    monkeypatch.setattr(numba_cache, "failed_saves", ["No space left"] * (fault == "full"))
    monkeypatch.setattr(jit, "cache_folder", lambda: None if fault == "no folder" else "there")
    assert main(["compile"]) == (1 if fault else 0)
    said = {None: "and kept in there", "no folder": "NUMBA_CACHE_DIR", "full": "No space left"}
    assert said[fault] in "".join(capsys.readouterr())
