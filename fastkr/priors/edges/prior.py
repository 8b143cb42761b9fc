"""Total variation as a recipe's prior."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fastkr._checks import finite_array, flag, nonnegative_number, positive_number
from fastkr.backends.runtime.select import backend_for
from fastkr.core.planning import Estimate, Job
from fastkr.geometry.base import RowGeometry
from fastkr.geometry.beam import checked_beam
from fastkr.geometry.table import geometry_from_record
from fastkr.options import Option, Values, number
from fastkr.priors.base import COUPLE_ROWS, SHARPNESS, Prior, Reconstructor, RowByRow, larger_ball
from fastkr.priors.bounds import BOUND_OPTIONS, Bounds
from fastkr.priors.edges.blend import HALO, Blend, Trial, block_size
from fastkr.priors.edges.contrast import believed_blob, crispness
from fastkr.priors.edges.data_step import stable_damping
from fastkr.priors.edges.filter_step import step_kind
from fastkr.priors.edges.penalty import EdgeChoice, choose_penalty, sharpened
from fastkr.priors.edges.plans import EdgePlan
from fastkr.priors.edges.solid import ARRAYS_PER_VOXEL, SolidPlan, ThoroughSolidPlan
from fastkr.priors.series import carried_geometry, check_noise
from fastkr.priors.smooth import Smooth
from fastkr.tuning.sharpness import checked_sharpness
from fastkr.tuning.survey import Survey

_NUMBERS = ("penalty", "blur", "damping", "noise", "edge_height")
# The penalty on cubes over that on squares, at these vertical widths of the linear estimate: the
# more the rows average the noise away, the less is needed. From benchmarks/priors/coupling.py.
_WIDTHS, _CUBE_PENALTIES = (0.5, 1.5), (1.3, 0.8)
_CRISP_CUBE_PENALTY = 1.15  # at any width, where clear edges are spared a part of it
_MOST_TRIED_RAYS, _TRIED_ROWS = 2_000_000, (16, 32)
_UNTRIED_SHARE = 0.5
# With few views the trial gives total variation all of the mixture, but it steepens soft edges.
_MOST_SHARE_IF_SOFT = 0.8


def _tuned_as(geometry: RowGeometry, record: dict[str, Any]) -> RowGeometry:
    tuned = geometry_from_record(record).planes
    return geometry.with_model(tuned.domain, tuned.circle_size)


def _for_cubes(choice: EdgeChoice, damping: float) -> EdgeChoice:
    """Cubes settle soonest at the damping that makes the threshold an edge's height."""
    layout = choice.geometry.layout(())
    stable = stable_damping(layout, damping / layout.multiplicity) * layout.multiplicity
    return replace(choice, damping=damping, edge_height=choice.penalty / stable)


