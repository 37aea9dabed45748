"""Doubt may raise an alarm, but never end one."""

import pytest

from betawatch_state.checkpoints import Position
from betawatch_state.corrections import Correction
from tests.alert_rig import PASSED, START, AlertRig, failed
from tests.rig import RISK

MODEL = "model:S"
PEAK = '[assets.bar.alerts.risk]\nchannel = "S"\nabove = 60\n'
HOOK = '[routes.duty]\nwebhook = "http://127.0.0.1:1/"\n'


def retract(store, reading):
    store.corrections.add("bar", [Correction(reading, None, START, "inspector", "a typing error")])


@pytest.fixture
def rig(store):
    """Its critical alert has fired, and is held by the very assessment that first failed."""
    rig = AlertRig(store, RISK + HOOK)
    rig.assess(0.1, **PASSED)
    rig.assess(0.01, **failed())
    return rig


def test_a_held_alert_clears_at_the_acknowledgement_and_not_before(rig):
    rig.acknowledge()
    rig.restart()
    rig.wait("1d")
    rig.assess(0.02, **failed())
    assert (rig.alert().state, rig.alert(MODEL).summary) == ("firing", "It found outlier 1.")
    rig.acknowledge(MODEL)
    assert (rig.status(), rig.alert().value, rig.status(MODEL)) == ("normal", 0.02, "acknowledged")


@pytest.mark.parametrize(("mean", "quality"), [(0.1, "ok"), (0.01, "provisional")])
def test_an_acknowledgement_clears_nothing_that_the_figures_do_not(rig, mean, quality):
    rig.assess(mean, quality, **failed())
    rig.acknowledge(MODEL)
    assert rig.events() == "fired"


def test_figures_that_still_count_a_retracted_reading_clear_nothing(rig, store):
    rig.receive(5)
    retract(store, 1)
    rig.acknowledge(MODEL)
    rig.assess(0.1, **PASSED)
    assert (rig.events(), rig.status(MODEL)) == ("fired", "normal")


@pytest.mark.parametrize(("latch", "status"), [("true", "unacknowledged"), ("false", "returned")])
def test_a_failure_that_came_and_went_unseen_still_holds(store, latch, status):
    rig = AlertRig(store, RISK + f"[alerting.model]\nlatch = {latch}")
    rig.assess(0.1, **failed())
    rig.assess(0.01, **PASSED)
    assert (rig.events(), rig.status(MODEL)) == ("fired", status)
    rig.acknowledge(MODEL)
    assert (rig.events(), rig.status(MODEL)) == ("fired cleared", "normal")


def test_a_retraction_that_ends_the_findings_releases_the_rules(rig, store):
    rig.receive(5)
    retract(store, 1)
    rig.assess(0.01, "provisional", **failed())
    assert rig.events() == "fired"
    rig.assess(0.01, **PASSED)
    assert (rig.events(), rig.status(MODEL)) == ("fired cleared", "returned")
    rig.assess(0.1, **failed())
    rig.assess(0.01, **PASSED)
    assert rig.events() == "fired cleared fired"


def test_a_retraction_that_the_findings_outlast_releases_nothing(rig, store):
    rig.receive(5)
    retract(store, 1)
    rig.assess(0.01, **failed())
    rig.assess(0.01, **PASSED)
    assert (rig.events(), rig.status(MODEL)) == ("fired", "unacknowledged")


def test_shelving_is_no_acknowledgement(rig):
    rig.shelve("8h", MODEL)
    rig.messages("duty")
    rig.assess(0.01, **failed(outlier=2))
    assert (rig.events(), rig.heard("duty")) == ("fired", "")


def test_a_failure_holds_while_its_alert_waits_out_its_delay(store):
    rig = AlertRig(store, RISK + HOOK + '[alerting.model]\nfor = "2h"\nseverity = "critical"')
    rig.assess(0.1, **PASSED)
    rig.assess(0.01, **failed())
    rig.messages("duty")
    rig.wait("1h")
    assert (rig.events(), rig.alert(MODEL)) == ("fired", None)
    assert "acknowledges model:S" in rig.messages("duty")[0]["text"]
    rig.wait("1h")
    assert (rig.events(), rig.alert(MODEL).severity) == ("fired", "critical")


def test_doubt_does_not_end_the_wait_before_an_alert_fires(store):
    rig = AlertRig(store, RISK + 'for = "1h"')
    rig.assess(0.1, **PASSED)
    rig.assess(0.01, **failed())
    rig.wait("1h")
    assert (rig.events(), rig.alert().value) == ("fired", 0.1)
    rig.acknowledge(MODEL)
    assert rig.events() == "fired cleared"


def test_doubt_stops_an_all_clear_that_is_pending(store):
    rig = AlertRig(store, RISK)
    for mean in [0.1, 0.01] * 4:  # It chatters, so it clears only after ten calm minutes.
        rig.assess(mean, **PASSED)
    rig.assess(0.01, **failed())
    rig.wait("1h")
    assert rig.alert().firing


