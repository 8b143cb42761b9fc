"""Objects, cameras and their faults, for raw_scans.py."""

import h5py
import numpy as np

CLEAN_KINDS = (
    "whole",
    "grains",
    "truncated",
    "slab",
    "small",
    "tight",
    "tube",
    "plate",
    "box",
    "half",
)
DARK = 100


class Specimen:
    """Spheroids, whose sections change from row to row, in a body with a plain section."""

    def __init__(self, kind, seed, views, rows, columns, degrees):
        self.kind, self.seed, self.rows, self.columns = kind, seed, rows, columns
        rng, half = np.random.default_rng(seed), columns / 2
        self.degrees = np.arange(views) * degrees / views - (degrees / 2 if degrees < 180 else 0)
        self.angles = np.radians(self.degrees)
        self.center = 0.85 * columns if kind == "half" else half + rng.uniform(-0.02, 0.02) * half
        low, high = {
            "truncated": (1.2, 3),
            "small": (0.1, 0.3),
            "tight": (0.92, 0.97),
            "half": (1.2, 1.6),
        }.get(kind, (0.6, 0.85))
        radius = rng.uniform(low, high) * half
        value = rng.uniform(0.3, 0.8) / radius
        x, y = rng.uniform(-0.04, 0.04, 2) * radius * rng.integers(2)
        # (x, y, row, radius, half height, value), and boxes as (half length, half width, value)
        self.spheroids, self.boxes = [(x, y, 0, radius, np.inf, value)], []
        spread = np.full(2, min(radius, 1.5 * half))
        if kind == "tube":
            self.spheroids.append((x, y, 0, 0.9 * radius, np.inf, -0.9 * value))
        if kind in ("can", "wound"):  # a thin wall, and layers within half a pixel of the axis
            x, y = rng.uniform(-0.5, 0.5, 2)
            self.spheroids = [
                (x, y, 0, radius - d, np.inf, m * value) for d, m in ((0, 6), (2, -6))
            ]
        for layer in np.arange(0.9 * radius, 0.2 * radius, -6) if kind == "wound" else ():
            x, y = rng.uniform(-0.5, 0.5, 2)
            self.spheroids += [
                (x, y, 0, layer - d, np.inf, m * value) for d, m in ((0, 2), (3, -2))
            ]
        self.scanner = {}  # the options that describe it
        if kind == "fan":
            far = rng.uniform(1.5, 4) * columns
            self.scanner = {"source_to_axis": far, "source_to_detector": 2 * far, "pixel_size": 2.0}
        if sides := {"slab": (1e4, 0.2), "plate": (rng.uniform(1.1, 4), 0.2), "box": (2, 1.5)}.get(
            kind
        ):
            length, width = np.multiply(sides, half)
            value = 0.2 / width if kind == "slab" else 1 / length
            self.spheroids, self.boxes = [], [(length, width, value)]
            spread = np.minimum([length, width], half)
        count, sizes = (150, (0.01, 0.05)) if kind == "grains" else (12, (0.04, 0.2))
        if kind in ("voids", "wound"):
            count, sizes = {"voids": 20, "wound": 1}[kind], (0.01, 0.04)
        for _ in range(count):
            turn, size = rng.uniform(0, 2 * np.pi), rng.uniform(*sizes) * spread.min() + 0.5
            place = spread * 0.75 * np.sqrt(rng.random()) * [np.cos(turn), np.sin(turn)]
            contrast = rng.uniform(-1, 2) * value * (4 if kind == "slab" else 1)
            contrast = -value if kind == "voids" else contrast
            self.spheroids.append(
                (*place, rng.uniform(0, rows), size, size * rng.uniform(1, 3), contrast)
            )

    def _discs(self, row):
        for x, y, middle, radius, height, value in self.spheroids:
            if abs(row - middle) < height:
                yield x, y, radius * np.sqrt(1 - ((row - middle) / height) ** 2), value

    def _distance(self, x, y, size=None):
        size = size or self.columns
        line = np.arange(size) + 0.5 - size / 2
        return np.hypot(line - x, -line[:, None] - y)

    def add_rod(self):
        """Gives each pixel's distance from it, in its radii."""
        x, y, radius = np.array([0.15, -0.1, 0.05]) * self.columns
        self.spheroids.append((x, y, 0, radius, np.inf, 7 / radius))
        return self._distance(x, y) / radius

    def field(self, size=None):
        return self._distance(0, 0, size) < 0.46 * self.columns

    def truth(self, rows=None, size=None):
        return np.array(
            [
                sum(
                    value * np.clip(r + 0.5 - self._distance(x, y, size), 0, 1)
                    for x, y, r, value in self._discs(row)
                )
                for row in (range(self.rows) if rows is None else rows)
            ]
        )

    def line_integrals(self, shifts=0.0):
        """With each view so many columns too far on."""
        edges = np.arange(self.columns + 1) - 0.5 - self.center - np.reshape(shifts, (-1, 1))
        angles = self.angles[:, None]
        if far := self.scanner.get("source_to_axis"):
            angles = angles - np.arctan((edges[:, 1:] - 0.5) / far)
            edges = far * np.sin(np.arctan(edges / far))
        cos, sin = np.cos(angles), np.sin(angles)
        stack, sides = np.zeros((len(cos), self.rows, self.columns)), (edges[:, :-1], edges[:, 1:])
        shadows = {}  # most rows share their largest discs
        for row in range(self.rows):
            for x, y, radius, value in self._discs(row):
                if (disc := (x, y, radius)) not in shadows:
                    t = np.clip((np.float32(sides) - np.float32(x * cos + y * sin)) / radius, -1, 1)
                    low, high = t * np.sqrt(1 - t**2) + np.arcsin(t)
                    shadows[disc] = radius**2 * (high - low) / np.diff(edges)
                stack[:, row] += value * shadows[disc]
        for length, width, value in self.boxes:
            a, b = length * (abs(cos) + 1e-9), width * (abs(sin) + 1e-9)
            overlap = np.clip(a + b - abs(edges[:, 1:] - 0.5), 0, 2 * np.minimum(a, b))
            stack += (value * overlap * length * width / (a * b))[:, None]
        return stack


