"""The demo's structures, and what their gauges and inspectors report."""

import json
import random
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from itertools import count
from typing import NamedTuple

from betawatch_adapters.observations import format_time

SOUND_STRESS = 200.0  # MPa: the hanger's mean daily peak before any rust.
SCATTER = 20.0
SOUND_WEEKS = 5
LOSS_A_WEEK = 0.015  # Far faster than steel rusts, to keep the demo short.
MOST_LOST = 0.3
BUILT = datetime.now(UTC).year - 48  # The girder.
GAUGE_FAILS = 12  # The week from which the stay's gauge sends its error code.


class Week(NamedTuple):
    number: int
    section_lost: float
    stresses: list[float]
    messages: dict[str, str]  # by asset


def weeks() -> Iterator[Week]:
    """Yield each week's daily peaks. The week is squeezed into the time since the last."""
    generator, end = random.Random(1), datetime.now(UTC) - timedelta(seconds=0.5)

    def daily(mean: float, std: float) -> list[float]:
        return [round(generator.gauss(mean, std), 1) for _ in range(7)]

    for number in count(1):
        lost = min(MOST_LOST, max(0, number - SOUND_WEEKS) * LOSS_A_WEEK)
        stresses = daily(SOUND_STRESS / (1 - lost), SCATTER)
        forces = daily(2350, 160) if number < GAUGE_FAILS else [-9999.0] * 7
        start, end = end, datetime.now(UTC)
        days = [start + (end - start) * day / 7 for day in range(1, 8)]
        messages = {
            "hanger": _message(days, "stress", stresses),
            "pier": _message(days, "load", daily(8200, 620)),
            "stay": _message(days, "force", forces),
        }
        yield Week(number, lost, stresses, messages)


def inspections() -> dict[str, str]:
    """Return the girder's thickness, as measured every third year since it was 23."""
    generator = random.Random(2)
    years = range(BUILT + 23, BUILT + 48, 3)
    found = [round(generator.gauss(20 - 0.075 * (year - BUILT), 0.6), 1) for year in years]
    times = [datetime(year, 6, 1, tzinfo=UTC) for year in years]
    return {"girder": _message(times, "thickness", found)}


def _message(times: Sequence[datetime], channel: str, values: Sequence[float]) -> str:
    pairs = zip(times, values, strict=True)
    return json.dumps([{"time": format_time(t), "values": {channel: x}} for t, x in pairs])
