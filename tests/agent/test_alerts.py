import json
from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr, ndtri

from betawatch.errors import BetawatchError
from betawatch_agent.alerts.recorder import alert_history, current_alerts
from betawatch_state.store import Store
from tests.alert_desk import START, Desk
from tests.rig import RISK

HIGH, BETWEEN, LOW = 0.09, 0.07, 0.05


def states(desk, values):
    """Return the state after each value, which may be paired with a quality, an hour apart."""
    found = []
    for each in values:
        desk.assess(*each if isinstance(each, tuple) else [each])
        found.append(alert.state if (alert := desk.alert()) else "-")
        desk.wait("1h")
    return " ".join(found)


def test_an_alert_fires_beyond_its_threshold_and_clears_only_at_its_clear_level(store):
    values = [0.08, HIGH, BETWEEN, 0.06, BETWEEN]
    assert states(Desk(store, RISK), values) == "clear firing firing clear clear"


def test_a_rule_may_watch_for_a_fall(store):
    desk = Desk(store, '[assets.bar.alerts.risk]\nmetric = "beta.mean"\nbelow = 3.8\nclear = 4')
    for beta in (3.9, 3.7, 3.9):
        desk.assess(LOW, beta={"mean": beta})
    desk.assess(LOW, beta={"mean": 4.05}, error={"sampling": 0.03})
    assert desk.events() == "armed fired"
    desk.assess(LOW, beta={"mean": 4.07}, error={"sampling": 0.03})
    assert desk.events() == "armed fired cleared"


@pytest.mark.parametrize("quality", ["provisional", "unreliable"])
def test_a_doubtful_assessment_may_fire_but_never_clear(store, quality):
    values = [(LOW, quality), (HIGH, quality), (LOW, quality), (None, quality), None, LOW]
    assert states(Desk(store, RISK), values) == "- firing firing firing firing clear"


@given(st.lists(st.tuples(st.floats(0, 0.15), st.sampled_from(["ok", "provisional"])), max_size=12))
def test_an_alert_is_firing_if_a_breach_came_after_the_last_good_news(values):
    with Store(None) as store:
        found = states(Desk(store, RISK), values).split()
    for count, state in enumerate(found, start=1):
        news = [v > 0.08 for v, q in values[:count] if v > 0.08 or (v <= 0.06 and q == "ok")]
        assert (state == "firing") == (news[-1:] == [True])


def test_sampling_noise_does_not_clear_an_alert(store):
    desk, noise = Desk(store, RISK), {"sampling": 0.02}
    desk.assess(HIGH, error=noise)
    desk.assess(ndtr(ndtri(0.06) - 0.039), error=noise)
    assert desk.alert().firing
    desk.assess(ndtr(ndtri(0.06) - 0.041), error=noise)
    assert not desk.alert().firing


def test_an_all_clear_has_the_id_of_its_firing_and_the_next_firing_a_new_one(store):
    states(Desk(store, RISK), [HIGH, 0.4, LOW, HIGH])
    second, cleared, first = alert_history(store)
    assert first.id == cleared.id != second.id


def test_an_alert_is_normal_once_it_has_both_cleared_and_been_acknowledged(store):
    desk, found = Desk(store, RISK), []
    for each in [HIGH, None, LOW, HIGH, LOW, None]:
        desk.assess(each) if each else desk.acknowledge(note="Seen.\nFine")
        found.append(desk.status())
    assert " ".join(found) == "unacknowledged acknowledged normal unacknowledged returned normal"
    [last] = alert_history(store, "bar", 1)
    assert (last.by, last.note, last.updated) == ("duty engineer", "Seen. Fine", START)


def test_a_breach_must_last_and_then_fires_with_no_new_assessment_even_across_a_restart(store):
    desk = Desk(store, RISK + 'for = "10min"')
    for pf in (HIGH, LOW, HIGH):
        desk.assess(pf)
        desk.wait("9min")
    desk.restart()
    desk.assess(0.2)
    assert desk.status() == "normal"
    desk.wait("1min")
    assert (desk.status(), desk.alert().value) == ("unacknowledged", 0.2)


@pytest.mark.parametrize(("quality", "status"), [("ok", "normal"), ("unreliable", "acknowledged")])
def test_a_latched_alert_clears_when_acknowledged_if_all_is_still_well(store, quality, status):
    desk = Desk(store, RISK + "latch = true")
    assert states(desk, [HIGH, LOW, (LOW, quality)]) == "firing firing firing"
    desk.acknowledge()
    assert desk.status() == status


def test_a_shelved_alert_keeps_its_true_state_and_comes_back_unacknowledged(store):
    desk = Desk(store, RISK)
    desk.assess(LOW)
    desk.shelve("2h")
    assert states(desk, [HIGH]) == "firing"
    desk.acknowledge()
    desk.restart()
    assert desk.status() == "shelved"
    desk.wait("1h")
    assert desk.status() == "unacknowledged"


def test_a_clock_set_back_by_years_ends_a_shelving_but_one_set_back_by_seconds_does_not(store):
    desk = Desk(store, RISK)
    desk.assess(HIGH)
    desk.shelve("2h")
    for back, status in [(timedelta(seconds=5), "shelved"), (timedelta(20_000), "unacknowledged")]:
        desk.now -= back
        desk.tick()
        assert desk.status() == status


