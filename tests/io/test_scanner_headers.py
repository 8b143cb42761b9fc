"""Headers as people and Windows save them, and damaged ones."""

import re
import warnings

import numpy as np
import pytest
import scan_formats as formats
import scanner_layouts as layouts
import tifffile
from numpy.testing import assert_allclose
from scan_support import SmallScan
from scanner_layouts import LAYOUTS, TEXT_LAYOUTS, LabScan

from fastkr.io import Scan

LAB = LabScan(views=12, rows=8, columns=12)


def essentials(path):
    """What decides the volume, up to its orientation and to what the data are asked for."""
    with Scan(path) as scan:
        steps = np.abs(scan.angles - scan.angles[0])
        lengths = (*scan.distances, scan.pixel_size, scan.scanner.center_row)
        return np.concatenate([lengths, steps, scan.read().ravel()])


def texts_of(name, folder):
    header = TEXT_LAYOUTS[name](folder, LAB)
    files = [header, *folder.glob("geom.csv")]
    return header, {file: file.read_text("cp1252") for file in files}


def with_commas(text):
    return re.sub(r"(?<=\d)\.(?=\d)(?!0'\?)", ",", text)


SAVINGS = {
    "LF": lambda text: text.encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "CR CR LF": lambda text: text.replace("\n", "\r\r\n").encode("cp1252"),
    "BOM": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-be"),
    "lower case": lambda text: text.lower().encode(),
    "upper case": lambda text: text.upper().replace("XML VERSION", "xml version").encode(),
    "decimal commas": lambda text: with_commas(text).encode(),
    "spaces": lambda text: text.replace("=", " = ").replace("\n", " \t\n\n  ").encode(),
    "no last line end": lambda text: text.rstrip().encode(),
}


@pytest.mark.parametrize("name", TEXT_LAYOUTS)
def test_however_a_header_is_saved(name, tmp_path):
    header, texts = texts_of(name, tmp_path)
    right = essentials(header)
    for saving, save in SAVINGS.items():
        for file, text in texts.items():
            file.write_bytes(save(text))
        assert_allclose(essentials(header), right, err_msg=saving)
    for file in sorted(tmp_path.rglob("*"), reverse=True):
        file.rename(file.with_name(file.name.upper()))
    assert_allclose(essentials(tmp_path), right)


