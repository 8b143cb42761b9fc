"""One simulated cone scan, saved as each vendor's scanner would. Each writer returns the header."""

import struct
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import tifffile

from fastkr.geometry.cone import ConeBeam
from fastkr.geometry.solids import solid

WHITE, DARK = 60_000, 500


@dataclass(frozen=True)
class LabScan:
    """In millimetres. `sense` and `stated_offset` are what a header says, right or not."""

    views: int = 24
    rows: int = 20
    columns: int = 28
    to_axis: float = 75.5
    to_detector: float = 302.0
    pitch: float = 0.8125
    offset: float = 1.25  # of the axis from the middle column
    stated_offset: float = 1.25
    sense: int = 1

    @property
    def voxel(self):
        return self.pitch * self.to_axis / self.to_detector

    @property
    def step(self):
        return 360 / self.views

    @cached_property
    def geometry(self):
        return ConeBeam(
            np.radians(self.step * np.arange(self.views)),
            (self.rows, self.columns),
            source_to_axis=self.to_axis,
            source_to_detector=self.to_detector,
            center=(self.columns - 1) / 2 + self.offset,
            pixel_size=self.pitch,
        )

    @property
    def attenuation(self):
        """Per millimetre, where the phantom is 1."""
        return 1.5 / (self.columns * self.voxel)

    @cached_property
    def transmission(self):
        return np.exp(-self.attenuation * solid("body", 1).scan(self.geometry, 2))

    @property
    def counts(self):
        return np.round(WHITE * self.transmission).astype("u2")

    def truth(self):
        return self.attenuation * solid("body", 1).volume(self.geometry)

    def stating(self, **header):
        other = replace(self, **header)
        vars(other)["transmission"] = self.transmission
        return other


def save_images(folder, pattern, frames, first=0, repeat=True):
    folder.mkdir(exist_ok=True)
    for number, frame in enumerate([*frames, *frames[:repeat]], first):
        tifffile.imwrite(folder / pattern.format(number), frame, metadata=None)


def save_lines(path, sections, pair="{}={}"):
    lines = []
    for title, values in sections.items():
        lines += [f"[{title}]"] * bool(title) + [pair.format(*item) for item in values.items()]
    path.write_bytes("".join(f"{line}\r\n" for line in lines).encode("cp1252"))
    return path


def nikon(folder, scan, **more):
    save_images(folder, "rock 2_{:04}.tif", scan.counts, 1)
    geometry = {
        "Name": "rock 2",
        "InputSeparator": "_",
        "InputFolderName": "",
        "SrcToObject": scan.to_axis,
        "SrcToDetector": scan.to_detector,
        "DetectorPixelsX": scan.columns,
        "DetectorPixelsY": scan.rows,
        "VirtualDetectorPixelsX": 7,
        "DetectorPixelSizeX": scan.pitch,
        "DetectorPixelSizeY": scan.pitch,
        "ObjectOffsetX": scan.stated_offset * scan.voxel,
        "WhiteLevel": WHITE,
        "Projections": scan.views,
        "AcquisitionInitialAngle": 7204.66,
        "InitialAngle": 0.0,
        "AngularStep": -scan.sense * scan.step,
        "Units": "mm",
    }
    others = {"DICOM": {"DICOMTags": '<?xml version="1.0"?><Tag a="b"/>'}, "CTPro": {"Name": "x"}}
    return save_lines(folder / "rock 2.xtekct", {"XTekCT": geometry | more, **others})


def bruker(folder, scan, **more):
    save_images(folder, "rock_{:08}.tif", np.round(65535 * scan.transmission).astype("u2"))
    tifffile.imwrite(folder / "rock_arc.tif", scan.counts[0, :3])
    (folder / "rock_2DTransform.csv").write_text("1, 2, 3\n")
    acquisition = {
        "Data directory": r"D:\scans\rock",
        "Filename Prefix": "rock_",
        "Number Of Files": f"  {scan.views + 1}",
        "Number Of Rows": scan.rows,
        "Number Of Columns": scan.columns,
        "Camera binning": "2x2",
        "Image Pixel Size (um)": f"{1000 * scan.voxel:.2f}",
        "Object to Source (mm)": scan.to_axis,
        "Camera to Source (mm)": scan.to_detector,
        "Optical Axis (line)": (scan.rows - 1) / 2,
        "Depth (bits)": 16,
        "Rotation Step (deg)": f"{scan.step:.4f}",
        "Flat Field Correction": "ON",
        "Rotation Direction": "CC" if scan.sense > 0 else "CW",
        "Scanning Trajectory": "ROUND",
    }
    system = {"Scanner": "SkyScan1272", "Camera Pixel Size (um)": 500 * scan.pitch}
    later = {"Pixel Size (um)": 3.5, "Postalignment": 29.5}
    sections = {"System": system, "Acquisition": acquisition | more, "Reconstruction": later}
    save_lines(folder / "rock_rec.log", sections)
    return save_lines(folder / "rock_.log", sections)


