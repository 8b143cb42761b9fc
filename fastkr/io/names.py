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
_MOMENTS = {"before": "pre|before|initial|start", "after": "post|after|final|end"}


def role_of(name: str) -> str | None:
    """One of "dark", "flat", "key", "angles" and "data", if the name tells."""
    words = _words(name)
    if re.search(r"correct|norm", words):  # as in "flat_corrected"
        return "data"
    return next((role for role, said in _ROLES.items() if re.search(rf"\b({said})\b", words)), None)


def moment_of(name: str) -> str | None:
    """Whether flats or darks of this name were taken "before" or "after" the projections."""
    words = _words(name)
    said = [moment for moment, forms in _MOMENTS.items() if re.search(rf"\b({forms})\b", words)]
    return said[0] if len(said) == 1 else None


def _words(name: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    return " ".join(re.findall(r"\bi0\b|[a-z]+", spaced.replace("_", " ")))


def listing(names: Iterable[object], most: int = 6) -> str:
    texts = [str(name) for name in names]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more if texts else "nothing"
