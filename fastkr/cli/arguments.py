"""The command's options. Nothing heavy is imported here, so that help is instant."""

import argparse
import math
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from fastkr._version import __version__


class UsageError(ValueError):
    """Options that make no sense."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        # So that "--rows -4:" and "--nu -1e-3" are values, and get their own answers.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def _number(text: str) -> float:
    try:
        if math.isfinite(number := float(text)):
            return number
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")


def _center(text: str) -> float | str:
    return text if text == "auto" else _number(text)


def _rows(text: str) -> slice:
    if re.fullmatch(r"-?\d+", text):
        return slice(int(text), int(text) + 1 or None)
    if not re.fullmatch(r"(-?\d+)?:(-?\d+)?", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a row or a range such as 100:200")
    return slice(*(int(end) if end else None for end in text.split(":")))


def _add_scan_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input", help="an HDF5, NeXus, TIFF, MRC, .npy, .npz or .mat file, or a folder of TIFFs"
    )
    group = parser.add_argument_group("the scan")
    angles, add = group.add_mutually_exclusive_group().add_argument, group.add_argument
    angles("--angles", metavar="FILE", help="a list of degrees, or an array in the input")
    angles(
        "--angle-range",
        nargs=2,
        type=_number,
        metavar=("FROM", "TO"),
        help="even steps, in degrees",
    )
    add("--endpoint", action="store_true", help="the last view is at TO, not a step before it")
    add(
        "--values",
        choices=("counts", "transmission", "attenuation"),
        help="what the input holds (default: inferred)",
    )
    add("--flats", metavar="PATH", help="a file, a folder, or an array in the input")
    add("--darks", metavar="PATH", help="likewise")
    add("--dataset", metavar="NAME", help="the array or NXtomo entry, if the input has several")
    add("--axes", metavar="ORDER", help="of the stored array, such as y:theta:x or x:theta")
    add("--rows", type=_rows, metavar="A:B", help="only these detector rows, B left out")
    add("--bin", type=int, default=1, metavar="N", help="average blocks of N by N pixels")

    add = parser.add_argument_group("the model").add_argument
    add(
        "--center",
        type=_center,
        default="auto",
        metavar="X|auto",
        help="the column of the rotation axis, from 0 (default: auto)",
    )
    add("--gamma", type=_number, metavar="G", help="the kernel's gamma (default: from the data)")
    add("--nu", type=_number, metavar="V", help="the penalty (default: from the data)")
    add("--size", type=int, metavar="N", help="a slice's side (default: the whole field)")
    add("--support", type=_number, metavar="R", help="the ball's radius, in half detector widths")
    add("--solver", choices=("auto", "circulant", "dense", "iterative"), default="auto")
    add("--threads", type=int, metavar="N", help="default: every CPU")


def _add_prior_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the prior").add_argument
    add(
        "--prior",
        choices=("smooth", "edges"),
        default="smooth",
        help="edges keeps boundaries sharp, and takes longer (default: %(default)s)",
    )
    add("--strength", type=_number, metavar="S", help="of --prior edges: 2 is flatter (default: 1)")
    add("--nonnegative", action="store_true", help="allow no value under 0")


def _add_run_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the run").add_argument
    add("-o", "--output", required=True, help="a .tif, .h5, .mrc or .npy file, or a folder")
    add(
        "--remove-stripes",
        nargs="?",
        type=int,
        const=11,
        metavar="WINDOW",
        help="suppress rings, over an odd number of columns (default: %(const)s)",
    )
    add("--pixel-size", type=_number, metavar="P", help="give attenuation per the unit of P")
    add(
        "--preview",
        nargs="?",
        const="",
        metavar="PNG",
        help="also save the middle slice as a picture (default: beside the output)",
    )
    add("--scheduler", metavar="ADDRESS", help="reconstruct on this Dask cluster")
    add("--resume", action="store_true", help="finish an interrupted run")
    add("--overwrite", action="store_true", help="replace an existing output")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="fastkr", description="Fast CT reconstruction by reproducing kernels.")
    parser.add_argument("--version", action="version", version=f"fastkr {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose)

    reconstruct = command("reconstruct", "turn a scan into a volume")
    _add_scan_options(reconstruct)
    _add_prior_options(reconstruct)
    _add_run_options(reconstruct)
    _add_scan_options(command("info", "tell what a file holds, and what a run would take"))
    command("demo", "simulate a sparse, noisy scan, and compare with FBP").add_argument(
        "-o", "--output", default="fastkr-demo", metavar="DIR", help="default: %(default)s"
    )
    return parser


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    options = build_parser().parse_args(argv)
    if getattr(options, "endpoint", False) and options.angle_range is None:
        raise UsageError("--endpoint applies to --angle-range, which is not given")
    if (ends := getattr(options, "angle_range", None)) and ends[0] == ends[1]:
        raise UsageError(f"--angle-range needs two different angles, not {ends[0]:g} twice")
    return options
