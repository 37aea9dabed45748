import random
from datetime import UTC, datetime, timedelta

import pytest

from betawatch_adapters.observations import Observation
from betawatch_state.corrections import Correction
from betawatch_state.store import Store

START, SECOND = datetime(2025, 1, 1, tzinfo=UTC), timedelta(seconds=1)
ZERO = int(START.timestamp())
CHANNELS = [f"c{number}" for number in range(8)]
RETRACTED = {5, 900, 4000}


@pytest.fixture(params=["whole", "thinned"])
def filled(request, monkeypatch):
    """A store, and its readings that count as (id, second, channel, value)."""
    monkeypatch.setattr("betawatch_state.packs.SIZE", 300)
    monkeypatch.setattr("betawatch_state.history._BATCH", 500)
    draw, readings = random.Random(1), []
    with Store(None) as store:
        for number in range(1500):
            second = draw.randrange(number) if number % 100 == 99 else number // 2
            channels = CHANNELS[: 8 if number < 500 else 1] + ["rare"] * (number % 70 == 0)
            values = {channel: draw.random() for channel in channels}
            store.readings.append(
                "a", [Observation(values, START + second * SECOND)], received=START
            )
            readings += [(second, *each) for each in values.items()]
        store.corrections.add("a", [Correction(5, None, START, "ann", "a bird")])
        while request.param == "thinned" and store.packs.thin("a", SECOND, START + 9 * SECOND):
            pass
        store.corrections.add("a", [Correction(i, None, START, "ann", "") for i in RETRACTED - {5}])
        yield store, [(i, *each) for i, each in enumerate(readings, 1) if i not in RETRACTED]


def values_in(batches):
    return sorted(
        (time - ZERO, channel, value)
        for batch in batches
        for channel, column in batch.values.items()
        for time, value in zip(batch.times, column, strict=True)
        if value == value
    )


@pytest.mark.parametrize(("since", "after", "end"), [(0, 0, 5022), (100, 9, 4500), (0, 402, 2007)])
def test_readings_by_arrival_are_those_between_two_ids_and_two_times(filled, since, after, end):
    store, readings = filled
    wanted = sorted(each[1:] for each in readings if after < each[0] <= end and each[1] >= since)
    arguments = "a", START + since * SECOND if since else None, after, end
    assert store.history.count(*arguments) == len(wanted)
    assert values_in(batch for batch, _ in store.history.by_arrival(*arguments)) == wanted
    early = store.history.by_arrival(*arguments, before=(ZERO + 120) * 10**6)
    assert values_in(batch for batch, _ in early) == [each for each in wanted if each[0] < 120]


def test_reading_by_time_can_be_resumed_after_any_batch(filled):
    store, readings = filled
    channels, batches, start = [*CHANNELS[:-1], "rare"], [], None
    while start is not None or not batches:
        batch, following = next(store.history.by_time("a", channels, start, 4900, size=500))
        assert batch.size == len(values_in([batch])) <= 1100
        if batch.size:
            assert batch.latest == max(batch.times) * 10**6 < (following or 2**62)
            assert min(batch.times) * 10**6 >= (start or 0)
        batches.append(batch)
        start = following
    assert len(batches) < 15
    wanted = [each[1:] for each in readings if each[0] <= 4900 and each[2] in channels]
    assert values_in(batches) == sorted(wanted)
