"""From a user's data to a choice of kernel, penalty and ball."""

from dataclasses import dataclass, field, replace
from functools import singledispatch
from typing import Any

from numpy.typing import ArrayLike

from fastkr import _checks as checks
from fastkr._inputs import as_stack, as_weights
from fastkr.backends.runtime.threads import thread_scope
from fastkr.geometry.base import RowGeometry
from fastkr.geometry.beam import Beam
from fastkr.geometry.fan import FanBeam
from fastkr.geometry.line_integrals import Rows
from fastkr.geometry.parallel import ParallelBeam
from fastkr.kernels.base import Terms
from fastkr.kernels.gaussian import Gaussian, GaussianSum
from fastkr.solvers.problem import kernel_widths
from fastkr.tuning.fan import tune_fan
from fastkr.tuning.planar import tune_planar
from fastkr.tuning.resolution import RayNoise, Resolution, resolution_of
from fastkr.tuning.rows import RowBands, row_bands
from fastkr.tuning.sample import sample_of, sampled_slices
from fastkr.tuning.sharpness import (
    checked_sharpness,
    length_factor,
    noise_factor,
    refuse_given_penalty,
)
from fastkr.tuning.survey import Survey


@dataclass(frozen=True)
class Choice:
    """What `tune` chose. ``Plan(choice.geometry, choice.kernel, choice.nu)`` uses it.

    Attributes
    ----------
    kernel : Gaussian or GaussianSum
        Its `gamma` is that of its narrowest Gaussian. Its `object_radius` brings any larger
        ball to a `Plan`. With `couple_rows`, it brings the coupling too.
    nu : float
        The penalty, in the paper's units.
    noise : float
        The standard deviation of a ray of weight 1, in the data's unit.
    geometry : ParallelBeam, FanBeam or Views
        The one given, with the model that suits it: a ball for the object and the kernel, and
        `regrid` set where interpolating the views onto even ones should cost no accuracy.
    width : float
        The standard deviation of the narrowest Gaussian, in pixels.
    vertical_width : float
        How far the rows are smoothed into each other, in rows: the standard deviation of the
        Gaussian blur that would pass as much noise. It is 0 unless the kernel couples them.
    sharpness : float
        The one that was asked for. `with_sharpness` gives another.
    resolution : tuple or None
        `in_plane` and `along_axis`, the full widths at half maximum of a point's image, in pixels,
        and `noise`, the standard deviation of a pixel. None for `Views`.
    """

    kernel: Gaussian | GaussianSum
    nu: float
    noise: float
    geometry: RowGeometry
    rays: RayNoise = field(default=RayNoise(1.0), repr=False, compare=False)
    sharpness: float = 0.0

    @property
    def width(self) -> float:
        pitch = self.geometry.layout(()).pixel_pitch(self.geometry.default_size)
        return min(kernel_widths(self.kernel)) / pitch

    @property
    def vertical_width(self) -> float:
        return self.kernel.coupling.width if self.kernel.coupling else 0.0

    @property
    def resolution(self) -> Resolution | None:
        return _resolution(self.geometry, self)

    def with_sharpness(self, sharpness: float) -> "Choice":
        """The choice that `tune` makes for another `sharpness`, at once and without the data."""
        sharpness, kernel = checked_sharpness(sharpness), self.kernel
        if (steps := sharpness - self.sharpness) and kernel.coupling:
            kernel = kernel.with_coupling(kernel.coupling.stretched(length_factor(steps)))
        nu = self.nu * noise_factor(steps) ** 2
        return replace(self, kernel=kernel, nu=nu, sharpness=sharpness)


@singledispatch
def _resolution(geometry: RowGeometry, choice: Choice) -> Resolution | None:
    return None


@_resolution.register
def _(beam: Beam, choice: Choice) -> Resolution:
    return resolution_of(*in_pixels(beam, choice), choice.kernel.coupling, choice.rays)


