"""The low-level routines against direct sums and NumPy."""

import ctypes
import importlib
import inspect
import re
import shutil
import subprocess
import threading
from pathlib import Path

import numpy as np
import pytest
from reference import BACKENDS, relative_error
from threadpoolctl import threadpool_info

import fastkr
from fastkr.backends.runtime import lapack
from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.signatures import SIGNATURES, Array
from fastkr.backends.runtime.threads import (
    active_threads,
    parallel_map,
    parallel_slices,
    thread_scope,
)
from fastkr.transforms.dirichlet import AnglePairs, DirichletProduct


def test_dirichlet_product_matches_its_sum_of_harmonics():
    rng = np.random.default_rng(0)
    angles = np.array([0.3, 0.3, 0.3 + 1e-9, 0.3 + 2e-4, 0.3 + np.pi, 0.3 - 4 * np.pi + 1e-6, 2.0])
    degrees, values = np.array([0, 1, 6, 301]), rng.normal(size=(7, 2, 4))
    result = DirichletProduct(AnglePairs(angles, angles), degrees)(values)
    for index, degree in enumerate(degrees):
        harmonics = np.arange(-degree, degree + 1, 2)
        matrix = np.cos((angles[:, None] - angles)[..., None] * harmonics).sum(axis=2)
        assert relative_error(result[..., index], matrix @ values[..., index]) < 1e-10


@pytest.mark.parametrize("size", [1, 5, 900])
@pytest.mark.parametrize("rows", [1, 3])
def test_tiled_cholesky_solves_and_inverts(size, rows):
    rng = np.random.default_rng(size)
    root, rhs = rng.normal(size=(size, size)), rng.normal(size=(rows, size))
    matrix = root @ root.T + np.eye(size)
    factor, solution = np.triu(matrix), rhs.copy()
    with thread_scope(2):
        lapack.factor(factor)
    lapack.solve(factor, solution)
    assert relative_error(solution @ matrix, rhs) < 1e-10
    assert relative_error(lapack.invert(factor) @ matrix, np.eye(size)) < 1e-10


def test_indefinite_matrix_is_refused():
    with pytest.raises(np.linalg.LinAlgError):
        lapack.factor(np.diag([1.0, -1.0]))


@pytest.mark.parametrize("threads", [1, 2, 64])
@pytest.mark.parametrize("length", [1, 7, 1000])
def test_slices_cover_the_range_once(threads, length):
    with thread_scope(threads):
        pieces = parallel_slices(lambda s: list(range(length))[s], length, most=30)
    assert [item for piece in pieces for item in piece] == list(range(length))
    assert max(map(len, pieces)) <= 30


def test_all_the_threads_asked_for_run_at_once():
    meeting = threading.Barrier(64, timeout=60)
    with thread_scope(64):
        assert sorted(parallel_map(lambda _: meeting.wait(), range(64))) == list(range(64))


