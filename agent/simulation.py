"""The demo's structure: a hanger that rusts, and a gauge that reports on it over MQTT."""

import json
import random
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from itertools import count
from typing import NamedTuple

from adapters.observations import format_time

SOUND_STRESS = 200.0  # MPa: the mean daily peak before any rust.
SCATTER = 20.0
SOUND_WEEKS = 5
LOSS_A_WEEK = 0.015  # Far faster than steel rusts, to keep the demo short.


class Week(NamedTuple):
    number: int
    section_lost: float
    stresses: list[float]
    payload: str


def weeks() -> Iterator[Week]:
    """Yield each week's message of seven daily peak stresses."""
    generator = random.Random(1)
    start = datetime(2026, 1, 5, tzinfo=UTC)
    for number in count(1):
        lost = min(0.5, max(0, number - SOUND_WEEKS) * LOSS_A_WEEK)
        stresses = [round(generator.gauss(SOUND_STRESS / (1 - lost), SCATTER), 1) for _ in range(7)]
        rows = [
            {"time": format_time(start + timedelta(7 * number + day)), "values": {"stress": value}}
            for day, value in enumerate(stresses)
        ]
        yield Week(number, lost, stresses, json.dumps(rows))
