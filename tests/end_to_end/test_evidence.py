"""Measurements, data sets, corrections and the passing of time, through the running agent."""

import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

from tests.rig import BAR, RISK, beta_gap, wait_for

GIRDER = """
[assets.girder]
limit_state = "R - S"
variables.R = { distribution = "normal", mean = 10, std = 1.5 }
variables.S = { distribution = "normal", mean = 6, std = 1 }
channels.strength = { measures = "R", noise = 1 }
channels.proof = { measures = "R" }
alerts.risk = { metric = "pf.mean", above = 0.02 }
"""
SPRING = """
[assets.spring]
limit_state = "k - 5"
parameters.mu = { distribution = "normal", mean = 9, std = 1 }
variables.k = { distribution = "normal", mean = "mu", std = 1 }
[assets.spring.channels.test]
samples = ["k"]
noise = 1
model = { python = "spring.py:force", vectorised = true }
"""
# Its age is a few seconds, and so is its life.
CANDLE = """
[assets.candle]
limit_state = "R - t * 365.25 * 86400"
built = {built:%Y-%m-%dT%H:%M:%SZ}
horizon = "10min"
variables.R = {{ distribution = "normal", mean = 12, std = 3 }}
alerts.risk = {{ metric = "pf.mean", above = 0.5 }}
"""


@pytest.fixture
def site(write_site, mosquitto):
    return lambda text: write_site(f'web.enabled = false\n[mqtt]\nurl = "{mosquitto.url}"\n{text}')


def test_a_measurement_and_then_a_survived_proof_load(site, mosquitto, connect, start_agent):
    start_agent(site(GIRDER))
    client, r = connect(mosquitto.port), np.linspace(2, 18, 16_001)
    weights = stats.norm(10, 1.5).pdf(r) * stats.norm(r, 1).pdf(7.5)
    for count, (values, state) in enumerate(
        [({"strength": 7.5}, "firing"), ({"proof": {"above": 8.5}}, "clear")], start=1
    ):
        client.send({"values": values}, to="girder/readings")
        weights *= r > 8.5 if "proof" in values else 1
        got = client.assessment(count, "girder")["pf"]["mean"]
        assert beta_gap(got, np.average(ndtr(6 - r), weights=weights)) <= 0.05
        client.alert(state)


def test_a_data_set_is_sampled_only_once(site, mosquitto, connect, start_agent, tmp_path):
    (tmp_path / "spring.py").write_text(
        "def force(k, stretch):\n"
        f"    open({str(tmp_path)!r} + '/seen-%d' % stretch[0], 'w').close()\n"
        "    return k[:, None] * stretch\n"
    )
    path = site(SPRING)
    client = connect(mosquitto.port)
    for count, (stretch, k) in enumerate([(1, 8.0), (2, 7.0)], start=1):
        agent = start_agent(path)
        data_set = {"data": [k * stretch] * 4, "inputs": {"stretch": [stretch] * 4}}
        client.send({"values": {"test": data_set}}, to="spring/readings")
        got = client.assessment(count, "spring")
        agent.kill()
        (seen,) = tmp_path.glob("seen-*")
        assert seen.name == f"seen-{stretch}"
        seen.unlink()
    precisions = np.array([1, 1 / (1 + 1 / 4), 1 / (1 + 1 / 16)])
    mean = np.average([9, 8, 7], weights=precisions)
    assert beta_gap(got["pf"]["mean"], ndtr((5 - mean) / (1 + 1 / precisions.sum()) ** 0.5)) <= 0.02


def test_corrections_change_the_assessment_and_delete_nothing(
    site, mosquitto, connect, start_agent, betawatch, store
):
    start_agent(path := site(BAR + RISK + '[agent]\ntimezone = "Asia/Tokyo"\n'))
    client = connect(mosquitto.port)
    rows = [{"time": f"2024-01-0{day}", "values": {"S": 35}} for day in (1, 2, 3)]
    client.send(rows)
    before = client.assessment(3)["pf"]["mean"]
    client.send({"id": "typo", "values": {"S": 350}})
    client.alert("firing")
    client.send(
        {"retract": {"id": "typo"}, "by": "day shift", "reason": "35"}, to="bar/corrections"
    )
    client.alert("clear")
    assert beta_gap(client.assessment(3)["pf"]["mean"], before) <= 0.005

    betawatch("retract", path, "--channel", "S", "--time", "2024-01-03", "--reason", "Wet gauge")
    client.assessment(2)
    betawatch("reset", path, "--reason", "Repaired")
    client.assessment(0)
    assert len(betawatch("export", path, "--all").stdout.splitlines()) == 1 + 4
    reasons = [each.reason for each in store.corrections.of("bar")]
    assert sorted(reasons) == ["35", "Repaired", "Wet gauge"]


def test_faults_and_changes_raise_their_own_alerts(site, mosquitto, connect, start_agent):
    keys = 'samples = "S", valid = [0, 100], silent = "1h"'
    start_agent(site(BAR.replace('samples = "S"', keys) + RISK))
    client, start = connect(mosquitto.port), datetime.now(UTC) - timedelta(hours=1, seconds=-4)
    values = np.random.default_rng(0).normal(30, 7, 300) - 15 * (np.arange(300) > 260)
    times = [start - timedelta(minutes=299 - index) for index in range(300)]
    client.send([{"time": str(t), "values": {"S": x}} for t, x in zip(times, values, strict=True)])
    client.alert("firing", "change:S")
    client.latest("/bar/assessment", readings=int((values >= 0).sum()))
    wait_for(lambda: '"fault":"silent"' in client.heard("/assessment")[-1])
    client.send("-9999", to="bar/readings/S")
    wait_for(lambda: '"fault":"invalid"' in client.heard("/assessment")[-1])
    client.alert("firing", "sensor:S")
    assert all(json.loads(each)["state"] == "clear" for each in client.heard("/alerts/risk"))


def test_age_alone_raises_an_alert_with_no_reading(site, mosquitto, connect, start_agent):
    client, built = connect(mosquitto.port), datetime.now(UTC).replace(microsecond=0)
    start_agent(site(CANDLE.format(built=built)))
    assert datetime.fromisoformat(client.alert("firing")["time"]) > built + timedelta(seconds=11.8)
    assert client.assessment(0, "candle")["forecast"]["alerts"]["risk"]["years"] == 0