def outcome(path):
    """The essentials, or None if a refusal or a warning names a file of the scan."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            return essentials(path)
    except (ValueError, UserWarning) as error:
        assert str(path.parent) in str(error)
        return None


@pytest.mark.parametrize("name", TEXT_LAYOUTS)
def test_a_line_that_is_lost_emptied_or_spoilt_changes_nothing_unsaid(name, tmp_path):
    header, texts = texts_of(name, tmp_path)
    right, rng, refused = essentials(header), np.random.default_rng(29), 0
    junk = ["", "n/a", "nan", "1e999", "1.2.3", "12 34", "0x10", "--1"]
    for file, text in texts.items():
        lines = text.splitlines(keepends=True)
        for index, line in enumerate(lines):
            spoilt = (re.sub(r"-?\d[\d.]*(?=\W*$)", str(rng.choice(junk)), line) for _ in range(2))
            before, after = lines[:index], lines[index + 1 :]
            changed = ([*before, *part, *after] for part in ("", 2 * line, *spoilt))
            for damaged in (before, *changed):
                file.write_text("".join(damaged), "cp1252")
                if (found := outcome(header)) is None:
                    refused += 1
                else:
                    assert_allclose(found, right, rtol=1e-4, atol=1e-5, err_msg="".join(damaged))
        file.write_text(text, "cp1252")
    assert refused > 10


@pytest.mark.parametrize("name", LAYOUTS)
def test_random_bytes_give_a_scan_or_a_value_error(name, tmp_path):
    header, rng, refused = LAYOUTS[name](tmp_path, LAB), np.random.default_rng(29), 0
    for file in (header, *tmp_path.glob("geom.csv")):
        whole = np.frombuffer(file.read_bytes(), "u1")
        telling = np.flatnonzero((whole != 0) & (whole != 255))
        for trial in range(60):
            damaged = whole[: rng.integers(len(whole)) if trial % 6 == 0 else None].copy()
            places = rng.choice(telling, rng.integers(1, 2 + len(telling) // 200))
            places = places[places < len(damaged)]
            damaged[places] = rng.choice(whole[telling] if trial % 2 else 256, len(places))
            file.write_bytes(damaged.tobytes())
            found = outcome(header)
            refused += found is None
            assert found is None or np.isfinite(found).all()
        file.write_bytes(whole.tobytes())
    assert refused > 10


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"SrcToObject": ""}, "lacks a value for SrcToObject"),
        ({"SrcToObject": 400}, "the axis must lie between them"),
        ({"SrcToDetector": "1.127,4"}, "SrcToDetector is '1.127,4', which is not a number"),
        ({"WhiteLevel": "60,000"}, "WhiteLevel is '60,000', which is ambiguous"),
        ({"srctoobject": 70}, "gives SrcToObject more than once"),
        ({"DetectorPixelsX": 2000}, "8 rows and 2000 columns, but rock 2_0001.tif has 8 and 12"),
        ({"Projections": 2**31 - 1}, "Projections is .* no possible count"),
        ({"Projections": 3000}, "has 3000 views, but .* holds 13"),
        ({"AngularStep": 0}, "span 0°"),
        ({"DetectorPixelSizeX": 200, "DetectorPixelSizeY": 200}, "is a unit wrong"),
    ],
)
def test_a_wrong_value_is_named(changes, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        Scan(layouts.nikon(tmp_path, LAB, **changes))


@pytest.mark.parametrize("name", TEXT_LAYOUTS)
def test_a_missing_or_an_extra_image(name, tmp_path):
    header = TEXT_LAYOUTS[name](tmp_path, LAB)
    with Scan(header) as scan:
        views, angles = scan.read(), scan.angles
    fifth = next(tmp_path.rglob("*005.tif"))
    lost = 5 - (name in ("nikon", "waygate"))
    fifth.rename(stray := fifth.with_name(fifth.name.replace("005.", "099.")))
    with pytest.warns(UserWarning) as said, Scan(header) as scan:
        assert_allclose(scan.read(), np.delete(views, lost, 0))
        assert_allclose(scan.angles, np.delete(angles, lost))
    assert str(said[0].message).endswith("it lacks 5")
    assert str(said[1].message).endswith(f"not used: {stray.name}")


def test_entities_are_never_expanded(tmp_path):
    header = layouts.rx_solutions(tmp_path, LAB)
    declared = '?><!DOCTYPE unireconstruction [<!ENTITY n "12">]>'
    header.write_text(header.read_text().replace("?>", declared).replace('"12"/', '"&n;"/'))
    xml = f'<?xml version="1.0"{declared}<OME xmlns="http://www.openmicroscopy.org/">&n;</OME>'
    tifffile.imwrite(tmp_path / "a.ome.tif", LAB.counts, description=xml, metadata=None)
    for path in (header, tmp_path / "a.ome.tif"):
        with pytest.raises(ValueError, match="entities are never expanded"):
            Scan(path)


@pytest.mark.parametrize("way", ["../other", "..\\other", "{}/other"])
def test_no_header_leads_outside_its_folder(way, tmp_path):
    way = way.format(tmp_path)
    for name in ("other", "own"):
        (tmp_path / name).mkdir()
    layouts.nikon(tmp_path / "other", LAB)
    headers = [
        layouts.nikon(tmp_path / "own", LAB, InputFolderName=way),
        layouts.bruker(tmp_path / "own", LAB, **{"Filename Prefix": f"{way}/rock 2_"}),
    ]
    for image in (tmp_path / "own").glob("*.tif"):
        image.unlink()
    for header in headers:
        with pytest.raises(ValueError, match=r"outside its folder|own holds none"):
            Scan(header)


def test_no_ome_tiff_leads_outside_its_folder(tmp_path):
    path = formats.ome_files(tmp_path, SmallScan())["path"]
    path.write_bytes(path.read_bytes().replace(b'FileName="part1.', b'FileName="../t1.'))
    with pytest.raises(ValueError, match=r"\.\./t1.ome.tif, which is outside its folder"):
        Scan(path)


def test_a_renamed_header_finds_the_only_series(tmp_path):
    right = essentials(header := layouts.waygate(tmp_path, LAB))
    assert_allclose(essentials(header.rename(tmp_path / "Copy of it.pca")), right)