def test_an_alert_that_chatters_stays_on_until_it_has_been_calm(store):
    desk = Desk(store, RISK)
    for pf in [HIGH, LOW] * 20:
        desk.wait("1min")
        desk.assess(pf)
    assert desk.events() == "fired cleared " * 3 + "fired"
    assert "only after 10min of calm" in desk.alert().summary
    desk.wait("10min")
    assert desk.status() == "returned"


def test_what_cannot_be_done_is_refused_with_the_reason(store):
    desk = Desk(store, RISK)

    def refused(reason, action, *arguments, **keys):
        with pytest.raises(BetawatchError, match=reason):
            action(*arguments, **keys)

    refused("nothing to acknowledge", desk.acknowledge)
    refused("undecided", desk.shelve, "1h")
    refused('Did you mean "risk"', desk.acknowledge, "risc")
    desk.assess(HIGH)
    refused("not shelved", desk.unshelve)
    refused("up to a year", desk.shelve, "2y")
    refused("another id", desk.acknowledge, id="of an earlier firing")
    desk.acknowledge(id=desk.alert().id)
    refused("acknowledged already", desk.acknowledge)
    assert desk.events() == "fired acknowledged"


def test_an_edited_rule_keeps_its_id_and_never_shows_the_old_metrics_value(store):
    desk = Desk(store, RISK)
    desk.assess(HIGH)
    before = desk.alert()
    desk.restart(RISK.replace("pf.mean", "beta.std").replace("critical", "info"))
    desk.wait("1s")
    assert desk.alert() == before
    desk.assess(HIGH, beta={"std": 0.5})
    after = desk.alert()
    assert (after.id, after.metric, after.value, after.severity) == (
        before.id,
        "beta.std",
        0.5,
        "info",
    )


def test_a_removed_rule_is_recorded_and_erased_from_the_broker(store):
    desk = Desk(store, RISK)
    desk.assess(HIGH)
    store.outbox.remove(row.id for row in store.outbox.waiting())
    desk.restart("")
    assert (desk.events(), desk.alert()) == ("fired removed", None)
    assert [row[1:] for row in store.outbox.waiting()] == [("betawatch/assets/bar/alerts/risk", "")]


def test_built_in_alerts_say_nothing_of_a_healthy_asset(store):
    desk = Desk(store, "")
    desk.assess(LOW, "provisional", channels={"S": {}})
    desk.wait("1h")
    desk.assess(LOW, channels={"S": {"readings": 4}})
    desk.wait("1y")
    assert current_alerts(store, "bar") == {}


def test_a_sensor_fault_and_a_change_each_raise_an_alert_of_their_own_kind(store):
    desk = Desk(store, RISK + '[alerting.change]\nseverity = "critical"\ninstruction = "Close it."')
    desk.assess(LOW, channels={"S": {"fault": "frozen", "excluded": 9, "changed": START}})
    sensor, change = desk.alert("sensor:S"), desk.alert("change:S")
    assert (sensor.kind, sensor.severity, sensor.firing) == ("sensor", "warning", True)
    assert (change.kind, change.severity, change.instruction) == ("change", "critical", "Close it.")
    desk.assess(LOW, channels={"S": {"excluded": 12}})
    assert desk.events("sensor:S") == desk.events("change:S") == "fired cleared"
    assert desk.events() == "armed"


def test_a_passing_sensor_fault_is_heard_of_once_and_many_do_not_flood(store):
    desk = Desk(store, "")
    for _ in range(2):
        desk.assess(LOW, channels={"S": {"excluded": 2}})
        desk.restart()
    assert (desk.events("sensor:S"), desk.status("sensor:S")) == ("fired cleared", "returned")
    for count in range(3, 100):
        desk.wait("3h")
        desk.assess(LOW, channels={"S": {"excluded": count}})
    assert desk.events("sensor:S").count("fired") == 4
    desk.wait("1d")
    assert not desk.alert("sensor:S").firing


def test_a_sensor_can_be_shelved_before_it_is_unplugged(store):
    desk = Desk(store, "")
    desk.shelve("1d", "sensor:S")
    desk.assess(LOW, channels={"S": {"fault": "silent"}})
    assert (desk.alert("sensor:S").state, desk.status("sensor:S")) == ("firing", "shelved")


@pytest.mark.parametrize(("quality", "patience"), [("unreliable", "5min"), ("provisional", "12h")])
def test_an_assessment_that_stays_doubtful_raises_an_alert(store, quality, patience):
    desk, name = Desk(store, f'[alerting.{quality}]\nseverity = "info"'), f"assessment:{quality}"
    desk.assess(None, quality, notes=["The solver is missing."])
    assert desk.alert(name) is None
    desk.wait(patience)
    assert "The solver is missing." in desk.alert(name).summary
    desk.assess(LOW, "provisional" if quality == "unreliable" else "unreliable")
    assert desk.alert(name).firing
    desk.assess(LOW)
    assert desk.events(name) == "fired cleared"


def test_the_assessment_that_fired_an_alert_is_never_thinned_away(store):
    desk = Desk(store, RISK + 'for = "1s"')
    for pf in (LOW, HIGH, 0.1, 0.11):
        desk.assess(pf)
        desk.wait("1s")
    store.assessments.thin("bar", START + timedelta(400))
    assert [json.loads(text)["pf"]["mean"] for text in store.assessments.latest("bar", 9)] == [
        0.11,
        HIGH,
    ]
