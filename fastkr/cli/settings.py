"""Options in a TOML file. Each key is a flag without its dashes, and is checked as that flag is."""

import argparse
import difflib
import json
import os
import textwrap
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from fastkr.cli.flags import Parser, UsageError
from fastkr.io.angles.lists import read_text

PATH_OPTIONS = ("angles", "flats", "darks", "mask", "recipe")
_NEVER = ("help", "help_all", "settings", "write_settings")
_RIVALS = {"angles": ("angle_range", "endpoint"), "angle_range": ("angles",)}
_LONGEST_FILE = 1 << 20
_ABSENT = object()


def _given(parser: Parser, words: Sequence[str]) -> dict[str, Any]:
    """What these words give, without any default."""
    blank = argparse.Namespace(**{action.dest: _ABSENT for action in parser.flags.values()})
    parsed = vars(parser.parse_args(words, blank))
    return {
        name: value for name, value in parsed.items() if value is not _ABSENT and name != "input"
    }


def _entries(path: Path) -> Iterator[tuple[str, Any]]:
    """Tables only group the keys."""
    if path.stat().st_size > _LONGEST_FILE:
        raise UsageError(f"{path} is too long to be a file of settings")
    try:
        tree = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise UsageError(f"{path} is not TOML: {error}. Text goes in 'single quotes'") from None
    for key, value in tree.items():
        yield from value.items() if isinstance(value, dict) else [(key, value)]


def _words(flag: str, action: argparse.Action, value: Any, folder: Path) -> list[str]:
    if isinstance(value, bool):
        if action.nargs not in (0, "?"):
            raise UsageError("it takes a value, not true or false")
        opposite = [other for other in action.option_strings if other != flag and other[1] == "-"]
        return [flag] if value else opposite
    if action.nargs == 0:
        raise UsageError(f"it takes true or false, not {value!r}")
    if action.dest in PATH_OPTIONS and isinstance(value, str) and (folder / value).exists():
        value = folder / value
    if action.nargs == 2:
        return [flag, *map(str, value if isinstance(value, list) else str(value).split())]
    return [f"{flag}={','.join(map(str, value)) if isinstance(value, list) else value}"]


def with_settings(
    options: argparse.Namespace, words: Sequence[str], parsers: Mapping[str, Parser]
) -> None:
    """Add what the settings file says, where no flag has spoken. Set `given` and `unused`."""
    parser, options.unused = options.parser, []
    stored: dict[str, Any] = {}
    flagged = _given(parser, words)
    known = {
        flag for own in parsers.values() for flag, a in own.flags.items() if a.dest not in _NEVER
    }
    for key, value in _entries(Path(path)) if (path := flagged.get("settings", "")) else ():
        flag = "--" + key.lower().replace("_", "-").removeprefix("--")
        if flag not in known:
            near = [f": is it {own[2:]}?" for own in difflib.get_close_matches(flag, known, 1)]
            raise UsageError(f"{path}: {key} is no option{''.join(near)}")
        if flag not in parser.flags:
            options.unused.append(key)
            continue
        try:
            own = _words(flag, parser.flags[flag], value, Path(path).parent)
            stored |= _given(parser, ["SCAN", *own])
        except UsageError as error:
            cause = str(error).removeprefix(f"argument {flag}: ")
            raise UsageError(f"{path}: {key}: {cause}") from None
    if {"angles", "angle_range"} <= stored.keys():
        raise UsageError(f"{path} gives both angles and angle-range")
    overruled = {rival for name in flagged for rival in _RIVALS.get(name, ())}
    stored = {name: value for name, value in stored.items() if name not in overruled}
    vars(options).update(stored | flagged)
    options.given = {*stored, *flagged}


def _span(ends: slice | list[float]) -> str:
    own = (
        (ends.start, ends.stop, *[ends.step] * bool(ends.step)) if isinstance(ends, slice) else ends
    )
    return ":".join("" if end is None else str(end) for end in own)


def _toml(value: Any) -> str:
    if isinstance(value, slice):
        value = _span(value)
    if isinstance(value, list) and any(isinstance(item, list | slice) for item in value):
        value = ",".join(map(_span, value))
    return json.dumps(value, ensure_ascii=False)


def template(options: argparse.Namespace, parser: Parser, found: Mapping[str, Any]) -> str:
    """Every option of `parser`. Only those that were given are in force."""
    lines = [
        "# Settings for fastkr. Use them with --settings FILE; flags override them.",
        "# Take away the # before an option to set it. Paths start from this file's folder.",
    ]
    for action in dict.fromkeys(parser.flags.values()):
        if (name := action.dest) in (*_NEVER, "output"):
            continue
        purpose = (action.help or "") % vars(action)
        if action.choices:
            purpose += f"; one of {', '.join(action.choices)}"
        value, given = getattr(options, name, action.default), name in options.given
        if given and name in PATH_OPTIONS and Path(value).exists():
            value = os.path.abspath(value)
        if not given and found.get(name) is not None:
            value, purpose = found[name], f"{purpose}. This scan has the value below"
        if value is None:
            metavar = action.metavar or next(iter(action.choices or ()), "")
            value = action.nargs == 0 or (metavar if isinstance(metavar, str) else list(metavar))
        key = next(flag for flag in action.option_strings if flag[1] == "-")[2:]
        lines += ["", *textwrap.wrap(purpose, 100, initial_indent="## ", subsequent_indent="## ")]
        lines.append(f"{'' if given else '# '}{key} = {_toml(value)}")
    return "\n".join(lines) + "\n"
