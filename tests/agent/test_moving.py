import json
import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest

from betawatch_adapters import topics
from betawatch_adapters.observations import Observation
from betawatch_agent.alerts import AGENT, Evaluation, Recorder, alert_history, current_alerts
from betawatch_agent.ingest.corrections import retract
from betawatch_agent.site.file import Shard, SiteFile
from betawatch_agent.site.settings import load_site
from betawatch_state.claim import claim
from betawatch_state.corrections import Confirmed, Correction
from betawatch_state.custody import Custody
from betawatch_state.database import Database
from betawatch_state.store import Store
from betawatch_state.transfer import BY_READING, owners
from tests.fleets import fleet_text

NOW = datetime.now(UTC)


@pytest.fixture
def stores(write_site, tmp_path):
    """Those of two shards, as they are when the asset "a" is ready to go from one to the other."""
    write_site('[mqtt]\nurl = "mqtt://127.0.0.1:9"\n' + fleet_text({"a": 2, "b": 1, "c": 2}))
    with Store(tmp_path / "betawatch.db") as old, Store(tmp_path / "betawatch-2.db") as new:
        old.assessments.add("a", NOW, "old")
        Custody(old.sources).note("ready", {"a": True})
        Custody(new.sources).note("awaited", {"a": {"since": 0, "holder": "old"}})
        yield old, new


@pytest.fixture
def move(betawatch):
    def run(way, file="parcel", **keys):
        shard = "1/2" if way == "out" else "2/2"
        return betawatch("move", way, "site.toml", file, "--shard", shard, **keys)

    return run


def add(store, *values, asset="a", time=None, id=None, at=0):
    """Store a message for each value, a second apart."""
    for step, value in enumerate(values):
        received = NOW + timedelta(seconds=at + step - 100)
        digest = None if time or id else hash(value)
        observation = Observation({"S": float(value)}, time, id)
        store.readings.append(asset, [observation], received=received, digest=digest)


def counted(store, asset="a"):
    batches = store.history.by_arrival(asset, None, 0, store.history.last(asset))
    return [x for batch, _ in batches for x in batch.values.get("S", ())]


def test_every_table_is_either_moved_or_known_to_stay():
    staying = {"session", "subscriptions", "rejected", "sqlite_sequence", "_sqlite_migrations"}
    shared, derived = {"memory", "grids", "stages"}, {"packed_keys"}
    with closing(Database(None, patience=0)) as database:
        sql = "select m.name, c.name from sqlite_master m, pragma_table_info(m.name) c"
        sql += " where m.type = 'table'"
        columns, owned = database.execute(sql), owners(database).keys()
    assert {table for table, _ in columns} - owned == staying | shared | derived
    assert {table for table, column in columns if "reading" in column} <= BY_READING


@pytest.mark.parametrize(
    ("old", "new", "at", "joined"),
    [
        ([1, 2, 3, 4], [3, 4, 5], 2, [1, 2, 3, 4, 5]),
        ([1, 2, 1], [3, 2], 3, [1, 2, 1, 3, 2]),
        ([1, 2, 4, 5, 6, 3], [1, 2, 3, 4, 5, 6, 7], 0, [1, 2, 4, 5, 6, 3, 7]),
        ([7] * 5, [7] * 4, 3, [7] * 7),
        ([7] * 5, [7], 86400, [7] * 6),
    ],
)
def test_readings_with_neither_id_nor_time_count_once(stores, move, old, new, at, joined):
    add(stores[0], *old)
    add(stores[1], *new, at=at)
    move("out")
    move("in")
    assert counted(stores[1]) == joined


