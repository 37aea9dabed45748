import json
from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr, ndtri

from betawatch.errors import BetawatchError
from betawatch_agent.alerts import alert_history, current_alerts
from betawatch_state.store import Store
from tests.alert_rig import START, AlertRig
from tests.rig import RISK

HIGH, BETWEEN, LOW = 0.09, 0.07, 0.05


def states(rig, values):
    """Return the state after each value, which may be paired with a quality, an hour apart."""
    found = []
    for each in values:
        rig.assess(*each if isinstance(each, tuple) else [each])
        found.append(alert.state if (alert := rig.alert()) else "-")
        rig.wait("1h")
    return " ".join(found)


def test_an_alert_fires_beyond_its_threshold_and_clears_only_at_its_clear_level(store):
    values = [0.08, HIGH, BETWEEN, 0.06, BETWEEN]
    assert states(AlertRig(store, RISK), values) == "clear firing firing clear clear"


def test_a_rule_may_watch_for_a_fall(store):
    rig = AlertRig(store, '[assets.bar.alerts.risk]\nmetric = "beta.mean"\nbelow = 3.8\nclear = 4')
    for beta in (3.9, 3.7, 3.9):
        rig.assess(LOW, beta={"mean": beta})
    rig.assess(LOW, beta={"mean": 4.05}, error={"sampling": 0.03})
    assert rig.events() == "armed fired"
    rig.assess(LOW, beta={"mean": 4.07}, error={"sampling": 0.03})
    assert rig.events() == "armed fired cleared"


@pytest.mark.parametrize("quality", ["provisional", "unreliable"])
def test_a_doubtful_assessment_may_fire_but_never_clear(store, quality):
    values = [(LOW, quality), (HIGH, quality), (LOW, quality), (None, quality), None, LOW]
    assert states(AlertRig(store, RISK), values) == "- firing firing firing firing clear"


@given(st.lists(st.tuples(st.floats(0, 0.15), st.sampled_from(["ok", "provisional"])), max_size=12))
def test_an_alert_is_firing_if_a_breach_came_after_the_last_good_news(values):
    with Store(None) as store:
        found = states(AlertRig(store, RISK), values).split()
    for count, state in enumerate(found, start=1):
        news = [v > 0.08 for v, q in values[:count] if v > 0.08 or (v <= 0.06 and q == "ok")]
        assert (state == "firing") == (news[-1:] == [True])


def test_sampling_noise_does_not_clear_an_alert(store):
    rig, noise = AlertRig(store, RISK), {"sampling": 0.02}
    rig.assess(HIGH, error=noise)
    rig.assess(ndtr(ndtri(0.06) - 0.039), error=noise)
    assert rig.alert().firing
    rig.assess(ndtr(ndtri(0.06) - 0.041), error=noise)
    assert not rig.alert().firing


def test_an_all_clear_has_the_id_of_its_firing_and_the_next_firing_a_new_one(store):
    states(AlertRig(store, RISK), [HIGH, 0.4, LOW, HIGH])
    second, cleared, first = alert_history(store)
    assert first.id == cleared.id != second.id


def test_an_alert_is_normal_once_it_has_both_cleared_and_been_acknowledged(store):
    rig, found = AlertRig(store, RISK), []
    for each in [HIGH, None, LOW, HIGH, LOW, None]:
        rig.assess(each) if each else rig.acknowledge(note="Seen.\nFine")
        found.append(rig.status())
    assert " ".join(found) == "unacknowledged acknowledged normal unacknowledged returned normal"
    [last] = alert_history(store, "bar", count=1)
    assert (last.by, last.note, last.updated) == ("duty engineer", "Seen. Fine", START)


def test_a_breach_must_last_and_then_fires_with_no_new_assessment_even_across_a_restart(store):
    rig = AlertRig(store, RISK + 'for = "10min"')
    for pf in (HIGH, LOW, HIGH):
        rig.assess(pf)
        rig.wait("9min")
    rig.restart()
    rig.assess(0.2)
    assert rig.status() == "normal"
    rig.wait("1min")
    assert (rig.status(), rig.alert().value) == ("unacknowledged", 0.2)


