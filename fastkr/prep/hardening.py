"""Beam hardening: thick paths attenuate less than in proportion, and the image is cupped.

Line integrals p become p + c₂p² + c₃p³ + .... For true line integrals, a view's moment of degree m
holds no harmonic of the angle above m (Helgason and Ludwig), and the curve is found as what
restores that. Its square or its cube alone is fitted, since real data seldom tell the two apart.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from fastkr._checks import finite_array, warn
from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.select import backend_for
from fastkr.backends.runtime.threads import thread_scope
from fastkr.geometry.base import Geometry
from fastkr.geometry.beam import Beam, checked_beam
from fastkr.geometry.cone import ConeBeam
from fastkr.geometry.line_integrals import Rows
from fastkr.geometry.missing import fill_missing
from fastkr.geometry.parallel import ParallelBeam
from fastkr.options import Option, Values, number
from fastkr.prep.center.finder import middle_rows
from fastkr.prep.limits import LEAST_COLUMNS, LEAST_SERIES, SIGMAS
from fastkr.prep.pipeline.passes import Slab
from fastkr.prep.pipeline.source import Source
from fastkr.prep.pipeline.stacks import float_stack
from fastkr.prep.pipeline.step import Step
from fastkr.prep.scanner import geometry_of_source
from fastkr.tuning.survey import Survey, full_rows
from fastkr.tuning.truncation import cut_ends

_DEGREES = 12  # of the moments: higher ones feel the pixels
_HARMONICS = 12  # forbidden ones that are looked at for each moment; faster ones are mostly noise
_MOST_ROWS = 4
_LEAST_SEPARATION = 1e-3  # of a harmonic's size: a short arc cannot tell it from the allowed ones
_LEAST_EXPLAINED = 0.3  # of the inconsistency
# Of the longest path. The pixels' own error mimics about half of the least.
_LEAST_CHANGE, _MOST_CHANGE = 0.01, 1.5
_ROUNDING = 1e-6


def correct_hardening(data: ArrayLike, coefficients: ArrayLike) -> np.ndarray:
    """Replace each line integral p by p + c₂p² + c₃p³ + ....

    Parameters
    ----------
    data : array_like, shape (views, detector) or (views, rows, detector)
        Line integrals. NaN marks a missing ray, and stays. So does a value under 0.
    coefficients : float or array_like
        c₂, c₃, ..., from a calibration or from `find_hardening`.

    Returns
    -------
    ndarray
        float32, in the shape of `data`.
    """
    stack, shape = float_stack(data)
    return _corrected(stack, _checked_coefficients(coefficients, "coefficients")).reshape(shape)


def find_hardening(data: ArrayLike, angles: ArrayLike | Geometry) -> tuple[float, ...]:
    """Find the coefficients of `correct_hardening` that make the views most consistent.

    It needs an object that is in view and is not a centred cylinder. It is best for one material
    and 200 columns or more.
    Where the data do not show hardening beyond doubt, it warns and gives zeros.

    Parameters
    ----------
    data : array_like, shape (views, detector) or (views, rows, detector)
        Line integrals, with air at 0. NaN marks a missing ray.
    angles : array_like, shape (views,), or a ParallelBeam or FanBeam
        Radians. A geometry brings the centre, which is otherwise the detector's middle.

    Returns
    -------
    tuple of float
        c₂ and c₃, of which one is 0.
    """
    stack = float_stack(data)[0]
    given = angles if isinstance(angles, Geometry) else ParallelBeam(angles, stack.shape[2])
    if (geometry := checked_beam(given, "finding beam hardening")).shape != stack.shape[::2]:
        raise ValueError(f"data of shape {stack.shape[::2]} are not a scan of {geometry!r}")
    with thread_scope():
        found, doubt = _fitted(stack, geometry)
    if doubt:
        warn(f"no beam hardening was found: {doubt}. Give its coefficients if you know them")
    return found or (0.0, 0.0)


def _checked_coefficients(value: Any, name: str) -> list[float]:
    array = np.atleast_1d(finite_array(value, name))
    if array.ndim != 1 or not array.size:
        raise ValueError(f"{name} must be a number or a list of them, not of shape {array.shape}")
    return list(map(float, array))


def _corrected(data: np.ndarray, coefficients: Sequence[float]) -> np.ndarray:
    paths, excess = np.maximum(data, 0), np.zeros_like(data)
    for coefficient in reversed(coefficients):
        excess += coefficient
        excess *= paths
    return np.asarray(data + excess * paths)


def _parallel_powers(stack: np.ndarray, geometry: Beam) -> tuple[np.ndarray, ParallelBeam]:
    """p, p² and p³ of the fullest rows as whole parallel views: (3, rows, views, columns)."""
    rows = stack.transpose(1, 0, 2)
    full = full_rows(Rows(rows, None).content())
    rows = rows[full[:: -(-len(full) // _MOST_ROWS)]].astype(np.float64)
    rows = fill_missing(rows, np.isfinite(rows))
    powers = np.stack([rows, *(np.maximum(rows, 0) ** power for power in (2, 3))])
    beam, rebinning = geometry.as_parallel(finest=False)
    if rebinning is None:
        return powers, beam
    known, loops = rebinning.known, Loops(backend_for(powers.size))
    whole = slice(None) if known is None else np.flatnonzero(known.all(axis=1))
    powers = np.stack([rebinning.apply(loops, power, None)[0] for power in powers])
    return powers[:, :, whole], beam.part(whole, slice(0, beam.n_detectors))


def _waves(angles: np.ndarray, harmonics: np.ndarray) -> np.ndarray:
    phases = np.outer(angles, harmonics)
    return np.hstack([np.cos(phases), np.sin(phases[:, harmonics > 0])]) / np.sqrt(len(angles))


def _forbidden(angles: np.ndarray, degree: int) -> np.ndarray:
    """Orthonormal columns for slow changes with the angle that no such moment can have."""
    allowed = np.linalg.qr(_waves(angles, np.arange(degree % 2, degree + 1, 2)))[0]
    others = _waves(angles, degree + 2 * np.arange(1, _HARMONICS // 2 + 1))
    basis, sizes, _ = np.linalg.svd(others - allowed @ (allowed.T @ others), full_matrices=False)
    return np.asarray(basis[:, sizes > _LEAST_SEPARATION])


def _fitted(stack: np.ndarray, geometry: Beam) -> tuple[tuple[float, ...], str]:
    """The coefficients, or else the reason why there are none."""
    powers, beam = _parallel_powers(stack, geometry)
    if len(beam.angles) < LEAST_SERIES or beam.n_detectors < LEAST_COLUMNS or not powers[1].any():
        return (), "the data are blank or too few"
    if any(cut_ends(powers[0], beam)[0]):
        return (), "the object is wider than the detector"
    places = (np.arange(beam.n_detectors) - beam.center) / (max(beam.sides) + 0.5)
    polynomials = np.polynomial.legendre.legvander(places, _DEGREES)
    # The mass is left out, since a drifting beam changes it too.
    moments = powers @ (polynomials / np.linalg.norm(polynomials, axis=0))[:, 1:]
    own, *others = np.concatenate(
        [moments[..., m] @ _forbidden(beam.angles, m + 1) for m in range(_DEGREES)], axis=2
    ).reshape(len(powers), -1)
    changes = (moments - moments.mean(axis=2, keepdims=True)).reshape(len(powers), -1)
    if np.linalg.norm(own) <= _ROUNDING * np.linalg.norm(moments[0]):
        return (), "the views agree without it"
    fits = []
    for index, other in enumerate(others, 1):
        # A flatter curve would shrink every error, so the slope is held where the views change.
        slope = changes[index] @ changes[0] / (changes[0] @ changes[0])
        bend = other - slope * own
        amount = -own @ bend / (bend @ bend)
        left = np.sum((own + amount * bend) ** 2)
        clear = amount > SIGMAS * np.sqrt(left / len(own) / (bend @ bend))
        if clear and left < (1 - _LEAST_EXPLAINED) * (own @ own) and amount * slope < 1:
            found = float(amount / (1 - amount * slope))
            if _LEAST_CHANGE < found * powers[0].max() ** index < _MOST_CHANGE:
                fits.append((left, (found, 0.0) if index == 1 else (0.0, found)))
    return (min(fits)[1], "") if fits else ((), "it does not explain how the views disagree")


def _checked_option(value: Any, name: str) -> str | list[float]:
    if isinstance(value, str) and value != "auto":
        raise ValueError(f"{name} must be coefficients or 'auto', not {value!r}")
    return value if isinstance(value, str) else _checked_coefficients(value, name)


@dataclass(frozen=True)
class Hardening(Step):
    name = "hardening"
    options = (
        Option(
            "hardening",
            "undo beam hardening: p becomes p + C2 p^2 + C3 p^3 + ... (alone: from the data)",
            _checked_option,
            parse=lambda text: text if text == "auto" else [number(c) for c in text.split(",")],
            metavar="C2,C3|auto",
            bare="auto",
        ),
    )

    coefficients: list[float]
    longest: float  # line integral of the sampled rows

    @classmethod
    def calibrate(cls, source: Source, values: Values) -> Self | None:
        if (asked := values["hardening"]) is None:
            return None
        sample = source.sample()
        if asked == "auto":
            geometry = geometry_of_source(source, Survey(source), values)
            rows, beam = sample, geometry
            if values["cone"]:  # only the source's own plane has a sinogram
                cone = cast(ConeBeam, geometry)
                rows, beam = source.sample(middle_rows(cone)), cone.middle_plane
            if not any(found := find_hardening(rows, beam)):
                return None
            asked = [float(f"{c:.4g}") for c in found]
        longest = float(np.max(sample, initial=0, where=np.isfinite(sample)))
        if (np.diff(_corrected(np.linspace(0, longest, 100), asked)) < 0).any():
            raise ValueError(
                f"with hardening {asked}, longer paths would attenuate less: "
                f"the line integrals reach {longest:.3g}"
            )
        return cls(asked, longest)

    def apply(self, slab: Slab) -> Slab:
        return replace(slab, data=_corrected(slab.data, self.coefficients))

    def describe(self) -> str:
        listed = ", ".join(f"{c:g}" for c in self.coefficients)
        after = _corrected(np.array([self.longest]), self.coefficients)[0]
        return f"hardening: {listed}, so the longest path of {self.longest:.3g} becomes {after:.3g}"

    def summary(self) -> dict[str, Any]:
        return {"hardening": self.coefficients}

    def record(self) -> dict[str, Any]:
        return {"coefficients": self.coefficients, "longest": self.longest}

    @classmethod
    def from_record(cls, record: dict[str, Any], source: Source) -> Self:
        coefficients = _checked_coefficients(record["coefficients"], "its hardening")
        return cls(coefficients, float(record["longest"]))
