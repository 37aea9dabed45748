import json
from datetime import UTC, datetime

import pytest

from betawatch.series.statistics import RunningStatistics
from betawatch.updater import Updater
from betawatch_adapters.observations import Observation
from betawatch_agent.alerts import Recorder, current_alerts
from betawatch_agent.assessing.assessor import Assessor
from betawatch_agent.assessing.follower import CHECKPOINT_EVERY
from betawatch_agent.assessing.grids.shared import SharedGrid
from betawatch_agent.assessing.prior_curve import PriorCurve
from betawatch_agent.assessing.replay import fingerprint
from betawatch_agent.assessing.turns import LayingTurns
from betawatch_agent.site.settings import load_site
from betawatch_agent.workers.pool import Workers
from betawatch_state.checkpoints import Checkpoint, Position
from betawatch_state.database import StoreError
from betawatch_state.outbox import Outbox
from tests.rig import BAR, RISK, scattered, wait_for


@pytest.fixture(scope="module")
def workers():
    with Workers(1) as shared:
        yield shared


@pytest.fixture
def woken():
    return []


@pytest.fixture
def turns(woken):
    return LayingTurns(woken.append, 1)


@pytest.fixture
def start(store, workers, turns, write_site):
    """Make an assessor, as a start of the agent does."""

    def new_assessor(text=BAR + RISK):
        site = load_site(write_site(text))
        asset, recorder = site.assets["bar"], Recorder(site.alert_config(), store)
        recorder.start(datetime.now(UTC))
        grid = SharedGrid(store, asset.compiled, workers)

        def commit(assessment, counted):
            recorder.record(assessment, datetime.now(UTC), counted)

        return Assessor(
            "bar", asset, store, grid, PriorCurve(), workers, turns, record=commit, wake=bool
        )

    return new_assessor


def add(store, value, count):
    loads = [Observation({"S": each}) for each in scattered(value, count)]
    store.readings.append("bar", loads, received=datetime.now(UTC))


def settled(assessor):
    wait_for(lambda: assessor.run() or assessor.latest.quality != "provisional")
    return assessor.latest


def fail(*_, error=ZeroDivisionError, **__):
    raise error("on purpose")


def test_a_restart_computes_no_node_and_reads_only_what_followed_the_checkpoint(
    start, store, monkeypatch
):
    add(store, 38.5, CHECKPOINT_EVERY)
    settled(first := start())
    add(store, 40, 3)
    before = settled(first)

    rows, original = [], RunningStatistics.add
    monkeypatch.setattr(Workers, "run", fail)
    monkeypatch.setattr(
        RunningStatistics,
        "add",
        lambda m, new, at: rows.extend(new.get("S", [])) or original(m, new, at),
    )
    (second := start()).run()
    assert rows == scattered(40, 3)
    assert (second.latest.quality, second.latest.readings) == ("ok", before.readings)
    assert second.latest.pf.mean == pytest.approx(before.pf.mean, rel=1e-3)


def test_an_edited_model_is_assessed_from_the_stored_readings(start, store):
    add(store, 38.5, CHECKPOINT_EVERY)
    add(store, 99, 5)
    before = settled(start())
    edited = BAR.replace("mean = 50", "mean = 60").replace('"S" }', '"S", valid = [0, 90] }')
    after = settled(start(edited))
    assert (before.readings, after.readings) == (CHECKPOINT_EVERY + 5, CHECKPOINT_EVERY)
    assert after.beta.mean == pytest.approx((60 - 38.5) / 74**0.5, abs=0.01)


def test_a_damaged_checkpoint_is_rebuilt_from_the_readings(start, store, write_site):
    add(store, 38.5, 10)
    model = load_site(write_site(BAR)).assets["bar"].compiled
    store.checkpoints.save("bar", fingerprint(model), [Checkpoint(Position(5, 5), b"{")], 0)
    assert settled(start()).readings == 10


def test_an_exception_becomes_an_unreliable_assessment_that_clears_nothing(
    start, store, monkeypatch
):
    add(store, 46, 8)
    settled(assessor := start())
    firing = current_alerts(store, "bar")["risk"]
    add(store, 35, 192)
    with monkeypatch.context() as patch:
        patch.setattr(Updater, "assess", fail)
        assessor.run()
    published = json.loads(store.assessments.latest("bar")[0])
    assert published["quality"] == "unreliable"
    assert published["pf"] == dict.fromkeys(["mean", "q50", "q75", "q90", "q95"])
    assert "on purpose" in published["notes"][0]
    assert current_alerts(store, "bar")["risk"] == firing
    assert assessor.failed

    assert settled(assessor).readings == 200
    assert current_alerts(store, "bar")["risk"].state == "clear"


def test_the_alert_the_assessment_and_the_outbox_are_committed_together(start, store, monkeypatch):
    add(store, 35, 1)
    settled(assessor := start())
    before = store.assessments.latest("bar")
    add(store, 39, 100)
    with monkeypatch.context() as patch:
        patch.setattr(Outbox, "put", lambda *_, **__: fail(error=StoreError))
        wait_for(lambda: assessor.run() or assessor.failed)
    assert store.assessments.latest("bar") == before
    assert current_alerts(store, "bar")["risk"].state == "clear"

    assert settled(assessor).readings == 101
    assert current_alerts(store, "bar")["risk"].state == "firing"


def test_an_asset_with_points_needs_no_turn(start, store, turns):
    add(store, 35, 100)
    settled(assessor := start())
    turns.pass_on("bar")
    assert turns.take("slow")
    add(store, 43, 100)
    assessor.run()
    assert assessor.latest.readings == 200


def test_a_simulated_asset_needs_no_turn_to_fire(start, store, turns):
    add(store, 40, 100)
    assert turns.take("slow")
    settled(start(BAR + RISK + '[assets.bar.analysis]\nupdating = "augmented"'))
    assert current_alerts(store, "bar")["risk"].state == "firing"


def test_an_asset_without_points_blocks_no_thread_and_is_woken_for_its_turn(
    start, store, turns, woken
):
    add(store, 35, 1)
    settled(assessor := start())
    turns.pass_on("bar")
    assessor.drop_cache()
    add(store, 40, 100)
    assert turns.take("slow")
    assessor.run()
    turns.pass_on("bar")
    assert (assessor.latest.readings, woken) == (1, [])
    turns.pass_on("slow")
    assert woken == ["bar"]
    assert settled(assessor).readings == 101
    assert current_alerts(store, "bar")["risk"].state == "firing"


def test_a_rule_that_has_left_the_site_file_is_withdrawn_from_the_broker(start, store, write_site):
    settled(start())
    while rows := store.outbox.waiting():
        store.outbox.remove(row.id for row in rows)
    start(BAR)
    assert [row[1:] for row in store.outbox.waiting()] == [("betawatch/assets/bar/alerts/risk", "")]
    assert current_alerts(store, "bar") == {}
