"""The gain on the slabs from many cores: simulated, and for real on the cores that there are.

    python -m benchmarks.volume.many_cores [--shape VIEWS ROWS COLUMNS] [--threads 8 32 64]

A slab of the full width is made for real on one core, split as its team would split it. That gives
a tree of parallel parts, each with its time inside compiled loops and its time outside them. The
real scheduler then runs over the whole volume and replays the tree. Compiled calls, reads and
writes are sleeps. All other time holds Python's lock, NumPy's too, which overstates it.

The simulation leaves out the bandwidth of memory and of the disk, and the analysis.
"""

import argparse
import copy
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np

import fastkr
from benchmarks.support.timing import print_table
from fastkr import phantoms
from fastkr.backends.runtime import calls, threads
from fastkr.backends.runtime.select import backend_scope
from fastkr.backends.runtime.workspace import recycling
from fastkr.io import Scan
from fastkr.io.checksum import crc32
from fastkr.prep.pipeline.source import Source
from fastkr.recipe.raw import analyse_raw, file_options
from fastkr.volume import slabs, teams
from fastkr.volume.origins import origin_of

SAMPLED_ROWS, FREE_BYTES, BEAM = 96, 256e9, 20_000
parallel_map = threads.parallel_map


def write_scan(folder, views, rows, columns):
    """Counts of a head whose contrast changes slowly along the axis, with 1 % noise."""
    angles, rng = phantoms.even_angles(views), np.random.default_rng(0)
    sinogram = phantoms.shepp_logan().sinogram(angles, columns)
    sinogram = (sinogram / sinogram.max()).astype("f4")
    gains = 1.5 + 0.3 * np.sin(np.arange(rows, dtype="f4") / 9)[:, None]
    data = np.lib.format.open_memmap(folder / "scan.npy", "w+", "u2", (views, rows, columns))
    for view, line in enumerate(sinogram):
        light = BEAM * np.exp(-gains * line)
        data[view] = light + np.sqrt(light) * rng.standard_normal(light.shape, "f4")
    np.save(folder / "flat.npy", np.full((1, rows, columns), BEAM, "u2"))
    return Scan(folder / "scan.npy", angles=angles, flats=folder / "flat.npy")