@dataclass(frozen=True)
class Edges(Prior):
    name = "edges"
    options = (
        SHARPNESS,
        Option(
            "strength",
            "of --prior edges: 2 is flatter (default: 1)",
            positive_number,
            None,
            number,
            "S",
        ),
        *BOUND_OPTIONS,
        COUPLE_ROWS,
    )

    choice: EdgeChoice
    bounds: Bounds
    linear: Smooth | None = None  # for coupled rows: what the result is mixed with
    share: float = 1.0  # of the edge prior in that mixture
    solid: bool = False  # whether details are those of cubes
    sharpness: float = 0.0
    quick: bool = True  # whether cubes take the shorter schedule, which release 0.2 did not have

    @classmethod
    def tune(cls, survey: Survey, geometry: RowGeometry, values: Values) -> Self:
        choice = choose_penalty(
            survey.sample,
            checked_beam(geometry, "the prior 'edges'"),
            values["strength"] or 1.0,
            values["solver"] == "auto",
        )
        prior = cls(choice, Bounds.of(values))
        if values["couple_rows"] and survey.shape[1] > 1:
            linear = Smooth.tune(survey, geometry, {**values, "sharpness": 0.0})
            prior = prior._for_a_volume(survey, linear, values)
        return prior.with_sharpness(values["sharpness"])

    def with_sharpness(self, sharpness: float) -> Self:
        choice = sharpened(self.choice, checked_sharpness(sharpness) - self.sharpness)
        linear = self.linear and self.linear.with_sharpness(sharpness)
        return replace(self, choice=choice, linear=linear, sharpness=float(sharpness))

    def _for_a_volume(self, survey: Survey, linear: Smooth, values: Values) -> Self:
        """Try the candidates on a band of rows, at a strength of 1 so that any other shows."""
        factor = float(np.interp(linear.choice.vertical_width, _WIDTHS, _CUBE_PENALTIES))
        strength, weights = values["strength"] or 1.0, survey.sample.weights
        # The damping is for rays of the greatest weight.
        usual = weights.mean() / weights.max() if weights is not None and weights.any() else 1.0
        damping = self.choice.penalty / (self.choice.edge_height or 1) or self.choice.damping
        per_view = damping / (strength * float(usual) * survey.shape[0])
        blob = believed_blob(self.choice.blur, per_view)
        factor += crispness(blob) * (_CRISP_CUBE_PENALTY - factor)
        choice = _for_cubes(
            replace(self.choice, penalty=factor * self.choice.penalty, blur=blob), damping
        )
        candidates = [replace(self, choice=choice, solid=True)]
        if not linear.choice.kernel.coupling:  # the rows may be unrelated
            candidates.append(self)
        (views, rows, columns), full = survey.shape, survey.full_rows
        height = min(rows, _TRIED_ROWS[_TRIED_ROWS[1] * views * columns <= _MOST_TRIED_RAYS])
        first = int(np.clip(full[len(full) // 2] - height // 2, 0, rows - height))
        band = next(survey.bands(np.arange(views), [range(first, first + height)]))
        backend = backend_for(rows * views * columns)
        job = Job(self.geometry.field_size, values["solver"], height, backend=backend)
        unbounded = replace(linear, bounds=Bounds()).build(replace(job, weights=band.weights))
        trial = Trial(band, self.choice, unbounded, job.backend)
        if not trial.is_possible:
            return replace(candidates[-1], linear=linear, share=_UNTRIED_SHARE)
        verdicts = [trial.verdict(one._plan(job, 1 / strength, Bounds())) for one in candidates]
        best = verdicts.index(min(verdicts))
        most = float(np.interp(crispness(blob), (0, 1), (_MOST_SHARE_IF_SOFT, 1)))
        share = min(verdicts[best].share, most if candidates[best].solid else 1.0)
        return replace(candidates[best], linear=linear, share=share)

    def carried_to(self, own: Self) -> Self:
        check_noise(self.choice.noise, own.choice.noise)
        geometry = carried_geometry(self.choice.geometry, own.choice.geometry)
        choice = replace(self.choice, geometry=geometry, outline=own.choice.outline)
        linear = self.linear and self.linear.carried_to(own.linear or self.linear)
        return replace(self, choice=choice, linear=linear)

    @property
    def halo(self) -> int:
        return max(HALO * (self.block > 1), self.linear.halo if self.linear else 0)

    @property
    def block(self) -> int:
        return block_size(self.geometry.field_size) if self.solid and self.share else 1

    def rows_needed(self, slices: range) -> range:
        first, last = slices.start - slices.start % self.block, -(-slices.stop // self.block)
        return super().rows_needed(range(first, last * self.block))

    @property
    def geometry(self) -> RowGeometry:
        return self.choice.geometry

    def estimate(self, job: Job) -> Estimate:
        layout = self.choice.geometry.layout(())
        step = step_kind(layout, job.solver).estimate(layout, self.choice.damping, job.solver)
        if self.linear is None:
            return step
        voxels = (self.block + 2 * HALO) * self.geometry.field_size**2 if self.block > 1 else 0
        more = self.linear.estimate(job).memory + 4 * ARRAYS_PER_VOXEL * voxels
        return step._replace(memory=step.memory + more)

    def _plan(self, job: Job, strength: float, bounds: Bounds) -> EdgePlan:
        choice = self.choice
        of_cubes = SolidPlan if self.quick else ThoroughSolidPlan
        return (of_cubes if self.solid else EdgePlan)(
            replace(choice, penalty=strength * choice.penalty, damping=strength * choice.damping),
            **bounds.record(),
            solver=job.solver,
            backend=job.backend,
            dtype=job.dtype,
            progress=job.progress,
        )

    def build(self, job: Job) -> Reconstructor:
        edges = self._plan(job, 1.0, self.bounds)
        if self.linear is None:
            return RowByRow(edges.fill, job)
        linear = self.linear.build(replace(job, progress=lambda _: None))
        return Blend(linear, edges, self.share, block_size(self.geometry.field_size))

    def describe(self) -> str:
        outline = self.choice.outline
        shape = f"; a round outline of radius {outline[2]:.0f} pixels" if outline else ""
        line = f"edges: penalty {self.choice.penalty:.6g}; noise {self.choice.noise:.3g}{shape}"
        line = larger_ball(self.geometry) + line
        if self.linear is None:
            return line
        how = "in 3-D" if self.solid else "slice by slice"
        mixed = f"{how}, and mixed with {1 - self.share:.0%} of the linear estimate"
        return f"{line}; {mixed}\n{self.linear.describe_kernel()}"

    def summary(self) -> dict[str, Any]:
        width = self.linear.choice.vertical_width if self.linear else 0.0
        volume = {"couple_rows": self.solid, "vertical_width": width, "edge_share": self.share}
        return {"penalty": float(self.choice.penalty), "sharpness": self.sharpness, **volume}

    def record(self) -> dict[str, Any]:
        numbers = {name: float(getattr(self.choice, name)) for name in _NUMBERS}
        linear = self.linear and {**self.linear.record(), "geometry": self.linear.geometry.record()}
        volume = {"linear": linear, "share": self.share, "solid": self.solid, "quick": self.quick}
        numbers["sharpness"] = self.sharpness
        return {**numbers, "outline": self.choice.outline, **self.bounds.record(), **volume}

    @classmethod
    def from_record(cls, record: dict[str, Any], geometry: RowGeometry) -> Self:
        given = {"edge_height": 0.0, **record}
        numbers = {name: nonnegative_number(given[name], name) for name in _NUMBERS}
        outline = None
        if record.get("outline"):
            x, y, radius = map(float, finite_array(record["outline"], "outline"))
            outline = x, y, radius
        choice, linear = (
            EdgeChoice(checked_beam(geometry, "the prior 'edges'"), outline=outline, **numbers),
            record["linear"],
        )
        linear = linear and Smooth.from_record(linear, _tuned_as(geometry, linear["geometry"]))
        share, solid = nonnegative_number(record["share"], "share"), flag(record["solid"], "solid")
        if solid and "edge_height" not in record:  # release 0.2 had the damping that implies it
            choice = _for_cubes(choice, choice.damping)
        sharpness = checked_sharpness(record.get("sharpness", 0))
        quick = flag(record.get("quick", False), "quick")
        return cls(choice, Bounds.of(record), linear, share, solid, sharpness, quick)
