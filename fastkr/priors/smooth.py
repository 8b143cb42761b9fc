"""The paper's linear estimator, with a tuned kernel."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

from fastkr._checks import flag, nonnegative_number, positive_number
from fastkr.core.planning import Estimate, Job, estimate, planned_engine
from fastkr.geometry.base import RowGeometry
from fastkr.geometry.beam import checked_beam
from fastkr.kernels.gaussian import Gaussian, GaussianSum
from fastkr.kernels.record import kernel_from_record
from fastkr.options import Option, Values, number
from fastkr.priors.base import COUPLE_ROWS, SHARPNESS, Prior, Reconstructor, RowByRow, larger_ball
from fastkr.priors.bounds import BOUND_OPTIONS, Bounds
from fastkr.priors.edges.plans import BoundedPlan
from fastkr.priors.series import carried_geometry, check_noise
from fastkr.tuning.choice import Choice, choose_parameters
from fastkr.tuning.extent import fitted_to_object
from fastkr.tuning.resolution import RayNoise
from fastkr.tuning.rows import row_bands
from fastkr.tuning.sharpness import checked_sharpness, refuse_given_penalty
from fastkr.tuning.survey import Survey


@dataclass(frozen=True)
class Smooth(Prior):
    name = "smooth"
    options = (
        SHARPNESS,
        Option(
            "gamma",
            "the kernel's gamma (default: from the data)",
            positive_number,
            None,
            number,
            "G",
        ),
        Option("nu", "the penalty (default: from the data)", nonnegative_number, None, number, "V"),
        *BOUND_OPTIONS,
        COUPLE_ROWS,
    )

    choice: Choice
    bounds: Bounds
    in_3d: bool = False  # whether a coupling of the rows was looked for

    @classmethod
    def check(cls, values: Values) -> None:
        refuse_given_penalty(values["sharpness"], values["nu"])
        if Bounds.of(values) and values["nu"] is not None:
            positive_number(values["nu"], "for a nonnegative or bounded image, nu")

    @classmethod
    def tune(cls, survey: Survey, geometry: RowGeometry, values: Values) -> Self:
        gamma, nu = values["gamma"], values["nu"]
        if gamma is None and nu is None:
            geometry = fitted_to_object(survey, geometry)
        bands = row_bands(survey, geometry) if values["couple_rows"] else None
        choice = choose_parameters(
            geometry, survey.sample, gamma, nu, False, values["solver"] == "auto", bands
        )
        return cls(choice, Bounds.of(values), bands is not None).with_sharpness(values["sharpness"])

    def with_sharpness(self, sharpness: float) -> Self:
        return replace(self, choice=self.choice.with_sharpness(sharpness))

    def carried_to(self, own: Self) -> Self:
        check_noise(self.choice.noise, own.choice.noise)
        geometry = carried_geometry(
            *(checked_beam(one.geometry, "a recipe") for one in (self, own))
        )
        return replace(self, choice=replace(self.choice, geometry=geometry))

    @property
    def halo(self) -> int:
        coupling = self.choice.kernel.coupling
        return coupling.halo if coupling else 0

    @property
    def geometry(self) -> RowGeometry:
        return self.choice.geometry

    def estimate(self, job: Job) -> Estimate:
        return estimate(self.geometry, self.choice.kernel, self.choice.nu, job)

    def build(self, job: Job) -> Reconstructor:
        engine = planned_engine(self.geometry, self.choice.kernel, self.choice.nu, job)
        fill = BoundedPlan(engine, self.bounds).fill if self.bounds else engine.reconstruct
        return RowByRow(fill, job, engine.problem.layout.rays.dimension, engine.weight_unit)

    def describe(self) -> str:
        resolution = self.choice.resolution
        return (
            larger_ball(self.geometry)
            + self.describe_kernel()
            + (f"\n{resolution.describe()}" if resolution else "")
        )

    def describe_kernel(self) -> str:
        choice = self.choice
        noise = "" if math.isnan(choice.noise) else f"; noise {choice.noise:.3g}"
        rows = "; the rows are not coupled, which would gain nothing" if self.in_3d else ""
        if choice.kernel.coupling:
            rows = f"; rows coupled, vertical width {choice.vertical_width:.2f} pixels"
        return (
            f"kernel: gamma {choice.kernel.gamma:.6g} (width {choice.width:.2f} pixels), "
            f"nu {choice.nu:.6g}{noise}{rows}"
        )

    def summary(self) -> dict[str, Any]:
        kernel, resolution = self.choice.kernel, self.choice.resolution
        return {
            "gamma": float(kernel.gamma),
            "nu": float(self.choice.nu),
            "kernel": repr(kernel),
            "couple_rows": kernel.coupling is not None,
            "vertical_width": self.choice.vertical_width,
            "sharpness": self.choice.sharpness,
            **(resolution.summary() if resolution else {}),
        }

    def record(self) -> dict[str, Any]:
        choice = self.choice
        return {
            "kernel": choice.kernel.record(),
            "nu": float(choice.nu),
            "noise": None if math.isnan(choice.noise) else float(choice.noise),
            **self.bounds.record(),
            "in_3d": self.in_3d,
            "rays": choice.rays.record(),
            "sharpness": choice.sharpness,
        }

    @classmethod
    def from_record(cls, record: dict[str, Any], geometry: RowGeometry) -> Self:
        kernel, noise = kernel_from_record(record["kernel"]), record["noise"]
        if not isinstance(kernel, Gaussian | GaussianSum):
            raise ValueError(f"tuning never chooses the kernel {kernel!r}")
        nu, noise = nonnegative_number(record["nu"], "nu"), math.nan if noise is None else noise
        # Release 0.2 recorded neither.
        rays = RayNoise.from_record(record["rays"]) if "rays" in record else RayNoise(1.0)
        choice = Choice(
            kernel, nu, noise, geometry, rays, checked_sharpness(record.get("sharpness", 0))
        )
        return cls(choice, Bounds.of(record), flag(record["in_3d"], "in_3d"))