class Exposure:
    """A specimen as a camera counts it. Each fault changes it, and gives it back."""

    def __init__(self, specimen, beam=10_000):
        self.specimen, self.rng = specimen, np.random.default_rng([specimen.seed, 2])
        self.exact = specimen.line_integrals()
        self.beam = beam * self.rng.uniform(0.9, 1.1, self.exact.shape[1:])
        self.values, self.places, self.degrees = "counts", None, specimen.degrees
        self.scale = 1.0  # of the prepared values, over the line integrals
        self.data = self.shot(np.exp(-self.exact))
        self.flats, self.darks = (self.shot(np.full((20, 1, 1), light)) for light in (1, 0))

    def shot(self, light):
        counts = self.rng.poisson(self.beam * light)
        return np.rint(counts + self.rng.normal(DARK, 2, counts.shape)).clip(0, 65535).astype("u2")

    def stored_as(self, form):
        if form == "flats in time":
            self.places = np.repeat(np.linspace(0, len(self.data), 4).astype(int), 5)
        elif form == "no flats":
            self.data, self.flats, self.darks = (
                np.rint(self.beam.mean() * (self.data - DARK * 1.0) / self.beam).astype("i4"),
                None,
                None,
            )
        elif form == "emission":
            self.values, self.flats, self.scale = form, None, self.beam.mean() / self.exact.max()
            self.data = self.shot(self.scale * np.maximum(self.exact, 0) / self.beam)
        elif form != "counts":
            noisy = -np.log(np.maximum(self.data - DARK * 1.0, 0.5) / self.beam)
            self.data = (self.exact if form == "exact" else noisy).astype("f4")
            self.values, self.flats, self.darks = "attenuation", None, None
        return self

    def write(self, folder):
        arrays = {"data": self.data, "data_white": self.flats, "data_dark": self.darks}
        with h5py.File(folder / "scan.h5", "w") as file:
            if self.places is None:
                for name, array in {**arrays, "theta": self.degrees}.items():
                    if array is not None:
                        file[f"exchange/{name}"] = array
            else:
                views = len(self.data)
                order = np.argsort([*np.arange(views) + 0.5, *self.places, *[-1] * len(self.darks)])
                keys = np.repeat([0, 1, 2], [len(array) for array in arrays.values()])
                file["entry/definition"] = "NXtomo"
                file["entry/instrument/detector/data"] = np.concatenate([*arrays.values()])[order]
                file["entry/instrument/detector/image_key"] = keys[order]
                file["entry/sample/rotation_angle"] = np.resize(self.degrees, len(keys))[order]
        return folder / "scan.h5"

    def dosed(self, doses):
        self.data = self.shot(np.exp(-self.exact) * doses[:, None, None])
        return self

    def flicker(self):
        return self.dosed(np.exp(0.08 * self.rng.standard_normal(len(self.data))))

    def dip(self):
        return self.dosed(np.where(np.arange(len(self.data)) // 15 == 4, 0.4, 1))

    def fading(self):
        return self.dosed(np.linspace(1, 0.8, len(self.data)))

    def bright_flats(self):
        self.flats = self.shot(np.full((20, 1, 1), 2))
        return self

    def offset(self, level):
        self.stored_as("line integrals")
        self.data += level
        return self

    def lit_darks(self):
        self.darks[[0, 1, 7]] = self.shot(np.array([1, 1, 0.2])[:, None, None])
        return self

    def spoilt_flats(self):
        self.flats[:2], self.flats[-4:] = self.darks[:2], self.data[-1]
        return self

    def drift(self):
        def beam(time):
            time = time[:, None, None] / len(self.data)
            return (1 - 0.2 * time) * (1 + 0.06 * np.sin(np.arange(self.data.shape[2]) / 4 - time))

        self.stored_as("flats in time")
        self.flats = self.shot(beam(self.places))
        self.data = self.shot(beam(np.arange(len(self.data))) * np.exp(-self.exact))
        return self

    def zingers(self, share=0.003, size=1):
        hits = (self.rng.random(self.data.shape) < share) * self.rng.uniform(
            2e3, 6e4, self.data.shape
        )
        spots = sum(np.roll(hits, (i, j), (1, 2)) for i in range(size) for j in range(size))
        self.data = np.minimum(self.data + spots, 65535).astype(self.data.dtype)
        return self

    def gap(self, width=4, kind="u2"):
        self.data, self.flats, first = (
            self.data.astype(kind),
            self.flats.astype(kind),
            int(0.7 * self.data.shape[2]),
        )
        self.data[..., first : first + width] = self.flats[..., first : first + width] = np.iinfo(
            kind
        ).max
        return self

    def shade(self, cover=0.3):
        views, columns = slice(40, 44), slice(int(cover * self.data.shape[2]))
        self.data[views, :, columns] = self.shot(0.1 * np.exp(-self.exact[views]))[..., columns]
        return self


FAULTS = {
    "flats doubled": Exposure.bright_flats,
    "flicker": Exposure.flicker,
    "dip": Exposure.dip,
    "fading": Exposure.fading,
    "offset": lambda scan: scan.offset(-0.2),
    "lit darks": Exposure.lit_darks,
    "spoilt flats": Exposure.spoilt_flats,
    "drift": Exposure.drift,
    "zingers": Exposure.zingers,
    "zingers of 2 × 2": lambda scan: scan.zingers(0.001, 2),
    "gap": Exposure.gap,
    "gap in 32 bits": lambda scan: scan.gap(2, "u4"),
    "shade": Exposure.shade,
    "shade of most": lambda scan: scan.shade(0.7),
    "three: dose, zingers, darks": lambda scan: scan.bright_flats().zingers().lit_darks(),
    "three: flicker, gap, flats": lambda scan: scan.flicker().spoilt_flats().gap(),
    "three: drift, zingers, gap": lambda scan: scan.drift().zingers().gap(2, "u4"),
    "three: dip, shade, zingers": lambda scan: scan.dip().shade().zingers(),
}


def _wide(rng, rows, columns, soft=False):
    gains, line = np.zeros((rows, columns)), np.arange(columns)
    for row in gains:
        for middle in rng.uniform(0.1, 0.9, 3) * columns:
            away = (line - middle) / rng.uniform(4, 10)
            row += (
                rng.choice([-1, 1])
                * rng.uniform(0.02, 0.05)
                * (np.exp(-(away**2)) if soft else abs(away) < 1)
            )
    return gains


def _strong(rng, rows, columns):
    return (rng.random((rows, columns)) < 0.04) * rng.normal(0, 0.08, (rows, columns))


STRIPES = {
    "None": lambda rng, rows, columns: 0,
    "Every column, 1 %": lambda rng, rows, columns: rng.normal(0, 0.01, (rows, columns)),
    "4 % of columns, strong": _strong,
    "Wide": _wide,
    "Wide and soft": lambda *given: _wide(*given, soft=True),
    "Every column, alike in all rows": lambda rng, rows, columns: rng.normal(0, 0.01, columns),
    "Strong, alike in all rows": lambda rng, rows, columns: _strong(rng, 1, columns),
    "Wide, alike in all rows": lambda rng, rows, columns: _wide(rng, 1, columns),
    "Wide and soft, alike in all rows": lambda rng, rows, columns: _wide(rng, 1, columns, True),
}
