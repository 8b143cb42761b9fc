"""What people call the parts of a scan, in file names and array names."""

import re
from collections.abc import Iterable

_ROLES = {
    "dark": r"dark\w*|df|dc|di|drk",
    "flat": r"flat\w*|white\w*|bright\w*|open ?beam\w*|ob|ff|io|i0|refs?|gain",
    "key": r"image key",
    "angles": r"angles?|thetas?|rot|rotation|tilts?|omega|phi|degrees|radians",
    "data": r"sino\w*|proj\w*|prj|data|tomo|counts|raw|stack|frames|images",
}


def role_of(name: str) -> str | None:
    """One of "dark", "flat", "key", "angles" and "data", if the name tells."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    words = " ".join(re.findall(r"\bi0\b|[a-z]+", spaced.replace("_", " ")))
    if re.search(r"correct|norm", words):  # as in "flat_corrected"
        return "data"
    return next((role for role, said in _ROLES.items() if re.search(rf"\b({said})\b", words)), None)


def natural_order(name: str) -> list[str | int]:
    """A sort key that puts 2 before 10."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name.lower())]


def listing(names: Iterable[object], most: int = 6) -> str:
    texts = [str(name) for name in names]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more if texts else "nothing"
