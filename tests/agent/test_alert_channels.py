from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from betawatch_agent.alerts.recorder import alert_history
from betawatch_state.corrections import Correction
from betawatch_state.store import Store
from tests.alert_desk import START, Desk
from tests.rig import BAR

MODEL = BAR.replace('"S" }', '"S", valid = [0, 100] }')
RULE = '[assets.bar.alerts.risk]\nchannel = "S"\nabove = 60\nclear = 55\n'
MINUTE = timedelta(minutes=1)


@pytest.fixture
def desk(store):
    return Desk(store, RULE, MODEL)


def test_a_spike_among_other_readings_counts_with_no_assessment(desk, store):
    desk.read(30, 61, 57, 30)
    assert [(e.event, e.value) for e in alert_history(store)][:2] == [
        ("cleared", 30),
        ("fired", 61),
    ]


def test_a_reading_outside_valid_neither_fires_nor_clears(desk):
    desk.read(30, 269, 61, -999)
    desk.assess(None, "unreliable")
    assert (desk.events(), desk.alert().value) == ("armed fired", 61)


def test_a_bound_decides_only_if_all_that_it_allows_agree(desk):
    found = []
    for bound in [{"below": 50}, {"above": 59}, {"above": 60}, {"below": 58}, {"below": 55}]:
        desk.read(bound)
        found.append(desk.alert().state)
    assert " ".join(found) == "clear clear firing firing clear"
    assert "S read below 55 at" in desk.alert().summary


def test_a_restart_misses_no_reading_and_repeats_none(desk):
    desk.read(61, 30)
    desk.receive(62, 30)
    for _ in range(2):
        desk.restart()
        desk.tick()
    assert desk.events() == "fired cleared fired cleared"


def test_a_new_rule_judges_the_latest_reading_and_not_the_past(store):
    desk = Desk(store, "", MODEL)
    for minutes, value in enumerate([70, 30, 65, 500]):
        desk.receive(value, time=START + (minutes - 9) * MINUTE)
    desk.restart(RULE)
    desk.tick()
    assert (desk.events(), desk.alert().value) == ("fired", 65)


def test_a_late_reading_may_fire_but_not_clear(desk):
    desk.read(30)
    desk.read(61, time=START - MINUTE)
    desk.read(30, time=START - 2 * MINUTE)
    assert desk.events() == "armed fired"


def test_a_reading_dated_in_the_far_future_does_not_hold_the_alert_until_then(desk):
    desk.read(61, time=START + timedelta(30_000))
    desk.wait("1s")
    desk.read(30)
    assert desk.events() == "fired cleared"


def test_retracting_the_reading_that_fired_clears_the_alert(desk, store):
    desk.read(26, time=START - MINUTE)
    desk.read(62)
    store.corrections.add("bar", [Correction(2, None, START, "inspector", "typed for 26")])
    desk.tick()
    assert (desk.events(), desk.alert().value) == ("armed fired cleared", 26)


@given(st.lists(st.tuples(st.sampled_from([30, 70, 70]), st.booleans()), min_size=1, max_size=14))
def test_for_goes_by_the_readings_own_times_however_they_are_batched(readings):
    with Store(None) as store:
        desk = Desk(store, RULE + 'for = "2min"', MODEL)
        for minutes, (value, ends_batch) in enumerate(readings):
            desk.receive(value, time=START + (minutes - 60) * MINUTE)
            if ends_batch:
                desk.restart()
                desk.tick()
        desk.wait("1h")
        runs = "".join("x" if value == 70 else " " for value, _ in readings).split()
        assert desk.events().count("fired") == sum(len(run) >= 3 for run in runs)


def test_a_reading_that_is_retracted_before_the_rule_sees_it_fires_nothing(desk, store):
    desk.read(26, time=START - MINUTE)
    desk.receive(62)
    store.corrections.add("bar", [Correction(2, None, START, "inspector", "typed for 26")])
    desk.tick()
    assert desk.events() == "armed"
    assert not store.alerts.unread()
