"""Make the pictures of the tutorial, the guides and troubleshooting, from simulated scans.

python docs/examples/manual_pictures.py docs/images [demo tutorial wedge faults]
"""

import contextlib
import runpy
import shlex
import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

import fastkr
from fastkr import phantoms, prep
from fastkr.cli import main
from fastkr.cli.panels import side_by_side
from fastkr.cli.specimen import Specimen

HERE, WIDTH, GREYS = Path(__file__).resolve().parent, 128, 32


def command(line):
    print(f"\n$ fastkr {line}")
    if status := main(shlex.split(line)):
        sys.exit(status)


def draw(path, columns, limits=(0, 1), dots=220):
    path.write_bytes(side_by_side(columns, limits, dots, GREYS))


def demo(folder):
    command(f"demo -o {shlex.quote(str(folder))}")


def tutorial(folder):
    runpy.run_path(str(HERE / "tutorial_scan.py"))
    with fastkr.io.Scan("scan.h5") as scan:
        counts = scan.read()
    raw = {"Counts: a projection, and a sinogram": (counts[0], counts[:, 16])}
    draw(folder / "tutorial-raw.png", raw, (300, 3300), 400)

    command("info scan.h5")
    command("reconstruct scan.h5 -o first.tif --preview")
    command("reconstruct scan.h5 -o volume.tif --remove-stripes --report")
    command("reconstruct scan.h5 -o edges.tif --remove-stripes --prior edges")
    volumes = {
        "No options": tifffile.imread("first.tif"),
        "--remove-stripes": tifffile.imread("volume.tif"),
        "and --prior edges": tifffile.imread("edges.tif"),
        "The object": np.load("truth.npy"),
    }
    cuts = {title: (volume[16], volume[:, 80]) for title, volume in volumes.items()}
    draw(folder / "tutorial-volumes.png", cuts, (0, 0.02))

    command("compare scan.h5 --remove-stripes --couple-rows")
    picture = Image.open("fastkr-compare.png")
    picture.thumbnail((1200, 1200))
    picture.quantize(GREYS // 2).save(folder / "compare.png", optimize=True)


def wedge(folder):
    rod, angles = Specimen(WIDTH, 1, seed=2), np.radians(np.arange(-60, 61, 2))
    sinogram = rod.stack(fastkr.ParallelBeam(angles, WIDTH))[:, 0]
    sinogram = phantoms.gaussian_noise(sinogram, 0.01 * sinogram.max(), seed=0)
    images = {
        "The object": rod.volume()[0],
        "FBP, hann": fastkr.fbp(sinogram, angles, "hann"),
        "KR, smooth": fastkr.reconstruct(sinogram, angles),
        "KR, edges, nonnegative": fastkr.reconstruct(
            sinogram, angles, prior="edges", nonnegative=True
        ),
    }
    draw(folder / "wedge.png", {title: [image] for title, image in images.items()}, (-0.2, 1))


def faults(folder):
    rng, angles = np.random.default_rng(0), phantoms.even_angles(180)
    beam, rod = fastkr.ParallelBeam(angles, WIDTH), Specimen(WIDTH, 1, seed=2)
    sound = phantoms.gaussian_noise(rod.stack(beam)[:, 0], 0.3, seed=0)
    fixed = {"gamma": 4000, "nu": 0.005, "support": 1.0}  # so that tuning hides no fault
    short = rod.stack(fastkr.ParallelBeam(angles * 150 / 180, WIDTH))[:, 0]
    stripes = (rng.random(WIDTH) < 0.08) * rng.normal(0, 3, WIDTH)
    scans = {
        "geometry": {
            "Sound": sound,
            "The centre 3 columns off": prep.align_views(sound, np.full(180, 3.0)),
            "150° taken for 180°": short,
            "Shaken views": prep.align_views(sound, rng.normal(0, 2, 180)),
        },
        "values": {
            "Pixels with a wrong gain": sound + stripes,
            "Zingers": sound - 60 * (rng.random(sound.shape) < 4e-4),
            "Beam hardening": 45 * np.log1p(sound / 22),
            "No logarithm": 80 * np.exp(-sound / 80),
        },
    }
    for kind, sinograms in scans.items():
        images = {title: [fastkr.reconstruct(y, angles, **fixed)] for title, y in sinograms.items()}
        draw(folder / f"faults-{kind}.png", images)


if __name__ == "__main__":
    output, makers = Path(sys.argv[1]).resolve(), (demo, tutorial, wedge, faults)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for make in makers:
            if make.__name__ in sys.argv[2:] or not sys.argv[2:]:
                make(output)