class Recorder:
    """A part is a list of ("lock", seconds), ("free", seconds) and ("map", [parts])."""

    def __init__(self):
        self.part, self._since = [], time.thread_time()

    def _close(self, kind):
        now = time.thread_time()
        self.part.append((kind, now - self._since))
        self._since = now

    def free(self, function):
        def timed(*arguments):
            self._close("lock")
            result = function(*arguments)
            self._close("free")
            return result

        return timed

    def map(self, function, items):
        items, results, parts, outer = list(items), [], [], self.part
        self._close("lock")
        count = threads.active_threads()
        for item in items:
            self.part = []
            with threads.thread_scope(count // max(1, min(count, len(items)))):
                self._since = time.thread_time()
                results.append(function(item))
                self._close("lock")
            parts.append(self.part)
        self.part = outer
        outer.append(("map", parts))
        return results

    @contextmanager
    def installed(self):
        bound = calls._bound

        @cache
        def watched(*key):
            loop = copy.copy(bound(*key))
            loop._function = self.free(loop._function)
            return loop

        users = [own for name, own in sys.modules.items() if name.startswith("fastkr")]
        patches = [(own, "parallel_map", self.map) for own in users if "parallel_map" in vars(own)]
        patches += (
            (calls, "_bound", watched),
            (slabs, "missing_rays", self.free(slabs.missing_rays)),
        )
        with ExitStack() as stack:
            for patch in patches:
                stack.enter_context(mock.patch.object(*patch))
            self._since = time.thread_time()
            yield
            self._close("lock")


def seconds_in(part, kinds=("lock", "free")):
    return sum(
        sum(seconds_in(own, kinds) for own in what) if kind == "map" else what * (kind in kinds)
        for kind, what in part
    )


def replay(part):
    for kind, what in part:
        if kind == "map":
            parallel_map(replay, what)
        elif kind == "free":
            time.sleep(what)
        else:
            end = time.thread_time() + what
            while time.thread_time() < end:
                pass


def cpu_seconds(function):
    start = time.thread_time()
    result = function()
    return result, time.thread_time() - start


def measured(source, recipe, reconstructor, slices, team, folder):
    """A slab's tree, and the seconds to read and to write it."""
    part = slice((SAMPLED_ROWS - slices) // 2, (SAMPLED_ROWS + slices) // 2)
    with recycling(), threads.thread_scope(team):
        for _ in range(2):  # the first touches fresh pages
            slab, reading = cpu_seconds(lambda: source.stored.read(recipe.stored_rows(part)))
            reading += cpu_seconds(lambda own=slab: origin_of(own, ""))[1]
            with (recorder := Recorder()).installed():
                images = slabs.made_from(slab, part, recipe, reconstructor)[0]
            writing = cpu_seconds(lambda own=images: (own.tofile(folder / "slab"), crc32(own)))[1]
            del images
    return recorder.part, reading, writing


def simulated(source, tall, count, slices, tree, reading, writing):
    """The seconds that the real scheduler takes."""
    total = len(tall.slices)
    parts = [slice(first, min(first + slices, total)) for first in range(0, total, slices)]

    class Simulated(teams.InTeams):
        unpack = built = lambda *_: None

        def _read(self, part):
            return part, time.sleep(reading), None

        def write(self, *_):
            time.sleep(writing)

    draft = SimpleNamespace(done=0, missing=lambda _: parts)
    run = Simulated(tall, source.stored, "", None, draft, lambda *_: None, None)
    made = mock.patch.object(teams, "made_from", lambda *_: (replay(tree) or range(slices), {}))
    with made, threads.thread_scope(count):
        start = time.perf_counter()
        run.make_slabs()
        return time.perf_counter() - start


def simulation(folder, shape, counts):
    views, rows, columns = shape
    with (
        write_scan(folder, views, SAMPLED_ROWS, columns) as scan,
        backend_scope("auto", np.prod(shape, dtype=float)),
    ):
        source = Source.of(scan, scan.angles)
        with threads.thread_scope():
            recipe = analyse_raw(source, file_options({}))
            reconstructor = recipe.build(job := recipe.job(rows, kept=False))
        preparation = replace(recipe.preparation, stored_shape=shape)
        tall = replace(recipe, rows=rows, preparation=preparation, slices=range(rows))
        plan, one, table = recipe.prior.estimate(job).memory, None, []
        for count in (1, *counts):
            with mock.patch("fastkr._checks.free_memory", lambda: FREE_BYTES):
                share = slabs.sharing(source.stored, tall, count)
                slices = min(share.slices, SAMPLED_ROWS // 2)
                tree, *files = measured(
                    source, recipe, reconstructor, slices, count // share.teams, folder
                )
                one = one or seconds_in(tree) * rows / slices  # reads and writes cost it nothing
                seconds = (
                    one if count == 1 else simulated(source, tall, count, slices, tree, *files)
                )
            locked = seconds_in(tree, ("lock",)) / seconds_in(tree)
            row = {"threads": count, "teams": share.teams, "slices in a slab": slices}
            row |= {"s": seconds, "gain": one / seconds, "GB": (share.memory + plan) / 1e9}
            table.append(row | {"% outside compiled loops": 100 * locked})
    print_table(f"Simulated, at {views} × {rows} × {columns}", table)


def for_real(folder, shape, turns):
    counts = sorted(
        {1, *(n for n in (2, 8, 32) if n < fastkr.get_num_threads()), fastkr.get_num_threads()}
    )
    seconds = {count: [] for count in counts}
    with write_scan(folder, *shape) as scan:
        record = fastkr.volume.reconstruct_volume(scan, folder / "v.npy")
        for count in counts * turns:
            marks = {}
            run = {"recipe": record, "threads": count, "overwrite": True}
            fastkr.volume.reconstruct_volume(
                scan,
                folder / "v.npy",
                progress=lambda stage, done, marks=marks: marks.setdefault(
                    (stage, done), time.perf_counter()
                ),
                **run,
            )
            seconds[count].append(marks["reconstructing", 1] - marks["reconstructing", 0])
    rows = [
        {"threads": count, "s on the slabs": min(own), "gain": min(seconds[1]) / min(own)}
        for count, own in seconds.items()
    ]
    print_table("For real, at {} × {} × {}".format(*shape), rows)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("jobs", nargs="*", default=["simulated", "real"], help="simulated, real")
    parser.add_argument("--shape", type=int, nargs=3, default=[1500, 2048, 2048])
    parser.add_argument("--real-shape", type=int, nargs=3, default=[720, 320, 1024])
    parser.add_argument("--threads", type=int, nargs="+", default=[8, 32, 64])
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--folder", help="for the files, best one in memory such as /dev/shm")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        if "simulated" in options.jobs:
            simulation(Path(folder), tuple(options.shape), options.threads)
        if "real" in options.jobs:
            for_real(Path(folder), tuple(options.real_shape), options.turns)


if __name__ == "__main__":
    main()
