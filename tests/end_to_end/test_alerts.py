from datetime import UTC, datetime, timedelta

import requests

from tests.receivers import TOKEN, Webhook
from tests.rig import BAR, RISK, unused_port, wait_for

PEAK = '[assets.bar.alerts.peak]\nchannel = "S"\nabove = 60\n'
PILE = """
[assets.pile]
limit_state = "strength * thickness - load"
built = 1985-06-01
expressions.thickness = "16 - rate * t"
parameters.rate = { distribution = "lognormal", mean = 0.14, std = 0.03 }
variables.strength = { distribution = "normal", mean = 390, std = 27 }
variables.load = { distribution = "normal", mean = 2500, std = 220 }
channels.wall = { measures = "thickness", noise = 0.4 }
alerts.risk = { metric = "pf.mean", above = 1e-4, severity = "critical" }
alerts.thin = { channel = "wall", below = 10, severity = "critical" }
"""


def test_an_acknowledgement_survives_a_kill_and_a_webhook_that_was_down_hears_it_all(
    write_site, mosquitto, connect, start_agent, betawatch
):
    hook = Webhook()
    tables = f'mqtt.url = "{mosquitto.url}"\nweb.listen = "127.0.0.1:{unused_port()}"\n'
    tables += f'routes.scada = {{ webhook = "{hook.url}", kinds = ["structural"] }}\n'
    site = write_site(tables + BAR + RISK)
    client, first = connect(mosquitto.port), start_agent(site)
    client.send([{"values": {"S": 39 + i % 3}} for i in range(100)])
    firing = client.alert("firing")
    betawatch("acknowledge", site, "risk", "--by", "duty engineer", "--note", "On my way")
    client.latest("/alerts/risk", status="acknowledged", id=firing["id"], by="duty engineer")
    wait_for(lambda: "scada: 2. It is FAILING" in betawatch("status", site).stdout)
    first.kill()

    assert "NOT RUNNING" in betawatch("shelve", site, "risk", "--until", "8h").stderr
    with hook:
        second = start_agent(site, until="100 readings, ok")
        client.latest("/alerts/risk", status="shelved", acknowledged=True, id=firing["id"])
        betawatch("unshelve", site, "risk")
        wait_for(lambda: len(hook.events) >= 4)
    assert hook.events == ["fired", "acknowledged", "shelved", "unshelved"]
    assert "by duty engineer (On my way)" in betawatch("status", site, "--history").stdout
    assert TOKEN not in first.log + second.log


def test_a_spike_fires_while_the_mathematics_is_stuck_and_is_operated_over_mqtt(
    write_site, mosquitto, connect, start_agent, store
):
    tables = f'mqtt.url = "{mosquitto.url}"\nweb.listen = "127.0.0.1:{unused_port()}"\n'
    tables += "alerting.operate_over_mqtt = true\n"
    site = write_site(tables + BAR.replace('"R - S"', '{ python = "slow.py:margin" }') + PEAK)
    (site.parent / "slow.py").write_text("import time\ndef margin(R, S):\n    time.sleep(3600)\n")
    start_agent(site)
    (client := connect(mosquitto.port)).send("30", "65", "31", to="bar/readings/S")
    client.latest("/alerts/peak", status="returned")

    who = {"by": "control room"}
    client.send(who, to="elsewhere/alerts/peak/acknowledge")
    client.send(b"\xff", {"by": " "}, who, to="bar/alerts/peak/acknowledge")
    client.send(who, to="bar/alerts/peak/silence")
    client.latest("/alerts/peak", status="normal", **who)
    until = (datetime.now(UTC) + timedelta(hours=1)).isoformat()
    client.send(who | {"until": 5}, who | {"until": until}, to="bar/alerts/peak/shelve")
    client.latest("/alerts/peak", status="shelved")
    reasons = [each.reason for each in store.rejected.latest(9)]
    expected = ["until: ", "is not an action", "by: say who", "Invalid JSON"]
    assert all(words in reason for words, reason in zip(expected, reasons, strict=True)), reasons


def test_a_thickness_beyond_the_original_clears_no_alert_of_a_corroding_pile(
    write_site, mosquitto, connect, start_agent, betawatch
):
    port, client = unused_port(), connect(mosquitto.port)
    site = write_site(f'mqtt.url = "{mosquitto.url}"\nweb.listen = "127.0.0.1:{port}"\n' + PILE)
    start_agent(site)

    def measure(day, value):
        message = {"id": day, "time": f"2025-06-{day:02}T00:00:00Z", "values": {"wall": value}}
        client.send(message, to="pile/readings")

    def retract(day):
        correction = {"retract": {"id": day}, "by": "inspector", "reason": "a typing error"}
        client.send(correction, to="pile/corrections")

    def pile():
        with requests.Session() as web:
            web.trust_env = False
            return web.get(f"http://127.0.0.1:{port}/api/assets/pile").json()

    measure(1, 9.4), measure(2, 9.0)
    client.assessment(2, "pile")
    fired = [client.alert("firing", name) for name in ("risk", "thin")]
    for day, typed in [(3, 26), (4, 114)]:
        measure(day, typed)
        assert f"{typed}" in client.latest("/model:wall", status="unacknowledged")["summary"]
        assert client.assessment(3, "pile")["pf"]["mean"] < 1e-4
        assert pile()["status"] == "critical"
        assert "until somebody acknowledges model:wall" in betawatch("status", site).stdout
        retract(day)
        assert client.assessment(2, "pile")["pf"]["mean"] > 1e-4
        betawatch("acknowledge", site, "model:wall")
        client.latest("/model:wall", status="normal")
    assert [client.alert("firing", name) for name in ("risk", "thin")] == fired
