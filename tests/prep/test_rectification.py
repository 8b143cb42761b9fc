"""Against exact scans on the detector as it stands, and on the ideal one."""

from dataclasses import replace

import numpy as np
import pytest
import scanner_layouts as layouts
from numpy.testing import assert_allclose, assert_array_equal
from scan_support import relative_error
from scanner_layouts import LabScan
from scipy import ndimage
from scipy.spatial.transform import Rotation

from fastkr.geometry.solids import solid
from fastkr.io import Scan
from fastkr.prep import homography
from fastkr.prep.analysis import findings_of
from fastkr.prep.pipeline.source import Source
from fastkr.prep.pipeline.table import steps_record, with_recorded_steps
from fastkr.recipe.raw import as_json, file_options

LAB = LabScan(views=36, rows=56, columns=64, to_axis=40.0, to_detector=120.0)
IDEAL = LAB.geometry.vectors
ONLY_THIS_STEP = {"remove_zingers": False, "axis_tilt": 0}


def seen_by(vectors, scan=LAB):
    """The scan, with its images taken on this detector."""
    integrals = solid("body", 1).line_integrals(vectors, scan.columns / 2, 2)
    vars(scan := replace(scan))["transmission"] = np.exp(-scan.attenuation * scan.voxel * integrals)
    return scan


def prepared(path, **options):
    with Scan(path) as scan:
        source = Source.of(scan, scan.angles)
        preparation = findings_of(source, file_options(ONLY_THIS_STEP | options)).preparation
        replayed = with_recorded_steps(source, as_json(steps_record(preparation.steps)))
        slab, rows = source.stored.read(range(scan.shape[1])), preparation.shape[1]
        whole = preparation.apply(slab, range(rows)).copy()
        assert_allclose(replayed.preparation.apply(slab, range(9, 12)), whole[:, 9:12], atol=1e-5)
        return whole, "\n".join(filter(None, (step.describe() for step in preparation.steps)))


def error(stack, ideal=LAB):
    """Smoothed, since no resampling restores what the pixels have aliased."""
    pair = (ndimage.gaussian_filter(s, (0, 1, 1)) for s in (stack, -np.log(ideal.transmission)))
    return relative_error(*(s[:, 4:-4, 4:-4] for s in pair))


def turned(degrees):
    """The ideal detector, turned about its own axes where the central ray meets it."""
    across, along = IDEAL.column_steps, IDEAL.row_steps
    frames = np.stack([across, along, np.cross(across, along) / LAB.geometry.magnification], 2)
    frames = frames @ Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    place = np.array([LAB.geometry.center, LAB.geometry.center_row])
    corners = IDEAL.corners + (np.stack([across, along], 2) - frames[..., :2]) @ place
    return replace(IDEAL, corners=corners, column_steps=frames[..., 0], row_steps=frames[..., 1])


def shifted(vectors, shifts):
    moves = shifts[:, :1] * vectors.column_steps + shifts[:, 1:] * vectors.row_steps
    return replace(vectors, corners=vectors.corners - moves)


JITTER = np.random.default_rng(3).uniform(-2, 2, (LAB.views, 2))
JITTER -= np.median(JITTER, axis=0)


@pytest.mark.parametrize("shifts", [0, 1])
def test_a_rolled_tilted_and_shifted_detector_is_made_ideal(shifts, tmp_path):
    vectors = shifted(turned([4, -8, 2]), shifts * JITTER)
    path = layouts.rx_solutions(tmp_path, seen_by(vectors), layouts.rx_points(LAB, vectors))
    stack, said = prepared(path)
    assert error(stack) < 0.002 < 0.01 < error(prepared(path, rectify=False)[0])
    assert "detector: rolled by" in said and "overrule" not in said
    halved = stack.reshape(LAB.views, LAB.rows // 2, 2, -1, 2).mean(axis=(2, 4))
    assert relative_error(prepared(path, binning=2)[0][:, 2:-2], halved[:, 2:-2]) < 0.02


@pytest.mark.parametrize("signs", [(1, 1), (-1, 1), (1, -1)])
def test_the_data_overrule_the_sign_of_a_files_shifts(signs, tmp_path):
    moves = dict(
        zip(("Alignment/X-Shifts", "Alignment/Y-Shifts"), (-JITTER * signs).T, strict=True)
    )
    stack, said = prepared(layouts.zeiss(tmp_path, seen_by(shifted(IDEAL, JITTER)), **moves))
    assert error(stack) < 0.002
    assert ("sign across" in said, "sign along" in said) == (signs[0] < 0, signs[1] < 0)


@pytest.mark.parametrize("stated", [9, -9, 0])
def test_an_axis_moved_to_one_side_is_placed_by_the_data(stated, tmp_path):
    """The detector stays square to the beam's middle, and so is not to the central ray."""
    aside = LabScan(views=36, rows=40, columns=64, to_axis=40.0, to_detector=120.0, offset=9)
    slant = np.arcsin(9 * aside.pitch / aside.to_detector)
    ideal, length = aside.geometry.vectors, aside.geometry.magnification
    ahead = -ideal.sources[:, :3] / np.linalg.norm(ideal.sources[:, :3], axis=1, keepdims=True)
    steps = np.cos(slant) * ideal.column_steps + np.sin(slant) * length * ahead
    corners = ideal.corners + aside.geometry.center * (ideal.column_steps - steps)
    scan = seen_by(replace(ideal, corners=corners, column_steps=steps), aside)
    square = {"to_axis": 40 * np.cos(slant), "to_detector": 120 * np.cos(slant)}
    path = layouts.waygate(tmp_path, scan.stating(stated_offset=stated, **square))
    assert error(prepared(path)[0], aside) < 0.002 < error(prepared(path, rectify=False)[0], aside)


def test_an_ideal_detector_is_left_alone(tmp_path):
    stack, said = prepared(layouts.nikon(tmp_path, LAB))
    assert "detector:" not in said
    assert_array_equal(stack, prepared(tmp_path, rectify=False)[0])


def test_a_missing_ray_stays_one_pixel():
    stack = np.ones((2, 20, 30), np.float32)
    stack[1, 8, 11] = np.nan
    moved = homography.resampled(stack, range(20), np.eye(3) + np.diag([0, 1.3], 1), range(20))
    assert np.argwhere(np.isnan(moved)).tolist() == [[1, 7, 11]]
    assert_allclose(moved[~np.isnan(moved)], 1, atol=1e-6)