def test_an_acknowledgement_covers_only_what_had_been_found(rig):
    def fires(quality="ok", **check):
        rig.assess(0.01, quality, **check)
        if found := rig.status(MODEL) == "unacknowledged":
            rig.acknowledge(MODEL)
        rig.wait("1h")
        return found

    rig.acknowledge(MODEL)
    drifted = failed()
    drifted["model_check"]["findings"][0]["summary"] = "Its numbers have moved."
    assert not fires(**drifted)
    assert fires(**failed(outlier=2))
    assert fires(**failed(outlier=2, trend=1))
    assert rig.alert(MODEL).summary == "It found trend 1. It found outlier 2."
    # History is read again, and then one of the two has been retracted.
    assert not fires("provisional")
    assert not fires("provisional", **failed(outlier=1))
    assert not fires(**failed(outlier=2, trend=1))
    assert not fires(**failed(outlier=1, trend=1))
    assert fires(**failed(outlier=2, trend=1))
    assert "cleared" not in rig.events(MODEL)


def test_an_untested_model_neither_fires_nor_clears_unless_no_reading_is_left(rig):
    rig.acknowledge(MODEL)
    rig.assess(0.01, channels={"S": {"readings": 4}})
    assert rig.status(MODEL) == "acknowledged"
    rig.assess(0.01, channels={"S": {"readings": 0}})
    assert rig.events(MODEL) == "fired acknowledged cleared"


def test_a_stream_of_findings_neither_floods_a_route_nor_puts_off_an_escalation(store):
    rig = AlertRig(store, HOOK + HOOK.replace("duty", "chief") + 'after = "90s"')
    for count in range(1, 101):
        rig.assess(0.01, **failed(outlier=count))
        rig.wait("1s")
    assert (rig.heard("duty"), rig.heard("chief")) == ("fired fired fired fired", "escalated")


def test_a_notification_of_a_structural_alert_tells_of_the_doubt(store):
    rig = AlertRig(store, RISK + HOOK)
    rig.assess(0.1, **failed())
    texts = {each["alert"]: each["text"] for each in rig.messages("duty")}
    assert "cannot clear until somebody acknowledges model:S" in texts["risk"]
    assert all(text.count("It found outlier 1.") == 1 for text in texts.values())
    assert all("DOES NOT FIT" in text for text in texts.values())


def test_a_route_that_was_written_before_model_alerts_hears_of_them(store):
    def route(name, address, kind):
        return f'[routes.{name}]\n{address}\nkinds = ["{kind}"]\n'

    person, program = 'url = "json://127.0.0.1:1/"', 'webhook = "http://127.0.0.1:1/"'
    routes = route("duty", person, "structural") + route("log", program, "assessment")
    routes += route("barrier", program, "structural") + route("fitter", person, "sensor")
    rig = AlertRig(store, routes)
    rig.assess(0.01, **failed())
    assert [name for name in rig.site.routes if rig.messages(name)] == ["duty", "log"]


class TestRuleOnAChannel:
    @pytest.fixture
    def rig(self, store):
        rig = AlertRig(store, PEAK)
        rig.assess(0.01)
        rig.read(61)
        assert rig.events() == "fired"
        rig.wait("1s")
        return rig

    def test_it_clears_only_once_the_reading_is_checked(self, rig):
        rig.read(30)
        rig.restart()
        rig.assess(0.01, counted=Position(last_reading=1), **PASSED)
        rig.assess(None, "provisional")
        rig.assess(None, "unreliable")
        rig.wait("59min")
        assert rig.events() == "fired"
        rig.assess(0.01, **PASSED)
        assert rig.events() == "fired cleared"

    def test_it_clears_at_once_if_the_check_came_first(self, rig):
        rig.receive(30)
        rig.assess(0.01, **PASSED)
        rig.tick()
        assert rig.events() == "fired cleared"

    def test_a_reading_that_awaits_its_covariate_is_not_checked_yet(self, rig):
        rig.read(-300)
        rig.assess(0.01, channels={"S": {"awaits_covariate": True}}, **PASSED)
        assert rig.events() == "fired"
        rig.assess(0.01, channels={"S": {}}, **PASSED)
        assert rig.events() == "fired cleared"

    def test_it_does_not_wait_for_ever_for_figures(self, rig):
        rig.read(30)
        rig.wait("1h")
        assert rig.events() == "fired cleared"

    def test_a_reading_that_fails_the_check_clears_it_only_when_acknowledged(self, rig):
        rig.read(-300)
        rig.assess(0.01, **failed())
        rig.wait("1d")
        assert (rig.events(), rig.store.alerts.next_due()) == ("fired", None)
        rig.acknowledge(MODEL)
        assert rig.events() == "fired cleared"

    def test_it_stays_if_that_reading_is_retracted(self, rig, store):
        rig.read(-300)
        rig.assess(0.01, **failed())
        retract(store, 2)
        rig.acknowledge(MODEL)
        rig.assess(0.01, **PASSED)
        rig.tick()
        assert rig.events() == "fired"

    def test_it_fires_again_if_the_reading_that_cleared_it_is_retracted(self, rig, store):
        rig.read(30)
        rig.assess(0.01, **PASSED)
        retract(store, 2)
        rig.tick()
        assert rig.events() == "fired cleared fired"
