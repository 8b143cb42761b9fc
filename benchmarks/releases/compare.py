"""Time the checkout beside another commit, in turns, so that a noisy spell slows both alike.

    python -m benchmarks.releases.compare basics sizes scans
    python -m benchmarks.releases.compare scans --cases "jitter*" --views 1500 --width 2048 --alone

The other commit is installed once, in an environment of its own. The checkout's C module must be
built in place. Times are the least of all turns, for all of a case's rows. "Speed-up" is the
other's time over the checkout's, and "RMSE ratio" the checkout's error over the other's. "Over
reference" is the checkout's time over its time for the reference case, with as many rows.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import venv
import zipfile
from contextlib import ExitStack, contextmanager
from fnmatch import fnmatchcase
from importlib import metadata
from pathlib import Path

from benchmarks.releases.compare_cases import GROUPS
from benchmarks.support.timing import print_table

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
RELEASE = "7790cd4"
# The other commit gets this environment's versions of these, so that only fastkr differs.
PINNED = {"numpy", "scipy", "numba", "pyfftw", "threadpoolctl", "h5py", "tifffile"}
BUDGETS = {"basics": 5.0, "sizes": 3.0, "scans": 5.0}  # seconds of turns for each case
MOST_TURNS = 20
LONG_RUN = 15.0  # seconds
PAUSE = 0.05  # seconds between turns, for the last side's idle threads to stop spinning


class CaseError(Exception):
    """A case failed in a worker, which lives on."""


def clean_environment():
    return {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "PYTHONHOME")}


def git(*arguments):
    done = subprocess.run(
        ["git", "-C", ROOT, *arguments], capture_output=True, text=True, check=False
    )
    if done.returncode:
        sys.exit(f"git {' '.join(arguments)} failed: {done.stderr.strip()}")
    return done.stdout.strip()


def python_with(commit, folder):
    """The interpreter of an environment that has `commit` installed, which is built if need be."""
    commit = git("rev-parse", "--verify", f"{commit}^{{commit}}")
    home = folder.resolve() / f"venv-{commit[:12]}"
    python = home / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if (home / "complete").exists():
        return python
    print(f"Installing {commit[:12]} in {home}", file=sys.stderr)
    venv.create(home, clear=True, with_pip=True)
    pins = [f"{d.name}=={d.version}" for d in metadata.distributions() if d.name.lower() in PINNED]
    with tempfile.TemporaryDirectory() as scratch:
        git("archive", "-o", f"{scratch}/source.zip", commit)
        with zipfile.ZipFile(f"{scratch}/source.zip") as archive:
            archive.extractall(f"{scratch}/source")
        install = [python, "-m", "pip", "install", "-q", "./source", "h5py", "tifffile", *pins]
        if subprocess.run(install, cwd=scratch, env=clean_environment(), check=False).returncode:
            sys.exit(f"pip could not install {commit[:12]}")
    (home / "complete").touch()
    return python


@contextmanager
def worker(python, environment):
    """A function that has a long-lived process do a command of compare_worker.py, and waits."""
    line = [python, HERE / "compare_worker.py"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        tempfile.TemporaryDirectory() as scratch,
        subprocess.Popen(line, cwd=scratch, env=environment, **pipes) as process,
    ):

        def ask(*command):
            print(json.dumps(command), file=process.stdin, flush=True)
            if not (answer := process.stdout.readline()):
                sys.exit(f"the worker on {python} ended with status {process.wait()}")
            reply = json.loads(answer)
            if "error" in reply:
                raise CaseError(f"with {python}:\n{reply['error']}")
            return reply["result"]

        try:
            yield ask
        finally:
            process.kill()


def start_side(stack, python, is_checkout, threads):
    environment = clean_environment() | ({"PYTHONPATH": str(ROOT)} if is_checkout else {})
    ask = stack.enter_context(worker(python, environment))
    file, threads = ask("describe", threads)
    package = Path(file).resolve().parent
    if (package == ROOT / "fastkr") != is_checkout:
        sys.exit(f"{python} imports fastkr from {package}, which is the wrong side's")
    print(f"{'Checkout' if is_checkout else 'Other'}: {package}, {threads} threads", flush=True)
    return ask


def run_in_turns(entries, budget):
    """The times and the RMSE of each (worker, case).

    The first turn may compile, so there are at least two. Only a run that is too long for compiling
    to matter is not repeated.
    """
    times, errors, began = {key: [] for key in entries}, {}, time.perf_counter()
    for turn in range(1, MOST_TURNS + 1):
        for key, (ask, name) in entries.items():
            if not times[key] or times[key][0] < LONG_RUN:
                time.sleep(PAUSE)
                seconds, errors[key] = ask("take_turn", name)
                times[key].append(seconds)
        if turn > 1 and (time.perf_counter() - began) * (turn + 1) / turn > budget:
            break
    return times, errors


def measure(group, name, size, checkout, other, budget):
    """One row of the report."""
    reference = GROUPS[group][name].reference
    entries = {"checkout": (checkout, name)}
    if other:
        entries["other"] = other, name
    if reference:
        entries["reference"] = checkout, reference
    try:
        for ask, case in entries.values():
            ask("set_up", group, case, size)
        times, errors = run_in_turns(entries, budget)
    finally:
        checkout("forget")
        if other:
            other("forget")
    least, error = {key: min(runs) for key, runs in times.items()}, errors["checkout"]
    row = {"Case": name, "Rows": size.rows, "Checkout, ms": 1e3 * least["checkout"]}
    if other:
        row["Other, ms"] = 1e3 * least["other"]
        row["Speed-up"] = least["other"] / least["checkout"]
        row["RMSE ratio"] = "" if error is None else f"{error / errors['other']:.3f}"
    row["RMSE"] = "" if error is None else error
    row["Over reference"] = least["checkout"] / least["reference"] if reference else ""
    row["Turns"] = min(map(len, times.values()))
    return row


def positive(text):
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return int(text)


def parse_arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("groups", nargs="+", choices=list(GROUPS))
    parser.add_argument("--cases", nargs="+", default=["*"], help="names, which may hold * and ?")
    side = parser.add_mutually_exclusive_group()
    side.add_argument("--commit", default=RELEASE, help="the other commit (default: %(default)s)")
    side.add_argument("--python", type=Path, help="an interpreter that has the other one installed")
    side.add_argument("--alone", action="store_true", help="time only the checkout")
    parser.add_argument(
        "--environments",
        type=Path,
        default=HERE.parent / "results",
        metavar="FOLDER",
        help="where other commits are installed",
    )
    for name in ("views", "width", "rows"):
        parser.add_argument(f"--{name}", type=positive, help="in place of each case's own")
    parser.add_argument("--threads", type=positive)
    parser.add_argument("--budget", type=float, help="seconds of turns for each case")
    options = parser.parse_args()
    names = [name for group in options.groups for name in GROUPS[group]]
    for pattern in options.cases:
        if not any(fnmatchcase(name, pattern) for name in names):
            parser.error(f"no case matches {pattern!r}: there are " + ", ".join(names))
    if options.python and not options.python.is_file():
        parser.error(f"there is no interpreter at {options.python}")
    return options


def main():
    options, failed = parse_arguments(), []
    given = {k: v for k in ("views", "width", "rows") if (v := getattr(options, k))}
    with ExitStack() as stack:
        checkout, other = start_side(stack, sys.executable, True, options.threads), None
        if not options.alone:
            python = options.python or python_with(options.commit, options.environments)
            # Not resolved: a virtual environment's interpreter is a link out of it.
            other = start_side(stack, python.absolute(), False, options.threads)
        for group in options.groups:
            rows, budget = [], BUDGETS[group] if options.budget is None else options.budget
            for name, case in GROUPS[group].items():
                if not any(fnmatchcase(name, pattern) for pattern in options.cases):
                    continue
                try:
                    rows.append(
                        measure(group, name, case.size._replace(**given), checkout, other, budget)
                    )
                    print(f"{name}: {rows[-1]['Checkout, ms']:,.1f} ms", file=sys.stderr)
                except CaseError as error:
                    failed.append(name)
                    print(f"{name} failed {error}", file=sys.stderr)
            if rows:
                print_table(", ".join([group, *(f"{k} {v}" for k, v in given.items())]), rows)
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
