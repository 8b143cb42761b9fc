"""Paganin's phase retrieval, from one distance and for one material."""

import math
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from fastkr._checks import positive_number
from fastkr.backends.runtime.threads import parallel_slices
from fastkr.io.units import METRES, in_metres
from fastkr.options import Option, Values, number
from fastkr.prep.pipeline.passes import Shape, Slab
from fastkr.prep.pipeline.source import Source
from fastkr.prep.pipeline.stacks import float_stack
from fastkr.prep.pipeline.step import Step

_WAVELENGTH_AT_1_KEV = 1.239841984e-9  # metres
# The filter falls by e in each of its lengths. Cut after this many, it loses 0.1 % of its weight.
_LENGTHS_IN_HALO, _LEAST_HALO = 7.0, 8
_LONGEST = 1000.0  # pixels: more can only come from a wrong unit
_RAYS_AT_ONCE = 500_000


def _filter_length(delta_beta: float, energy: float, distance: float, pixel_size: float) -> float:
    """L in the response 1 / (1 + L²ω²), in pixels."""
    wavelength = _WAVELENGTH_AT_1_KEV / energy
    length = math.sqrt(delta_beta * wavelength * distance / (4 * math.pi)) / pixel_size
    if not length <= _LONGEST:
        raise ValueError(
            f"Paganin's filter would be {length:.3g} pixels long: is the energy {energy:g} keV, "
            f"the distance {distance:g} m and the pixel {pixel_size:g} m?"
        )
    return length


def _halo(length: float) -> int:
    return max(_LEAST_HALO, math.ceil(_LENGTHS_IN_HALO * length))


@lru_cache(4)
def _response(length: float, rows: int, columns: int) -> np.ndarray:
    """In the cosine basis, of the filter cut off at its halo so that slabs do not matter."""
    halo, across = _halo(length), np.pi * np.arange(columns) / columns
    along = 2 * np.pi * np.fft.rfftfreq(8 * halo)[:, None]
    exact = 1 / (1 + length**2 * (along**2 + across**2))
    taps = scipy.fft.irfft(exact, axis=0)[: halo + 1]
    taps[1:] *= 2
    response = np.cos(np.pi * np.outer(np.arange(rows) / rows, np.arange(halo + 1))) @ taps
    return np.asarray(response * (exact[0] / response[0]), np.float32)


