"""The low-level routines against direct sums and NumPy."""

import re
import threading
from pathlib import Path

import numpy as np
import pytest
from reference import relative_error
from scipy.special import jv
from threadpoolctl import threadpool_info

import fastkr
from fastkr.backends import lapack
from fastkr.backends.dirichlet import AnglePairs, DirichletProduct
from fastkr.backends.gridding import GRADES, Gridder
from fastkr.backends.native import call, library
from fastkr.backends.signatures import PRECISIONS, SIGNATURES, Array
from fastkr.backends.threads import active_threads, parallel_map, parallel_slices, thread_scope
from fastkr.imaging.spectra import ViewSpectra
from fastkr.kernels.series import signed_bessel


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("grade", GRADES)
@pytest.mark.parametrize(("size", "count"), [(1, 50), (7, 300), (32, 300), (23, 41_000)])
def test_gridding_and_its_adjoint_match_direct_sums(size, count, grade, threads):
    rng = np.random.default_rng(size)
    x, y = rng.uniform(-7, 7, (2, count))
    x[:4], y[:4] = [0, np.pi, -np.pi, 2 * np.pi], [0, np.pi, 0, -np.pi]
    values = rng.normal(size=count) + 1j * rng.normal(size=count)
    line = np.arange(size) - (size - 1) / 2
    inside = np.hypot(line, line[:, None]) <= size / 2
    across, down = np.exp(1j * np.outer(line, x)), np.exp(-1j * np.outer(line, y))
    image, probe = np.empty((size, size)), rng.normal(size=(size, size))
    with thread_scope(threads):
        gridder = Gridder(x, y, inside, grade)
        gridder.image(values.astype(grade.complex_dtype), image)
        samples = gridder.adjoint(probe)
    assert relative_error(image, ((down * values) @ across.T).real * inside) < 3 * grade.error
    expected = np.sum(down * ((probe * inside) @ across), axis=0).conj()
    assert np.linalg.norm(samples - expected) < 3 * grade.error * np.linalg.norm(expected)


@pytest.mark.parametrize(("width", "band"), [(8, 2.0), (9, 5.0), (6, 14.0)])
def test_projector_is_the_transpose_of_the_fast_backprojection(width, band):
    angles, size = np.array([0.1, 1.0, 2.5]), 6
    spectra = ViewSpectra(angles, width, 3.3, 9, band, lambda omega: np.exp(-(omega**2) / 20))
    gridder = Gridder(*spectra.frequencies(), np.ones((size, size), bool), GRADES[-1])
    back, values = np.empty((3 * width, size, size)), np.empty(spectra.count, complex)
    for ray, image in zip(np.eye(3 * width), back, strict=True):
        spectra.fill(ray.reshape(3, width), values)
        gridder.image(values, image)
    forward = [spectra.adjoint(gridder.adjoint(p.reshape(size, size))) for p in np.eye(size**2)]
    assert relative_error(np.reshape(forward, (size**2, -1)).T, back.reshape(3 * width, -1)) < 1e-12


def test_bessel_table_matches_scipy():
    rho, orders = np.array([1e-3, 0.5, 2.404825557695773, 30.0, 400.0]), np.arange(500)[:, None]
    expected = (-1.0) ** (orders // 2) * jv(orders + 1, rho)
    assert np.abs(signed_bessel(500, rho, np.full(5, 2.0)) - 2 * expected).max() < 1e-13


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
    "REAL": {"real", "complex", "real or complex"},
    "NAMED(lanes)": {"real"},
    "NAMED(sample)": {"sample"},
    "NormalRule": {"float64"},
    "double": {"float64"},
    "int64_t": {"int64"},
    "void": {"uint8"},
}
C_SCALARS = {"int64_t": int, "double": float, "void": None}


def exported_declarations():
    """(result, name, arguments) of each function that the C source exports."""
    files = sorted((Path(__file__).parent.parent / "csrc").glob("*.[ch]"))
    source = "\n".join(file.read_text(encoding="utf-8") for file in files)
    source = re.sub(r"/\*.*?\*/|^#[^\n]*|\b(CLONED|restrict)\b", "", source, flags=re.S | re.M)
    found = re.findall(r"\bEXPORT\s+(\w+)\s+(NAMED\(\w+\)|\w+)\((.*?)\)\s*[{;]", source, re.S)
    assert len(found) == len(re.findall(r"\bEXPORT\b", source))
    return found


def test_table_of_signatures_matches_the_c_source():
    names = set()
    for result, symbol, arguments in exported_declarations():
        name = symbol.removeprefix("NAMED(").removesuffix(")")
        names.add(name)
        signature = SIGNATURES[name]
        assert (signature.returns, signature.each_precision) == (C_SCALARS[result], name != symbol)
        for suffix in [f"_{p}" for p in PRECISIONS] if signature.each_precision else [""]:
            assert hasattr(library(), name + suffix)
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
    assert names == set(SIGNATURES)


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    ("place", "value", "error", "message"),
    [
        (0, np.ones((2, 2), np.int64), TypeError, "array of .* must be .*float32, not int64"),
        (0, np.ones((2, 2)), TypeError, "float32, not float64"),
        (0, np.ones((2, 2), np.dtype("f4").newbyteorder()), TypeError, "float32, not .f4"),
        (0, 1, TypeError, "float32, not int"),
        (0, np.ones((2, 4), np.float32)[:, ::2], ValueError, "array of .* C-contiguous"),
        (1, np.array([0, 2], np.int32), TypeError, "starts of .*int64, not int32"),
        (2, 2.0, TypeError, "argument 3"),
        (5, read_only(np.zeros(4, np.float32)), ValueError, "buffer of .* read-only"),
        (8, "1", TypeError, "argument 9"),
    ],
)
def test_wrong_argument_is_refused_before_c_runs(place, value, error, message):
    arguments = [np.ones((2, 2), np.float32), np.array([0, 2]), 2, 0, 2, np.zeros(4, "f4"), 0, 2, 1]
    arguments[place] = value
    with pytest.raises(error, match=message):
        call("columns_to_rows_float32", *arguments)
    assert not arguments[5].any()


def test_wrong_count_or_name_is_refused():
    for arguments in [(np.eye(2), np.ones(2)), (np.eye(2), np.ones(2), 2, 2)]:
        with pytest.raises(TypeError, match="takes 3 arguments"):
            call("signed_cholesky", *arguments)
    for name in ["flatten", "flatten_int64", "signed_cholesky_float32"]:
        with pytest.raises(ValueError, match="no function"):
            call(name)


@pytest.mark.parametrize("precision", PRECISIONS)
def test_scalars_are_converted_by_the_table_and_inputs_may_be_read_only(precision):
    array, out = read_only(np.arange(6, dtype=precision).reshape(2, 3)), np.zeros((3, 2), precision)
    call(f"columns_to_rows_{precision}", array, np.array([0, 3]), np.int32(2), 0, 3, out, 0, 2, 2)
    assert np.array_equal(out, 2 * array.T)
