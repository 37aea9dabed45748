import random
import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta
from itertools import islice

import pytest

from betawatch.inference.jobs import JobLoop
from betawatch.surrogate.grid import Grid
from betawatch.updater import Updater
from betawatch_adapters.observations import Observation
from betawatch_agent.assessing.follower import Follower
from betawatch_agent.ingest.corrections import Order
from betawatch_state.corrections import Correction
from betawatch_state.database import StoreError
from betawatch_state.repeats import Sent
from betawatch_state.store import Store
from tests.alert_rig import make_site
from tests.rig import BAR

START, MINUTE, DAY = datetime(2025, 1, 1, tzinfo=UTC), timedelta(minutes=1), timedelta(days=1)
NOW = START + 400 * DAY
TWO_CHANNELS = BAR + 'R = { samples = "R" }\n'


@pytest.fixture(autouse=True)
def small_packs(monkeypatch):
    monkeypatch.setattr("betawatch_state.packs.SIZE", 300)


def stream(count=3000):
    """Joint and single, with and without ids, with bounds, equal rows and some very late."""
    draw = random.Random(1)
    for number in range(count):
        values = {"S": draw.choice([draw.gauss(38, 7), round(draw.gauss(38, 7))])}
        if number % 3 == 0:
            values["R"] = {"above": 40.0} if number % 99 == 0 else draw.gauss(50, 5)
        time = START + 10 * MINUTE * (draw.randrange(count) if number % 500 == 499 else number)
        observation = Observation(values, time, f"n{number}" if number % 2 else None)
        yield [observation] * (2 if number % 50 == 0 else 1)


def fill(store, messages, asset="bar"):
    with store.transaction():
        return sum(store.readings.append(asset, each, received=START).new for each in messages)


def thin(store, now=NOW):
    while store.packs.thin("bar", 30 * DAY, now):
        pass


def whole(store):
    return store.readings._database.value("select count(*) from readings where asset = 'bar'")


@pytest.fixture
def twins():
    """Two stores with the same readings, of which the second is thinned."""
    with Store(None) as plain, Store(None) as thinned:
        for each in (plain, thinned):
            messages = stream()
            fill(each, islice(messages, 1000))
            fill(each, stream(100), "other")
            fill(each, messages)
            each.corrections.add("bar", [Correction(7, None, NOW, "inspector", "a typing error")])
        thin(thinned)
        assert whole(thinned) < whole(plain) / 4
        yield plain, thinned


def assess(store, text):
    """As after an upgrade or an edit: with no checkpoint."""
    model = make_site("", text).assets["bar"]
    statistics = Follower("bar", model.compiled, store).complete(JobLoop())
    return Updater(statistics, Grid(model.compiled)).settle(JobLoop(), NOW)


def assert_same_assessment(twins, text=TWO_CHANNELS):
    plain, thinned = (assess(each, text) for each in twins)
    assert plain.pf.mean > 0
    assert (thinned.readings, thinned.quality) == (plain.readings, plain.quality)
    assert dict(thinned.pf) == pytest.approx(dict(plain.pf), rel=1e-6)


def test_every_reading_comes_back_exactly(twins):
    plain, thinned = ([x for rows in s.readings.rows("bar", size=70) for x in rows] for s in twins)
    assert thinned == plain


@pytest.mark.parametrize(
    "keys", ["", ', block = { every = "1d", take = "mean" }', ', memory = "5d", valid = [30, 50]']
)
def test_the_assessment_is_the_same_however_the_model_is_edited(twins, keys):
    assert_same_assessment(twins, TWO_CHANNELS.replace('samples = "S"', f'samples = "S"{keys}'))


def test_a_packed_reading_can_be_retracted_or_left_behind_by_a_fresh_start(twins):
    before = assess(twins[1], TWO_CHANNELS).readings
    span = {"channel": "S", "time": START + DAY, "until": START + 3 * DAY}
    orders = [{"retract": {"id": "n33"}}, {"retract": span}, {"reset": START + DAY / 24}]
    for order in orders:
        said = {Order(**order, by="a", reason="b").carry_out(each, "bar") for each in twins}
        assert len(said) == 1
    assert assess(twins[1], TWO_CHANNELS).readings < before - 288
    assert_same_assessment(twins)


def test_a_packed_reading_that_is_sent_again_counts_once(twins):
    _, store = twins
    assert fill(store, stream()) == 0
    backlog = [Sent("bar", message, NOW) for message in stream()]
    assert not store.readings.append_all(backlog[::-1]).new
    assert fill(store, [[each for message in stream() for each in message]]) == 0
    changed = store.readings.append("bar", [Observation({"S": 1.0}, START, "n35")], received=NOW)
    assert (changed.new, changed.reused_ids) == (0, ["n35"])
    [equal, _] = next(islice(stream(), 50, None))
    assert fill(store, [[equal] * 3, [Observation({"S": 1.0}, START)]]) == 2


def test_a_retained_message_is_known_after_it_has_been_packed(store):
    for digest in range(1, 4):
        store.readings.append("bar", [Observation({"S": 5.0})], received=START, digest=digest)
    fill(store, stream())
    thin(store)
    assert not store.readings._database.execute("select 1 from readings where digest = 2")
    again = [Sent("bar", [Observation({"S": 5.0})], NOW, each, retained=True) for each in (2, 4)]
    assert [store.readings.append_all([each]).repeated for each in again] == [1, 0]


def test_the_charts_keep_the_extremes(twins):
    plain, thinned = (
        [each.value for each in store.overview.series("bar", "S", None, 10_000).readings]
        for store in twins
    )
    assert (min(thinned), max(thinned)) == (min(plain), max(plain))


def test_recent_readings_stay_whole(store):
    count = fill(store, stream())
    thin(store, START + 29 * DAY)
    assert whole(store) == count


def test_a_damaged_pack_is_never_taken_for_readings(store, tmp_path):
    fill(store, stream(1000))
    thin(store)
    with closing(sqlite3.connect(tmp_path / "betawatch.db")) as db, db:
        db.execute("update packs set content = substr(content, 1, 200)")
    with pytest.raises(StoreError, match="damaged"):
        list(store.readings.batches("bar"))
    with pytest.raises(StoreError, match="damaged"):
        fill(store, stream(1), "other")
