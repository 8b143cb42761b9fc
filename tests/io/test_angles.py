import numpy as np
import pytest
from numpy.testing import assert_allclose
from scan_support import real_file

import fastkr
from fastkr.io import Scan, read_angles

DEGREES = [-30.5, 0, 12.25, 100]
PLAIN = "-30.5\n0\n12.25\n100\n"
COMMAS = PLAIN.replace(".", ",")
SLIPS = [
    "-6O",
    "6O",
    "O",
    "l0",
    "O.5",
    "-6O.OO",
    "--60",
    "- 60",
    "-60.0.",
    "60x",
    "6_0",
    "`60",
    "-60 x",
]
MDOC = "PixelSpacing = 2.1\n[T = SerialEM: Tilt axis angle = 85.3]\n" + "".join(
    f"\n[ZValue = {z}]\nTiltAngle = {DEGREES[z]}\nStageZ = 3\n" for z in (1, 0, 2, 3)
)
SPELLINGS = {
    **{
        f"title {title}": f"{title}\n{PLAIN}"
        for title in ("2024-01-05", "3D", "TS1", "12_scan", "----")
    },
    "mdoc": MDOC,
    "mdoc from windows": MDOC.replace("\n", "\r\n").encode("utf-16"),
    "plain": PLAIN,
    "windows": ("\ufeff" + PLAIN.replace("\n", "\r\n")),
    "old mac": PLAIN.replace("\n", "\r"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-be"),
    "code page": ("Winkel für Probe 2\n" + PLAIN.replace("\n", "°\n")).encode("cp1252"),
    "title and blanks": "Tilt angles (deg)\n\n  -30.5\n\n0\n12.25 \n100\n\n",
    "title with a count": "4 angles\n" + PLAIN,
    "comments": "# scan 12\n-30.5 # first\n0\n% note\n12.25\n100",
    "row": "-30.5 0\t12.25  100",
    "row with commas": "-30.5,0,12.25,100,",
    "python": "angles = [-30.5, 0., 12.25, 1e2]",
    "decimal commas": COMMAS,
    "decimal commas, quoted": '"-30,5"\n0\n"12,25"\n100',
    "decimal commas in a row": "-30,5;0;12,25;100",
    "decimal commas and blanks": "-30,5 0 12,25 100",
    "signs": "\u221230.5°\n+0 °\n12.25 deg\n100º",
    "numbered": "1 -30.5\n2 0\n3 12.25\n4 100",
    "table": "time,angle (deg),dose\n5,-30.5,1\n6,0,1\n8,12.25,1\n9,100,1",
    "file names": "file;Angle;\na.tif;-30,5;\nb.tif;0;\nc.tif;12,25;\nd.tif;100;",
    "log with units": "# frame  theta  dose\nno. deg Gy\n7 -30.5 1\n8 0 1\n9 12.25 1\n10 100 1",
    "title over a row": "my tilt angles here\n-30.5 0 12.25 100",
    "pandas": ",theta\n0,-30.5\n1,0.0\n2,12.25\n3,100.0",
    "radians": "theta [rad]\n" + "\n".join(map(str, np.radians(DEGREES))),
}


def written(folder, content):
    (folder / "angles.txt").write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / "angles.txt"


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings(name, tmp_path):
    assert_allclose(read_angles(written(tmp_path, SPELLINGS[name])), np.radians(DEGREES))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no angles"),
        ("1.5\n2.5\noops\n4.5", "line 3: 'oops'"),
        ("1.5x\n2.5\n3.5", "line 1: '1.5x'"),
        ("1.5\n2.5.1\n4.5", "line 2"),
        *((f"{slip}\n-57\n-54", "line 1") for slip in SLIPS),
        ("-6O -57 -54", "line 1"),
        ("[ZValue = 0]\nTiltAngle = 3\n[ZValue = 1]\nTiltAngle = -6O", "line 4: '-6O'"),
        ("[ZValue = 0]\nTiltAngle = 3\n[ZValue = 2]\nTiltAngle = 6", "no TiltAngle for ZValue 1"),
        ("(1.5)\n2.5\n3.5", "line 1"),
        ("n,angle\n0,about 1.5\n1,2.5\n2,3.5", "line 2: 'about 1.5'"),
        ("n,angle\n0,home\n1,2.5\n2,3.5", "line 2: 'home'"),
        ("n,angle\n0,1.5\n1,\n2,3.5", "line 3"),
        ("n,angle\n0,1.5\n1,2.5\nTotal,4", "line 4"),
        ("1.5\nnan\n4.5", "index 1"),
        ("1.5\n2,5\n4.5", "mixes decimal points with commas"),
        ("0,0\n1,45\n2,90\n3,135", "ambiguous.*decimal comma"),
        ("5 1.5\n7 2.5\n9 3.5", "ambiguous.*2 columns"),
        ("1 2 3\n4 5", "line 2 has 2 numbers"),
        (bytes(range(200)), "not a text file"),
    ],
)
def test_refusals_say_why(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read_angles(written(tmp_path, content))


def test_whole_degrees_with_decimal_commas_are_not_line_numbers(tmp_path):
    path = written(tmp_path, "\n".join(f"{degree},0" for degree in range(180)))
    assert_allclose(read_angles(path), np.radians(np.arange(180)))


def test_unmarked_radians_are_noticed(tmp_path):
    radians = np.linspace(0, np.pi, 30)
    np.save(tmp_path / "angles.npy", radians)
    with pytest.warns(UserWarning, match="taken as radians"):
        assert_allclose(read_angles(tmp_path / "angles.npy"), radians)


@pytest.mark.parametrize("name", ["TS_001.tlt", "HAADF.rawtlt"])
def test_real_tilt_lists(name):
    assert_allclose(read_angles(real_file(name)), np.radians(np.loadtxt(real_file(name))))


@pytest.mark.parametrize("shape", [(-1, 1), (1, -1)])
def test_a_column_or_a_row_of_angles_is_a_list(shape, tmp_path):
    angles = fastkr.phantoms.even_angles(12)
    sinogram = fastkr.phantoms.shepp_logan().sinogram(angles, 24)
    for method in (fastkr.fbp, fastkr.reconstruct):
        assert_allclose(
            method(sinogram, angles.reshape(shape)), method(sinogram, angles), atol=1e-5
        )
    np.save(tmp_path / "a.npy", sinogram)
    with Scan(tmp_path / "a.npy", angles=angles.reshape(shape)) as scan:
        assert_allclose(scan.angles, angles, strict=True)
    with pytest.raises(ValueError, match=r"shape \(6, 2\)"):
        Scan(tmp_path / "a.npy", angles=angles.reshape(6, 2))
