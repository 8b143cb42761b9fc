"""Flags from declared options, and a parser whose help fits a screen."""

import argparse
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

from fastkr.options import Option

_COLUMN, _WIDTH = 26, 80


class UsageError(ValueError):
    """Options that make no sense."""


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        # So that "--rows -4:" and "--nu -1e-3" are values, and get their own answers.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")

    @property
    def flags(self) -> dict[str, argparse.Action]:
        return dict(self._option_string_actions)

    def add_helps(self, examples: Sequence[str], common: Mapping[str, str]) -> None:
        """`--help` has examples, and says of the `common` flags what each is for."""

        class Brief(argparse.Action):
            def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
                print(brief())
                parser.exit()

        def brief() -> str:
            lines = [f"usage: {self.usage}" % {"prog": self.prog}, ""]
            lines += [*textwrap.wrap(self.description or "", _WIDTH), "", "examples:"]
            lines += [f"  {self.prog} {example}".rstrip() for example in examples]
            lines += ["", "common options:"]
            for flag, purpose in {**common, "--help-all": "show every option"}.items():
                lines.append(f"  {flag:{_COLUMN}}{purpose}")
            return "\n".join(lines)

        self.add_argument("-h", "--help", action=Brief, nargs=0, help="show the common options")
        self.add_argument("--help-all", action="help", help="show every option")


def parsing(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    """Have argparse show the parser's own words."""

    def parsed(text: str) -> Any:
        try:
            return parse(text)
        except ValueError as error:
            cause = f"{text!r} is not a whole number" if parse is int else str(error)
            raise argparse.ArgumentTypeError(cause) from None

    return parsed


def add_flag(group: Any, option: Option) -> None:
    """The flag of a declared option."""
    if not option.has_flag:
        return
    settings: dict[str, Any] = {"dest": option.name, "default": option.default, "help": option.help}
    if option.parse is None:
        is_off = option.default is False
        settings["action"] = "store_true" if is_off else argparse.BooleanOptionalAction
    else:
        settings.update(type=parsing(option.parse), metavar=option.metavar)
        settings["choices"] = option.choices and option.choices()
        if option.bare is not None:
            settings.update(nargs="?", const=option.bare)
    group.add_argument(option.spelling, **settings)
