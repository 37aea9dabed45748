import re
import socket

import numpy as np
import pytest
from jsonschema import validate
from openapi_spec_validator import validate as validate_openapi
from prometheus_client.parser import text_string_to_metric_families

from betawatch_adapters.web.server import WebError
from betawatch_agent.runtime.supervisor import Supervisor
from betawatch_agent.site.settings import load_site
from tests.rig import BAR, RISK, beta_gap, is_listening, unused_port, wait_for

READINGS, RISK_ALERT = "/api/assets/bar/readings", "/api/assets/bar/alerts/risk"


def test_assets_come_by_urgency_and_as_the_description_says(serve):
    web = serve(BAR.replace("bar", "arch") + BAR + RISK)
    web.overload()
    web.asset(readings=0, name="arch")
    assets, description = web.get("/api/assets").json(), web.get("/openapi.json").json()
    assert [(each["asset"], each["status"]) for each in assets] == [
        ("bar", "critical"),
        ("arch", "unwatched"),
    ]
    validate_openapi(description)
    answer = description["paths"]["/api/assets"]["get"]["responses"]["200"]["content"]
    validate(assets, answer["application/json"]["schema"] | description)
    assert 'Did you mean "bar"?' in web.get("/api/assets/barr", status=404).json()["detail"]


def test_an_alert_is_acknowledged_shelved_and_unshelved_on_the_record(serve):
    web = serve()
    alert = web.overload()
    web.post(f"{RISK_ALERT}/acknowledge", json={"id": "an earlier firing"}, status=422)
    web.post(f"{RISK_ALERT}/acknowledge", json={"id": alert["id"], "by": "duty engineer"})
    web.post(f"{RISK_ALERT}/shelve", json={"for": "soon"}, status=422)
    assert web.post(f"{RISK_ALERT}/shelve", json={"for": "8h"}).json()["status"] == "shelved"
    assert web.get("/api/assets/bar").json()["status"] == "shelved"
    web.post(f"{RISK_ALERT}/unshelve", json={})
    assert [each["status"] for each in web.get("/api/alerts").json()] == ["unacknowledged"]
    events = web.get("/api/assets/bar/events?count=4").json()
    assert [(each["event"], each["by"]) for each in events] == [
        ("unshelved", "dashboard"),
        ("shelved", "dashboard"),
        ("acknowledged", "duty engineer"),
        ("fired", None),
    ]


def test_an_inspection_counts_once_and_can_be_retracted(serve):
    gauged = BAR.replace('samples = "S"', 'samples = "S", scale = 0.5')  # Not for a person's.
    web = serve(gauged + BAR.replace("bar", "arch") + '[agent]\ntimezone = "Asia/Tokyo"')
    prior = web.asset(readings=0)["assessment"]["pf"]["mean"]
    inspection = {"id": "visit", "time": "2020-03-01T09:00", "values": {"S": {"above": 60}}}
    assert [web.post(READINGS, json=inspection).json()["new"] for _ in range(2)] == [1, 0]
    web.post(READINGS, json=inspection | {"values": {"S": 1}}, status=422)
    assert web.asset(readings=1)["assessment"]["pf"]["mean"] > 1.2 * prior

    [reading] = web.get(READINGS).json()
    assert (reading["time"], reading["value"]) == ("2020-03-01T00:00:00Z", {"above": 60})
    path = f"readings/{reading['id']}/retract"
    web.post(f"/api/assets/arch/{path}", json={"reason": "another asset's"}, status=404)
    web.post(f"/api/assets/bar/{path}", json={"reason": " "}, status=422)
    web.post(f"/api/assets/bar/{path}", json={"reason": "wrong span"}, status=204)
    assert beta_gap(web.asset(readings=0)["assessment"]["pf"]["mean"], prior) < 0.005
    assert web.get(READINGS).json() == [reading | {"retracted": True}]


