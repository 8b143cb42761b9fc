"""Units of length and of energy, however files spell them."""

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
METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "µm": 1e-6, "nm": 1e-9, "Å": 1e-10}
_KEV = {"": 1.0, "kev": 1.0, "ev": 1e-3, "mev": 1e3, "j": 1 / 1.602176634e-16}
_MOST_KEV = 1000.0  # a greater number with no unit is of eV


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


def in_metres(size: float, unit: str) -> float | None:
    size, unit = canonical(size, unit)
    return size * METRES[unit] if unit in METRES else None


def in_kev(energy: float, unit: str, notes: list[str]) -> float | None:
    """Beamlines that name no unit mean keV, or eV."""
    if not unit.strip() and energy >= _MOST_KEV:
        notes.append(f"energy: {energy:g} has no unit, and is taken as eV")
        unit = "eV"
    factor = _KEV.get(unit.strip().lower())
    return factor and energy * factor
