from datetime import timedelta
from threading import Event

import pytest
from hypothesis import given
from hypothesis import strategies as st

from betawatch_adapters.observations import Observation
from betawatch_agent.alerts import Alerting, alert_history
from betawatch_state.corrections import Correction
from betawatch_state.store import Store
from tests.alert_rig import START, AlertRig, make_site
from tests.rig import BAR

MODEL = BAR.replace('"S" }', '"S", valid = [0, 100] }')
RULE = '[assets.bar.alerts.risk]\nchannel = "S"\nabove = 60\nclear = 55\n'
MINUTE = timedelta(minutes=1)


@pytest.fixture
def rig(store):
    return AlertRig(store, RULE, MODEL)


def test_a_spike_among_other_readings_counts_with_no_assessment(rig, store):
    rig.read(30, 61, 57, 30)
    assert [(e.event, e.value) for e in alert_history(store)][:2] == [
        ("cleared", 30),
        ("fired", 61),
    ]


def test_a_reading_outside_valid_neither_fires_nor_clears(rig):
    rig.read(30, 269, 61, -999)
    rig.assess(None, "unreliable")
    assert (rig.events(), rig.alert().value) == ("armed fired", 61)


def test_a_bound_decides_only_if_all_that_it_allows_agree(rig):
    found = []
    for bound in [{"below": 50}, {"above": 59}, {"above": 60}, {"below": 58}, {"below": 55}]:
        rig.read(bound)
        found.append(rig.alert().state)
    assert " ".join(found) == "clear clear firing firing clear"
    assert "S read below 55 at" in rig.alert().summary


def test_a_restart_misses_no_reading_and_repeats_none(rig):
    rig.read(61, 30)
    rig.receive(62, 30)
    for _ in range(2):
        rig.restart()
        rig.tick()
    assert rig.events() == "fired cleared fired cleared"


def test_a_new_rule_judges_the_latest_reading_and_not_the_past(store):
    rig = AlertRig(store, "", MODEL)
    for minutes, value in enumerate([70, 30, 65, 500]):
        rig.receive(value, time=START + (minutes - 9) * MINUTE)
    rig.restart(RULE)
    rig.tick()
    assert (rig.events(), rig.alert().value) == ("fired", 65)


def test_a_late_reading_may_fire_but_not_clear(rig):
    rig.read(30)
    rig.read(61, time=START - MINUTE)
    rig.read(30, time=START - 2 * MINUTE)
    assert rig.events() == "armed fired"


def test_a_reading_dated_in_the_far_future_does_not_hold_the_alert_until_then(rig):
    rig.read(61, time=START + timedelta(30_000))
    rig.wait("1s")
    rig.read(30)
    assert rig.events() == "fired cleared"


def test_retracting_the_reading_that_fired_clears_the_alert(rig, store):
    rig.read(26, time=START - MINUTE)
    rig.read(62)
    store.corrections.add("bar", [Correction(2, None, START, "inspector", "typed for 26")])
    rig.tick()
    assert (rig.events(), rig.alert().value) == ("armed fired cleared", 26)


@given(st.lists(st.tuples(st.sampled_from([30, 70, 70]), st.booleans()), min_size=1, max_size=14))
def test_for_goes_by_the_readings_own_times_however_they_are_batched(readings):
    with Store(None) as store:
        rig = AlertRig(store, RULE + 'for = "2min"', MODEL)
        for minutes, (value, ends_batch) in enumerate(readings):
            rig.receive(value, time=START + (minutes - 60) * MINUTE)
            if ends_batch:
                rig.restart()
                rig.tick()
        rig.wait("1h")
        runs = "".join("x" if value == 70 else " " for value, _ in readings).split()
        assert rig.events().count("fired") == sum(len(run) >= 3 for run in runs)


def test_a_reading_that_is_retracted_before_the_rule_sees_it_fires_nothing(rig, store):
    rig.read(26, time=START - MINUTE)
    rig.receive(62)
    store.corrections.add("bar", [Correction(2, None, START, "inspector", "typed for 26")])
    rig.tick()
    assert rig.events() == "armed"
    assert not store.alerts.unread()


def test_a_large_import_delays_neither_another_assets_alert_nor_a_stop(store):
    site = make_site(RULE + (MODEL + RULE).replace("bar", "twin"), MODEL)
    closing, imported = Event(), [Observation({"S": 30})] * 9999 + [Observation({"S": 62})]

    def on_change(asset):
        if asset == "bar":  # Its first batch has armed the rule.
            store.readings.append("twin", [Observation({"S": 61})], received=START)
        else:
            closing.set()

    with Alerting(site.alert_config(), store, on_change) as alerting:
        store.readings.append("bar", imported, received=START)
        alerting.tick(closing)
    events = [(each.asset, each.event) for each in alert_history(store)]
    assert events == [("twin", "fired"), ("bar", "armed")]
    with Alerting(site.alert_config(), store, lambda _: None) as alerting:
        alerting.tick(Event())
    assert [(e.event, e.value) for e in alert_history(store, "bar", count=1)] == [("fired", 62)]


def test_a_pending_all_clear_waits_for_the_readings_that_are_still_unread(rig):
    rig.read(*[61, 30] * 4)  # It chatters, so it clears only after ten calm minutes.
    rig.store.readings.append("bar", [Observation({"other": 1})] * 3000, received=START)
    rig.receive(61)
    rig.wait("10min")
    rig.tick()
    assert rig.events() == "fired cleared " * 3 + "fired"