@pytest.mark.parametrize(("quality", "status"), [("ok", "normal"), ("unreliable", "acknowledged")])
def test_a_latched_alert_clears_when_acknowledged_if_all_is_still_well(store, quality, status):
    rig = AlertRig(store, RISK + "latch = true")
    assert states(rig, [HIGH, LOW, (LOW, quality)]) == "firing firing firing"
    rig.acknowledge()
    assert rig.status() == status


def test_a_shelved_alert_keeps_its_true_state_and_comes_back_unacknowledged(store):
    rig = AlertRig(store, RISK)
    rig.assess(LOW)
    rig.shelve("2h")
    assert states(rig, [HIGH]) == "firing"
    rig.acknowledge()
    rig.restart()
    assert rig.status() == "shelved"
    rig.wait("1h")
    assert rig.status() == "unacknowledged"


def test_a_clock_set_back_by_years_ends_a_shelving_but_one_set_back_by_seconds_does_not(store):
    rig = AlertRig(store, RISK)
    rig.assess(HIGH)
    rig.shelve("2h")
    for back, status in [(timedelta(seconds=5), "shelved"), (timedelta(20_000), "unacknowledged")]:
        rig.now -= back
        rig.tick()
        assert rig.status() == status


def test_an_alert_that_chatters_stays_on_until_it_has_been_calm(store):
    rig = AlertRig(store, RISK)
    for pf in [HIGH, LOW] * 20:
        rig.wait("1min")
        rig.assess(pf)
    assert rig.events() == "fired cleared " * 3 + "fired"
    assert "only after 10min of calm" in rig.alert().summary
    rig.wait("10min")
    assert rig.status() == "returned"


def test_what_cannot_be_done_is_refused_with_the_reason(store):
    rig = AlertRig(store, RISK)

    def refused(reason, action, *arguments, **keys):
        with pytest.raises(BetawatchError, match=reason):
            action(*arguments, **keys)

    refused("nothing to acknowledge", rig.acknowledge)
    refused("undecided", rig.shelve, "1h")
    refused('Did you mean "risk"', rig.acknowledge, "risc")
    rig.assess(HIGH)
    refused("not shelved", rig.unshelve)
    refused("up to a year", rig.shelve, "2y")
    refused("another id", rig.acknowledge, id="of an earlier firing")
    rig.acknowledge(id=rig.alert().id)
    refused("acknowledged already", rig.acknowledge)
    assert rig.events() == "fired acknowledged"


def test_an_edited_rule_keeps_its_id_and_never_shows_the_old_metrics_value(store):
    rig = AlertRig(store, RISK)
    rig.assess(HIGH)
    before = rig.alert()
    rig.restart(RISK.replace("pf.mean", "beta.std").replace("critical", "info"))
    rig.wait("1s")
    assert rig.alert() == before
    rig.assess(HIGH, beta={"std": 0.5})
    after = rig.alert()
    assert (after.id, after.metric, after.value, after.severity) == (
        before.id,
        "beta.std",
        0.5,
        "info",
    )


def test_a_removed_rule_is_recorded_and_erased_from_the_broker(store):
    rig = AlertRig(store, RISK)
    rig.assess(HIGH)
    store.outbox.remove(row.id for row in store.outbox.waiting())
    rig.restart("")
    assert (rig.events(), rig.alert()) == ("fired removed", None)
    assert [row[1:] for row in store.outbox.waiting()] == [("betawatch/assets/bar/alerts/risk", "")]


def test_built_in_alerts_say_nothing_of_a_healthy_asset(store):
    rig = AlertRig(store, "")
    rig.assess(LOW, "provisional", channels={"S": {}})
    rig.wait("1h")
    rig.assess(LOW, channels={"S": {"readings": 4}})
    rig.wait("1y")
    assert current_alerts(store, "bar") == {}


def test_a_sensor_fault_and_a_change_each_raise_an_alert_of_their_own_kind(store):
    rig = AlertRig(
        store, RISK + '[alerting.change]\nseverity = "critical"\ninstruction = "Close it."'
    )
    rig.assess(LOW, channels={"S": {"fault": "frozen", "excluded": 9, "changed": START}})
    sensor, change = rig.alert("sensor:S"), rig.alert("change:S")
    assert (sensor.kind, sensor.severity, sensor.firing) == ("sensor", "warning", True)
    assert (change.kind, change.severity, change.instruction) == ("change", "critical", "Close it.")
    rig.assess(LOW, channels={"S": {"excluded": 12}})
    assert rig.events("sensor:S") == rig.events("change:S") == "fired cleared"
    assert rig.events() == "armed"


