"""One scan, written as each instrument or program would. Each writer returns `Scan` arguments."""

from functools import partial

import h5py
import hdf5plugin
import imagecodecs
import mrcfile
import numpy as np
import scipy.io
import tifffile
import zarr
from astropy.io import fits
from fabio.edfimage import EdfImage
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


def matlab_struct(folder, scan):
    """Detector first, as MATLAB's own radon has it."""
    arrays = {"sinogram": scan.counts.T, "flat": scan.flats.T, "dark": scan.darks.T, "type": "3d"}
    parameters = {"angles": scan.degrees[:, None], "detector": "CCD", "corners": [1, 9, 1, 9]}
    scipy.io.savemat(folder / "scan.mat", {"CtData": {**arrays, "parameters": parameters}})
    return {"path": folder / "scan.mat"}


def npz_before_and_after(folder, scan):
    arrays = {"flat_after": scan.flats[1:], "flat_before": scan.flats[:1], **_arrays(scan)}
    del arrays["flats"]
    np.savez(folder / "scan.npz", **arrays)
    return {"path": folder / "scan.npz"}


def nxtomo_by_esrf(folder, scan, rows=False, columns=False):
    """By ESRF's writer, from a detector that may be mounted in reverse."""
    import pint
    from nxtomo import NXtomo

    frames, keys, degrees = keyed_frames(scan)
    units, entry = pint.get_application_registry(), NXtomo()
    detector = entry.instrument.detector
    detector.data = frames[:, :: -1 if rows else 1, :: -1 if columns else 1]
    detector.image_key_control, detector.x_pixel_size = keys, 6.5 * units.micrometer
    detector.set_transformation_from_ud_flipped(rows)
    detector.set_transformation_from_lr_flipped(columns)
    entry.sample.rotation_angle = degrees * units.degree
    entry.save(str(folder / "scan.nx"), "entry0000")
    return {"path": folder / "scan.nx"}


def als(folder, scan):
    last = scan.views - 1
    with h5py.File(folder / "scan.h5", "w") as file:
        group = file.create_group("white_rock_0012")
        group.attrs.update(nangles=str(scan.views), arange=str(scan.degrees[-1]), pxsize="0.0065")
        for view, frame in enumerate(scan.counts):
            group[f"white_rock_0012_0000_{view:04}.tif"] = frame[None]
        for index, view in enumerate((0, last)):
            group[f"white_rock_0012bak_0000_{view:04}.tif"] = scan.flats[index][None]
            group[f"white_rock_0012drk_{index:04}_{last:04}.tif"] = scan.darks[index][None]
    return {"path": folder / "scan.h5"}


def ome_files(folder, scan, only_first_describes=False):
    """Three files, which hold the views in another order than their names have."""
    order, depth, space = (
        (0, 2, 1),
        scan.views // 3,
        "http://www.openmicroscopy.org/Schemas/OME/2016-06",
    )
    planes = "".join(
        f'<TiffData FirstZ="{place * depth}" IFD="0" PlaneCount="{depth}">'
        f'<UUID FileName="part{part}.ome.tif">urn:uuid:{part}</UUID></TiffData>'
        for place, part in enumerate(order)
    )
    image = (
        f'<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" '
        f'SizeX="{scan.width}" SizeY="{scan.rows}" SizeZ="{scan.views}" SizeC="1" SizeT="1" '
        f'PhysicalSizeX="6.5"><Channel ID="Channel:0:0"/>{planes}</Pixels></Image>'
    )
    pointer = '<BinaryOnly MetadataFile="part0.ome.tif" UUID="urn:uuid:0"/>'
    for part, frames in zip(order, np.split(scan.counts, 3), strict=True):
        body = pointer if part and only_first_describes else image
        xml = f'<?xml version="1.0"?><OME xmlns="{space}" UUID="urn:uuid:{part}">{body}</OME>'
        tifffile.imwrite(folder / f"part{part}.ome.tif", frames, description=xml, metadata=None)
    return _beside(folder, scan, "part2.ome.tif" if only_first_describes else "part0.ome.tif")


