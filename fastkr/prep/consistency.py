"""Whether the data fit any object, and if not, why.

Each view is held out and predicted from the others. Tuning would take what cannot be predicted for
noise, and blur it away.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastkr._checks import warn
from fastkr.backends.runtime.threads import thread_scope
from fastkr.geometry.line_integrals import LineIntegrals, Rows
from fastkr.prep.alignment.motion import LEAST_COLUMNS, LEAST_VIEWS, Fit, drift_rate, sinusoids
from fastkr.prep.alignment.resampling import shifted_across
from fastkr.prep.alignment.thumbnails import Thumbnails, checked_stack, spread_views
from fastkr.prep.alignment.view_model import ViewModel, Window
from fastkr.prep.center import has_opposites, rough_center
from fastkr.tuning.survey import Survey

# A constant with no derivation is empirical: benchmarks/prep/geometry_faults.py judges them.
_VIEWS, _COLUMNS, _FREQUENCIES = 72, 192, 8
_SHAKEN_SIZE, _SHAKEN_STAGES = (64, 128), ((4, 2), (10, 3))  # for trying shifts both ways
_CUT_OFF_EXTENT = 1.5  # the radius assumed of a truncated object, in fields
# A truncated object whose mass in view varies by this share is a plate, of one of these radii.
_PLATE_VARIATION, _PLATE_EXTENTS = 0.3, (1.5, 2.5, 4.0, 7.0)
_PREDICTABLE = 0.25  # a view is judged if the others should explain all but this share
_LEAST_JUDGED = 3  # channels of each view: with one frequency alone, the views are too few to tell
_LEAST_VARIATION = 0.003  # of a channel's power: smaller changes are the instrument's own
_SUSPECT, _FAILED = 0.01, 0.2  # misfits at which causes are tried, and at which none is needed
_FAINT = 0.003  # at which the cheapest are
_CURE, _LEAST_GAIN = 4, 0.3  # a cause must divide the misfit by this, and lower the cost by that
_SHIFTED_SHARE = 0.4  # of the prediction errors, that shifts must explain
_LEAST_SHAKE, _LEAST_DRIFT, _LEAST_CENTER_ERROR = 0.5, 2.0, 2.0  # columns
_DRIFT_SHARE = 0.8  # of the centroid's wandering, that a steady drift must explain
_MASS_LEVERAGE = 0.5  # radii by which a change of the whole mass is taken to move the centroid
_MISORDERED_VIEW_RATIO = (
    4  # how much more a view differs from its listed neighbour than from its best match
)
_LOOKALIKES = 3  # of a plate's view in a full turn: from behind, and from the mirrored directions
_SPANS = ((180, 360), (60, 90, 120, 150, 220, 270, 540, 720))  # degrees, the usual ones first
_ROUNDING = 1e-5  # of the peak: data that vary less are blank
_SIGMAS = 3  # standard errors of the misfit, that chance may give


class Consistency(NamedTuple):
    """What `check_consistency` found."""

    misfit: float
    problem: str


@dataclass(frozen=True)
class _Errors:
    """Of predicting each view from the others."""

    misfit: float  # beyond what is expected, as a share of how much the views vary
    cost: float  # twice the negative log likelihood of a value
    shake: float  # the size of the shifts in the scan's columns, if shifts explain the errors

    def is_likelier(self, other: "_Errors") -> bool:
        return self.cost < other.cost - _LEAST_GAIN

    def cures(self, other: "_Errors") -> bool:
        """Both tests are needed, since a model that predicts nothing has no misfit either."""
        return self.misfit < other.misfit / _CURE and self.is_likelier(other)


def _errors(
    small: Thumbnails, center: float | None = None, extent: float = _CUT_OFF_EXTENT
) -> _Errors:
    """With the axis at `center`, or where it fits best."""
    width, found = small.data.shape[2], small.centroids
    if found is not None and small.shadows is not None:
        centroids, radius = found
        paths = sinusoids(small.angles)[:, 0 if center is None else 1 :]
        path = paths @ np.linalg.lstsq(paths, centroids - (center or 0))[0] + (center or 0)
        window = Window((width - 1) / 2, radius + np.abs(centroids - path).max(), True)
        data = shifted_across(small.shadows, (path - window.center)[:, None])
    else:
        axis = rough_center(small.data, small.angles) if center is None else center
        reach = max(min(axis, width - 1 - axis), 4)
        window = Window(axis, reach, False, extent * (width - 1 - reach) / reach)
        window, data = window.beside(width) or window, small.data
    model = ViewModel(small.angles, window, width, _FREQUENCIES)
    channels = model.channels(data)
    precisions = model.precisions(channels, small.noise)
    weighted, expected = precisions @ channels, 1 / np.einsum("cvv->cv", precisions)
    errors = weighted * expected[..., None]
    scale = model.variation(channels) + _LEAST_VARIATION * model.power(channels) + 1e-30
    judged = expected < _PREDICTABLE * scale[:, None]
    excess = (np.mean(errors**2, axis=2) - expected) / scale[:, None]
    cost = np.sum(weighted * channels) / data.shape[1] - np.linalg.slogdet(precisions)[1].sum()
    # So that the costs of windows of different sizes compare.
    cost = cost / expected.size - np.log(model.power(channels) + 1e-30).mean()
    if judged.sum() < _LEAST_JUDGED * len(data):
        return _Errors(0.0, float(cost), 0.0)
    chance = np.linalg.norm((expected / scale[:, None])[judged]) * np.sqrt(2 / data.shape[1])
    misfit = max(excess[judged].sum() - _SIGMAS * chance, 0) / judged.sum()
    # Regress each view's errors on its slope across the detector.
    slopes = model.channels(np.gradient(data, axis=2))
    pull, firm, total = (
        np.einsum("cv,cvr,cvr->v", judged / expected, *pair) + 1e-30
        for pair in ((errors, slopes), (slopes, slopes), (errors, errors))
    )
    explained = np.sum(pull**2 / firm)
    # With few channels a shift explains much by chance, and it may do so in every row alike.
    least = max(_SHIFTED_SHARE * total.sum(), _SIGMAS**2 * data.shape[0] * data.shape[1])
    shake = np.sqrt(explained / firm.sum()) * (explained > least)
    return _Errors(float(misfit), float(cost), float(shake * small.width))


def _drift(small: Thumbnails) -> float:
    """The columns by which the views drift in all, if the centroid's path shows nothing else."""
    if small.centroids is None or small.shadows is None:
        return 0.0
    centroids, radius = small.centroids
    rate, explained, rest = drift_rate(centroids, sinusoids(small.angles), small.views)
    # What changes the mass, such as hardening or a drifting beam, moves the centroid too.
    mass = small.shadows.sum(axis=(1, 2))
    unsure = _MASS_LEVERAGE * radius * mass.std() / abs(mass.mean())
    steady = explained > max(_DRIFT_SHARE * (explained + rest), len(mass) * unsure**2)
    return float(abs(rate) * np.ptp(small.views) * small.width) if steady else 0.0


