"""The gauge and the sparkline in an asset's row of the overview. Positions are in per cent."""

from collections.abc import Sequence
from datetime import timedelta
from math import log10
from typing import NamedTuple

from betawatch_agent.web.asset_summary import AssetSummary, Limit
from betawatch_state.overview import Point

DECADE, THRESHOLD = 15, 75  # So a gauge runs from 5 decades under the threshold to 1.7 over.


class Gauge(NamedTuple):
    limit: Limit
    share: float
    needle: float
    marks: list[float]


class Sparkline(NamedTuple):
    ratio: float
    over: timedelta
    line: str


def gauge(summary: AssetSummary) -> Gauge | None:
    """Set Pf against the highest threshold that it has passed, or else the nearest."""
    if not (shares := summary.shares):
        return None
    limit = min(shares, key=lambda each: (shares[each] <= 1, abs(_log(shares[each]))))
    share = shares[limit]

    def place(ratio: float) -> float:
        return round(THRESHOLD + DECADE * _log(ratio), 1)

    marks = [place(share / other) if other else THRESHOLD for other in shares.values()]
    return Gauge(limit, share, min(100, max(0, place(share))), [x for x in marks if 0 <= x <= 100])


def trend(points: Sequence[Point]) -> Sparkline | None:
    """Follow the mean Pf, on a scale of at least a decade so that noise looks flat.

    Once it has doubled it is measured from its lowest, so that an earlier fall hides no rise.
    """
    sound = [each for each in points if each.quality != "unreliable"]
    known = [(each.time, _log(pf)) for each in sound if (pf := each.pf["mean"]) is not None]
    if len(known) < 2 or points[-1] is not sound[-1] or points[-1].pf["mean"] is None:
        return None
    (start, first), (end, last) = known[0], known[-1]
    low, high = min(y for _, y in known), max(y for _, y in known)
    length, height = max(end - start, timedelta(seconds=1)), max(1, high - low)
    line = " ".join(
        f"{100 * ((time - start) / length):.1f},{50 - 90 * (y - (low + high) / 2) / height:.1f}"
        for time, y in known
    )
    if last - low > log10(2):
        return Sparkline(10 ** (last - low), end - max(t for t, y in known if y == low), line)
    return Sparkline(10 ** (last - first), length, line)


def _log(ratio: float) -> float:
    return log10(max(ratio, 1e-300))
