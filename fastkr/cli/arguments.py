"""The commands and their flags."""

import argparse
import re
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

from fastkr._version import __version__
from fastkr.backends.runtime.select import BACKENDS
from fastkr.cli.flags import Parser, UsageError, add_flag, parsing
from fastkr.cli.helps import HELPS
from fastkr.cli.settings import with_settings
from fastkr.io.options import ANGLES, INPUT_HELP, SCAN_OPTIONS
from fastkr.options import Option, number, span_in
from fastkr.recipe.raw import file_option_groups
from fastkr.volume.options import OUTPUT_OPTIONS, WINDOW

SWEPT = ("center", "sharpness", "axis_tilt")
LIVE_SCAN = ("dataset", "flats", "darks")
LIVE_MODEL = (
    "center", "sharpness", "pixel_size", "cone", "source_to_axis", "source_to_detector",
    "center_row",
)  # fmt: skip
_MOST_SWEPT = 1000


def _rows(text: str) -> slice:
    if re.fullmatch(r"-?\d+", text):
        return slice(int(text), int(text) + 1 or None)
    if (rows := span_in(text)) is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a row or a range such as 100:200")
    return rows


def _view_step(text: str) -> int:
    if not text.isdecimal() or int(text) < 2:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 2 or more")
    return int(text)


