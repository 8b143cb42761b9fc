"""The Gram matrix of a sum of Gaussians on a disc, as a Chebyshev series.

With x = R cos θ, let u_m(x) = sin((m + 1) θ) and D_m(Δ) = sin((m + 1) Δ) / sin Δ. The chord at
angle φ has, at frequency ρ/R in direction ψ, the Fourier transform

    4 R Σ_m (−i)^m J_{m+1}(ρ)/ρ · u_m(x) · D_m(ψ − φ).

The kernel's spectrum ends the sum near m = ρ_max, and Parseval's identity gives, for views Δ apart,

    W(Δ) = Σ_m D_m(Δ) (u_m v_mᵀ + v_m u_mᵀ),

where v_m combines the u of degree m and above. docs/method.md has the derivation.
"""

import math
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np

from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.threads import parallel_map, parallel_slices, split
from fastkr.kernels.base import Terms
from fastkr.transforms.dirichlet import waves

_DEGREES_AT_ONCE = 96


def spectrum(terms: Terms, frequencies: np.ndarray | float) -> np.ndarray:
    """The kernel's Fourier transform in the plane."""
    squared = np.asarray(frequencies, dtype=np.float64) ** 2
    return np.sum([w * np.pi / g * np.exp(-squared / (4 * g)) for w, g in terms], axis=0)


def bandwidth(terms: Terms, floor: float) -> float:
    """The frequency beyond which each term's spectrum is under `floor`."""
    return max(math.sqrt(4 * g * max(math.log(w * np.pi / g / floor), 1.0)) for w, g in terms)


def degree_count(band: float, radius: float) -> int:
    """How many degrees carry frequencies up to `band`: an even number."""
    rho = band * radius
    return 2 * math.ceil((rho + 3 * rho ** (1 / 3) + 14) / 2)


@cache
def _legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(count)


def radial_rule(terms: Terms, band: float, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes ρ and weights on [0, band · radius] for the spectrum times waves as fast as cos 2ρ."""
    end, edges = band * radius, [0.0]
    first_panel = 8 * math.sqrt(min(g for _, g in terms)) * radius
    while edges[-1] < end:
        edges.append(min(end, edges[-1] + min(128.0, max(first_panel, 2 * edges[-1]))))
    nodes, weights = [], []
    for low, high in pairwise(edges):
        half = (high - low) / 2
        x, w = _legendre(math.ceil(half + 3.5 * half ** (1 / 3) + 14))
        nodes.append(low + half * (x + 1))
        weights.append(half * w)
    return np.concatenate(nodes), np.concatenate(weights)


def signed_bessel(degrees: int, rho: np.ndarray, scales: np.ndarray, backend: str) -> np.ndarray:
    """scale · (−1)^⌊m/2⌋ J_{m+1}(ρ) for m below `degrees`: (degrees, nodes)."""
    table = np.zeros((degrees, len(rho)))

    def fill(some: slice) -> None:
        Loops(backend).run(
            "signed_bessel", rho, scales, len(rho), some.start, some.stop, degrees, table
        )

    parallel_slices(fill, len(rho), most=256, least=128)
    return table


def chord_modes(degrees: int, mesh: np.ndarray, radius: float) -> np.ndarray:
    """u_m at each mesh point: (degrees, mesh). Rays that miss the ball give 0."""
    theta = np.where(np.abs(mesh) < radius, np.arccos(np.clip(mesh / radius, -1, 1)), 0)
    modes = np.empty((degrees, len(mesh)))

    def fill(some: slice) -> None:
        modes[:, some] = waves(theta[some], degrees + 1)[1:].imag

    parallel_slices(fill, len(mesh), most=96, least=64)
    return modes


@dataclass(frozen=True)
class Series:
    """u and v, each (degrees, mesh)."""

    u: np.ndarray
    v: np.ndarray

    def weighted_sum(self, weights: np.ndarray) -> np.ndarray:
        """Σ weight · (u vᵀ + v uᵀ) over the degrees."""
        used = np.flatnonzero(weights)
        half = (self.u[used] * weights[used, None]).T @ self.v[used]
        return half + half.T


def series_memory(band: float, radius: float, mesh: int) -> float:
    degrees = degree_count(band, radius)
    return 8.0 * degrees * (0.8 * degrees + 2 * mesh)


def expand(
    terms: Terms, band: float, radius: float, modes: np.ndarray, negligible: float, backend: str
) -> Series:
    """Pair `modes`, the u of a mesh, with their v. Couplings under `negligible` are left out."""
    rho, weights = radial_rule(terms, band, radius)
    scales = np.sqrt(8 / np.pi * spectrum(terms, rho / radius) * weights / rho)
    bessel = signed_bessel(len(modes), rho, scales, backend)
    partners = np.empty_like(modes)
    blocks = split(len(modes) // 2, _DEGREES_AT_ONCE)

    def pair(task: tuple[int, int]) -> None:
        parity, index = task
        rows, u, own = bessel[parity::2], modes[parity::2], blocks[index]
        total, floor = 0.0, negligible
        for other in blocks[index:]:
            degree = 2 * other.start
            live = slice(np.searchsorted(rho, degree - 12 * np.cbrt(degree) - 8), None)
            coupling = rows[own, live] @ rows[other, live].T
            largest = np.abs(coupling).max(initial=0)
            if other is own:
                coupling = np.triu(coupling) - np.diag(np.diag(coupling)) / 2
                floor = max(floor, 1e-16 * np.diag(coupling).min())
            elif largest <= floor:
                break
            total = total + coupling @ u[other]
        partners[parity::2][own] = total

    parallel_map(pair, [(parity, index) for index in range(len(blocks)) for parity in (0, 1)])
    return Series(modes, partners)
