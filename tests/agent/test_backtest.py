import json
from datetime import timedelta

import pytest

from betawatch_agent.assessing.backtest import plan
from tests.alert_rig import START
from tests.receivers import Webhook
from tests.rig import BAR, RISK, scattered

HOUR = timedelta(hours=1)
PEAK = '[assets.bar.alerts.peak]\nchannel = "S"\nabove = 60\nlatch = true\n'


@pytest.fixture
def write_readings(tmp_path):
    def write(values):
        rows = [f"{(START + i * HOUR).isoformat()},{value}" for i, value in enumerate(values)]
        (tmp_path / "past.csv").write_text("\n".join(["time,S", *reversed(rows)]))
        return "past.csv"

    return write


def events(result):
    return [json.loads(line) for line in result.stdout.splitlines()]


def test_an_alert_fires_at_the_first_reading_that_assess_would_fire_on_and_after_its_delay(
    write_site, write_readings, betawatch
):
    slow = RISK.replace("risk", "slow") + 'for = "90min"\n'
    site, loads = write_site(BAR + RISK + slow), [41 + hour % 2 * 6 for hour in range(20)]
    risk, slow = events(betawatch("backtest", site, write_readings(loads), "--json"))
    hours = int(risk["time"][11:13])
    assert slow["time"] == f"2026-03-01T{hours + 1:02}:30:00Z"
    for count, verdict in [(hours, "risk would not fire"), (hours + 1, "risk would FIRE")]:
        assert verdict in betawatch("assess", site, write_readings(loads[:count])).stdout


def test_spikes_between_assessments_keep_their_own_times_and_page_nobody(
    write_site, write_readings, betawatch, tmp_path
):
    values = [61 if hour in (30, 31, 77) else x for hour, x in enumerate(scattered(33, 101))]
    with Webhook() as hook:
        site = write_site(BAR + RISK + PEAK + f'[routes.scada]\nwebhook = "{hook.url}"')
        shown = betawatch("backtest", site, write_readings(values), "--every", "1w").stdout
    words = " ".join(shown.split())
    assert "2026-03-02 06:00:00 UTC fired peak: S read 61" in words
    assert "2026-03-04 06:00:00 UTC cleared peak" in words
    assert "risk 0 never 0.0% peak 2 2026-03-02 06:00:00 UTC 3.0%" in words
    assert not hook.messages
    assert not (tmp_path / "betawatch.db").exists()


def test_a_long_record_gets_a_bounded_number_of_assessments():
    times = [START + i * HOUR for i in range(20_000)]
    steps, pace = plan(times, None)
    assert (pace, len(steps), steps[0], steps[-1]) == ("every 1d", 835, times[0], times[-1])


def test_readings_with_no_time_and_a_bad_step_are_refused(
    write_site, write_readings, betawatch, tmp_path
):
    site, past = write_site(BAR + RISK), write_readings([30] * 99)
    (tmp_path / "bare.csv").write_text("S\n38\n39\n")
    assert 'with a "time"' in betawatch("backtest", site, "bare.csv", status=2).stderr
    assert "a duration" in betawatch("backtest", site, past, "--every", "often", status=2).stderr
    assert "longer step" in betawatch("backtest", site, past, "--every", "1s", status=2).stderr


def test_files_are_read_in_the_sites_zone_and_with_the_options_of_import(
    write_site, betawatch, tmp_path
):
    site = write_site('[agent]\ntimezone = "Asia/Tokyo"\n' + BAR + PEAK)
    (tmp_path / "local.csv").write_text("time,S\n03/04/2026 10:00,65\n")
    (peak,) = events(betawatch("backtest", site, "local.csv", "--time-format", "dmy", "--json"))
    assert peak["time"] == "2026-04-03T01:00:00Z"


def test_a_reading_that_fails_the_model_check_clears_nothing_unless_taken_as_acknowledged(
    write_site, write_readings, betawatch
):
    site, past = write_site(BAR + PEAK), write_readings([31, 42, 28, 37, 61, -350])

    def peak(*options):
        found = events(betawatch("backtest", site, past, "--json", "--every", "1w", *options))
        assert "model:S" in [each["alert"] for each in found]
        return [each["event"] for each in found if each["alert"] == "peak"]

    assert (peak(), peak("--acknowledge")) == (["fired"], ["fired", "cleared"])
