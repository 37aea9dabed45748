"""What the pages say, read as text."""

import re

import pytest
from markupsafe import Markup
from scipy.stats import norm

from betawatch.assessment.plot_data import PlotData
from betawatch_agent.site.settings import load_site
from betawatch_agent.web.dashboard import serving
from betawatch_agent.web.site_view import SiteView
from tests.alert_rig import PASSED, AlertRig, failed
from tests.rig import BAR, RISK, beta_gap, wait_for

PROVEN = """
[assets.bar]
limit_state = "R - S"
variables.R = { distribution = "normal", mean = 50, std = 8 }
variables.S = { distribution = "normal", mean = 35, std = 6 }
channels.proof = { measures = "R", unit = "kN" }
"""


def read(web, path):
    return Markup(web.get(path).text).striptags()


def test_an_error_code_is_not_fresh_data(serve):
    web = serve(BAR.replace('samples = "S"', 'samples = "S", sentinels = [-9999]'))
    web.post("/api/assets/bar/readings", json={"time": "2020-03-01", "values": {"S": 36}})
    web.asset(readings=1)
    assert re.search(r"Data \d+ years ago", read(web, "/"))
    for _ in range(10):
        web.post("/api/assets/bar/readings", json={"values": {"S": -9999}})
    wait_for(lambda: "1 sensor fault" in read(web, "/"))
    assert "Data just now" not in read(web, "/")
    assert "the last just now" not in read(web, "/assets/bar")


def test_a_model_with_no_parameters_claims_no_quantiles_and_shows_its_prior(serve):
    web = serve(PROVEN)
    web.post("/api/assets/bar/readings", json={"values": {"proof": {"above": 48}}})
    web.asset(readings=1)
    prior = wait_for(lambda: re.search(r"any reading (0\.\d+)", read(web, "/assets/bar")))
    assert beta_gap(float(prior[1]), norm.sf(15 / 10)) < 0.03
    text = read(web, "/assets/bar")
    assert "Last: above 48 kN" in text
    assert "% quantile" not in text


def test_the_agents_own_alert_is_shown_and_operated_apart_from_the_assets(
    serve, betawatch, tmp_path
):
    web = serve(BAR + RISK + "[alerting.disk]\nbelow_mb = 1e12\n")
    [own] = wait_for(lambda: web.get("/api/agent").json()["alerts"])
    bar = web.asset(readings=0)
    repeated = own | {"asset": "bar"}
    assert (bar["status"], bar["alerts"][0], len(bar["alerts"])) == ("warning", repeated, 2)
    assert web.get("/api/alerts").json() == [repeated]
    assert web.get("/api/agent/events").json() == [own]
    assert "1 normal" in read(web, "/")
    assert read(web, "/assets/bar").count("Normal") == 2  # The asset, and its threshold.
    assert "agent:disk, unacknowledged" in read(web, "/")
    assert "This agent: agent:disk" in read(web, "/alerts")
    betawatch("report", "site.toml")
    assert "agent:disk" not in read(web, "/assets/bar") + (tmp_path / "bar-report.html").read_text()
    gauge = 'betawatch_agent_alert_unacknowledged{alert="agent:disk",severity="warning"}'
    assert f"{gauge} 1.0" in web.get("/metrics").text
    web.post("/api/agent/alerts/agent:disk/acknowledge", json={"id": own["id"]})
    assert f"{gauge} 0.0" in web.get("/metrics").text
    web.post("/api/agent/alerts/risk/acknowledge", json={}, status=422)


@pytest.mark.parametrize("mean", [0.01, None])
def test_a_provisional_assessment_is_nowhere_normal(web_site, store, mean):
    file, _, web = web_site()
    site, rig = load_site(file), AlertRig(store, RISK)
    view = SiteView(site, store, lambda: {"online": True, "trouble": None})
    with serving(view, None, None), web:
        rig.assess(0.01)
        assert read(web, "/assets/bar").count("Normal") == 2  # The asset, and its threshold.
        rig.assess(mean, "provisional", behind=1200)
        view.changed("bar")
        for path in ("/", "/assets/bar", "/assets/bar/readings"):
            assert "normal" not in read(web, path).lower()
        assert "1,200 readings not counted yet" in read(web, "/")