def hyperstack(folder, scan, **storage):
    both = np.stack([scan.counts[::-1], scan.counts], axis=1)
    tifffile.imwrite(folder / "scan.tif", both, metadata={"axes": "ZCYX"}, **storage)
    return {**_beside(folder, scan, "scan.tif"), "dataset": "C1"}


def fits_file(folder, scan, kind=fits.ImageHDU):
    units = [fits.PrimaryHDU(), fits.ImageHDU(scan.degrees, name="THETA")]
    units += [kind(scan.flats, name="FLAT"), kind(scan.darks, name="DARK"), kind(scan.counts)]
    fits.HDUList(units).writeto(folder / "scan.fits")
    return {"path": folder / "scan.fits"}


def fits_folder(folder, scan):
    (folder / "scan").mkdir()
    for name, frames in (("ct", scan.counts), ("ob", scan.flats), ("di", scan.darks)):
        for index, frame in enumerate(frames):
            fits.writeto(folder / "scan" / f"{name}_{index:04}.fits", frame)
    np.savetxt(folder / "scan" / "angles.txt", scan.degrees)
    return {"path": folder / "scan"}


def png_folder(folder, scan, colours=1):
    (folder / "scan").mkdir()
    for name, frames in (("Projection", scan.counts), ("flat", scan.flats), ("dark", scan.darks)):
        for index, frame in enumerate(frames):
            image = np.dstack([frame] * colours)
            (folder / "scan" / f"{name}{index}.png").write_bytes(imagecodecs.png_encode(image))
    np.savetxt(folder / "scan" / "angles.txt", scan.degrees)
    return {"path": folder / "scan"}


def edf(folder, scan):
    image = None
    for frame, angle in zip(scan.counts, scan.degrees, strict=True):
        header = {"motor_mne": "sx srot", "motor_pos": f"0.5 {angle}"}
        if image is None:
            image = EdfImage(frame, header)
        else:
            image.append_frame(data=frame, header=header)
    image.write(str(folder / "scan.edf"))
    return {**_beside(folder, scan, "scan.edf"), "angles": None}


def edf_folder(folder, scan):
    """As ESRF's beamlines leave it: with views on the way back, and the darks as their sum."""
    (folder := folder / "rock2").mkdir()
    frames = {f"rock2{i:04}": f for i, f in enumerate([*scan.counts, *scan.counts[::-24]])}
    frames |= {f"ref0000_{n:04}": f for n, f in zip((0, scan.views), scan.flats, strict=True)}
    frames |= {"darkend0000": scan.darks.sum(axis=0, dtype="u4"), "refHST0000": scan.flats[0]}
    for name, frame in frames.items():
        EdfImage(frame).write(str(folder / f"{name}.edf"))
    settings = {
        "TOMO_N": scan.views,
        "ScanRange": 180,
        "DARK_N": 2,
        "PixelSize": 6.5,
        "Date": "May",
    }
    (folder / "rock2.info").write_text("".join(f"{k}=   {v}\n" for k, v in settings.items()))
    return {"path": folder}


def mrc_with_tilts(folder, scan, kind):
    """With the angles in an extended header of this kind, or in an .mdoc file."""
    counts = {"old FEI": (0, 32), "SERI": (8, 1 | 4 | 8), "AGAR": (2, 3)}.get(kind, (0, 0))
    with mrcfile.new(folder / "scan.mrc", scan.counts) as file:
        if kind.startswith("FEI"):
            records = np.zeros(scan.views, mrcfile.dtypes.get_ext_header_dtype(kind.encode()))
            records["Metadata size"], records["Pixel size X"] = records.itemsize, 6.5e-6
            records["Alpha tilt"] = scan.degrees
        elif kind == "SERI":
            records = np.full((scan.views, 4), 77, "i2")
            records[:, 0] = 100 * scan.degrees
        else:
            records = np.zeros((1024, sum(counts) or 1), "f4")
            records[: scan.views, counts[0]] = scan.degrees * (kind != "mdoc")
        file.set_extended_header(records)
        file.header.exttyp = kind.encode() if kind.isupper() else b""
    with (folder / "scan.mrc").open("r+b") as file:
        file.seek(128)
        file.write(np.array(counts, "i2").tobytes())
    # It lists the tilts as they were taken, and is out of date if the header has them too.
    logged = scan.degrees if kind == "mdoc" else scan.degrees[::-1]
    sections = (f"[ZValue = {z}]\nTiltAngle = {tilt}\n\n" for z, tilt in enumerate(logged))
    (folder / "scan.mrc.mdoc").write_text("ImageFile = scan.mrc\n\n" + "".join(sections))
    return {**_beside(folder, scan, "scan.mrc"), "angles": None}


