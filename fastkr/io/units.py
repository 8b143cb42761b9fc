"""Units of length, however files spell them."""

import math
import re
import unicodedata

# Each spelling's canonical unit, and how many of that unit it is.
_UNITS = {
    r"m|met(er|re)s?": ("m", 1.0),
    r"cm|centimet(er|re)s?": ("cm", 1.0),
    r"mm|millimet(er|re)s?": ("mm", 1.0),
    r"(u|μ|mu|\\u00b5|micro)[ _]?(m|met(er|re)s?)|microns?": ("µm", 1.0),
    r"nm|nanomet(er|re)s?": ("nm", 1.0),
    r"[aå](ngstr(o|ö|oe)ms?)?|\\u00c5": ("Å", 1.0),
    r"pm|picomet(er|re)s?": ("Å", 0.01),
    r"in|inch(es)?": ("mm", 25.4),
}


def canonical(size: float, unit: str) -> tuple[float, str]:
    """In m, cm, mm, µm, nm or Å. A unit that is none of the known lengths stays as it is."""
    spelled = unicodedata.normalize("NFKC", unit).strip().lower()
    for pattern, (name, factor) in _UNITS.items():
        if re.fullmatch(pattern, spelled):
            return size * factor, name
    return size, unit


def length(value: object, unit: str) -> tuple[float, str] | None:
    """A pixel size, if the value is a positive number. Real headers hold anything."""
    try:
        size = float(str(value))
    except ValueError:
        return None
    return (size, unit) if 0 < size < math.inf else None