def _or_span(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    """FROM:TO:STEP gives a list of the values, with TO among them."""

    def parsed(text: str) -> Any:
        if ":" not in text:
            return parse(text)
        if text.count(":") != 2:
            raise ValueError(f"{text!r} is not a value or FROM:TO:STEP, such as 290:300:0.5")
        first, last, step = map(number, text.split(":"))
        if not (step and 0 <= (steps := (last - first) / step + 1e-9) < _MOST_SWEPT):
            raise ValueError(f"{text!r} must lead from FROM to TO in 1 to {_MOST_SWEPT} values")
        return [round(first + index * step, 9) for index in range(int(steps) + 1)]

    return parsed


def _add_scan_options(
    parser: Parser, without: Sequence[str] = (), swept: Sequence[str] = (), many: bool = False
) -> None:
    """Those that the commands with a scan share."""
    parser.add_argument("input", nargs="+" if many else None, metavar="SCAN", help=INPUT_HELP)
    parser.add_argument("--settings", metavar="FILE.toml", help="options, which flags override")
    parser.add_argument("--threads", type=int, metavar="N", help="default: every CPU")
    parser.add_argument("-v", "--verbose", action="store_true", help="also tell how it is computed")
    group = parser.add_argument_group("the scan")
    angles, add = group.add_mutually_exclusive_group(), group.add_argument
    angles.add_argument(
        "--angle-range",
        nargs=2,
        type=parsing(number),
        metavar=("FROM", "TO"),
        help="even steps, in degrees",
    )
    add("--endpoint", action="store_true", help="the last view is at TO, not a step before it")
    for option in SCAN_OPTIONS:
        add_flag(angles if option is ANGLES else group, option)
    add("--rows", type=_rows, metavar="A:B[:STEP]", help="only these detector rows, B left out")
    for heading, options in file_option_groups().items():
        group = parser.add_argument_group(heading)
        for option in options:
            if option.name in swept and option.parse:
                option = replace(option, parse=_or_span(option.parse), metavar="FROM:TO:STEP")
            if option.name not in without:
                add_flag(group, option)


def _add_output_options(parser: Parser, options: Sequence[Option] = OUTPUT_OPTIONS) -> None:
    group = parser.add_argument_group("the volume")
    for option in options:
        if option is WINDOW:
            ends: dict[str, Any] = {"nargs": 2, "type": parsing(number), "metavar": ("LOW", "HIGH")}
            group.add_argument(option.spelling, help=option.help, **ends)
        else:
            add_flag(group, option)


def _add_run_options(parser: Parser, output: str) -> Callable[..., Any]:
    add = parser.add_argument_group("the run").add_argument
    add("-o", "--output", help=output)
    add("--overwrite", action="store_true", help="replace an existing output")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")
    return add


def _add_volume_options(parser: Parser, output: str) -> Callable[..., Any]:
    _add_output_options(parser)
    add = _add_run_options(parser, output)
    add("--recipe", metavar="OUTPUT", help="repeat the choices of the run that wrote this")
    add("--backend", choices=BACKENDS, default="auto", help="default: Numba once it is compiled")
    add("--scheduler", metavar="ADDRESS", help="reconstruct on this Dask cluster")
    return add


def _reconstruct(parser: Parser) -> None:
    _add_scan_options(parser)
    add = _add_volume_options(parser, "a .tif, .h5, .mrc, .npy or .ome.zarr, or a folder")
    for flag, metavar, what in (
        ("--preview", "PNG", "the middle slice as a picture"),
        ("--report", "HTML", "a page of pictures, choices and warnings"),
    ):
        purpose = f"also save {what} (default: beside the output)"
        add(flag, nargs="?", const="", metavar=metavar, help=purpose)
    add("--resume", action="store_true", help="finish an interrupted run")


def _info(parser: Parser) -> None:
    _add_scan_options(parser)
    _add_output_options(parser)
    parser.add_argument(
        "--write-settings", metavar="FILE.toml", help="write every option, with comments, to edit"
    )


def _sweep(parser: Parser) -> None:
    _add_scan_options(parser, swept=SWEPT)
    _add_output_options(parser, [option for option in OUTPUT_OPTIONS if option.name == "region"])
    add = _add_run_options(parser, "the stack: a .tif, .h5, .mrc, .npy or .ome.zarr, or a folder")
    add("--preview", default="", metavar="PNG", help="the picture (default: beside the stack)")


def _batch(parser: Parser) -> None:
    _add_scan_options(parser, many=True)
    add = _add_volume_options(parser, "the folder for the volumes, summary.csv and index.html")
    formats = ("tif", "h5", "mrc", "npy", "ome.zarr", "folder")
    add("--format", choices=formats, default="tif", help="of the volumes (default: %(default)s)")
    add(
        "--watch",
        nargs="?",
        const=10.0,
        type=parsing(number),
        metavar="SECONDS",
        help="go on taking new scans, once they have not changed for so long (default: %(const)g). "
        "Each SCAN is then a folder of scans, or a pattern in quotes",
    )


def _compare(parser: Parser) -> None:
    _add_scan_options(parser, without=("prior", "size", "method", "filter", "rotate"))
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


def _live(parser: Parser) -> None:
    add, degrees = parser.add_argument, parsing(number)
    add("input", metavar="SCAN", help="an HDF5 file in SWMR mode, or a folder of frames")
    for option in chain(SCAN_OPTIONS, *file_option_groups().values()):
        if option.name in (*LIVE_SCAN, *LIVE_MODEL):
            add_flag(parser, option)
    add("--angle-range", nargs=2, type=degrees, metavar=("FROM", "TO"), help="even, in degrees")
    add("--endpoint", action="store_true", help="the last view is at TO, not a step before it")
    add("--views", type=_view_step, metavar="N", help="in the range, or else in a full turn")
    add("--recipe", metavar="OUTPUT", help="take the smoothing and the centre of that volume")
    add("--at", nargs=3, type=int, metavar=("ROW", "Y", "X"), help="where the cuts meet")
    patience = "end once no frame has come for so long (default: %(default)g)"
    add("--wait", type=parsing(number), default=60.0, metavar="SECONDS", help=patience)
    add("--threads", type=int, metavar="N", help="default: every CPU")
    _add_run_options(parser, "the page (default: %(default)s)")
    parser.set_defaults(output="fastkr-live.html")


def _demo(parser: Parser) -> None:
    parser.add_argument(
        "-o", "--output", default="fastkr-demo", metavar="DIR", help="default: %(default)s"
    )


_COMMANDS: dict[str, Callable[[Parser], None]] = {
    "reconstruct": _reconstruct,
    "info": _info,
    "sweep": _sweep,
    "batch": _batch,
    "live": _live,
    "compare": _compare,
    "compile": lambda _: None,
    "demo": _demo,
}


def _parsers() -> tuple[Parser, dict[str, Parser]]:
    whole = Parser(prog="fastkr", description="Fast CT reconstruction by reproducing kernels.")
    whole.add_argument("--version", action="version", version=f"fastkr {__version__}")
    commands = whole.add_subparsers(dest="command", required=True)
    for name, add_options in _COMMANDS.items():
        usage, purpose, examples, common = HELPS[name]
        parser = commands.add_parser(
            name, add_help=False, usage=f"%(prog)s {usage}", help=purpose, description=purpose
        )
        parser.add_helps(examples, common)
        add_options(parser)
    return whole, dict(commands.choices)


def build_parser() -> Parser:
    return _parsers()[0]


def parser_of(command: str) -> Parser:
    return _parsers()[1][command]


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """With `given`, the names of the options that a flag or the settings gave, and `parser`."""
    (whole, parsers), argv = _parsers(), sys.argv[1:] if argv is None else argv
    options = whole.parse_args(argv)
    options.parser = parsers[options.command]
    with_settings(options, argv[list(argv).index(options.command) + 1 :], parsers)
    if getattr(options, "output", "") is None:
        options.parser.error("the following arguments are required: -o/--output")
    if getattr(options, "endpoint", False) and options.angle_range is None:
        raise UsageError("--endpoint applies to --angle-range, which is not given")
    if (ends := getattr(options, "angle_range", None)) and ends[0] == ends[1]:
        raise UsageError(f"--angle-range needs two different angles, not {ends[0]:g} twice")
    return options