def waygate(folder, scan, **more):
    save_images(folder, "rock7{:05}.tif", scan.counts, 1)
    tifffile.imwrite(folder / "rock7_Dark_1000.tif", 0 * scan.counts[0])
    sections = {
        "Geometry": {
            "FDD": scan.to_detector,
            "FOD": scan.to_axis,
            "VoxelSizeX": scan.voxel,
            "VoxelSizeY": scan.voxel,
            "CalibValue": scan.stated_offset,
            "cx": (scan.columns - 1) / 2,
            "cy": (scan.rows - 1) / 2,
            "Tilt": 0.0,
        },
        "CT": {"NumberImages": scan.views, "RotationSector": 360.0 * scan.sense, "Level": -1.0},
        "VSensor": {"EnableTiles": 1, "NumTiles": 1},
        "CalibValue": {"NumberImages": 18},
        "Image": {"DimX": scan.columns, "DimY": scan.rows, "FreeRay": WHITE},
        "Multiscan": {"Active": 0},
    }
    for title, values in more.items():
        sections[title] = sections.get(title, {}) | values
    return save_lines(folder / "rock7.pca", sections)


def rx_points(scan, vectors):
    """(views, 4, 3), in a frame whose y is the axis and points to the first row."""
    across, down = scan.columns / 2 * vectors.column_steps, scan.rows / 2 * vectors.row_steps
    centre = vectors.corners + across + down - (vectors.column_steps + vectors.row_steps) / 2
    points = np.stack([vectors.sources[:, :3], centre, centre - down, centre + across], 1)
    return scan.voxel * points[..., [0, 2, 1]] * [1, -1, -1] + [0, -147.67, 0]


def rx_solutions(folder, scan, points=None, profile='turns="1" acquisition="Normal"'):
    save_images(folder / "Proj", "img_{:05}.tif", scan.counts, repeat=False)
    if points is None:
        angles, center = (
            scan.sense * scan.geometry.angles,
            (scan.columns - 1) / 2 + scan.stated_offset,
        )
        points = rx_points(scan, scan.geometry.changed(angles=angles, center=center).vectors)
    lines = ["name;;source;;;Imager Center;;;Imager Top;;;Imager Right;;;", ";x;y;z" * 4]
    for view, numbers in enumerate(points.reshape(-1, 12)):
        lines.append(f"G:\\Tomo\\Proj\\img_{view:05}.tif;" + "".join(f"{x:.7g};" for x in numbers))
    (folder / "geom.csv").write_bytes("".join(f"{line}\r\n" for line in lines).encode())
    (path := folder / "unireconstruction.xml").write_text(
        "<?xml version='1.0'?>\n<unireconstruction>\n<conebeam>\n"
        f'<volume>\n<voxelSize X="{scan.voxel}"/>\n</volume>\n'
        f'<profile images="{scan.views}" {profile}/>\n<acquisitioninfo>\n'
        f'<geometry sdd="{scan.to_detector}" sod="{scan.to_axis}"/>\n'
        "</acquisitioninfo>\n</conebeam>\n</unireconstruction>\n"
    )
    return path


def _uncorrected(folder, scan, repeat=True):
    gains = np.random.default_rng(0).uniform(0.8, 1, (scan.rows, scan.columns))
    frames = {"scan_": scan.transmission, "io": np.ones((2, 1, 1)), "di": np.zeros((1, 1, 1))}
    for name, light in frames.items():
        counts = np.round(DARK + np.round(WHITE * gains) * light).astype("u2")
        save_images(folder, name + "{:06}.tif", counts, repeat=repeat and name == "scan_")


def tescan(folder, scan, repeat=True):
    _uncorrected(folder, scan, repeat)
    sections = {
        "CT scan": {
            "basename": "scan_",
            "total projections": scan.views + repeat,
            "CT start angle": 0,
            "CT stop angle": 360 * scan.sense,
            "SOD": scan.to_axis,
            "SDD": scan.to_detector,
        },
        "Camera": {
            "Binned pixelsize (mm)": scan.pitch,
            "Rows": scan.rows,
            "Columns": scan.columns,
            "Name": "Dexela, 74.8 µm",
        },
    }
    return save_lines(folder / "Acquisition settings XRE.txt", sections, '{} = "{}"')


def flex_ray(folder, scan, **more):
    _uncorrected(folder, scan)
    turn = {"SOD": scan.to_axis, "SDD": scan.to_detector, "Last angle": 360.0 * scan.sense}
    data = {"CT-parameters IN": turn | {"Start angle": 0, "Voxel size": scan.voxel}}
    save_lines(folder / "data settings XRE.txt", data, '{} = "{}"')
    settings = {
        "Date": "12:30",
        "Voxel size": f"{1000 * scan.voxel:.4f}",
        "# projections": scan.views,
    }
    settings |= {"Start angle": 0.0, "ROI (LTRB)": "0,0,1943,1535", **turn, **more}
    return save_lines(folder / "scan settings.txt", {"": settings}, "{} : {}")