def headerless(folder, scan):
    (folder / "scan.raw").write_bytes(bytes(12) + scan.counts.astype(">f4").tobytes())
    layout = f"{scan.views}x{scan.rows}x{scan.width},float32be,12"
    (folder / "f.bin").write_bytes(bytes(12) + scan.flats.astype(">f4").tobytes())
    return {**_beside(folder, scan, "scan.raw"), "raw": layout, "flats": folder / "f.bin"}


def headerless_folder(folder, scan):
    (folder / "scan").mkdir()
    for name, frames in (("view", scan.counts), ("flat", scan.flats), ("dark", scan.darks)):
        for index, frame in enumerate(frames):
            frame.tofile(folder / "scan" / f"{name}{index}.raw")
    np.savetxt(folder / "scan" / "angles.txt", scan.degrees)
    return {"path": folder / "scan", "raw": f"{scan.rows}x{scan.width},uint16"}


def zarr_group(folder, scan, version=3):
    group = zarr.open_group(folder / "scan.zarr", mode="w", zarr_format=version)
    names = ("data", "data_white", "data_dark", "theta")
    for name, array in zip(names, (scan.counts, scan.flats, scan.darks, scan.angles), strict=True):
        chunks = (16, 2, scan.width) if name == "data" else array.shape
        group.create_array(f"exchange/{name}", shape=array.shape, dtype=array.dtype, chunks=chunks)
        group[f"exchange/{name}"][...] = array
    group["exchange/theta"].attrs["units"] = "rad"
    return {"path": folder / "scan.zarr"}


FORMATS = {
    "raw": headerless,
    "raw-folder": headerless_folder,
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
    "nxtomo-esrf-flipped": partial(nxtomo_by_esrf, rows=True, columns=True),
    "als": als,
    "nexus": plain_nexus,
    "hdf5": named_by_the_user,
    "tiff": tiff_stack,
    "tiff-big": partial(tiff_stack, bigtiff=True),
    "tiff-lzw": partial(tiff_stack, compression="lzw"),
    "tiff-tiled": partial(tiff_stack, tile=(16, 16)),
    "tiff-imagej": partial(tiff_stack, imagej=True, byteorder=">"),
    "tiff-imagej-one-page": partial(tiff_stack, imagej=True, truncate=True),
    "tiff-one-page": partial(tiff_stack, truncate=True),
    "tiff-ome": partial(tiff_stack, ome=True),
    "tiff-ome-files": ome_files,
    "tiff-ome-master": partial(ome_files, only_first_describes=True),
    "tiff-imagej-channels": partial(hyperstack, imagej=True),
    "tiff-ome-channels": partial(hyperstack, ome=True, compression="zlib"),
    "fits": fits_file,
    "fits-compressed": partial(fits_file, kind=fits.CompImageHDU),
    "fits-folder": fits_folder,
    "png-folder": png_folder,
    "png-folder-rgb": partial(png_folder, colours=3),
    "edf": edf,
    "edf-folder": edf_folder,
    **{
        f"mrc-{kind}": partial(mrc_with_tilts, kind=kind)
        for kind in ("FEI1", "FEI2", "old FEI", "SERI", "AGAR", "mdoc")
    },
    "tiff-folder": tiff_folder,
    "tiff-subfolders": partial(tiff_folder, subfolders=True),
    "mrc": mrc,
    "mrc-sloppy": partial(mrc, name="scan.st", suffix=".rawtlt", dtype=">f4", sloppy=True),
    "npy": npy,
    "npy-fortran": partial(npy, order="F", dtype=">i4"),
    "npy-axes": npy_with_other_axes,
    "npz": npz,
    "npz-compressed": partial(npz, save=np.savez_compressed),
    "npz-before-after": npz_before_and_after,
    "mat": matlab,
    "mat-struct": matlab_struct,
    "mat-7.3": matlab_hdf5,
}
