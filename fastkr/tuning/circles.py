"""Whether to regrid a scan's views, and onto how many directions, by the predicted error."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastkr.geometry.parallel import ParallelBeam
from fastkr.geometry.regridding import Regridding
from fastkr.solvers.circulant import WIDEST_WEDGE
from fastkr.tuning import search
from fastkr.tuning.power import Power
from fastkr.tuning.risk import Risk

_LEAST_VIEWS = 12  # fewer are solved at once as they are
# Interpolation errs mostly in detail that the views miss anyway, which costs less than noise of
# that power. Errors that gather in a few wide gaps make streaks, and cost more. Both are fitted to
# the true loss for jittered, golden and random views of three objects, at 200 × 289.
_SCATTER_GAIN, _STREAK_GAIN = 0.15, 8.0
_LOSS = 1.02  # a solver tens of times quicker is worth this much
# With more directions than views the prediction is too gloomy: here the truth was under 1.03.
_LOSS_ON_A_FINER_CIRCLE, _FINER = 1.08, 0.9
# So it was for golden views of phantoms and photographs, from this many for each pixel of the
# ball's radius. At 1.17 a photograph lost 11 %.
_LOSS_WITH_MANY_VIEWS, _MANY_VIEWS = 1.14, 0.9
_HARMONICS = 24  # at which the interpolation's response is worked out
_SHARES_OF_FASTEST = np.sin(np.pi / 2 * (np.arange(8) + 0.5) / 8)
_POWER_BY_SHARE = (1 - _SHARES_OF_FASTEST**2) / np.sum(1 - _SHARES_OF_FASTEST**2)


class CircleModel(NamedTuple):
    size: int
    regridding: Regridding
    risk: Risk
    views_per_pixel: float

    @property
    def allowed_loss(self) -> float:
        """The predicted RMSE, over that of the views as given, up to which the circle is taken."""
        if self.regridding.multiplicity >= _FINER:
            return _LOSS
        many = self.views_per_pixel >= _MANY_VIEWS
        return _LOSS_WITH_MANY_VIEWS if many else _LOSS_ON_A_FINER_CIRCLE


def is_ideal(beam: ParallelBeam) -> bool:
    """Whether the data are on a circle already: each direction once, in order, with no shift."""
    circle = beam.circle(mirrored=not beam.two_sided)
    centred = beam.two_sided or 2 * beam.center % 1 == 0
    return (
        circle is not None
        and np.array_equal(circle.places, np.arange(circle.directions))
        and centred
    )


def _risk_on_circle(power: Power, regridding: Regridding, radius: float) -> Risk:
    """Interpolation damps the signal, and its other errors count as noise.

    At frequency ω, a disc's views hold harmonics up to ω · radius, with a semicircle's weights.
    """
    harmonics = np.concatenate([[0], np.geomspace(0.1, 8, _HARMONICS) / regridding.step])
    wanted = np.outer(power.omega * radius, _SHARES_OF_FASTEST)
    passed, error, gain = (
        np.interp(wanted, harmonics, part) @ _POWER_BY_SHARE
        for part in regridding.responses(harmonics)
    )
    scatter = np.maximum(error - (1 - passed) ** 2, 0) * (
        _SCATTER_GAIN + _STREAK_GAIN * regridding.unevenness**2
    )
    noisier = replace(power, noise=power.noise * gain + power.signal * scatter)
    return Risk(noisier, regridding.angles, radius, passed)


def circle_model(
    beam: ParallelBeam, power: Power, radius: float, width: float
) -> CircleModel | None:
    """The circle for a ball of `radius` and a kernel `width` pixels, if there is one to gain by."""
    if not beam.circle_size and (len(beam.angles) < _LEAST_VIEWS or is_ideal(beam)):
        return None
    size = beam.circle_size or beam.suited_circle_size(width)
    regridding = beam.regridding(size)
    empty = 1 - len(regridding.angles) / size
    if not beam.circle_size and empty > (0 if beam.two_sided else WIDEST_WEDGE):
        return None
    risk = _risk_on_circle(power, regridding, radius)
    return CircleModel(size, regridding, risk, len(beam.angles) / radius)


def regridded_if_harmless(
    beam: ParallelBeam, seen: ParallelBeam, power: Power, radius: float
) -> ParallelBeam:
    """For a prior that gains nothing else by a circle: the beam on one, if that is harmless.

    `seen` is the part of the beam that `power` was measured on.
    """
    if beam.support is not None or beam.circle_size or is_ideal(beam):
        return beam
    given = search.best_model(Risk(power, seen.angles, radius), radius, allow_pair=False)
    # Such a prior finds detail that the best Gaussian smooths away.
    circle = circle_model(beam, power, radius, search.NARROWEST)
    if (
        circle is None
        or search.best_model(circle.risk, radius, False).error > _LOSS**2 * given.error
    ):
        return beam
    return beam.with_model(beam.domain, circle.size)