def test_an_asset_whose_model_is_in_doubt_is_nowhere_normal(web_site, store, betawatch):
    tables = RISK + '[alerting.model]\nseverity = "info"\nfor = "1h"\n'
    file, _, web = web_site(BAR + tables)
    rig = AlertRig(store, tables)
    view = SiteView(load_site(file), store, lambda: {"online": True, "trouble": None})

    def assert_in_doubt(answer):
        view.changed("bar")
        assert web.get("/api/assets/bar").json()["status"] == "doubtful"
        assert "Model In doubt Arithmetic OK" in read(web, "/")
        for path in ("/", "/assets/bar", "/assets/bar/readings?channel=S"):
            assert "Normal" not in read(web, path)
        status = " ".join(betawatch("status", file).stdout.split())
        for text in (read(web, "/assets/bar"), status):
            assert f"fit the readings? {answer} Is the arithmetic right? Yes" in text

    with serving(view, None, None), web:
        rig.assess(0.01, **PASSED)
        rig.assess(0.01, **failed(outlier=2))
        assert_in_doubt("No")
        metrics = web.get("/metrics").text
        assert 'betawatch_model_check{asset="bar",verdict="failed"} 1.0' in metrics
        assert 'betawatch_model_finding{asset="bar",channel="S",kind="outlier"} 2.0' in metrics
        rig.wait("1h")
        rig.shelve("8h", "model:S")
        rig.assess(0.01, **PASSED)
        assert_in_doubt("In doubt")
        assert "The check no longer finds this" in read(web, "/alerts")
        rig.assess(0.01, **failed())
        rig.acknowledge("model:S")
        assert_in_doubt("No")


def test_a_page_has_every_finding_but_the_plots_of_only_a_few_of_many_channels(web_site, store):
    names = [f"g{number}" for number in range(200)]
    model = BAR + "".join(f'{name} = {{ samples = "S" }}\n' for name in names)
    file, _, web = web_site(model)
    findings = [{"channel": x, "kind": "trend", "summary": f"<i>{x}</i>."} for x in names[-8:]]
    rig = AlertRig(store, "", model)
    rig.assess(0.01, model_check={"verdict": "failed", "findings": findings})
    one = {"times": [0], "values": [30], "scores": [1], "expected": [0], "count": 1}
    data = PlotData(levels=[0.5], prior={}, posterior={}, residuals=dict.fromkeys(names, one))
    store.portraits.save("bar", data.model_dump_json())
    view = SiteView(load_site(file), store, lambda: {"online": True, "trouble": None})
    with serving(view, None, None), web:
        html = web.get("/assets/bar").text
        assert re.findall(r"Probability plot of (\w+)", html) == names[-8:-2]
        assert "&lt;i&gt;g199&lt;/i&gt;" in html
        assert "<i>g" not in html
        assert "Probability plot of g0" in web.get("/assets/bar/readings?channel=g0").text


def test_a_held_alert_says_why_and_an_acknowledgement_answers_with_the_model_alert(serve):
    web = serve()
    web.overload()
    web.post("/api/assets/bar/readings", json={"values": {"S": -350}})
    assert web.asset(readings=4)["status"] == "critical"
    assert re.search(r"Held\. .* acknowledges model:S\. .*350", read(web, "/alerts"))
    wait_for(lambda: "off the scale, below" in read(web, "/assets/bar"))
    answer = web.post("/api/assets/bar/alerts/model:S/acknowledge", json={}).json()
    assert (answer["alert"], answer["status"]) == ("model:S", "acknowledged")
    assert [each["alert"] for each in web.asset(4)["alerts"] if each["state"] == "clear"] == [
        "risk"
    ]
