"""How a kernel ties each row of a stack to the rows above and below."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastkr._checks import finite_array, nonnegative_number

MOST_HALO = 12  # rows that a tuned filter reaches, and so that a slab is read with
_TERMS = 2  # the compiled loops are written for this many
_SWEEPS = 5  # of alternating least squares
_HEAVIEST = 1e7  # of a fit's weights, whose normal equations must stay well conditioned
_GRID = np.linspace(0, np.pi, 65)


def _row_responses(halo: int, vertical: np.ndarray) -> np.ndarray:
    """Of the second differences of rows 1 to `halo` apart: (halo, frequencies)."""
    return 2 * np.cos(np.arange(1, halo + 1)[:, None] * vertical) - 2


def _column_responses(reach: int, horizontal: np.ndarray) -> np.ndarray:
    """Of a column, and of the pairs of columns 1 to `reach` from it: (reach + 1, frequencies)."""
    offsets = np.arange(reach + 1)[:, None]
    return np.where(offsets > 0, 2, 1) * np.cos(offsets * horizontal)


@dataclass(frozen=True, eq=False)
class Coupling:
    """A filter of each projection, after which one planar solve stands for the 3-D one.

    A cosine transform over the rows splits the 3-D system into a planar one for each vertical
    frequency. The planar kernel is that of frequency 0, and this filter takes from every other
    frequency what its own, weaker kernel would not keep. Ray (i, j) gains

        Σ_r Σ_t across[r, |t|] s_r[i, j + t], where
        s_r[i] = Σ_d along[r, d − 1] (y[i + d] + y[i − d] − 2 y[i]),

    with the projection mirrored at its borders. So rows that are all alike stay as they are.
    """

    along: np.ndarray  # (_TERMS, halo)
    across: np.ndarray  # (_TERMS, reach + 1)
    width: float  # in rows: the deviation of the Gaussian blur that would pass as much noise
    bias: float  # the squared bias, over that of the planar kernel on an object drawn from it

    def __post_init__(self) -> None:
        for name in ("along", "across"):
            taps = np.array(finite_array(getattr(self, name), name), order="C")
            if taps.ndim != 2 or len(taps) != _TERMS or not taps.size:
                raise ValueError(f"{name} must hold {_TERMS} rows of taps, not {taps.shape}")
            taps.flags.writeable = False
            object.__setattr__(self, name, taps)
        for name in ("width", "bias"):
            object.__setattr__(self, name, nonnegative_number(getattr(self, name), name))

    @property
    def halo(self) -> int:
        return int(self.along.shape[1])

    @property
    def reach(self) -> int:
        return int(self.across.shape[1]) - 1

    def response(self, horizontal: np.ndarray, vertical: np.ndarray) -> np.ndarray:
        """At these radians per column and per row: (horizontal, vertical)."""
        across = self.across @ _column_responses(self.reach, horizontal)
        return np.asarray(1 + across.T @ (self.along @ _row_responses(self.halo, vertical)))

    def stretched(self, factor: float) -> "Coupling":
        """The filter that reaches this many times as far along the axis."""
        halo = max(self.halo, min(math.ceil(factor * self.halo), MOST_HALO))
        wanted = _row_responses(self.halo, np.minimum(factor * _GRID, np.pi))
        mixing = np.linalg.lstsq(_row_responses(halo, _GRID).T, wanted.T, rcond=None)[0]
        return replace(self, along=self.along @ mixing.T, width=factor * self.width)

    def record(self) -> dict[str, Any]:
        taps = {"along": self.along.tolist(), "across": self.across.tolist()}
        return {**taps, "width": self.width, "bias": self.bias}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Coupling) and other.record() == self.record()

    def __hash__(self) -> int:
        return hash((self.along.tobytes(), self.across.tobytes()))

    def __repr__(self) -> str:
        return f"Coupling(width={self.width:.2f}, halo={self.halo})"


def width_passing(share: float) -> float:
    """The deviation in rows of the Gaussian blur that passes this share of white noise."""
    widths = np.linspace(0, math.sqrt(32), 200) ** 2
    passed = np.trapezoid(np.exp(-((widths[:, None] * _GRID) ** 2)), _GRID) / np.pi
    return float(np.interp(-share, -passed, widths))


def _best_taps(
    basis: np.ndarray, other: np.ndarray, target: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The (terms, taps) that bring (taps · basis)ᵀ · other nearest to the target."""
    pairs = (other[:, None] * other) @ weights.T
    matrix = ((pairs[:, :, None] * basis) @ basis.T).transpose(0, 2, 1, 3)
    matrix = matrix.reshape(len(other) * len(basis), -1)
    matrix += np.diag(1e-12 * matrix.diagonal() + 1e-30)
    wanted = other @ (weights * target).T @ basis.T
    return np.linalg.solve(matrix, wanted.ravel()).reshape(len(other), -1)


def fitted_taps(
    response: np.ndarray,
    weights: np.ndarray,
    horizontal: np.ndarray,
    vertical: np.ndarray,
    halo: int,
    reach: int,
) -> tuple[np.ndarray, np.ndarray]:
    """`along` and `across`, of this halo and reach, for a (horizontal, vertical) response.

    `weights` multiply its squared misfits. Those above 1 are where it must be close.
    """
    columns, rows = _column_responses(reach, horizontal), _row_responses(halo, vertical)
    target, weights = response - 1, np.minimum(weights, _HEAVIEST)
    start = np.linalg.svd(target * np.sqrt(np.minimum(weights, 1)), full_matrices=False)[2]
    of_rows = start[: min(_TERMS, halo)]
    for _ in range(_SWEEPS):
        across = _best_taps(columns, of_rows, target, weights)
        along = _best_taps(rows, across @ columns, target.T, weights.T)
        # Terms that are nearly alike would cancel each other in large numbers.
        left, sizes, right = np.linalg.svd(across.T @ along, full_matrices=False)
        across, along = (left * sizes).T[:_TERMS], right[:_TERMS]
        of_rows = along @ rows
    spare = (0, _TERMS - len(along)), (0, 0)
    return np.pad(along, spare), np.pad(across, spare)