def test_a_passing_sensor_fault_is_heard_of_once_and_many_do_not_flood(store):
    rig = AlertRig(store, "")
    for _ in range(2):
        rig.assess(LOW, channels={"S": {"excluded": 2}})
        rig.restart()
    assert (rig.events("sensor:S"), rig.status("sensor:S")) == ("fired cleared", "returned")
    for count in range(3, 100):
        rig.wait("3h")
        rig.assess(LOW, channels={"S": {"excluded": count}})
    assert rig.events("sensor:S").count("fired") == 4
    rig.wait("1d")
    assert not rig.alert("sensor:S").firing


def test_a_sensor_can_be_shelved_before_it_is_unplugged(store):
    rig = AlertRig(store, "")
    rig.shelve("1d", "sensor:S")
    rig.assess(LOW, channels={"S": {"fault": "silent"}})
    assert (rig.alert("sensor:S").state, rig.status("sensor:S")) == ("firing", "shelved")


@pytest.mark.parametrize(("quality", "patience"), [("unreliable", "5min"), ("provisional", "12h")])
def test_an_assessment_that_stays_doubtful_raises_an_alert(store, quality, patience):
    rig, name = AlertRig(store, f'[alerting.{quality}]\nseverity = "info"'), f"assessment:{quality}"
    rig.assess(None, quality, notes=["The solver is missing."])
    assert rig.alert(name) is None
    rig.wait(patience)
    assert "The solver is missing." in rig.alert(name).summary
    rig.assess(LOW, "provisional" if quality == "unreliable" else "unreliable")
    assert rig.alert(name).firing
    rig.assess(LOW)
    assert rig.events(name) == "fired cleared"


def test_the_assessment_that_fired_an_alert_is_never_thinned_away(store):
    rig = AlertRig(store, RISK + 'for = "1s"')
    for pf in (LOW, HIGH, 0.1, 0.11):
        rig.assess(pf)
        rig.wait("1s")
    store.assessments.thin("bar", START + timedelta(400))
    assert [json.loads(text)["pf"]["mean"] for text in store.assessments.latest("bar", 9)] == [
        0.11,
        HIGH,
    ]


@pytest.mark.parametrize("figures", [{"channels": {"S": {}}}, {}], ids=["figures", "none"])
def test_a_provisional_assessment_clears_no_kind_of_alert(store, figures):
    rig = AlertRig(store, RISK)
    rig.assess(HIGH, "unreliable", channels={"S": {"fault": "frozen", "changed": START}})
    rig.wait("5min")
    rig.assess(LOW if figures else None, "provisional", **figures)
    rig.wait("1h")
    firing = [name for name, each in current_alerts(store, "bar").items() if each.firing]
    assert firing == ["assessment:unreliable", "change:S", "risk", "sensor:S"]


def test_reading_history_again_does_not_report_its_sensor_faults_again(store):
    rig = AlertRig(store, "")
    for excluded, quality in [(5, "ok"), (0, "provisional"), (3, "provisional"), (5, "ok")]:
        rig.assess(LOW, quality, channels={"S": {"excluded": excluded}})
    assert rig.events("sensor:S") == "fired cleared"


def test_an_assessment_that_only_confirms_the_alerts_writes_no_state(store):
    rig = AlertRig(store, RISK)
    rig.assess(HIGH, channels={"S": {}})
    before = store.alerts.states("bar")
    rig.wait("1s")
    rig.assess(0.2, channels={"S": {"readings": 9}})
    assert store.alerts.states("bar") == before


def test_the_agent_goes_on_from_what_a_command_beside_it_has_done(store, tmp_path):
    agent = AlertRig(store, RISK + "latch = true")
    assert states(agent, [HIGH, HIGH]) == "firing firing"
    with Store(tmp_path / "betawatch.db") as other:
        AlertRig(other, RISK + "latch = true").acknowledge()
    agent.assess(LOW)
    assert agent.events() == "fired acknowledged cleared"