def test_one_thread_means_the_callers_own_with_serial_blas():
    def observe(_):
        counts = {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
        return threading.get_ident(), frozenset(counts)

    with thread_scope(1):
        assert set(parallel_map(observe, range(3))) == {(threading.get_ident(), frozenset([1]))}


def test_a_workers_error_reaches_the_caller():
    with thread_scope(2), pytest.raises(ZeroDivisionError):
        parallel_map(lambda item: 1 / item, [3, 2, 1, 0, 5])


def test_default_thread_count_can_be_set_and_reset():
    fastkr.set_num_threads(None)
    usual = fastkr.get_num_threads()
    fastkr.set_num_threads(5)
    try:
        with thread_scope():
            assert fastkr.get_num_threads() == active_threads() == 5
        with pytest.raises(ValueError, match="threads"):
            fastkr.set_num_threads(0)
    finally:
        fastkr.set_num_threads(None)
    assert fastkr.get_num_threads() == usual


C_ELEMENTS = {
    "NormalRule": {"float64"},
    "REAL": {"real", "complex"},
    "double": {"float64", "complex128"},
    "int64_t": {"int64"},
    "int32_t": {"int32"},
    "uint16_t": {"uint16"},
}
C_SCALARS = {"int64_t": int, "double": float, "void": None}


def exported_declarations():
    """(result, name, arguments) of each function that the C source exports."""
    files = sorted((Path(__file__).parents[2] / "csrc").rglob("*.[ch]"))
    source = "\n".join(file.read_text(encoding="utf-8") for file in files)
    source = re.sub(r"/\*.*?\*/|^#[^\n]*|\b(CLONED|restrict)\b", "", source, flags=re.S | re.M)
    found = re.findall(r"\bEXPORT\s+(\w+)\s+(NAMED\(\w+\)|\w+)\((.*?)\)\s*[{;]", source, re.S)
    assert len(found) == len(re.findall(r"\bEXPORT\b", source))
    return [each for each in found if each[1] != "widest_vector_bytes"]  # it picks among the rest


def test_table_of_signatures_matches_the_c_source():
    names = set()
    for result, symbol, arguments in exported_declarations():
        name = symbol.removeprefix("NAMED(").removesuffix(")")
        names.add(name)
        signature = SIGNATURES[name]
        assert (signature.returns, signature.in_lanes) == (C_SCALARS[result], name != symbol)
        for text, (own, kind) in zip(
            arguments.split(","), signature.arguments.items(), strict=True
        ):
            const, element, pointer, declared = re.fullmatch(
                r"\s*(const )?(\S+)\s+(\*?)\s*(\w+)", text
            ).groups()
            assert own == declared, name
            if pointer:
                assert kind in [Array(e, written=not const) for e in C_ELEMENTS[element]], (
                    name,
                    own,
                )
            else:
                assert kind is C_SCALARS[element], (name, own)
    assert names == {name for name, signature in SIGNATURES.items() if signature.in_c}


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("place", "value", "error", "message"),
    [
        (0, np.ones((2, 2), np.int64), TypeError, "rays of .* float32, not int64"),
        (0, np.ones((2, 2)), TypeError, "float32, not float64"),
        (0, np.ones((2, 2), np.dtype("f4").newbyteorder()), TypeError, "float32, not .f4"),
        (0, 1, TypeError, "float32, not int"),
        (0, np.ones((2, 4), np.float32)[:, ::2], ValueError, "rays of .* C-contiguous"),
        (1, 2.0, TypeError, "width of mix_views cannot be 2.0"),
        (2, np.array([0, 2], np.int32), TypeError, "sources of .*int64, not int32"),
        (4, "1", TypeError, "places of mix_views"),
        (6, read_only(np.zeros(4, np.float32)), ValueError, "out of .* read-only"),
    ],
)
def test_wrong_argument_is_refused_before_a_loop_runs(place, value, error, message, backend):
    ones, out = np.ones((2, 2), np.float32), np.zeros(4, np.float32)
    arguments = [read_only(ones), np.int32(2), np.array([0, 2]), ones[0], 2, 1, out]
    with pytest.raises(error, match=message):
        Loops(backend, "float32").run(
            "mix_views", *arguments[:place], value, *arguments[place + 1 :]
        )
    assert not out.any()
    Loops(backend, "float32").run("mix_views", *arguments)
    assert out.all()


def test_wrong_count_or_name_is_refused():
    for arguments in [(np.eye(2), np.ones(2)), (np.eye(2), np.ones(2), 2, 2)]:
        with pytest.raises(TypeError, match="takes 3 arguments"):
            Loops("auto").run("signed_cholesky", *arguments)
    with pytest.raises(ValueError, match="no loop"):
        Loops("auto").run("flatten_float32")


def test_each_twin_has_the_arguments_of_its_c_function():
    for name, signature in SIGNATURES.items():
        if signature.twin:
            twin = getattr(importlib.import_module(f"fastkr.backends.loops.{signature.twin}"), name)
            assert list(inspect.signature(twin.py_func).parameters) == list(signature.arguments)


@pytest.mark.skipif(not shutil.which("clang"), reason="clang is not installed")
def test_clang_compiles_the_module_and_exports_its_plain_loops(tmp_path):
    """The module is optional, so an install would pass over a failure."""
    folder, library = Path(__file__).parents[2] / "csrc", tmp_path / "plain.so"
    clang = ["clang", "-std=c11", "-fopenmp-simd", "-Wall", "-Wextra", "-Werror"]
    lanes = sorted(folder.glob("lanes_*.c"))
    subprocess.run([*clang, "-fsyntax-only", *lanes], check=True)
    plain = set(folder.glob("*.c")) - {*lanes, folder / "module.c"}
    subprocess.run([*clang, "-shared", "-fPIC", *plain, "-lm", "-o", library], check=True)
    loops = ctypes.CDLL(str(library))
    assert all(hasattr(loops, name) for name, own in SIGNATURES.items() if not own.in_lanes)