def zeiss(folder, scan, **more):
    def floats(values):
        return np.broadcast_to(values, scan.views).astype("<f4").tobytes()

    sizes = {"NoOfImages": scan.views, "ImageWidth": scan.columns, "ImageHeight": scan.rows}
    sizes |= {"DataType": 5, "XrayGeometry": 1, "AcquisitionMode": 0}
    streams = {f"ImageInfo/{name}": struct.pack("<I", size) for name, size in sizes.items()}
    streams |= {
        "ImageInfo/Angles": floats(-scan.sense * scan.step * np.arange(scan.views)),
        "ImageInfo/StoRADistance": floats(-scan.to_axis),
        "ImageInfo/DtoRADistance": floats(scan.to_detector - scan.to_axis),
        "ImageInfo/PixelSize": struct.pack("<f", 1000 * scan.voxel),
        "ReconSettings/CenterShift": struct.pack("<f", -scan.stated_offset),
        "referencedata/DataType": struct.pack("<I", 10),
        "referencedata/Image": np.full((scan.rows, scan.columns), WHITE, "<f4").tobytes(),
    }
    for view, frame in enumerate(scan.counts):
        streams[f"ImageData{view // 100 + 1}/Image{view + 1}"] = frame.tobytes()
    streams |= {n: v if isinstance(v, bytes | None) else floats(v) for n, v in more.items()}
    return save_compound(folder / "rock.txrm", {n: v for n, v in streams.items() if v is not None})


def save_compound(path, streams):
    """An OLE2 file of version 4, by the format's specification, with its sectors out of order."""
    unit, end, free = 4096, 0xFFFFFFFE, 0xFFFFFFFF
    sectors, table, small, small_table = [], [], b"", []

    def chained(raw):
        """In runs of two sectors, with a gap after each."""
        places = []
        for index, start in enumerate(range(0, len(raw), unit)):
            places.append(len(sectors))
            sectors.extend(
                [raw[start : start + unit].ljust(unit, b"\0"), bytes(unit)][: 1 + index % 2]
            )
        table.extend([free] * (len(sectors) - len(table)))
        for place, following in zip(places, [*places[1:], end], strict=False):
            table[place] = following
        return places[0] if places else end

    entries, children = [["Root Entry", 5, free, free, free, 0, 0]], {"": []}
    numbers = {"": 0}
    for name, raw in streams.items():
        above, last = name.split("/")
        if above not in numbers:
            numbers[above], children[above] = len(entries), []
            children[""].append(len(entries))
            entries.append([above, 1, free, free, free, 0, 0])
        start = chained(raw) if len(raw) >= unit else len(small_table)
        if len(raw) < unit:
            count = -(-len(raw) // 64)
            small += raw.ljust(64 * count, b"\0")
            small_table += [*range(start + 1, start + count), end]
        children[above].append(len(entries))
        entries.append([last, 2, free, free, free, start, len(raw)])

    def tree(members):
        if not members:
            return free
        half = len(members) // 2
        entries[members[half]][2:4] = tree(members[:half]), tree(members[half + 1 :])
        return members[half]

    for above, members in children.items():
        ordered = sorted(members, key=lambda n: (len(entries[n][0]), entries[n][0].upper()))
        entries[numbers[above]][4] = tree(ordered)
    entries[0][5:] = chained(small), len(small)
    listed = b"".join(
        struct.pack("<64sHBB3I36xIQ", n.encode("utf-16-le"), 2 * len(n) + 2, kind, 1, *rest)
        for n, kind, *rest in entries
    )
    small_table += [free] * (-len(small_table) % 1024)
    directory, small_start = chained(listed), chained(np.array(small_table, "<u4").tobytes())
    count = -(-len(table) // 1023)
    own = [*range(len(table), len(table) + count), *[free] * (109 - count)]
    table += [0xFFFFFFFD] * count
    table += [free] * (1024 * count - len(table))
    counts = (
        -(-len(listed) // unit),
        count,
        directory,
        0,
        unit,
        small_start,
        len(small_table) // 1024,
    )
    head = struct.pack(
        "<8s16x5H6x9I109I",
        bytes.fromhex("d0cf11e0a1b11ae1"),
        62,
        4,
        0xFFFE,
        12,
        6,
        *counts,
        end,
        0,
        *own,
    )
    path.write_bytes(head.ljust(unit, b"\0") + b"".join(sectors) + np.array(table, "<u4").tobytes())
    return path


TEXT_LAYOUTS = {
    "nikon": nikon,
    "bruker": bruker,
    "waygate": waygate,
    "rx": rx_solutions,
    "tescan": tescan,
    "flex-ray": flex_ray,
}
LAYOUTS = {**TEXT_LAYOUTS, "zeiss": zeiss}
