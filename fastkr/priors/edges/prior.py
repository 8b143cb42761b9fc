"""Total variation as a recipe's prior."""

from dataclasses import dataclass
from typing import Any, Self

from fastkr._checks import flag, nonnegative_number, positive_number
from fastkr.core.plan import Estimate
from fastkr.geometry.base import Geometry
from fastkr.geometry.parallel import ParallelBeam
from fastkr.options import Option, Values, number
from fastkr.priors.base import NONNEGATIVE, Job, Prior, Reconstructor
from fastkr.priors.edges.data_step import estimate_step
from fastkr.priors.edges.penalty import EdgeChoice, choose_penalty
from fastkr.priors.edges.plans import EdgePlan
from fastkr.tuning.survey import Survey

_NUMBERS = ("penalty", "blur", "damping", "noise")


def _beam(geometry: Geometry) -> ParallelBeam:
    if geometry.parallel is None:
        raise ValueError(f"the prior 'edges' needs parallel rays in a plane, not {geometry!r}")
    return geometry.parallel


@dataclass(frozen=True)
class Edges(Prior):
    name = "edges"
    options = (
        Option(
            "strength",
            "of --prior edges: 2 is flatter (default: 1)",
            positive_number,
            None,
            number,
            "S",
        ),
        NONNEGATIVE,
    )

    choice: EdgeChoice
    nonnegative: bool

    @classmethod
    def tune(cls, survey: Survey, geometry: Geometry, values: Values) -> Self:
        choice = choose_penalty(
            survey.sample, _beam(geometry), values["strength"] or 1.0, values["solver"] == "auto"
        )
        return cls(choice, values["nonnegative"])

    @property
    def geometry(self) -> Geometry:
        return self.choice.geometry

    def estimate(self, job: Job) -> Estimate:
        return estimate_step(self.choice.geometry.layout(()), self.choice.damping, job.solver)

    def build(self, job: Job) -> Reconstructor:
        return EdgePlan(
            self.choice,
            nonnegative=self.nonnegative,
            solver=job.solver,
            backend=job.backend,
            dtype=job.dtype,
            progress=job.progress,
        )

    def describe(self) -> str:
        return f"edges: penalty {self.choice.penalty:.6g}; noise {self.choice.noise:.3g}"

    def summary(self) -> dict[str, Any]:
        return {"penalty": float(self.choice.penalty)}

    def record(self) -> dict[str, Any]:
        numbers = {name: float(getattr(self.choice, name)) for name in _NUMBERS}
        return {**numbers, "nonnegative": self.nonnegative}

    @classmethod
    def from_record(cls, record: dict[str, Any], geometry: Geometry) -> Self:
        numbers = {name: nonnegative_number(record[name], name) for name in _NUMBERS}
        return cls(
            EdgeChoice(_beam(geometry), **numbers), flag(record["nonnegative"], "nonnegative")
        )
