"""The expected squared error of an image, predicted from the spectra of signal and noise.

Near a detector position whose chord has half-length w, waves of frequency ω see W as the matrix
D_m of kernels/series.py, with m = ωw, times 2K̂(ω)/ω. Each eigenvector of that is shrunk on its own,
which makes the error a sum of a few thousand terms. All units are pixels.
"""

import numpy as np

from fastkr.geometry.circle import circular_gaps
from fastkr.kernels.base import Terms
from fastkr.kernels.series import spectrum
from fastkr.transforms.dirichlet import dirichlet
from fastkr.tuning.power import Power, folded

# How finely the error is summed. These set the cost, and are not properties of the data.
_MOST_VIEWS = 96  # the size of each eigenvalue problem
_FREQUENCIES = 48
_POSITIONS = (np.arange(3) + 0.5) / 3  # the midpoint rule along the radius
_LEVELS, _OCTAVES_PER_LEVEL = 12, 1.3  # groups of eigenvalues, which span a factor of 20,000
_HARMONICS_RATIO = 1.12  # between the counts of harmonics whose eigenvalues are computed
_MOST_HARMONICS_PER_VIEW = 40  # by then evenly spread views barely overlap: eigenvalues are near 1
_LEAST_EIGENVALUE = 1e-5  # their mean is 1
_EVEN_GAPS = 0.02  # gaps whose range is under this share of their mean count as even
# A narrow kernel echoes each frequency beyond Nyquist. Part of that is detail the object has too.
# Both weights are empirical: benchmarks/priors/quality.py judges them.
_USEFUL_ECHO, _HARMFUL_ECHO = 0.6, 0.3


def _eigenvalues(angles: np.ndarray, count: int, even: bool) -> np.ndarray:
    """Those above 0 of D_m/(m + 1), which holds `count` = m + 1 harmonics, for a half turn."""
    if even:  # harmonics that differ by twice the count of views share an eigenvector
        return np.bincount(np.arange(count) % len(angles)) * len(angles) / count
    overlaps = dirichlet(np.array(count - 1), angles[:, None] - angles) / count
    eigenvalues = np.linalg.eigvalsh(overlaps)
    return eigenvalues[eigenvalues > _LEAST_EIGENVALUE]


def _overlaps(angles: np.ndarray, harmonics: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues of D_m/(m + 1) in a few groups for each m, and the share of the views in each."""
    gaps = circular_gaps(angles, np.pi)
    if len(gaps) > _MOST_VIEWS:
        # A run of views, stretched to a half turn, has the same local structure as all of them.
        gaps = np.roll(gaps, -gaps.argmax() - 1)[:_MOST_VIEWS] + 1e-12
    stretch = np.pi / gaps.sum()
    stretched, even = np.cumsum(gaps) * stretch, np.ptp(gaps) < _EVEN_GAPS * gaps.mean()
    wanted = np.clip(harmonics / stretch, 1, _MOST_HARMONICS_PER_VIEW * len(gaps))
    rungs = np.rint(np.log(wanted) / np.log(_HARMONICS_RATIO))
    distinct, owner = np.unique(np.rint(_HARMONICS_RATIO**rungs).astype(int), return_inverse=True)
    values, shares = np.ones((2, len(distinct), _LEVELS))
    for index, count in enumerate(distinct):
        eigenvalues = _eigenvalues(stretched, count, even)
        octaves = np.log2(eigenvalues / eigenvalues.max())
        level = np.rint(np.maximum(_LEVELS - 1 + octaves / _OCTAVES_PER_LEVEL, 0)).astype(int)
        members = np.bincount(level, minlength=_LEVELS)
        totals = np.bincount(level, eigenvalues, _LEVELS)
        np.divide(totals, members, out=values[index], where=members > 0)
        shares[index] = members / len(gaps)
    owner = owner.reshape(harmonics.shape)
    # While views are to spare, the count of eigenvalues follows m exactly; undo its rounding.
    rounding = np.where(wanted < len(gaps), harmonics / stretch / distinct[owner], 1)[..., None]
    return values[owner] / rounding, shares[owner] * rounding


class Risk:
    def __init__(
        self, power: Power, angles: np.ndarray, radius: float, passed: np.ndarray | None = None
    ) -> None:
        """`passed` is the share of the signal that the data hold, at each of the power's bands."""
        edges = power.omega[0] + (np.pi - power.omega[0]) * np.linspace(0, 1, _FREQUENCIES + 1) ** 2
        omega = ((edges[1:] + edges[:-1]) / 2)[:, None]
        signal, noise = (
            np.exp(np.interp(np.log(omega), np.log(power.omega), np.log(part + 1e-300)))
            for part in (power.signal, power.noise)
        )
        chord = radius * np.sqrt(1 - _POSITIONS**2)
        overlap, share = _overlaps(angles, omega * chord + 1)
        weight = share * (np.diff(edges)[:, None] / chord)[..., None]
        used = share > 0
        self._both, self._owner = np.stack([omega, 2 * np.pi - omega])[..., 0], np.nonzero(used)[0]
        self._gain, each = (2 * chord[:, None] * overlap)[used], omega[self._owner, 0]
        held = 1.0 if passed is None else np.interp(each, power.omega, passed)
        # A pixel should hold the object's mean, which point samples are sharper than.
        wanted = 1 - power.sharpness * (1 - np.sinc(each / (2 * np.pi)))
        seen = (weight * (signal * chord / chord.mean())[..., None])[used]
        noise = (weight * noise[..., None] / overlap)[used]
        # What the share of a wave that is kept, and its echo, take from the error and add to it.
        self._linear = 2 * wanted * held * seen, _USEFUL_ECHO * folded(1, each) * seen
        self._square = held**2 * seen + noise, _HARMFUL_ECHO * seen + noise
        # The whole object's energy, on the same scale: what no view sees is error too.
        energy = np.sum(np.diff(edges)[:, None] * signal * omega * chord / chord.mean())
        # ∫ ω signal dω from π on, for a signal that falls as ω⁻⁴ there.
        beyond_nyquist = 0.5 * np.pi**2 * signal[-1, 0] * len(chord)
        views = self._views = len(angles)
        unseen = max(energy / views - seen.sum(), 0) + beyond_nyquist / views
        self._of_nothing = unseen + wanted**2 @ seen

    def __call__(self, terms: Terms, nu: np.ndarray) -> np.ndarray:
        """For each ν, a number in proportion to the mean squared error."""
        own, alias = spectrum(terms, self._both)[:, self._owner] * self._gain
        scale = 1 / (own + alias + nu[:, None])
        # The error is a quadratic in that scale, so two products sum it for every ν.
        linear = own * self._linear[0] + alias * self._linear[1]
        square = own**2 * self._square[0] + alias**2 * self._square[1]
        return np.asarray(self._views * (self._of_nothing - scale @ linear + scale**2 @ square))
