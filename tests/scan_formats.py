"""One scan, written as each instrument or program would. Each writer returns `Scan` arguments."""

from functools import partial

import h5py
import hdf5plugin
import mrcfile
import numpy as np
import scipy.io
import tifffile
from scan_support import write_exchange


def exchange(folder, scan, **storage):
    return {"path": write_exchange(folder / "scan.h5", scan, **storage)}


def exchange_of_sinograms(folder, scan):
    with h5py.File(folder / "scan.hdf", "w") as file:
        for name, array in (("", scan.counts), ("_white", scan.flats), ("_dark", scan.darks)):
            file[f"exchange/data{name}"] = array.swapaxes(0, 1)
            file[f"exchange/data{name}"].attrs["axes"] = f"y:theta{name}:x"
        file["exchange/theta"] = scan.angles
        file["exchange/theta"].attrs["units"] = np.bytes_("radians")
    return {"path": folder / "scan.hdf"}


def exchange_with_flats_before_and_after(folder, scan):
    with h5py.File(write_exchange(folder / "scan.h5", scan), "r+") as file:
        del file["exchange/data_white"]
        file["exchange/data_white_pre"], file["exchange/data_white_post"] = scan.flats[:, None]
    return {"path": folder / "scan.h5"}


def virtual_series(folder, scan, depth=12):
    """A virtual dataset that grows by a file for each `depth` frames."""
    block = (depth, *scan.counts.shape[1:])
    for index, part in enumerate(scan.counts.reshape(-1, *block)):
        with h5py.File(folder / f"part{index}.h5", "w") as file:
            file["frames"] = part
    space = h5py.h5s.create_simple((0, *block[1:]), (h5py.h5s.UNLIMITED, *block[1:]))
    space.select_hyperslab((0, 0, 0), (h5py.h5s.UNLIMITED, 1, 1), (depth, 1, 1), block)
    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    settings.set_virtual(space, b"part%b.h5", b"frames", h5py.h5s.create_simple(block))
    with h5py.File(write_exchange(folder / "scan.h5", scan), "r+") as file:
        del file["exchange/data"]
        h5py.h5d.create(file["exchange"].id, b"data", h5py.h5t.NATIVE_UINT16, space, settings)
    return {"path": folder / "scan.h5"}


def keyed_frames(scan):
    """Darks, a flat, projections with an invalid frame among them, and another flat."""
    junk = np.ones_like(scan.flats[:1])
    parts = [scan.darks, scan.flats[:1], scan.counts[:7], junk, scan.counts[7:], scan.flats[1:]]
    keys = np.repeat([2, 1, 0, 3, 0, 1], [len(part) for part in parts])
    degrees = np.zeros(len(keys))
    degrees[keys == 0] = scan.degrees
    return np.concatenate(parts), keys, degrees


def nxtomo(folder, scan, unit=None, link=None):
    frames, keys, degrees = keyed_frames(scan)
    with h5py.File(folder / "pixels.h5", "w") as file:
        file["frames"] = frames
    with h5py.File(folder / "scan.nxs", "w") as file:
        file["aaa/definition"], file["aaa/data/data"] = "NXmx", np.zeros((99, 9, 99))
        entry = file.create_group("run7/tomography")
        entry["definition"] = np.array([b"NXtomo"])
        detector = entry.create_group("instrument/detector")
        if link == "virtual":
            layout = h5py.VirtualLayout(frames.shape, frames.dtype)
            layout[:] = h5py.VirtualSource("pixels.h5", "frames", frames.shape)
            detector.create_virtual_dataset("data", layout)
        else:
            detector["data"] = h5py.ExternalLink("pixels.h5", "frames") if link else frames
        detector["image_key"], detector["x_pixel_size"] = keys.astype(float), 6.5
        detector["x_pixel_size"].attrs["units"] = "um"
        entry["sample/rotation_angle"] = np.radians(degrees) if unit == "rad" else degrees
        if unit:
            entry["sample/rotation_angle"].attrs["units"] = unit
    return {"path": folder / "scan.nxs"}


def plain_nexus(folder, scan):
    frames, keys, degrees = keyed_frames(scan)
    with h5py.File(folder / "scan.nxs", "w") as file:
        file["entry/camera/data"], file["entry/camera/image_key"] = frames, keys
        file["entry/camera/tilt"], file["entry/stage_theta/value"] = 0.0 * keys, degrees
        file["entry/other/data"] = h5py.ExternalLink("absent.h5", "data")
        file["entry/loop"] = file["entry"]
    return {"path": folder / "scan.nxs"}


def named_by_the_user(folder, scan):
    with h5py.File(folder / "scan.h5", "w") as file:
        for name, array in zip("abcd", _arrays(scan).values(), strict=True):
            file[name] = array
        file["e"] = scan.counts[::-1]
    return {"path": folder / "scan.h5", "dataset": "a", "flats": "b", "darks": "/c", "angles": "d"}


