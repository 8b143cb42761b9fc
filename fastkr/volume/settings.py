"""The model of a run: checked first, then completed from a sample of the scan."""

import hashlib
import logging
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from fastkr import _checks as checks
from fastkr._version import __version__
from fastkr.core.plan import check_solver, estimate
from fastkr.geometry.parallel import ParallelBeam
from fastkr.kernels.gaussian import Gaussian, GaussianSum
from fastkr.prep.center import find_center
from fastkr.priors.edges.data_step import solver_name
from fastkr.priors.edges.penalty import EdgeChoice, check_prior
from fastkr.priors.edges.penalty import tune as tune_edges
from fastkr.tuning import Choice, tune
from fastkr.tuning.extent import fitted_to_object
from fastkr.volume.method import Method
from fastkr.volume.source import Source

Model = dict[str, float]  # what a record says of the prior
_SLABS_IN_FLIGHT = 4  # one being read, one written, and one on each side of the reconstruction
_log = logging.getLogger("fastkr")


@dataclass(frozen=True)
class Settings:
    """What the user said of the model. Columns and lengths are the detector's, before binning."""

    center: float | str = "auto"
    pixel_size: float | None = None
    size: int | None = None
    support: float | None = None
    gamma: float | None = None
    nu: float | None = None
    solver: str = "auto"
    prior: str = "smooth"
    nonnegative: bool = False
    strength: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.center, str):
            checks.real_number(self.center, "center")
        elif self.center != "auto":
            raise ValueError(f"center must be a column number or 'auto', not {self.center!r}")
        for name, check in (
            ("pixel_size", checks.positive_number),
            ("size", checks.positive_integer),
            ("support", checks.positive_number),
            ("gamma", checks.positive_number),
            ("nu", checks.nonnegative_number),
        ):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check(getattr(self, name), name))
        check_solver(self.solver)
        check_prior(self.prior, self.nonnegative, self.strength, self.gamma, self.nu)

    def geometry(self, source: Source, angles: np.ndarray, sample: np.ndarray) -> ParallelBeam:
        """Of the binned scan."""
        binning, last = source.binning, source.scan.shape[2] - 1
        if isinstance(self.center, str):
            center = round(find_center(sample, angles), 2)
        elif -0.5 <= self.center <= last + 0.5:
            center = (self.center + 0.5) / binning - 0.5
        else:
            raise ValueError(f"center must be in the columns 0 to {last}, not {self.center:g}")
        pitch = (self.pixel_size or 1.0) * binning
        return ParallelBeam(angles, source.width, center, pitch, self.support)

    def describe_center(self, source: Source, geometry: ParallelBeam) -> str:
        how = "found" if isinstance(self.center, str) else "given"
        return f"{_unbinned_center(source, geometry):g} ({how})"

    def _smooth(self, geometry: ParallelBeam, sample: np.ndarray) -> tuple[Choice, str, Model]:
        choice = tune(sample, geometry, gamma=self.gamma, nu=self.nu)
        gamma = cast(Gaussian | GaussianSum, choice.kernel).gamma
        solver = estimate(choice.geometry, choice.kernel, choice.nu, self.solver).solver
        _log.info(
            "kernel: gamma %.6g (width %.2f pixels), nu %.6g; noise %.3g",
            *(gamma, choice.width, choice.nu, choice.noise),
        )
        return choice, solver, {"gamma": float(gamma), "nu": float(choice.nu)}

    def _edges(self, geometry: ParallelBeam, sample: np.ndarray) -> tuple[EdgeChoice, str, Model]:
        choice = tune_edges(sample, geometry, strength=self.strength or 1.0)
        solver = solver_name(choice.geometry.layout(()), choice.damping, self.solver)
        _log.info("edges: penalty %.6g; noise %.3g", choice.penalty, choice.noise)
        return choice, solver, {"penalty": choice.penalty}

    def choose(
        self, source: Source, geometry: ParallelBeam, sample: np.ndarray
    ) -> tuple[Method, dict[str, Any]]:
        """The method, and the record of the run that goes into the output."""
        size = self.size or geometry.field_size
        untuned = self.gamma is None and self.nu is None
        if self.prior == "smooth" and untuned and source.sampled_whole:
            geometry = fitted_to_object(sample.transpose(1, 0, 2), None, geometry)
        if geometry.has_air:
            radius = geometry.layout(()).field_radius / geometry.pitch
            _log.info("ball: %.0f pixels in radius, since there is only air beyond", radius)
        choose = self._edges if self.prior == "edges" else self._smooth
        choice, solver, model = choose(geometry, sample)
        _log.info("solver: %s", solver)
        scan = source.scan
        stated = (scan.pixel_size, scan.pixel_unit) if scan.pixel_size else (1.0, "pixel")
        pixel_size, unit = (self.pixel_size, "") if self.pixel_size else stated
        record = {
            "fastkr_version": __version__,
            "pixel_size": pixel_size * source.binning,
            "pixel_unit": unit,
            "attenuation_per": "unit of pixel_size" if self.pixel_size else "detector pixel",
            "center": _unbinned_center(source, geometry),
            "prior": self.prior,
            "nonnegative": bool(self.nonnegative),
            **model,
            "support": self.support,
            "values": source.values,
            "first_row": source.rows.start,
            "slices": source.slices,
            "size": size,
            "binning": source.binning,
            "stripes": source.stripes and int(source.stripes),
        }
        # Five digits, because another thread count rounds the tuning differently.
        words = [f"{v:.5g}" if isinstance(v, float) else str(v) for v in record.values()]
        run = hashlib.sha256(" ".join([*words, source.digest()]).encode()).hexdigest()[:16]
        if isinstance(choice, Choice):
            record["kernel"] = repr(choice.kernel)
        record.update(solver=solver, source=scan.path.name, run=run)
        return Method(choice, self.nonnegative, solver, size), record


def _unbinned_center(source: Source, geometry: ParallelBeam) -> float:
    return round((geometry.center + 0.5) * source.binning - 0.5, 9)


def slab_size(source: Source, size: int, threads: int) -> tuple[int, int]:
    """The slices in a slab, and the bytes of all slabs in flight. Neither grows with the scan."""
    each = _SLABS_IN_FLIGHT * source.slice_bytes(size)
    checks.require_memory(each, f"a slice of {size} × {size}", "give --bin, or a smaller --size")
    for_a_thread = int(np.clip(1_500_000 // (source.views * source.width), 4, 8))
    slices = int(
        max(1, min(for_a_thread * threads, source.slices, checks.free_memory() / 4 / each))
    )
    return slices, slices * each
