"""Conversion between units, as sensors spell them."""

import re
from decimal import Decimal
from functools import cache, lru_cache
from typing import Any

from betawatch.errors import ReadingError
from betawatch_adapters.observations import quote

# Spellings, in lower case, that Pint lacks or would take for something else.
_SPELLINGS = {
    "degC": "cel|c|deg ?c|[°º] ?c|℃|celsius",
    "degF": "f|deg ?f|[°º] ?f|℉|fahrenheit",
    "microstrain": "[uµμ](e|ε|ɛ|eps|strain)|microstrains?",
    "degree": "deg|degrees|°",
    "percent": "%|%rh",
    "dimensionless": "/|ε",
    "standard_gravity": "g",
    "millistandard_gravity": "mg",
    "thou": "mils?",
    "kN": "kn",
    "kPa": "kpa",
    "kN*m": "knm",
    "N": "newtons?",
    "V": "volts?",
    "m": "meters?|metres?",
}
_DATUM = re.compile(r" (NAVD ?88|NGVD ?29|A?OD|ODN|A?MSL|ASL|AHD|NAP|NHN|MLLW)$")
# Pint evaluates arithmetic, so it sees nothing but names with one-digit powers.
_FACTOR = r"[^\W\d_²³]++(?:_[a-z]++)*+(?:\^?-?[1-4]|\*\*-?[1-4]|[²³])?"
_PLAIN = re.compile(rf"{_FACTOR}(?:[/*·. ]{_FACTOR}){{0,3}}")


def is_unit(text: str) -> bool:
    return _parse(text) is not None


def conversion(stated: str, wanted: str) -> tuple[float, float]:
    """Return the factor and the shift that take a number from one unit to the other."""
    if stated == wanted:
        return 1.0, 0.0
    if line := _line(stated[:41], wanted):
        return line
    raise ReadingError(
        f"it is in {quote(stated)}, which cannot be converted to the channel's {quote(wanted)}."
    )


@lru_cache(256)
def _line(stated: str, wanted: str) -> tuple[float, float] | None:
    source, target = _parse(stated), _parse(wanted)
    if source is None and stated.casefold() == wanted.casefold():
        return 1.0, 0.0  # It is the channel's own, in a heading of capitals.
    if source is None or target is None:
        return None
    # Root units, unlike dimensions, tell an angle from a strain.
    if _registry().get_root_units(source)[1] != _registry().get_root_units(target)[1]:
        return None
    if ("volt" in str(source)) != ("volt" in str(target)):
        return None  # A bridge's mV/V is a strain only through its gauge factor.
    try:
        zero, one = (_registry().convert(Decimal(x), source, target) for x in (0, 1))
    except TypeError:  # A temperature is not a difference of temperatures.
        return None
    return float(one - zero), float(zero)


def _parse(text: str) -> Any:
    text = _DATUM.sub("", text.strip()) if len(text) <= 40 else ""
    for name, spellings in _SPELLINGS.items():
        if re.fullmatch(spellings, text.lower()):
            return _registry().parse_units(name)
    if not _PLAIN.fullmatch(text := "N*m" if text == "Nm" else text):  # To Pint, a yarn count.
        return None
    try:
        unit = _registry().parse_units(re.sub(r"(?<=[a-z])(-?\d)", r"^\1", text).replace(".", "*"))
    except Exception:  # Its parser raises many types.
        return None
    # "MM" in a heading of capitals is no megametre, and a ton may be short, long or metric.
    return None if text in ("MM", "Mm", "mpa", "mPa", "ton", "tons") else unit


@cache
def _registry() -> Any:
    import pint  # It costs 20 MB, so only a site that converts pays.

    return pint.UnitRegistry(non_int_type=Decimal)