def _arrays(scan):
    return {"proj": scan.counts, "flats": scan.flats, "darks": scan.darks, "theta": scan.degrees}


def _beside(folder, scan, name):
    tifffile.imwrite(folder / "f.tif", scan.flats)
    np.save(folder / "d.npy", scan.darks.mean(axis=0))
    np.savetxt(folder / "a.txt", scan.degrees)
    files = {"path": name, "flats": "f.tif", "darks": "d.npy", "angles": "a.txt"}
    return {key: folder / file for key, file in files.items()}


def tiff_stack(folder, scan, **storage):
    tifffile.imwrite(folder / "scan.tif", scan.counts, photometric="minisblack", **storage)
    return _beside(folder, scan, "scan.tif")


def tiff_folder(folder, scan, subfolders=False):
    for name, frames in (("tomo", scan.counts), ("Flat", scan.flats), ("dark", scan.darks)):
        place = folder / "scan" / (name if subfolders else "")
        place.mkdir(parents=True, exist_ok=True)
        for index, frame in enumerate(frames):
            tifffile.imwrite(place / f"{'img' if subfolders else name}_{index}.TIF", frame)
    (folder / "scan" / "._tomo_1.tif").write_bytes(b"left by macOS")
    np.savetxt(folder / "scan" / "angles.txt", np.pad(scan.degrees, (4, 2), "edge"))
    return {"path": folder / "scan"}


def mrc(folder, scan, name="scan.mrc", suffix=".tlt", dtype="u2", sloppy=False):
    mrcfile.write(folder / name, scan.counts.astype(dtype))
    if sloppy:
        with (folder / name).open("r+b") as file:
            file.seek(208)
            file.write(bytes(8))  # neither "MAP " nor a machine stamp
    np.savetxt((folder / name).with_suffix(suffix), scan.degrees, fmt="%8.2f")
    return {**_beside(folder, scan, name), "angles": None}


def npy(folder, scan, order="C", dtype="u2"):
    np.save(folder / "scan.npy", scan.counts.astype(dtype, order=order))
    return _beside(folder, scan, "scan.npy")


def npy_with_other_axes(folder, scan):
    np.save(folder / "scan.npy", scan.counts.transpose(2, 0, 1).copy())
    return {**_beside(folder, scan, "scan.npy"), "axes": "x:theta:y"}


def npz(folder, scan, save=np.savez):
    save(folder / "scan.npz", **_arrays(scan))
    return {"path": folder / "scan.npz"}


def matlab(folder, scan):
    scipy.io.savemat(folder / "scan.mat", _arrays(scan), do_compression=True)
    return {"path": folder / "scan.mat"}


def matlab_hdf5(folder, scan):
    with h5py.File(folder / "scan.mat", "w", userblock_size=512) as file:
        for name, array in _arrays(scan).items():
            file[name] = np.atleast_2d(array).T
    with (folder / "scan.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return {"path": folder / "scan.mat"}


FORMATS = {
    "exchange": exchange,
    "exchange-gzip": partial(exchange, compression="gzip", chunks=(5, 2, 16)),
    "exchange-blosc": partial(exchange, **hdf5plugin.Blosc()),
    "exchange-lz4": partial(exchange, **hdf5plugin.LZ4()),
    "exchange-bitshuffle": partial(exchange, **hdf5plugin.Bitshuffle()),
    "exchange-sinograms": exchange_of_sinograms,
    "exchange-pre-post": exchange_with_flats_before_and_after,
    "exchange-virtual-series": virtual_series,
    "nxtomo": nxtomo,
    "nxtomo-degree-external": partial(nxtomo, unit="degree", link="external"),
    "nxtomo-rad-virtual": partial(nxtomo, unit="rad", link="virtual"),
    "nexus": plain_nexus,
    "hdf5": named_by_the_user,
    "tiff": tiff_stack,
    "tiff-big": partial(tiff_stack, bigtiff=True),
    "tiff-lzw": partial(tiff_stack, compression="lzw"),
    "tiff-tiled": partial(tiff_stack, tile=(16, 16)),
    "tiff-imagej": partial(tiff_stack, imagej=True, byteorder=">"),
    "tiff-imagej-one-page": partial(tiff_stack, imagej=True, truncate=True),
    "tiff-one-page": partial(tiff_stack, truncate=True),
    "tiff-folder": tiff_folder,
    "tiff-subfolders": partial(tiff_folder, subfolders=True),
    "mrc": mrc,
    "mrc-sloppy": partial(mrc, name="scan.st", suffix=".rawtlt", dtype=">f4", sloppy=True),
    "npy": npy,
    "npy-fortran": partial(npy, order="F", dtype=">i4"),
    "npy-axes": npy_with_other_axes,
    "npz": npz,
    "npz-compressed": partial(npz, save=np.savez_compressed),
    "mat": matlab,
    "mat-7.3": matlab_hdf5,
}
