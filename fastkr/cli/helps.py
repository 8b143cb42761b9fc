"""What `--help` shows of each command, on one screen."""

from typing import NamedTuple


class Help(NamedTuple):
    usage: str
    purpose: str
    examples: list[str]
    common: dict[str, str]  # flags, and what each is for


_SCAN = {
    "--angles FILE": "a list of degrees, if the scan has none",
    "--angle-range FROM TO": "or even steps, with TO left out",
    "--flats PATH": "open-beam frames, if the scan has none",
    "--darks PATH": "dark frames, likewise",
}
_IMAGE = {
    "--center X": "the column of the rotation axis (default: found)",
    "--sharpness S": "-2 is smoother, 2 sharper and noisier (default: 0)",
    "--prior edges": "keep boundaries sharp, which takes longer",
    "--remove-stripes": "suppress ring artefacts",
    "--bin N": "average blocks of N by N pixels",
}
_VOLUME = {
    "--rows A:B[:STEP]": "only these detector rows, B left out",
    "--region Y0:Y1,X0:X1": "only this part of each slice",
    "--dtype TYPE": "float32 (default), uint16 or uint8",
    "--recipe OUTPUT": "repeat the choices of the run that wrote this",
}
_SETTINGS = {"--settings FILE.toml": "take options from a file; flags override them"}
_OVERWRITE = {"--overwrite": "replace an existing output"}

HELPS = {
    "reconstruct": Help(
        "SCAN -o OUTPUT [options]",
        "turn a scan into a volume",
        [
            "scan.h5 -o volume.tif --report",
            "scan.h5 -o trial.tif --rows 900 --preview",
            "tiffs/ -o slices/ --angle-range 0 180 --flats flats/",
        ],
        {
            "-o OUTPUT": "a .tif, .h5, .mrc, .npy or .ome.zarr, or a folder",
            **_SCAN,
            **_IMAGE,
            "--method fbp": "filtered backprojection, under --filter NAME",
            **_VOLUME,
            **_SETTINGS,
            "--preview": "also save the middle slice as a picture",
            "--report": "also save a page to judge the volume by",
            "--resume": "finish an interrupted run",
            **_OVERWRITE,
            "--threads N": "default: every CPU",
        },
    ),
    "info": Help(
        "SCAN [options]",
        "tell what a file holds, and what a run would take",
        ["scan.h5", "scan.h5 --bin 2 --write-settings beamline.toml"],
        {
            **_SCAN,
            **_SETTINGS,
            "--write-settings FILE": "write every option, with comments, to edit",
        },
    ),
    "sweep": Help(
        "SCAN --center FROM:TO:STEP -o OUTPUT [options]",
        "make one slice for each centre, sharpness or tilt",
        ["scan.h5 --center 1010:1030:1 -o centres.tif", "scan.h5 --sharpness -2:2:1 -o trials.tif"],
        {
            "-o OUTPUT": "the stack; a labelled picture is saved beside it",
            "--center FROM:TO:STEP": "columns of the rotation axis, with TO among them",
            "--sharpness FROM:TO:STEP": "or values of sharpness",
            "--axis-tilt FROM:TO:STEP": "or degrees of the axis's lean",
            "--rows R": "the detector row (default: one that shows it well)",
            "--region Y0:Y1,X0:X1": "only this part of the slice",
            **_SCAN,
            **_SETTINGS,
            **_OVERWRITE,
        },
    ),
    "batch": Help(
        "SCAN... -o FOLDER [options]",
        "reconstruct many scans alike, and sum them up",
        [
            "raw/*.h5 -o volumes --recipe first.tif",
            "raw/ -o volumes --settings beamline.toml --watch",
        ],
        {
            "-o FOLDER": "for the volumes, summary.csv and index.html",
            "--format FORMAT": "tif (default), h5, mrc, npy, ome.zarr or folder",
            "--watch": "go on taking new scans from a folder",
            **_SETTINGS,
            **_IMAGE,
            **_VOLUME,
            "--scheduler ADDRESS": "give whole scans to the workers of a Dask cluster",
            "--overwrite": "make every volume anew (default: only what is left)",
        },
    ),
    "live": Help(
        "SCAN [options]",
        "follow a scan that is being written, with a page of three cuts",
        ["scan.h5", "frames/ --flats flats/ --angle-range 0 180 --views 900"],
        {
            "-o PAGE": "open it in a browser (default: fastkr-live.html)",
            "--angle-range FROM TO": "even steps, if the scan has no angles",
            "--views N": "the count of views in that range",
            **{flag: _SCAN[flag] for flag in ("--flats PATH", "--darks PATH")},
            **{flag: _IMAGE[flag] for flag in ("--center X", "--sharpness S")},
            "--at ROW Y X": "where the cuts meet (default: the middle)",
            "--wait SECONDS": "end once no frame has come for so long (default: 60)",
            "--overwrite": "replace an existing page",
        },
    ),
    "compare": Help(
        "SCAN [options]",
        "judge FBP and each prior by views of a scan that they do not see",
        ["scan.h5", "scan.h5 --every 4 --rows 900:916"],
        {
            "--every N": "reconstruct from every Nth view (default: 2)",
            "--rows A:B": "these detector rows (default: some amid the object)",
            **_SCAN,
            "-o PNG": "the picture (default: fastkr-compare.png)",
            "--overwrite": "replace an existing picture",
        },
    ),
    "compile": Help("", "compile Numba's loops now, so that later runs use them at once", [""], {}),
    "demo": Help(
        "[-o DIR]",
        "simulate a sparse, noisy scan, and compare with FBP",
        [""],
        {"-o DIR": "where the picture goes (default: fastkr-demo)"},
    ),
}
