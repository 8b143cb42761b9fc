"""Fan-beam scans in the plane."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkr._checks import one_of, positive_number, read_only
from fastkr.geometry.angles import checked_angles
from fastkr.geometry.arcs import Arcs
from fastkr.geometry.base import RowGeometry
from fastkr.geometry.domain import Domain
from fastkr.geometry.grid import Grid
from fastkr.geometry.interpolation import sinc_taps
from fastkr.geometry.parallel import ParallelBeam
from fastkr.geometry.planar import PlanarLayout
from fastkr.geometry.rays import Rays
from fastkr.geometry.rebinning import Rebinning
from fastkr.geometry.skewed import SkewedLayout
from fastkr.geometry.vectors import ViewVectors
from fastkr.options import Option, Values, number
from fastkr.transforms.lanes import smooth_length

DETECTORS = ("flat", "curved")
_WIDEST_HALF_FAN = np.radians(80)
_FADE_SHARE = 0.5  # of the short side of a half-acquisition scan, over which its rays fade out


class FanBeam(RowGeometry):
    """A scan of a plane from a point source.

    At view angle β, the column at ``u = (j - center) * pixel_size`` has the fan angle
    ``g = atan(u / source_to_detector)``, or ``u / source_to_detector`` on a curved detector. It
    measures what a `ParallelBeam` does at the angle β − g and the offset
    ``source_to_axis * sin(g)``. This is ASTRA's ``fanflat``. An image's pixels are
    `image_pixel_size` wide, and its values are per unit of length.

    Parameters
    ----------
    angles : array_like, shape (views,)
        Radians, in any order, range or direction.
    n_detectors : int
        The detector's width in columns.
    source_to_axis, source_to_detector : float
        Distances along the ray through the axis, in the unit of `pixel_size`.
    center : float, optional
        The column that this ray meets. By default ``(n_detectors - 1) / 2``.
    pixel_size : float
        The detector's pitch.
    detector : {"flat", "curved"}
        A curved one is an arc about the source.
    support : float, optional
        The radius of the ball that holds the object, in half widths of an image of `n_detectors`
        pixels. A number means exactly that model on the rays as given. None lets fastkr choose the
        ball, and lets `tune` rebin the rays to parallel ones, which is far quicker.

    Attributes
    ----------
    angles, n_detectors, source_to_axis, source_to_detector, center, pixel_size, detector, support
        The arguments, checked and read-only.
    image_pixel_size : float
        ``pixel_size * source_to_axis / source_to_detector``.
    shape : tuple of int
        ``(views, n_detectors)``.
    field_size : int
        The side of an image that shows the whole field of a half-acquisition scan. For other
        scans, `n_detectors`.
    """

    name = "FanBeam"
    options = (
        Option(
            "source_to_axis",
            "for a fan or a cone: in the unit of the pixel size, or else in detector pixels",
            positive_number,
            None,
            number,
            "D",
        ),
        Option("source_to_detector", "likewise", positive_number, None, number, "D"),
        Option("detector", "a fan beam's (default: flat)", choices=lambda: DETECTORS),
    )
    angles: np.ndarray = read_only("_straight.angles")
    n_detectors: int = read_only("_straight.n_detectors")
    source_to_axis: float = read_only("_to_axis")
    source_to_detector: float = read_only("_to_detector")
    center: float = read_only("_straight.center")
    pixel_size: float = read_only("_pixel_size")
    detector: str = read_only("_detector")
    support: float | None = read_only("_straight.support")
    shape: tuple[int, int] = read_only("_straight.shape")

    def __init__(
        self,
        angles: ArrayLike,
        n_detectors: int,
        *,
        source_to_axis: float,
        source_to_detector: float,
        center: float | None = None,
        pixel_size: float = 1.0,
        detector: str = "flat",
        support: float | None = None,
    ) -> None:
        self._to_axis, self._to_detector = _checked_distances(source_to_axis, source_to_detector)
        self._pixel_size = positive_number(pixel_size, "pixel_size")
        self._detector = one_of(detector, "detector", DETECTORS)
        self._straight = ParallelBeam(angles, n_detectors, center, self.image_pixel_size, support)
        self.pitch = self._straight.pitch
        self.focal_length = self._to_detector / self._pixel_size  # the source's distance in pixels
        self._rebinnings: dict[tuple[int, bool], Rebinning] = {}
        if self.half_fan > _WIDEST_HALF_FAN:
            raise ValueError(
                f"the fan would open by {np.degrees(self.half_fan):.0f}° on one side: "
                "source_to_detector and pixel_size must have the same unit"
            )

    @classmethod
    def check(cls, values: Values) -> None:
        if values["source_to_axis"] is None or values["source_to_detector"] is None:
            raise ValueError("a fan beam needs both source_to_axis and source_to_detector")
        _checked_distances(values["source_to_axis"], values["source_to_detector"])

    @classmethod
    def from_options(cls, angles: np.ndarray, detector: tuple[int, int], values: Values) -> Self:
        names = "source_to_axis", "source_to_detector", "center", "pixel_size", "support"
        own = {name: values[name] for name in names}
        return cls(angles, detector[1], detector=values["detector"] or "flat", **own)

    @property
    def image_pixel_size(self) -> float:
        return self._pixel_size * self._to_axis / self._to_detector

    @property
    def magnification(self) -> float:
        return self._to_detector / self._to_axis

    @property
    def vectors(self) -> ViewVectors:
        if self._detector == "curved":
            return super().vectors
        return ViewVectors.on_circle(
            self.angles,
            (1, self.n_detectors),
            self.center,
            0,
            distance=self.focal_length,
            magnification=self.magnification,
        )

    def grid(self, rows: int, side: int) -> Grid:
        return self._straight.grid(rows, side)

    @property
    def field_size(self) -> int:
        whole = math.ceil(2 * self.field_radius / self.pitch)
        return (
            max(whole, self.n_detectors) if self._straight.is_half_acquisition else self.n_detectors
        )

    @property
    def parallel_proxy(self) -> ParallelBeam:
        """A parallel scan with the same views and columns, and with pixels of the image's size.

        It serves whatever reads the data without following a ray: the object's shadow, the noise.
        """
        pixels = self.domain.air_beyond
        columns = None if pixels is None else float(self.columns_at(pixels))
        return self._straight.with_domain(replace(self.domain, air_beyond=columns))

    def __repr__(self) -> str:
        return (
            f"FanBeam({len(self.angles)} angles, n_detectors={self.n_detectors}, "
            f"source_to_axis={self._to_axis:g}, source_to_detector={self._to_detector:g}, "
            f"center={self.center:g}, pixel_size={self._pixel_size:g}, "
            f"detector={self._detector!r}, support={self.support}"
            + (f", rebinned to {self.circle_size} directions" if self.circle_size else "")
            + (")" if self.domain == Domain() else f", domain={self.domain})")
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_rebinnings": {}}

    def __copy__(self) -> "FanBeam":
        """Copies differ only in their model, so they share the rebinnings made so far."""
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def describe(self) -> list[str]:
        lines = [
            f"fan: {np.degrees(self.half_fan):.3g}° to the side, from a source "
            f"{self._to_axis:g} from the axis and {self._to_detector:g} from the detector; "
            f"voxels of {self.image_pixel_size:.4g}"
        ]
        return lines + [f"rays: rebinned to {self.circle_size} directions"] * bool(self.circle_size)

    def cautions(self, slices: range, rows: int) -> list[str]:
        """Each row is taken as a flat fan, though its rays climb away from the middle plane."""
        middle, slope = (rows - 1) / 2, math.sin(self.half_fan)
        height = max(abs(slices[0] - middle), abs(slices[-1] - middle))
        return [
            "rows are reconstructed as separate fans, but these reach "
            f"{math.degrees(math.atan(height / self.focal_length)):.2g}° from the cone's "
            "middle plane. At the field's edge, the outermost slices mix what lies up to "
            f"{height * slope:.1f} slices above and below them. That is under one slice "
            f"only within {int(1 / slope)} of the middle: choose those with --rows, or give "
            "--cone if the rows share one source"
        ] * (height * slope > 1)

    def fan_angles(self, columns: ArrayLike) -> np.ndarray:
        """Of the rays so many columns from the centre."""
        ratio = np.asarray(columns) / self.focal_length
        return np.arctan(ratio) if self._detector == "flat" else ratio

    def offsets_at(self, columns: ArrayLike) -> np.ndarray:
        """How many pixels from the axis those rays pass."""
        return self.focal_length * np.sin(self.fan_angles(columns))

    def columns_at(self, offsets: ArrayLike) -> np.ndarray:
        """The inverse of `offsets_at`."""
        fan = np.arcsin(np.clip(np.asarray(offsets) / self.focal_length, -0.9999, 0.9999))
        return self.focal_length * (np.tan(fan) if self._detector == "flat" else fan)

    @property
    def half_fan(self) -> float:
        """The angle between the ray through the axis and the detector's further edge."""
        return float(self.fan_angles(max(self._straight.sides) + 0.5))

    @property
    def field_radius(self) -> float:
        return self.focal_length * math.sin(self.half_fan) * self.pitch

    @cached_property
    def arcs(self) -> Arcs:
        return Arcs.of(self.angles)

    @property
    def two_sided(self) -> bool:
        """Whether opposite views cover each other's short side."""
        return self.arcs.is_full_turn or self._straight.is_half_acquisition

    @property
    def plain_circle_size(self) -> int:
        """The count of parallel directions that are as far apart as the views."""
        return smooth_length(max(1, round(np.pi / self.arcs.step)))

    @property
    def finest_circle_size(self) -> int:
        """The count that also holds what lines seen from both sides add."""
        plain = self.plain_circle_size
        return smooth_length(round(plain * np.clip(self.rebinning(plain).multiplicity, 1, 2)))

    def rebinning(self, directions: int) -> Rebinning:
        key = directions, self.domain.object_radius is not None
        if (found := self._rebinnings.get(key)) is None:
            found = self._new_rebinning(*key).reached()
            if len(self._rebinnings) > 3:
                self._rebinnings.clear()
            self._rebinnings[key] = found
        return found

    def _new_rebinning(self, directions: int, truncated: bool) -> Rebinning:
        # Near the axis the mesh falls on the detector's columns, if their mirror images do.
        half = round(2 * self.center) % 2 / 2
        count = max(round(self.field_radius / self.pitch - 0.5 - half), 0)
        mesh = np.arange(-count - half, count + half + 0.5)
        places = self.center + self.columns_at(mesh)
        stretch = self.columns_at(mesh + 0.5) - self.columns_at(mesh - 0.5)
        firsts, taps = sinc_taps(places, stretch, self.n_detectors)
        inward = np.minimum(places, self.n_detectors - 1 - places) + 0.5
        beyond = (inward < 0) & (inward < inward[::-1] - 1e-9)
        taper = np.ones(len(mesh))
        if self.two_sided:
            short, long = sorted(self._straight.sides)
            fade = max(min(_FADE_SHARE * short, long - short), 1e-9)
            taper = np.where(inward < inward[::-1] - 1e-9, np.clip(inward / fade, 0, 1), 1.0)
        elif not truncated:
            taps[beyond] = 0  # the short side is padded with air
        step = np.pi / directions
        start = np.angle(np.exp(2j * np.pi * self.angles / step).sum()) * step / (2 * np.pi)
        skews, seen = np.arcsin(mesh / self.focal_length), np.ones(len(self.angles), bool)
        circle = start + step * np.arange(directions)
        return Rebinning(self.angles, seen, firsts, taps, skews, taper, step, circle)

    def rebinned(self, directions: int) -> ParallelBeam:
        """The parallel scan that the rays are carried onto, in this scan's units."""
        rebinning = self.rebinning(directions)
        beam = self._straight.remeshed(rebinning.angles, len(rebinning.skews))
        return beam.with_domain(self.domain)

    def as_parallel(self, finest: bool) -> tuple[ParallelBeam, Rebinning]:
        """Parallel views of the same lines, and what carries the data there.

        The `finest` also hold what is added by lines that are seen from both sides.
        """
        directions = self.finest_circle_size if finest else self.plain_circle_size
        return self.rebinned(directions), self.rebinning(directions)

    def layout(self, widths: tuple[float, ...]) -> PlanarLayout | SkewedLayout:
        if self.circle_size:
            parallel = self.rebinned(self.circle_size).layout(widths)
            return replace(parallel, rebinning=self.rebinning(self.circle_size))
        return self.own_layout()

    @property
    def is_rebinned_whole(self) -> bool:
        """Whether the model is a parallel scan that lacks no ray."""
        return bool(self.circle_size) and self.rebinning(self.circle_size or 0).known is None

    def unrebinned_layout(self) -> SkewedLayout | None:
        """The scan's own rays, unless its model is a parallel scan that lacks none."""
        return None if self.is_rebinned_whole else self.own_layout()

    @property
    def _seen_radius(self) -> float:
        return min(self.field_radius, (self.domain.air_beyond or math.inf) * self.pitch)

    @property
    def ball_radius(self) -> float:
        return self.support or max(self._seen_radius, self.domain.object_radius or 0)

    def own_layout(self) -> SkewedLayout:
        rays, unit = self.rays_at(self.angles, self.ball_radius), self.image_pixel_size / self.pitch
        field = min(self._seen_radius, self.ball_radius)
        return SkewedLayout(rays, unit, field, self.angles, self.pitch)

    def rays_at(self, orientations: Any, radius: float) -> Rays:
        columns = np.arange(self.n_detectors) - self.center
        mesh, skews = self.offsets_at(columns) * self.pitch, self.fan_angles(columns)
        return Rays.planar(checked_angles(orientations), mesh, radius, skews)

    def record(self) -> dict[str, Any]:
        return {
            **self._straight.with_model(self.domain, self.circle_size).record(),
            "type": self.name,
            "source_to_axis": self._to_axis,
            "source_to_detector": self._to_detector,
            "pixel_size": self._pixel_size,
            "detector": self._detector,
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "FanBeam":
        model = ParallelBeam.from_record(record)
        geometry = cls.from_options(model.angles, (1, model.n_detectors), record)
        return geometry.with_model(model.domain, model.circle_size)


def _checked_distances(to_axis: Any, to_detector: Any) -> tuple[float, float]:
    to_axis = positive_number(to_axis, "source_to_axis")
    to_detector = positive_number(to_detector, "source_to_detector")
    if to_detector < to_axis:
        raise ValueError(
            f"source_to_detector ({to_detector:g}) is less than source_to_axis ({to_axis:g}): "
            "both are measured from the source"
        )
    return to_axis, to_detector