def _wrong_angles(small: Thumbnails, angles: np.ndarray, errors: _Errors) -> str:
    """Another order or range of angles that fits far better."""

    def tried(other: np.ndarray) -> _Errors:
        return _errors(small.with_angles(other[small.views]))

    ascending, advice = np.sort(angles), "give --angles in the stack's order"
    # Dealt to the two sides in turn, a sorted stack nearly fits a symmetric object: always look.
    if np.ptp(np.sign(np.diff(angles))) == 2:
        other = tried(ascending)
        if other.is_likelier(errors) and other.misfit <= max(errors.misfit / _CURE, _FAINT):
            return f"they fit if the stack is sorted by angle, and the list is not: {advice}"
    if errors.misfit < _FAINT or (errors.misfit < _SUSPECT and not tried(2 * angles).cures(errors)):
        return ""  # only a range that is too short hides so well
    middle, step = ascending[len(angles) // 2], np.ptp(angles) / (len(angles) - 1)
    for start in (middle - step / 4, middle + step / 4):
        if tried(ascending[np.argsort(np.abs(ascending - start))]).cures(errors):
            return (
                f"they fit if the stack is in dose-symmetric order, and the list is not: {advice}"
            )
    listed = np.degrees(step) * len(angles)
    for spans in _SPANS:
        found = {span: tried(angles * span / listed) for span in spans}
        if cures := [span for span in spans if found[span].cures(errors)]:
            span = min(cures, key=lambda span: found[span].cost)
            return (
                f"they fit if the views span about {span}°, and not {listed:.0f}°: "
                "check the angles, or give --angle-range"
            )
    return ""


def _is_shuffled(small: Thumbnails, lookalikes: int = 0) -> bool:
    """Whether views are far more like others than like their neighbours, but for so many."""
    order = np.argsort(small.angles, kind="stable")
    views = small.data[order].reshape(len(order), -1)
    products = views.astype(np.float64) @ views.T
    distances = products.diagonal() + products.diagonal()[:, None] - 2 * products
    np.fill_diagonal(distances, np.inf)
    listed = np.median(distances.diagonal(1))
    nearest = np.sort(distances, axis=1)[:, lookalikes]
    return bool(listed > _MISORDERED_VIEW_RATIO * np.median(nearest))


def _errors_as_listed(small: Thumbnails) -> _Errors:
    """A plate's far ends cross the detector quickly, which must not be blamed on the angles."""
    mass = small.data.sum(axis=(1, 2))
    varies = mass.std() > _PLATE_VARIATION * abs(mass.mean())
    lookalikes = _LOOKALIKES if np.ptp(small.angles) > 1.5 * np.pi else 0
    if small.centroids is None and varies and not _is_shuffled(small, lookalikes):
        return min((_errors(small, extent=e) for e in _PLATE_EXTENTS), key=lambda own: own.cost)
    return _errors(small)


def _is_wider(small: Thumbnails, errors: _Errors) -> bool:
    """Whether the views fit a truncated object that reaches further than was assumed."""
    if small.centroids is not None or _is_shuffled(small):
        return False
    return any(_errors(small, extent=extent).cures(errors) for extent in _PLATE_EXTENTS[1:])


def _shifts_cure(scan: LineIntegrals, angles: np.ndarray, views: np.ndarray) -> bool:
    """Whether whole projections fit far better once they are shifted both ways."""
    small = Thumbnails.read(scan, angles, views, *_SHAKEN_SIZE)
    motion = Fit(small, 0.0).run(_SHAKEN_STAGES)
    cut = min(int(np.ceil(np.abs(motion.rows).max())), small.data.shape[1] // 4)
    before, after = (
        _errors(small.with_data(data[:, cut : -cut or None]))
        for data in (small.data, motion.undone(small))
    )
    return before.misfit > _SUSPECT and after.cures(before)


def examine(
    scan: LineIntegrals, sample: Rows, angles: np.ndarray, center: float | None, aligned: bool
) -> Consistency:
    """From sampled rows, and from whole projections only if those look wrong."""
    if len(angles) < LEAST_VIEWS or scan.shape[2] < LEAST_COLUMNS or not np.ptp(angles):
        return Consistency(0.0, "")
    views = spread_views(angles, _VIEWS)
    small = Thumbnails.of_rows(sample, angles, views, _COLUMNS)
    if len(small.views) < LEAST_VIEWS or np.ptp(small.data) < _ROUNDING:
        return Consistency(0.0, "")
    errors = _errors_as_listed(small)
    cause = _wrong_angles(small, angles, errors)
    if not cause and not aligned:
        if errors.shake > _LEAST_SHAKE:
            cause = f"the views are shifted by about {errors.shake:.1f} columns: give --align"
        elif errors.misfit > _SUSPECT and _shifts_cure(scan, angles, views):
            cause = "the views have moved: give --align"
        elif (drift := _drift(small)) > _LEAST_DRIFT:
            cause = f"the views drift by about {drift:.0f} columns: give --align"
    if not cause and errors.misfit > _FAILED and not _is_wider(small, errors):
        cause = (
            "views differ most from their neighbours in angle, so the stack's order is probably "
            "not the angles': give --angles in the stack's order"
            if _is_shuffled(small)
            else "check the order and the range of the angles, the axis (--axis-along, "
            "--axis-tilt), shifts between views (--align), and whether the object changed"
        )
    if not cause and center is not None:
        cause = _wrong_center(small, center, errors)
    if not cause:
        return Consistency(errors.misfit, "")
    return Consistency(
        errors.misfit, f"the data fit no object, so the volume will be blurred; {cause}"
    )


def _wrong_center(small: Thumbnails, center: float, errors: _Errors) -> str:
    if small.centroids is None or not has_opposites(small.angles):
        return ""
    best = small.column_in_scan(np.linalg.lstsq(sinusoids(small.angles), small.centroids[0])[0][0])
    if abs(best - center) < _LEAST_CENTER_ERROR * small.width:
        return ""
    if not errors.is_likelier(_errors(small, small.column_here(center))):
        return ""
    return f"they fit if the axis is {abs(best - center):.0f} columns from where --center puts it"


def check_consistency(sinogram_or_stack: ArrayLike, angles: ArrayLike) -> Consistency:
    """Check that some object has these projections, and warn with the likely cause if none has.

    Parameters
    ----------
    sinogram_or_stack : array_like, shape (views, detector) or (views, rows, detector)
        Line integrals. NaN marks a missing ray.
    angles : array_like, shape (views,)
        Radians.

    Returns
    -------
    named tuple
        `misfit` is what views held out keep unexplained beyond their noise, as a share of how much
        the views vary: near 0 for a sound scan, and 1 or more for unrelated views. `problem` is the
        warning, or empty.
    """
    scan, radians = checked_stack(sinogram_or_stack, angles)
    with thread_scope():
        found = examine(scan, Survey(scan).sample, radians, None, False)
    if found.problem:
        warn(found.problem)
    return found