def _retrieved(stack: np.ndarray, length: float) -> np.ndarray:
    response, result = _response(length, *stack.shape[1:]), np.empty(stack.shape, np.float32)

    def filtered(images: np.ndarray) -> np.ndarray:
        spectra = scipy.fft.dctn(images, axes=(1, 2), overwrite_x=True, workers=1) * response
        return np.asarray(scipy.fft.idctn(spectra, axes=(1, 2), overwrite_x=True, workers=1))

    def work(some: slice) -> None:
        with np.errstate(all="ignore"):
            transmission = np.exp(-stack[some])
            missing = ~np.isfinite(transmission)
            transmission[missing] = 0
            smooth = filtered(transmission)
            if missing.any():
                smooth /= filtered((~missing).astype(np.float32))
            result[some] = np.where(missing | ~(smooth > 0), np.nan, -np.log(smooth))

    parallel_slices(work, len(stack), most=max(1, _RAYS_AT_ONCE // stack[0].size))
    return result


def retrieve_phase(
    data: ArrayLike, delta_beta: float, *, energy: float, distance: float, pixel_size: float
) -> np.ndarray:
    """Turn the fringes of free propagation back into attenuation, by Paganin's method.

    The transmission is filtered by 1 / (1 + λ z (δ/β) ω² / 4π), and mirrored at its borders.

    Parameters
    ----------
    data : array_like, shape (views, detector) or (views, rows, detector)
        Minus the logarithm of the transmission. NaN marks a missing ray, and stays. A single
        sinogram is taken to be the same in the rows above and below.
    delta_beta : float
        δ/β of the material. Larger is smoother.
    energy : float
        Of the photons, in keV.
    distance : float
        From the object to the detector, in metres.
    pixel_size : float
        In metres.

    Returns
    -------
    ndarray
        Line integrals of the attenuation, as float32 in the shape of `data`.
    """
    stack, shape = float_stack(data)
    given = {"delta_beta": delta_beta, "energy": energy, "distance": distance}
    given["pixel_size"] = pixel_size
    length = _filter_length(*(positive_number(value, name) for name, value in given.items()))
    return _retrieved(stack, length).reshape(shape)


def _pixel_metres(source: Source, values: Values) -> float:
    scan, given = source.scan, values["pixel_size"]
    if not (given or scan.pixel_size):
        raise ValueError(
            f"paganin needs the pixel size, which {scan.path.name} lacks: "
            "give --pixel-size and --pixel-unit"
        )
    own_unit = scan.pixel_unit if given in (None, scan.pixel_size) else ""
    size = in_metres(given or scan.pixel_size or 0, values["pixel_unit"] or own_unit)
    if size is None:
        raise ValueError("paganin needs the unit of the pixel size: give --pixel-unit")
    return size


@dataclass(frozen=True)
class Phase(Step):
    name = "phase"
    options = (
        Option(
            "paganin",
            "retrieve the phase, for this delta/beta",
            positive_number,
            None,
            number,
            "RATIO",
        ),
        Option(
            "energy", "for --paganin (default: the file's)", positive_number, None, number, "KEV"
        ),
        Option(
            "distance",
            "from object to detector, for --paganin (default: the file's)",
            positive_number,
            None,
            number,
            "METRES",
        ),
        Option("pixel_unit", "of the pixel size", choices=lambda: (*METRES, "um")),
    )

    delta_beta: float
    energy: float
    distance: float
    length: float  # of the filter, in the pixels that it acts on

    @classmethod
    def check(cls, shape: Shape, values: Values) -> Shape:
        for option in cls.options[1:3]:
            if values["paganin"] is None and option.is_given(values):
                raise ValueError(f"{option.name} is for paganin, which is not given")
        return shape

    @classmethod
    def calibrate(cls, source: Source, values: Values) -> Self | None:
        if (ratio := values["paganin"]) is None:
            return None
        scan, pixel, zoom = source.scan, _pixel_metres(source, values), 1.0
        energy, distance = values["energy"] or scan.energy, values["distance"] or scan.propagation
        if (to_axis := values["source_to_axis"]) is not None:
            # A point source shrinks both the distance and the pixel by its magnification.
            zoom, beyond = (
                values["source_to_detector"] / to_axis,
                values["source_to_detector"] - to_axis,
            )
            distance = values["distance"] or beyond * pixel / values["pixel_size"]
        if not (energy and distance):
            name = "distance" if energy else "energy"
            raise ValueError(
                f"paganin needs the {name}, which {scan.path.name} lacks: give --{name}"
            )
        pixel *= source.preparation.pixel_scale
        return cls(
            ratio, energy, distance, _filter_length(ratio, energy, distance / zoom, pixel / zoom)
        )

    @property
    def halo(self) -> int:  # type: ignore[override]
        return _halo(self.length)

    def apply(self, slab: Slab) -> Slab:
        return replace(slab, data=_retrieved(slab.data, self.length))

    def describe(self) -> str:
        return (
            f"phase: Paganin's filter, {self.length:.3g} pixels long, for δ/β {self.delta_beta:g} "
            f"at {self.energy:g} keV and {self.distance:g} m"
        )

    def summary(self) -> dict[str, Any]:
        return {"energy": self.energy, "distance": self.distance}

    def record(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_record(cls, record: dict[str, Any], source: Source) -> Self:
        return cls(**{name: positive_number(value, name) for name, value in record.items()})
