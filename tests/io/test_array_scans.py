"""Arrays, in memory or lazy, as scans."""

import dask.array
import h5py
import numpy as np
import pytest
import zarr

from fastkr.io import Scan

DATA = np.random.default_rng(0).integers(1, 999, (6, 5, 8)).astype(np.uint16)


@pytest.fixture(params=["numpy", "strided", "big-endian", "map", "dask", "zarr", "h5py"])
def array(request, tmp_path):
    np.save(tmp_path / "a.npy", DATA)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        yield {
            "numpy": DATA.copy,
            "strided": lambda: np.asfortranarray(DATA),
            "big-endian": lambda: DATA.astype(">u2"),
            "map": lambda: np.load(tmp_path / "a.npy", mmap_mode="r"),
            "dask": lambda: dask.array.from_array(DATA, (2, 3, 8)),
            "zarr": lambda: zarr.create_array(tmp_path / "a.zarr", data=DATA, chunks=(2, 3, 8)),
            "h5py": lambda: file.create_dataset("a", data=DATA, chunks=(2, 3, 8)),
        }[request.param]()


def test_any_array_is_a_scan_with_flats_and_darks(array):
    with Scan(array, angles=np.arange(6) / 2, flats=array, darks=DATA[0]) as scan:
        assert (scan.shape, scan.dtype) == (DATA.shape, np.uint16)
        block = scan.read(slice(1, 4), views=slice(0, 6, 2))
        assert np.array_equal(block, DATA[::2, 1:4])
        block[:] = 0
        assert np.array_equal(np.asarray(array), DATA)
        assert np.array_equal(scan.dark, DATA[0])
        assert np.median(scan.flat - DATA.mean(axis=0)) == pytest.approx(0, abs=1e-3)
        assert scan.frames.grain == ((2, 3, 8) if hasattr(array, "chunks") else (1, 1, 8))
        in_file = isinstance(array, np.memmap | zarr.Array | h5py.Dataset)
        assert [path.stem for path in scan.inputs] == ["a"] * in_file


def test_masks_axes_and_single_sinograms():
    masked = np.ma.masked_greater(DATA, 900)
    assert np.array_equal(np.isnan(Scan(masked).read()), DATA > 900)
    assert np.array_equal(Scan(DATA.swapaxes(0, 1), axes="y:theta:x").read(), DATA)
    assert np.array_equal(Scan(DATA[:, 0], flats=DATA[0, 0]).flat, DATA[0, :1])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"path": DATA.tolist()}, "a path or an array"),
        ({"path": DATA + 1j}, "not real numbers"),
        ({"path": DATA, "flats": DATA[:, :3]}, "array of flats have shape"),
        ({"path": DATA, "angles": np.arange(7) / 3}, "7"),
        ({"path": DATA, "dataset": "a"}, "does not apply"),
        ({"path": DATA, "raw": "6x5x8,uint16"}, "raw"),
    ],
)
def test_bad_arrays_are_refused(arguments, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        Scan(**arguments)
