"""The command's flags, made from the options that components declare."""

import argparse
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from fastkr._version import __version__
from fastkr.backends.runtime.select import BACKENDS
from fastkr.io.options import ANGLES, INPUT_HELP, SCAN_OPTIONS
from fastkr.options import Option, number
from fastkr.prep.pipeline.table import step_options
from fastkr.recipe.options import option_groups


class UsageError(ValueError):
    """Options that make no sense."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        # So that "--rows -4:" and "--nu -1e-3" are values, and get their own answers.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def _parsing(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    """Have argparse show the parser's own words."""

    def parsed(text: str) -> Any:
        try:
            return parse(text)
        except ValueError as error:
            cause = f"{text!r} is not a whole number" if parse is int else str(error)
            raise argparse.ArgumentTypeError(cause) from None

    return parsed


def _add(group: Any, option: Option) -> None:
    """The flag of a declared option."""
    settings: dict[str, Any] = {"dest": option.name, "default": option.default, "help": option.help}
    if option.parse is None:
        is_off = option.default is False
        settings["action"] = "store_true" if is_off else argparse.BooleanOptionalAction
    else:
        settings.update(type=_parsing(option.parse), metavar=option.metavar)
        settings["choices"] = option.choices and option.choices()
        if option.bare is not None:
            settings.update(nargs="?", const=option.bare)
    group.add_argument(option.spelling, **settings)


def _rows(text: str) -> slice:
    if re.fullmatch(r"-?\d+", text):
        return slice(int(text), int(text) + 1 or None)
    if not re.fullmatch(r"(-?\d+)?:(-?\d+)?", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a row or a range such as 100:200")
    return slice(*(int(end) if end else None for end in text.split(":")))


def _view_step(text: str) -> int:
    if not text.isdecimal() or int(text) < 2:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 2 or more")
    return int(text)


def _add_scan_options(parser: argparse.ArgumentParser, without: Sequence[str] = ()) -> None:
    """Those that the commands with a scan share."""
    parser.add_argument("input", help=INPUT_HELP)
    group = parser.add_argument_group("the scan")
    angles, add = group.add_mutually_exclusive_group(), group.add_argument
    angles.add_argument(
        "--angle-range",
        nargs=2,
        type=_parsing(number),
        metavar=("FROM", "TO"),
        help="even steps, in degrees",
    )
    add("--endpoint", action="store_true", help="the last view is at TO, not a step before it")
    for option in SCAN_OPTIONS:
        _add(angles if option is ANGLES else group, option)
    add("--rows", type=_rows, metavar="A:B", help="only these detector rows, B left out")
    for heading, options in {"the preparation": step_options(), **option_groups()}.items():
        group = parser.add_argument_group(heading)
        for option in options:
            if option.name not in without:
                _add(group, option)
    parser.add_argument("--threads", type=int, metavar="N", help="default: every CPU")


def _add_run_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the run").add_argument
    add("-o", "--output", required=True, help="a .tif, .h5, .mrc, .npy or .ome.zarr, or a folder")
    add("--recipe", metavar="OUTPUT", help="repeat the choices of the run that wrote this")
    add(
        "--preview",
        nargs="?",
        const="",
        metavar="PNG",
        help="also save the middle slice as a picture (default: beside the output)",
    )
    add(
        "--report",
        nargs="?",
        const="",
        metavar="HTML",
        help="also save a page of pictures, choices and warnings (default: beside the output)",
    )
    add("--backend", choices=BACKENDS, default="auto", help="default: Numba once it is compiled")
    add("--scheduler", metavar="ADDRESS", help="reconstruct on this Dask cluster")
    add("--resume", action="store_true", help="finish an interrupted run")
    add("--overwrite", action="store_true", help="replace an existing output")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")


def _add_comparison_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the comparison").add_argument
    add(
        "--every",
        type=_view_step,
        default=2,
        metavar="N",
        help="reconstruct from every Nth view, and hold the others out (default: %(default)s)",
    )
    add("-o", "--output", default="fastkr-compare.png", metavar="PNG", help="default: %(default)s")
    add("--overwrite", action="store_true", help="replace an existing picture")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="fastkr", description="Fast CT reconstruction by reproducing kernels.")
    parser.add_argument("--version", action="version", version=f"fastkr {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose)

    reconstruct = command("reconstruct", "turn a scan into a volume")
    _add_scan_options(reconstruct)
    _add_run_options(reconstruct)
    _add_scan_options(command("info", "tell what a file holds, and what a run would take"))
    compare = command("compare", "judge FBP and each prior by views of a scan that they do not see")
    _add_scan_options(compare, without=("prior", "size"))
    _add_comparison_options(compare)
    command("compile", "compile Numba's loops now, so that later runs use them at once")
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
