"""Figures and times as the pages and the alerts put them."""

import json
import re
from collections.abc import Mapping
from datetime import datetime, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

from markupsafe import Markup

from betawatch.durations import YEAR, parse_duration
from betawatch.model.values import Value

_POWER = Markup('<span class="unbroken">{}&#8239;×&#8239;10<sup>{}</sup></span>')
_UNITS = {
    "year": YEAR,
    "day": timedelta(days=1),
    "hour": timedelta(hours=1),
    "minute": timedelta(minutes=1),
    "second": timedelta(seconds=1),
}


def number(value: float | None, digits: int = 3, *, least: float = 0.01) -> str:
    if value is None:
        return "unknown"
    rounded = f"{value:.{digits - 1}e}"
    if value and not least <= abs(float(rounded)) < 1e6:
        mantissa, exponent = rounded.replace("-", "−").split("e")
        power = re.sub(r"\+?0*(?=[1-9])", "", exponent, count=1)
        return _POWER.format(mantissa, power)
    decimals = max(0, digits - 1 - int(rounded.partition("e")[2]))
    return f"{value:,.{decimals}f}".replace("-", "−")


def signed(change: float | None) -> str:
    """Return a change of β."""
    if change is None:
        return "unknown"
    return f"{change:+.2f}".replace("-", "−") if round(change, 2) else "0.00"


def prose(text: object) -> Markup:
    """Return the agent's own words with powers of ten set as such."""
    pieces = re.split(r"(?<![\w.-])([1-9](?:\.[0-9]+)?e[+-][0-9]{2,3}|0\.000[0-9]+)\b", str(text))
    for i in range(1, len(pieces), 2):
        digits = len(Decimal(pieces[i]).as_tuple().digits)
        pieces[i] = number(float(pieces[i]), digits)
    return Markup().join(pieces)


def odds(pf: float) -> str:
    if pf > 0.5:
        return "more likely than not"
    if pf < 1e-12:
        return "under 1 in a trillion"
    one_in = float(f"{1 / pf:.2g}")
    for word, size in (("billion", 1e9), ("million", 1e6)):
        if one_in >= size:
            return f"1 in {one_in / size:g} {word}"
    return f"1 in {one_in:,g}"


def factor(ratio: float) -> str:
    """Return how many times larger or smaller, as in "3.2×"."""
    size = max(ratio, 1 / ratio) if ratio else float("inf")
    return f"{float(f'{size:.2g}'):,g}×" if size < 995_000 else "over a million times"


def plural(count: float, noun: str) -> str:
    return f"{count:,.10g} {noun}{'s' * (count != 1)}"


def span(length: timedelta) -> str:
    """Return it roughly, in the largest unit that it has two of."""
    unit = next((name for name, size in _UNITS.items() if length >= 2 * size), "second")
    return plural(round(length / _UNITS[unit]), unit)


def age(length: timedelta) -> str:
    if abs(length) < _UNITS["minute"]:
        return "just now"
    return f"{span(length)} ago" if length > timedelta(0) else f"in {span(-length)}"


def period(duration: str | None) -> str:
    """Return what a probability is over, as in "per year" or "in 50 years"."""
    if duration is None:
        return ""
    length = parse_duration(duration)
    unit = next((name for name, size in _UNITS.items() if not length % size), "second")
    return f"per {unit}" if length == _UNITS[unit] else f"in {plural(length / _UNITS[unit], unit)}"


def percentile(key: str) -> float:
    """Return the level of a quantile in ``pf``: 97.5 for "q97_5"."""
    return float(key[1:].replace("_", "."))


def statistic(key: str) -> str:
    """Return a key of ``pf`` in words."""
    return f"{percentile(key):.8g}% quantile" if key.startswith("q") else key


def reading(value: Value) -> str:
    if not isinstance(value, Mapping):
        return f"{value:.10g}"
    ends = [f"{side} {value[side]:.10g}" for side in ("above", "below") if side in value]
    return " and ".join(ends) or "a data set"


def local(time: datetime, zone: ZoneInfo) -> datetime:
    try:
        return time.astimezone(zone)
    except OverflowError:  # A sender's clock may be at the very end of the calendar.
        return time


def drawing(chart: object, zone: ZoneInfo) -> str:
    """Return a chart as JSON, with its times on the site's clock, since Plotly knows no zones."""
    return json.dumps(chart, default=lambda time: str(local(time, zone).replace(tzinfo=None)))


FILTERS = [number, prose, odds, factor, plural, span, age, period, statistic, reading]
FILTERS += [signed, local, drawing]
