"""What people call the parts of a scan, in file names and array names."""

import re
from collections.abc import Iterable

NUMBER = r"[-+]?\d+(?:\.\d+)?"
_ROLES = {
    "dark": r"(?:flat)?dark\w*|df|dc|di|drk",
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


def numeric_order(stems: list[str]) -> list[int]:
    """The order of names that differ only in their numbers: 2 before 10, and −1.5 before −1.25."""
    places = zip(*(re.findall(NUMBER, stem) for stem in stems), strict=True)
    keys = list(zip(*map(_values, places), strict=True))
    return sorted(range(len(stems)), key=(keys or stems).__getitem__)


def _values(texts: tuple[str, ...]) -> list[tuple[float, ...]]:
    """One number from each name. A dash before them all is not a sign."""
    if all(text.startswith("-") for text in texts):
        texts = tuple(text[1:] for text in texts)
    # 7.1 beside 7.10 are two counters, and not decimals.
    if len(set(map(float, texts))) < len({text.lstrip("+-") for text in texts}):
        return [tuple(map(float, text.split("."))) for text in texts]
    return [(float(text),) for text in texts]


def listing(names: Iterable[object], most: int = 6) -> str:
    texts = [str(name) for name in names]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more if texts else "nothing"
