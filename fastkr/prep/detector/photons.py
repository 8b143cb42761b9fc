"""Counts so low that zeros are chance, and that their logarithm is too low on average."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from fastkr._checks import flag, warn
from fastkr.options import Option, Values
from fastkr.prep.detector.correction import unlit_views
from fastkr.prep.detector.logarithm import Logarithm
from fastkr.prep.detector.probes import sampled_slabs
from fastkr.prep.detector.values import LINEAR
from fastkr.prep.judging.judge import SUSPECT
from fastkr.prep.pipeline.passes import Slab
from fastkr.prep.pipeline.source import Source
from fastkr.prep.pipeline.stacks import block_means
from fastkr.prep.pipeline.step import Step

_FEW = 50  # photons in a mean ray: the logarithm of more is biased by under 0.01


@dataclass(frozen=True)
class FewPhotons(Step):
    """For Poisson counts, log(N + ½) has no bias of the first order, where log N has 1 / 2N."""

    name = "few photons"
    options = (
        Option("unbias_logarithm", "add half a photon to counts that are low", flag, True, None),
    )

    photon: float  # in the detector's counts
    usual: float  # photons in a ray
    dark: bool

    @classmethod
    def calibrate(cls, source: Source, values: Values) -> Self | None:
        if not values["unbias_logarithm"] or values["values"] in LINEAR:
            return None
        views, _, columns = source.shape
        if views < 3 or columns < 16:
            return None
        firsts = np.arange(0, views - 1, 2)
        some = np.add.outer(firsts[:: -(-len(firsts) // 16)], [0, 1]).ravel()
        slabs = [replace(slab, data=slab.data[some]) for slab in sampled_slabs(source)]
        light = np.concatenate([_light(slab, True) for slab in slabs], axis=1)
        # Noise is what differs both from the next view and from the next column. Medians of runs
        # of it leave out the zingers and the edges.
        pairs = light.reshape(-1, 2, *light.shape[1:])
        variances = block_means(np.diff(pairs[:, 0] - pairs[:, 1])[..., ::2] ** 2 / 4, 8)
        means = block_means(pairs.mean(axis=1), 16)[..., : variances.shape[2]]
        if not (lit := means > 0).any():
            return None
        ratios = variances[..., : means.shape[2]][lit] / means[lit]
        photon = float(np.nan_to_num(np.median(ratios))) * 4 / special.gammaincinv(4, 0.5)
        if not np.median(means[lit]) < _FEW * photon:
            return None
        if (coming := Logarithm.with_doubt(source, values)[0]).values in LINEAR:
            return None
        _warn_of_bias(light / photon)
        return cls(photon, float(np.mean(means[lit]) / photon), coming.dark)

    def apply(self, slab: Slab) -> Slab:
        light = _light(slab, self.dark)
        added = np.maximum(light, 0) + np.float32(self.photon / 2) - light
        # A closed shutter and a dead pixel stay missing.
        added[unlit_views(np.nansum(light, axis=2))] = 0
        if len(light) * self.usual > _FEW:
            added[:, ~(light > 0).any(axis=0)] = 0
        return replace(slab, data=slab.data + added)

    def describe(self) -> str:
        return (
            f"low counts: a ray has about {self.usual:.2g} photons, so half of one is added before "
            "the logarithm (see --no-unbias-logarithm)"
        )

    def record(self) -> dict[str, Any]:
        return asdict(self)


def _light(slab: Slab, dark: bool) -> np.ndarray:
    offset = slab.dark if dark and slab.dark is not None else 0
    return np.asarray(np.subtract(slab.data, offset, dtype=np.float32))


def _warn_of_bias(photons: np.ndarray) -> None:
    """Of what half a photon leaves, in the dimmest and the brightest columns."""
    means = block_means(np.nan_to_num(photons).mean(axis=(0, 1)), photons.shape[2] // 16)
    levels, counts = np.clip([means[means > 0].min(), means.max()], None, _FEW), np.arange(3 * _FEW)
    chances = np.exp(
        np.outer(np.log(levels), counts) - levels[:, None] - special.gammaln(counts + 1)
    )
    biases = chances @ np.log(counts + 0.5) - np.log(levels)
    if (bias := biases[0] - biases[1]) > SUSPECT * (contrast := np.log(levels[1] / levels[0])):
        warn(
            f"the dimmest columns have only {levels[0]:.2g} photons a ray, so their logarithm is "
            f"biased, and values in the volume are about {bias / contrast:.0%} too low there"
        )
