"""An option, declared once by the component that uses it.

Keywords, flags, checks and a run's identity all follow from these declarations.
"""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from fastkr._checks import one_of

Values = Mapping[str, Any]  # checked options, by name


def number(text: str) -> float:
    """A finite number on the command line."""
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise ValueError(f"{text!r} is not a finite number")


def span_in(text: str) -> slice | None:
    """A:B or A:B:STEP, of which either end may be left out. None if it is neither."""
    if not re.fullmatch(r"(-?\d+)?:(-?\d+)?(:\d+)?", text):
        return None
    return slice(*(int(end) if end else None for end in text.split(":")))


@dataclass(frozen=True)
class Option:
    name: str  # the keyword in Python
    help: str
    check: Callable[[Any, str], Any] = lambda value, _: value  # gives the clean value, or raises
    default: Any = None
    parse: Callable[[str], Any] | None = str  # from the flag's text; None makes it a switch
    metavar: str | None = None
    flag: str | None = None  # by default the name, with dashes
    choices: Callable[[], Sequence[str]] | None = None  # a function, since tables can grow
    bare: Any = None  # the value of a flag that is given with no text, if that is allowed
    has_flag: bool = True

    @property
    def spelling(self) -> str:
        return self.flag or "--" + self.name.replace("_", "-")

    def checked(self, value: Any) -> Any:
        if value is None and self.default is None:
            return None
        if self.choices is not None:
            one_of(value, self.name, self.choices())
        return self.check(value, self.name)

    def is_given(self, values: Values) -> bool:
        value = values.get(self.name, self.default)
        return value is not None if self.default is None else bool(value != self.default)


def distinct(groups: Iterable[Iterable[Option]]) -> tuple[Option, ...]:
    """The options of several components, of which some may share one."""
    return tuple({option.name: option for group in groups for option in group}.values())


def checked_options(declared: Iterable[Option], given: Values) -> dict[str, Any]:
    """A value for each declared option. Any other keyword is refused."""
    known = {option.name: option for option in declared}
    if unknown := sorted(set(given) - set(known)):
        raise TypeError(f"unexpected keyword argument {unknown[0]!r}")
    return {name: option.checked(given.get(name, option.default)) for name, option in known.items()}