def in_pixels(beam: Beam, choice: Choice) -> tuple[ParallelBeam, float, Terms, float]:
    """Parallel views that stand for the beam's, the ball's radius, the kernel, and ν."""
    terms = tuple((weight, gamma * beam.pitch**2) for weight, gamma in choice.kernel.terms)
    return beam.parallel_proxy, beam.ball_radius / beam.pitch, terms, choice.nu / beam.pitch**2


@singledispatch
def choose_parameters(
    geometry: RowGeometry,
    rows: Rows,
    gamma: float | None,
    nu: float | None,
    wants_noise: bool,
    may_regrid: bool,
    bands: RowBands | None,
) -> Choice:
    """`tune` from the sampled rows of a scan. With `bands`, the rows may be coupled."""
    from fastkr.tuning.general import tune_general

    if rows.weights is not None:
        raise ValueError("weights can be tuned for only with a ParallelBeam or a FanBeam")
    layout = geometry.layout(())
    kernel, nu, noise = tune_general(sampled_slices(rows)[0] / layout.unit, layout, gamma, nu)
    assert isinstance(kernel, Gaussian | GaussianSum)
    return Choice(kernel, nu, noise * layout.unit, geometry)


@choose_parameters.register
def _(geometry: ParallelBeam, rows: Rows, *settings: Any) -> Choice:
    return Choice(*tune_planar(sample_of(rows, geometry), geometry, *settings))


@choose_parameters.register
def _(geometry: FanBeam, rows: Rows, *settings: Any) -> Choice:
    return Choice(*tune_fan(sample_of(rows, geometry.parallel_proxy), geometry, *settings))


def tune(
    sinogram: ArrayLike,
    geometry: RowGeometry,
    *,
    gamma: float | None = None,
    nu: float | None = None,
    weights: ArrayLike | None = None,
    couple_rows: bool = False,
    sharpness: float = 0.0,
    threads: int | None = None,
) -> Choice:
    """Choose the kernel and the penalty that should give the least error, and estimate the noise.

    Parameters
    ----------
    sinogram : array_like, shape (views, detector) or (views, rows, detector)
        A stack gets one choice, made from rows that hold the object.
    geometry : ParallelBeam, FanBeam or Views
    gamma, nu : float, optional
        Keep this one fixed, and choose the other for a single Gaussian.
    weights : array_like, optional
        As for `reconstruct`.
    couple_rows : bool
        Take the rows for neighbouring slices of one object, and choose a kernel in three
        dimensions. Rows that turn out to be unrelated get the planar one.
    sharpness : float
        Above 0 for more detail and more noise, and below for less. Each step up chooses as for half
        the noise. It does not go with `nu`.
    threads : int, optional

    Returns
    -------
    Choice
        With `kernel`, `nu`, `noise`, `geometry`, `width`, `vertical_width` and `resolution`.

    Examples
    --------
    >>> import fastkr
    >>> angles, head = fastkr.phantoms.even_angles(60), fastkr.phantoms.shepp_logan()
    >>> sinogram = fastkr.phantoms.gaussian_noise(head.sinogram(angles, 64), 1.0, seed=0)
    >>> choice = fastkr.tune(sinogram, fastkr.ParallelBeam(angles, 64))
    >>> round(choice.noise)
    1
    >>> plan = fastkr.Plan(choice.geometry, choice.kernel, choice.nu)
    """
    checks.instance_of(geometry, "geometry", RowGeometry, "a ParallelBeam, a FanBeam or Views")
    gamma = None if gamma is None else checks.positive_number(gamma, "gamma")
    nu = None if nu is None else checks.nonnegative_number(nu, "nu")
    refuse_given_penalty(checked_sharpness(sharpness), nu)
    stack, single = as_stack(sinogram, geometry.shape)
    with thread_scope(threads):
        survey = Survey.of_stack(stack, as_weights(weights, stack.shape, single))
        bands = row_bands(survey, geometry) if checks.flag(couple_rows, "couple_rows") else None
        choice = choose_parameters(geometry, survey.sample, gamma, nu, True, True, bands)
    return choice.with_sharpness(sharpness)