def test_the_whole_history_arrives_once_and_other_assets_are_untouched(stores, move):
    old, new = stores
    add(old, 90, asset="b")
    add(new, 80, 81, 82, asset="c")
    add(old, 1, id="wrong")
    retract(old, "a", [old.history.last("a")], by="ann", reason="typo")
    for store in stores:
        add(store, 2, id="both")
        store.readings.append("a", [Observation({"S": 3.0}, NOW, None)] * 2, received=NOW)
        add(store, 4, id="retracted on the new shard")
    retract(new, "a", [new.history.last("a")], by="bob", reason="bird")
    add(new, 5, id="late")
    old.alerts.follow_only(["a", "b"])
    new.assessments.add("a", NOW, "new")
    firing, clear = (json.dumps({"alert": {"state": state}}) for state in ("firing", "clear"))
    for store, risk, other in ((old, firing, clear), (new, clear, firing)):
        store.alerts.save("a", "risk", risk, NOW, None)
        store.alerts.save("a", "other", other, NOW, None)
    old.alerts.add("a", "risk", "fired")
    old.notifications.put("duty", "a/risk", 2, "unsent")
    old.outbox.put(topics.alert("a", "risk"), '{"asset": "a"}')

    move("out")
    assert "5 reading(s), of which 4 were here" in move("in").stdout
    assert "nothing new" in move("in").stdout

    assert (counted(new), counted(new, "c")) == ([2, 3, 3, 5], [80, 81, 82])
    assert [each.by for each in new.corrections.of("a")] == ["ann", "bob"]
    assert (new.assessments.latest("a", 9), new.alerts.history("a")) == (["new", "old"], ["fired"])
    assert new.alerts.states("a") == {"risk": firing, "other": firing}
    assert (new.notifications.next("duty")[1], new.outbox.count()) == ("unsent", 1)
    [unseen] = new.readings.batches("a", after=new.alerts.followed("a")[0])
    assert [each.id for each in unseen] == ["late"]
    assert not Custody(new.sources).notes("awaited")

    assert (counted(old), old.outbox.count(), old.alerts.assets()) == ([], 0, [])
    add(old, 91, asset="b")  # It gets an id that a reading of "a" had.
    assert (counted(old, "b"), old.alerts.unread()) == ([90, 91], {"b": 1})


def test_packed_readings_move_too(stores, move):
    old, new = stores
    many = [Observation({"S": float(x)}, None, str(x)) for x in range(10_000)]
    old.readings.append("a", many, received=NOW - timedelta(days=9))
    assert old.packs.thin("a", timedelta(days=1), NOW)
    add(new, 17, id="17")
    move("out")
    move("in")
    assert counted(new) == list(range(10_000))


def test_a_backup_serves_when_the_old_shard_is_lost(stores, move, tmp_path):
    old, new = stores
    add(old, 1, 2)
    add(old, 90, asset="b")
    add(new, 3, at=2)
    with closing(sqlite3.connect(tmp_path / "betawatch.db")) as database:
        database.execute("vacuum into ?", [str(tmp_path / "backup")])
    assert "for other shards: b." in move("in", "backup").stdout
    assert (counted(new), counted(new, "b")) == ([1, 2, 3], [])


def test_a_move_that_could_lose_something_changes_nothing(stores, move, tmp_path):
    add(old := stores[0], 1)
    (tmp_path / "notes").write_text("Not a parcel, and not to be overwritten.")
    assert "it exists" in move("out", "notes", status=2).stderr
    assert "unable to open" in move("out", "no/folder", status=2).stderr
    assert "no whole file" in move("in", "notes", status=2).stderr
    assert "no such file" in move("in", status=2).stderr
    with claim(tmp_path / "betawatch.db"):
        assert "Stop the agent" in move("out", status=2).stderr
        assert "in use" in move("in", "betawatch.db", status=2).stderr
    Custody(old.sources).forget(["a"], "ready")
    assert "some could be lost" in move("out", status=2).stderr
    assert (counted(old), (tmp_path / "parcel").exists()) == ([1], False)


def test_the_agents_own_alert_stays_when_its_first_asset_moves(stores, move, tmp_path):
    def start(store, index):
        site = load_site(SiteFile(tmp_path / "site.toml", Shard(index, 2)))
        (recorder := Recorder(site.alert_config(), store)).start(NOW)
        return recorder

    old, new = stores
    [fired] = start(old, 1).report("agent:disk", Evaluation(True, 1, "It has 1 MB free."), NOW)
    move("out")
    move("in")
    start(old, 1), start(new, 2)
    assert (current_alerts(old, AGENT), alert_history(old)) == ({"agent:disk": fired}, [fired])
    assert (current_alerts(new, AGENT), alert_history(new)) == ({}, [])
    assert topics.alert("b", "agent:disk") in [row.topic for row in old.outbox.waiting()]


def test_a_confirmation_moves_with_its_asset(stores, move):
    (old, new), confirmed = stores, Confirmed("S", {"since": "2024-03-01T00:00:00Z"})
    add(old, 1, 2)
    old.corrections.add("a", given := [Correction(None, None, NOW, "Ann", '"Surveyed"', confirmed)])
    move("out")
    move("in")
    assert new.corrections.of("a") == given
    assert (new.corrections.confirmations("a"), new.corrections.start("a")) == ([confirmed], None)
    assert counted(new) == [1, 2]