def test_a_bad_inspection_is_refused_whole_with_its_cause(serve):
    web = serve()
    for message, cause in [
        ({"values": {"S": 40, "T": 1}}, '"T"'),
        ({"values": {"S": "0,26"}}, '"0,26" is not a number'),
        ({"values": {"S": None}}, "at least one"),
        ({"values": {}}, "at least one"),
        ({"values": {"S": 40}, "time": "2999-01-01T00:00:00Z"}, "time: this is in the future"),
        ({"values": {"S": 40}, "when": "now"}, "when:"),
    ]:
        assert cause in web.post(READINGS, json=message, status=422).json()["detail"]
    assert web.get(READINGS).json() == []


def test_metrics_give_the_published_figures(serve):
    web = serve()
    web.overload()
    samples = {
        (sample.name, *sorted(sample.labels.values())): sample.value
        for family in text_string_to_metric_families(web.get("/metrics").text)
        for sample in family.samples
    }
    pf = web.asset(readings=3)["assessment"]["pf"]
    assert samples["betawatch_pf", "bar", "q90"] == pf["q90"]
    assert samples["betawatch_alert_firing", "bar", "critical", "risk"] == 1
    assert all(name.startswith("betawatch_") for name, *_ in samples)


def test_health_and_every_page_tell_of_a_lost_broker(mosquitto, web_site):
    site, broker, web = web_site()
    text = site.read_text().replace(f"[broker]\nport = {broker}", f'mqtt.url = "{mosquitto.url}"')
    site.write_text(text)
    with Supervisor(load_site(site)) as pipeline:
        wait_for(lambda: pipeline.online)
        assert web.get("/healthz").json() == {"status": "ok"}
        before = web.get("/")
        mosquitto.stop()
        wait_for(lambda: not pipeline.online)
        web.get("/healthz", status=503)
        assert "not coming in" not in before.text
        assert "not coming in" in web.get("/").text


def test_a_taken_port_stops_the_agent_only_if_the_site_file_chose_it(write_site, caplog):
    port = unused_port()
    text = f'{BAR}[broker]\nport = {unused_port()}\n[web]\nlisten = "127.0.0.1:{port}"\n'
    site = load_site(write_site(text))
    with socket.create_server(("127.0.0.1", port)):
        with pytest.raises(WebError, match=f"web.listen: .*{port}"), Supervisor(site):
            pass
        site.web.model_fields_set.clear()  # As if this port were the default.
        with Supervisor(site) as pipeline:
            wait_for(lambda: pipeline.online)
    assert "the dashboard cannot listen" in caplog.text
    with Supervisor(load_site(write_site(f"{text}enabled = false"))):
        assert not is_listening(port)


def test_a_change_towards_safety_is_confirmed_with_the_form_beside_its_finding(
    serve, betawatch, tmp_path
):
    web = serve(BAR.replace('samples = "S"', 'samples = "S", memory = "auto"'))
    web.asset(readings=0)
    path = "/api/assets/bar/channels/S/confirm"
    assert "nothing to confirm" in web.post(path, json={"reason": "why"}, status=422).text
    values = np.random.default_rng(0).normal([42] * 80 + [30] * 30, 3)
    rows = (f"{np.datetime64('2020-01-01') + day},{x:.1f}\n" for day, x in enumerate(values))
    (tmp_path / "log.csv").write_text("time,S\n" + "".join(rows))
    betawatch("import", "site.toml", "log.csv")
    held = web.asset(readings=110)["assessment"]
    form = web.get("/assets/bar").text.partition(f'{path[1:]}">')[2]
    since = re.search(r'name="since" value="(.*?)"', form)[1]
    web.post(path, json={"reason": "It was surveyed.", "since": since}, status=204)
    wait_for(lambda: web.asset(readings=110)["assessment"]["pf"]["mean"] < held["pf"]["mean"] / 2)
    assert path[1:] not in web.get("/assets/bar").text
