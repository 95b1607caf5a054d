"""Factors between units: of pixels' sizes, and of values."""

import warnings

_METRES = {
    "pm": 1e-12,
    "Angstrom": 1e-10,
    "nm": 1e-9,
    "um": 1e-6,
    "mm": 1e-3,
    "cm": 1e-2,
    "inch": 0.0254,
    "ft": 0.3048,
    "m": 1.0,
    "km": 1e3,
}
_ARCSECONDS = {"mas": 1e-3, "arcsec": 1.0, "arcmin": 60.0, "deg": 3600.0, "rad": 206264.80624709636}
_SECONDS = {"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
_SPELLINGS = {
    "pm": ("picometer", "picometre"),
    "Angstrom": ("å", "\\u00c5", "angstrom", "ångström"),
    "nm": ("nanometer", "nanometre"),
    "um": ("µm", "μm", "\\u00b5m", "micron", "micrometer", "micrometre"),
    "mm": ("millimeter", "millimetre"),
    "cm": ("centimeter", "centimetre"),
    "inch": ("in", "inches"),
    "ft": ("foot", "feet"),
    "m": ("meter", "metre"),
    "km": ("kilometer", "kilometre"),
    "arcsec": ("arcsec", "arcsecond"),
    "arcmin": ("arcmin", "arcminute"),
    "deg": ("deg", "degree"),
    "rad": ("radian",),
    # Cameras' software uses all of these for the number that the detector gave.
    "count": ("count", "ct", "adu", "dn", "gray value"),
    "electron": ("electron", "e-", "e"),
    "s": ("sec", "second"),
    "ms": ("msec", "millisecond"),
}


def short_name(unit: str) -> str:
    """The usual symbol for a unit that is spelled out, or else the name as it is."""
    forms = {unit.lower(), unit.lower().removesuffix("s")}
    return next((short for short, long in _SPELLINGS.items() if forms & set(long)), unit)


def size_factor(unit: str, target: str) -> float | None:
    """What converts a length, an angle or a time to another of its kind."""
    unit, target = short_name(unit), short_name(target)
    for table in _METRES, _ARCSECONDS, _SECONDS:
        if unit in table and target in table:
            return table[unit] / table[target]
    return 1.0 if unit == target else None


def value_factor(unit: str, target: str) -> float | None:
    """What converts values in ``unit`` to ``target``, or None if no known factor does."""
    unit, target = (
        "/".join(short_name(part.strip()) for part in name.split("/")) for name in (unit, target)
    )
    if (factor := size_factor(unit, target) or _astropy_factor(unit, target)) is not None:
        return factor
    # Old headers are in capitals, but mJy is not MJy.
    return 1.0 if unit.lower() == target.lower() and {unit[0], target[0]} != {"m", "M"} else None


def _astropy_factor(unit: str, target: str) -> float | None:
    try:
        from astropy import units

        with warnings.catch_warnings(action="ignore"):
            given, wanted = units.Unit(unit), units.Unit(target)
        # Magnitudes differ by an offset, not a factor.
        linear = isinstance(given, units.UnitBase) and isinstance(wanted, units.UnitBase)
        return float(given.to(wanted)) if linear else None
    except (ImportError, ValueError, TypeError):
        return None
