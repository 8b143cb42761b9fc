"""Whether removing stripes would do a scan more good than harm.

Removal also takes whatever is centred on the axis, such as a tube or a battery's layers. But that
looks the same, mirrored, from the other side, and a stripe does not. So the removal is tried, and
the share of what it takes that made opposite views disagree is measured.
"""

import numpy as np

from fastkr.prep.alignment.opposites import has_opposites
from fastkr.prep.alignment.resampling import shifted_across
from fastkr.prep.limits import SIGMAS
from fastkr.prep.pipeline.stacks import mean_of_known, robust_deviation
from fastkr.prep.stripes.gains import SECTORS
from fastkr.prep.stripes.removal import remove_stripes

_SEEN_OVER_NOISE, _SEEN_OVER_CONTRAST = 0.25, 0.002  # fainter stripes hardly show as rings
_VIEWS, _ROWS = 32, 4  # bound the cost


def stripe_strength(sample: np.ndarray, angles: np.ndarray, center: float) -> tuple[float, float]:
    """The size of the stripes in some rows, if removal would help; and the least that shows."""
    order = np.argsort(angles, kind="stable")
    order = order[np.isfinite(sample[order, :, sample.shape[2] // 3 :]).any(axis=(1, 2))]
    if len(order) < 2 * SECTORS or sample.shape[2] < 4 * SECTORS:
        return 0.0, np.inf
    rows = sample[:, :: -(-sample.shape[1] // _ROWS)]
    runs = np.array_split(order, min(_VIEWS, len(order)))
    some = np.stack([mean_of_known(rows[run], 0) for run in runs])
    removed = [mean_of_known(row - remove_stripes(row), 0) for row in some.swapaxes(0, 1)]
    taken = np.nan_to_num(removed)
    noise = robust_deviation(np.diff(np.diff(rows[order[: 2 * SECTORS]], axis=0), 4)) / np.sqrt(140)
    contrast = np.nanmax(mean := mean_of_known(some, 0)) - np.nanmin(mean)
    faintest = max(SIGMAS / np.sqrt(len(order)), _SEEN_OVER_NOISE) * noise
    least = float(max(faintest, _SEEN_OVER_CONTRAST * contrast))

    def mirrored(lines: np.ndarray) -> np.ndarray:
        shift = np.full((1, 1), lines.shape[1] - 1 - 2 * center)
        return shifted_across(lines[None, :, ::-1].astype(np.float32), shift)[0]

    shared = np.abs(np.arange(taken.shape[1]) - center) < min(center, taken.shape[1] - 1 - center)
    if not has_opposites(angles[order]):  # over an arc, what lies near the axis hardly moves
        shared &= np.abs(np.arange(taken.shape[1]) - center) > taken.shape[1] / 10
    odd, shares = (taken - mirrored(taken))[:, shared], []
    for front, back in _facing(rows, angles, order):
        back = mirrored(back)
        # A centre that is slightly off adds the slope. Only details count, not the object's shape.
        terms = [np.diff(each[:, shared]) for each in (front - back, np.gradient(back, axis=1))]
        known = np.isfinite(terms[0] + terms[1])
        design = np.stack([np.diff(odd)[known], terms[1][known]], axis=1)
        if len(design) < SECTORS or not design[:, 0].any():
            return 0.0, least
        fit = np.linalg.lstsq(design, terms[0][known])[0]
        error = np.std(terms[0][known] - design @ fit) / np.linalg.norm(design[:, 0])
        shares.append(fit[0] if fit[0] > SIGMAS * error else 0)
    share = min(*shares, 1) * np.mean(odd**2) / 2 / np.mean(taken[:, shared] ** 2)
    # Fourth powers, since one strong stripe shows more than many faint ones of the same power.
    size = (np.mean(taken[:, shared] ** 4) / 3) ** 0.25
    return float(np.sqrt(share) * size) if share > 0.5 else 0.0, least


def _facing(rows: np.ndarray, angles: np.ndarray, order: np.ndarray) -> list[list[np.ndarray]]:
    """Means of views, and of their opposites. With none, of each sector of the arc, twice."""
    if not has_opposites(angles[order]):
        return [[mean_of_known(rows[own], 0)] * 2 for own in np.array_split(order, SECTORS)]
    views = order[:: -(-len(order) // _VIEWS)]
    facing = np.cos(angles[order] - angles[views, None])
    step = np.ptp(angles[order]) / len(order)
    near = np.arccos(-facing.min(axis=1)) <= np.arccos(-facing.min()) + step
    front, back = views[near], order[facing[near].argmin(axis=1)]
    if len(front) < SECTORS:  # a half turn, whose two ends would each be in both means
        front, back = front[:1], back[:1]
    return [[mean_of_known(rows[side], 0) for side in (front, back)]]
