import csv
import json
import re
from base64 import b64decode
from datetime import UTC, datetime, timedelta

import numpy as np
from markupsafe import Markup
from playwright.sync_api import expect

from betawatch_adapters.observations import Observation
from betawatch_agent.ingest.corrections import retract
from tests.rig import BAR, RISK, beta_gap


def test_a_checking_engineer_reproduces_the_figure_from_the_report_alone(
    serve, betawatch, page, tmp_path
):
    model = BAR.replace("assets.bar", "models.tie").replace('"S" }', '"S", scale = 0.5 }')
    users = 'users.duty = { password = "never shown", rights = "operate" }'
    web = serve(f'{model}[assets.bar]\nmodel = "tie"\n{RISK}', web=users)
    web.auth = ("duty", "never shown")
    web.overload()
    web.post("/api/assets/bar/readings", json={"values": {"S": 620}})
    web.post("/api/assets/bar/readings/4/retract", json={"reason": "<i>typo</i>"}, status=204)
    published = web.asset(readings=3)["assessment"]["pf"]["mean"]

    report = tmp_path / betawatch("report", "site.toml").stdout.strip()
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    page.goto(report.as_uri())
    expect(page.locator("#history .js-line").first).to_be_attached()
    expect(page.locator("#data")).to_contain_text("Retracted by duty: S = 620")
    expect(page.locator("#data")).to_contain_text("<i>typo</i>")
    expect(page.locator("#events")).to_contain_text("risk fired")
    assert beta_gap(float(page.locator(".big").first.inner_text()), published) < 0.02
    expect(page.locator("main")).not_to_contain_text(re.compile("just now| ago"))
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    assert asked == [report.as_uri()]

    for name in ("bar.toml", "bar.csv"):
        with page.expect_download() as download:
            page.get_by_role("link", name=name).click()
        download.value.save_as(tmp_path / name)
    assert "never shown" not in report.read_text() + (tmp_path / "bar.toml").read_text()
    _, *command = page.locator("#reproduction pre").first.inner_text().split()
    again = json.loads(betawatch(*command, "--json").stdout)
    assert again["readings"] == 3
    assert beta_gap(again["pf"]["mean"], published) < 0.005


def test_packed_readings_are_counted_and_attached(betawatch, write_site, store, tmp_path):
    start = datetime(2020, 1, 1, tzinfo=UTC)
    values = np.random.default_rng(0).normal(36, 7, 9000).round(2).tolist()
    rows = [Observation({"S": x}, start + timedelta(minutes=i)) for i, x in enumerate(values)]
    store.readings.append("bar", rows, received=start)
    assert store.packs.thin("bar", timedelta(days=1), datetime.now(UTC))
    retract(store, "bar", [2], by="duty", reason="loose cable")

    html = (tmp_path / betawatch("report", write_site(BAR)).stdout.strip()).read_text()
    text = Markup(html.partition("<script>")[0]).striptags()
    assert re.search(r"9,000 8,999 1\b", text)
    assert f"Retracted by duty: S = {values[1]}" in text
    attached = b64decode(re.search(r'bar.csv" href="[^,]*,([^"]*)', html)[1]).decode()
    assert [float(x["S"]) for x in csv.DictReader(attached.splitlines())] == values[:1] + values[2:]


def test_a_report_needs_a_store(betawatch, write_site):
    assert "there is no store yet" in betawatch("report", write_site(BAR), status=2).stderr
