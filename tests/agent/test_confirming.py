"""A person confirms a change towards safety, on the case of a gauge that has slipped."""

import json
from contextlib import nullcontext
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from scipy.special import ndtr

from betawatch_agent.cli.commands import correcting, inquiry
from betawatch_agent.web import report
from betawatch_agent.workers.pool import Workers
from tests.rig import beta_gap, wait_for

CASE = Path(__file__).parents[1] / "cases/misfits/safe_step_memory_auto"
SITE, READINGS = (CASE / "site.toml").read_text(), CASE / "readings.csv"
VALUES = np.loadtxt(READINGS, delimiter=",", skiprows=1, usecols=1)
SLIP = 800  # the first reading after it
SIGNED = "--by", "Ann", "--reason", "A weight limit is in force"


def assert_counts(assessment, values, *, in_doubt):
    variance = 1 / (1 / 400 + len(values) / 100)
    mean = variance * (100 / 400 + values.sum() / 100)
    assert beta_gap(assessment["pf"]["mean"], ndtr((mean - 180) / np.sqrt(244 + variance))) < 0.02
    kinds = [each["kind"] for each in assessment["model_check"]["findings"]]
    assert ("change" in kinds) == in_doubt


@pytest.fixture(scope="module")
def workers():
    with Workers(1) as shared:
        yield shared


@pytest.fixture
def run(betawatch, write_site, workers, monkeypatch):
    for module in (correcting, inquiry, report):  # Starting a worker is most of a command's time.
        monkeypatch.setattr(module, "Workers", lambda: nullcontext(workers))
    betawatch("import", site := write_site(SITE), READINGS)
    return lambda command, *words, **keys: betawatch(command, site, *words, **keys)


def assessed(run, *words):
    return json.loads(run("assess", *words, "--json").stdout)


def test_a_confirmation_counts_from_when_it_is_given_and_is_on_the_record(run, tmp_path):
    before = datetime.now(UTC).isoformat()
    assert "confirmed" in run("confirm", "--channel", "S", *SIGNED).stdout
    assert_counts(assessed(run, "--stored"), VALUES[SLIP:], in_doubt=False)
    assert_counts(assessed(run, "--stored", "--at", before), VALUES, in_doubt=True)
    assert "nothing to confirm" in run("confirm", "--channel", "S", *SIGNED, status=2).stderr

    (tmp_path / "export.csv").write_text(run("export").stdout)
    assert_counts(assessed(run, "export.csv"), VALUES[SLIP:], in_doubt=False)
    assert len(run("export", "--all").stdout.splitlines()) == 1 + len(VALUES)
    run("report", "--output", "report.html")
    html = (tmp_path / "report.html").read_text()
    assert "<b>Confirmed</b> by Ann" in html
    assert SIGNED[-1] in html


def test_retracting_the_slipped_readings_brings_history_back_even_after_a_confirmation(run):
    run("confirm", "--channel", "S", *SIGNED)
    first = READINGS.read_text().splitlines()[1 + SLIP].split(",")[0]
    run("retract", "--channel", "S", "--time", first, "--until", "2100-01-01", *SIGNED)
    assert_counts(assessed(run, "--stored"), VALUES[:SLIP], in_doubt=False)
    assert len(run("export").stdout.splitlines()) == 1 + SLIP


def test_a_message_confirms_but_an_acknowledgement_does_not_and_a_restart_keeps_it(
    betawatch, write_site, mosquitto, connect, start_agent
):
    site = write_site(f'web.enabled = false\n[mqtt]\nurl = "{mosquitto.url}"\n{SITE}')
    betawatch("import", site, READINGS)
    agent, client = start_agent(site), connect(mosquitto.port)
    assert_counts(first := client.assessment(1000, "a"), VALUES, in_doubt=True)
    client.alert("firing", "model:S")
    betawatch("acknowledge", site, "model:S")
    since = first["channels"]["S"]["unconfirmed"]["since"]
    for time in ("2024-02-01T00:00:00Z", since):
        assert_counts(client.assessment(1000, "a"), VALUES, in_doubt=True)
        order = {"confirm": {"channel": "S", "since": time}, "by": "Ann", "reason": "Surveyed."}
        client.send(order, to="a/corrections")
    wait_for(lambda: not client.assessment(1000, "a")["channels"]["S"]["unconfirmed"])
    assert_counts(client.assessment(1000, "a"), VALUES[SLIP:], in_doubt=False)
    assert "another one" in betawatch("rejected", site).stdout

    agent.stop()
    start_agent(site)
    client.send({"time": "2026-10-01T00:00:00Z", "values": {"S": 85}}, to="a/readings")
    assert_counts(client.assessment(1001, "a"), VALUES[SLIP:], in_doubt=False)
