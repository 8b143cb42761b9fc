"""Total variation as a recipe's prior."""

from dataclasses import dataclass
from typing import Any, Self

from fastkr._checks import finite_array, nonnegative_number, positive_number
from fastkr.core.plan import Estimate
from fastkr.geometry.base import Geometry
from fastkr.options import Option, Values, number
from fastkr.priors.base import Job, Prior, Reconstructor
from fastkr.priors.bounds import BOUND_OPTIONS, Bounds
from fastkr.priors.edges.filter_step import step_kind
from fastkr.priors.edges.penalty import EdgeChoice, beam_of, choose_penalty
from fastkr.priors.edges.plans import EdgePlan
from fastkr.tuning.survey import Survey

_NUMBERS = ("penalty", "blur", "damping", "noise")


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
        *BOUND_OPTIONS,
    )

    choice: EdgeChoice
    bounds: Bounds

    @classmethod
    def tune(cls, survey: Survey, geometry: Geometry, values: Values) -> Self:
        choice = choose_penalty(
            survey.sample, beam_of(geometry), values["strength"] or 1.0, values["solver"] == "auto"
        )
        return cls(choice, Bounds.of(values))

    @property
    def geometry(self) -> Geometry:
        return self.choice.geometry

    def estimate(self, job: Job) -> Estimate:
        layout = self.choice.geometry.layout(())
        return step_kind(layout, job.solver).estimate(layout, self.choice.damping, job.solver)

    def build(self, job: Job) -> Reconstructor:
        return EdgePlan(
            self.choice,
            **self.bounds.record(),
            solver=job.solver,
            backend=job.backend,
            dtype=job.dtype,
            progress=job.progress,
        )

    def describe(self) -> str:
        outline = self.choice.outline
        shape = f"; a round outline of radius {outline[2]:.0f} pixels" if outline else ""
        return f"edges: penalty {self.choice.penalty:.6g}; noise {self.choice.noise:.3g}{shape}"

    def summary(self) -> dict[str, Any]:
        return {"penalty": float(self.choice.penalty)}

    def record(self) -> dict[str, Any]:
        numbers = {name: float(getattr(self.choice, name)) for name in _NUMBERS}
        return {**numbers, "outline": self.choice.outline, **self.bounds.record()}

    @classmethod
    def from_record(cls, record: dict[str, Any], geometry: Geometry) -> Self:
        numbers = {name: nonnegative_number(record[name], name) for name in _NUMBERS}
        outline = None
        if record.get("outline"):
            x, y, radius = map(float, finite_array(record["outline"], "outline"))
            outline = x, y, radius
        return cls(EdgeChoice(beam_of(geometry), outline=outline, **numbers), Bounds.of(record))
