from tests.alert_rig import AlertRig
from tests.rig import BAR, RISK

DUTY = '[routes.duty]\nwebhook = "http://127.0.0.1:9/"\nremind = "15min"\n'
CHIEF = '[routes.chief]\nwebhook = "http://127.0.0.1:9/"\nafter = "40min"\n'
HIGH, LOW = 0.09, 0.05


def test_reminders_repeat_and_then_escalate_until_somebody_acknowledges(store):
    rig, heard = AlertRig(store, RISK + DUTY + CHIEF), []
    rig.assess(HIGH)
    for minutes in range(0, 50, 5):
        heard += [f"{minutes} {to} {e}" for to in ("duty", "chief") if (e := rig.heard(to))]
        rig.restart()
        rig.wait("5min")
    assert heard == [
        *("0 duty fired", "15 duty reminder", "30 duty reminder"),
        *("40 chief escalated", "45 duty reminder"),
    ]
    rig.acknowledge()
    rig.wait("1y")
    rig.assess(LOW)
    assert rig.heard("duty") == rig.heard("chief") == "acknowledged cleared"
    assert rig.events() == "fired escalated acknowledged cleared"


def test_an_alert_that_is_answered_in_time_does_not_escalate(store):
    rig = AlertRig(store, RISK + CHIEF)
    rig.assess(HIGH)
    rig.wait("39min")
    rig.acknowledge()
    rig.wait("1d")
    rig.assess(LOW)
    assert rig.heard("chief") == ""


def test_reminders_do_not_pile_up_for_a_route_that_is_down(store):
    rig = AlertRig(store, RISK + DUTY)
    rig.assess(HIGH)
    for _ in range(5):
        rig.wait("1h")
    assert rig.heard("duty") == "fired"


def test_a_shelved_alert_pages_nobody_until_its_time_is_up(store):
    rig = AlertRig(store, RISK + DUTY + CHIEF)
    rig.assess(LOW)
    rig.shelve("8h")
    rig.assess(HIGH)
    rig.wait("7h")
    assert rig.heard("duty") == ""
    rig.wait("1h")
    assert (rig.heard("duty"), rig.heard("chief")) == ("fired", "")


def test_a_route_takes_only_its_assets_kinds_and_severities(store):
    filters = {
        "all": "",
        "critical": 'severity = "critical"',
        "sensors": 'kinds = ["sensor"]',
        "twin": 'assets = ["twin"]',
    }
    routes = "".join(f"{DUTY.replace('duty', name)}{keys}\n" for name, keys in filters.items())
    rig = AlertRig(store, RISK + routes, BAR + BAR.replace("bar", "twin"))
    rig.assess(HIGH, channels={"S": {"fault": "silent"}})
    heard = {name: [each["alert"] for each in rig.messages(name)] for name in filters}
    assert list(heard.values()) == [["risk", "sensor:S"], ["risk"], ["sensor:S"], []]


def test_a_new_route_hears_of_what_is_unanswered_and_an_old_one_of_a_removed_rule(store):
    rig = AlertRig(store, RISK)
    rig.assess(HIGH)
    rig.restart(RISK + DUTY)
    rig.tick()
    rig.restart(DUTY)
    fired, removed = rig.messages("duty")
    assert (fired["event"], removed["title"]) == ("fired", "No longer watched: bar, risk")


def test_a_message_says_which_structure_how_bad_why_how_sure_and_what_to_do(store):
    zone = '[agent]\ntimezone = "Europe/Berlin"\n'
    rig = AlertRig(store, RISK + 'instruction = "Close the bridge."\n' + DUTY + zone)
    importance = {"variables": {"R": 0.34, "S": 0.66}}
    rig.assess(None, pf={"mean": 0.1, "q50": 0.09, "q97_5": 0.2}, importance=importance)
    [message] = rig.messages("duty")
    assert message["title"] == "CRITICAL: bar, risk"
    assert message["text"].splitlines() == [
        "The mean failure probability is 0.1000, above the limit of 0.08.",
        "What to do: Close the bridge.",
        "It fired at 2026-03-01 01:00 CET.",
        "Failure probability: 0.100 (1 in 10), 97.5% sure to be below 0.200.",
        "It depends most on S (66%), R (34%).",
        "The calculation of 2026-03-01 01:00 CET, from 4 readings, is numerically sound. "
        "The model is untested against the readings.",
        rig.site.web.link("bar"),
    ]


def test_a_message_about_a_raw_reading_warns_that_the_assessment_may_predate_it(store):
    rig = AlertRig(store, '[assets.bar.alerts.peak]\nchannel = "S"\nabove = 60\n' + DUTY)
    rig.assess(LOW)
    rig.read(65)
    [message] = rig.messages("duty")
    assert "may not include this reading yet.\nFailure probability: 0.0500" in message["text"]
