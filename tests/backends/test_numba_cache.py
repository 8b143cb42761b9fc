"""Numba's cache never stops a run, and never gives code that was made for something else."""

import errno
import importlib.util
import sys
from contextlib import contextmanager

import numba
import pytest
from numba.core import caching
from processes import printed_by, python
from reference import BACKENDS

from fastkr.backends.runtime import native, numba_cache


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Loads a loop as a new process would. Gives what it adds to 1, and whether it was cached."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    (source := tmp_path / "loop.py").write_text("def add(x):\n    return x + STEP\n")

    def started(step=1, width=16, x=1):
        spec = importlib.util.spec_from_file_location("loop", source)
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        monkeypatch.setitem(sys.modules, "loop", module)
        module.STEP = step
        loop = numba_cache.cached(module.add, numba.njit, width)
        return loop(x) - x, bool(loop.stats.cache_hits)

    return started


def test_widths_and_editions_are_kept_apart(start, tmp_path, monkeypatch):
    assert [start(1, 16), start(2, 32)] == [(1, False), (2, False)]
    assert [start(1, 16), start(2, 32)] == [(1, True), (2, True)]
    monkeypatch.setattr(numba_cache, "_edition", lambda: "later")
    assert start(3, 16) == (3, False)
    assert all("later" in file.name for file in tmp_path.rglob("*.nb?"))


@pytest.mark.parametrize("kept", [0, 0.5])
@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_a_damaged_file_is_made_again(ending, kept, start, tmp_path):
    start()
    (file,) = tmp_path.rglob(f"*.{ending}")
    file.write_bytes(file.read_bytes()[: int(kept * file.stat().st_size)])
    assert [start(), start()] == [(1, False), (1, True)]


def test_code_for_other_types_is_not_taken(start, tmp_path):
    start(x=1), start(x=0.5)
    first, second = sorted(tmp_path.rglob("*.nbc"))
    first.replace(second)
    assert start(x=0.5) == (1, False)


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_a_full_disk_only_keeps_nothing(ending, start, monkeypatch):
    write = caching.IndexDataCacheFile._open_for_write

    @contextmanager
    def filling_up(self, path):
        with write(self, path) as file:
            yield file
            if path.endswith(ending):
                raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(caching.IndexDataCacheFile, "_open_for_write", filling_up)
        assert [start(), start()] == [(1, False), (1, False)]
    assert [start(), start()] == [(1, False), (1, True)]


def test_a_numba_that_keeps_its_cache_elsewhere_is_noticed(start, monkeypatch):
    elsewhere = property(lambda _: caching.NullCache(), lambda *_: None)
    monkeypatch.setattr(numba.core.dispatcher.Dispatcher, "_cache", elsewhere, raising=False)
    with pytest.warns(UserWarning, match="cannot use the cache of Numba"):
        assert start() == (1, False)


LANES = "from fastkr.backends.runtime.calls import Loops; print(Loops({!r}, 'float32').lanes)"


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_setting_chooses_the_width_of_vectors(backend):
    assert printed_by(LANES.format(backend), FASTKR_VECTOR_BYTES="16") == "4"
    refused = python("-c", LANES.format(backend), FASTKR_VECTOR_BYTES="128").stderr
    assert "FASTKR_VECTOR_BYTES is 128, but this processor's vectors have 16" in refused


def test_a_width_that_the_processor_lacks_is_refused(monkeypatch):
    monkeypatch.setenv("FASTKR_VECTOR_BYTES", "64")
    assert native.chosen_width(64) == 64
    with pytest.raises(ValueError, match="have 16 or 32 bytes"):
        native.chosen_width(32)
