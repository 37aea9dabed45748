import json
import subprocess

import pytest

from betawatch_adapters.formats.content import MAX_BYTES
from tests.rig import BAR, COMMAND, ENVIRONMENT, unused_port, wait_for

PLAIN = 'S = { samples = "S" }'


def channel(name, topic, field="x", extra=""):
    source = f'{{ topic = "{topic}", format = "json", field = "{field}" }}'
    return f'{name} = {{ samples = "S", source = {source}{extra} }}\n'


def stored(store):
    return [
        x for batch in store.readings.batches("bar") for each in batch for x in each.values.values()
    ]


@pytest.fixture
def on_mosquitto(mosquitto, write_site):
    return lambda channels: write_site(
        f'[mqtt]\nurl = "{mosquitto.url}"' + BAR.replace(PLAIN, channels)
    )


def test_a_stream_laced_with_rubbish_counts_exactly_its_good_readings_across_a_restart(
    on_mosquitto, mosquitto, connect, start_agent, store
):
    site = on_mosquitto(channel("S", "site/+/up") + channel("T", "site/a/#", "y"))
    client, good = connect(mosquitto.port), {"time": "2026-03-01T10:00:00Z", "x": 38, "y": 39}
    rubbish = ["", '{"x": 3', b"\xff\0", " " * MAX_BYTES + '{"x": 1}', '{"x": NaN}', {"x": True}]
    agent = start_agent(site)
    client.publish("site/a/up", *rubbish, good, good, {"x": 40, "y": 41})
    client.publish("site/a/up", {"x": 42, "y": 43}, retain=True)
    wait_for(lambda: 43 in stored(store))
    agent.stop()
    client.publish("site/a/up", good, *rubbish, {"x": 44, "y": "NAN"})
    start_agent(site)
    client.publish("site/a/up", {"x": 45, "y": 46})
    wait_for(lambda: 46 in stored(store))
    assert sorted(stored(store)) == list(range(38, 47))
    assert client.assessment(9)
    assert store.rejected.count() == 2 * len(rubbish) + 1


def test_listen_explains_a_message_and_a_retry_stores_it_once_the_site_file_is_mended(
    on_mosquitto, mosquitto, connect, start_agent, store, betawatch
):
    site = on_mosquitto(channel("S", "gauge") + channel("T", "gauge", "wrong"))
    agent, client = start_agent(site), connect(mosquitto.port)
    client.publish("gauge", {"x": 38, "y": 39}, retain=True)
    command = [*COMMAND, "listen", site, "--count", "1"]
    heard = subprocess.check_output(command, env=ENVIRONMENT, text=True, timeout=60)
    assert "bar: S = 38.0 at arrival" in heard
    assert 'no field "wrong". It has: "x", "y"' in heard
    wait_for(store.rejected.count)
    assert 'no field "wrong"' in json.loads(betawatch("rejected", site, "--json").stdout)["reason"]
    on_mosquitto(channel("S", "gauge") + channel("T", "gauge", "y"))
    assert "Stored 1 reading" in betawatch("rejected", site, "--retry").stdout
    assert (stored(store), store.rejected.count()) == ([38, 39], 0)
    assert client.assessment(2)
    assert agent.log.count("Connected to") == 1


def test_files_reach_a_running_agent_by_import_by_replay_and_by_a_folder(
    write_site, connect, start_agent, store, betawatch, tmp_path
):
    # More topics than the embedded broker allows filters.
    many = "".join(channel(f"g{n}", f"gauges/{n}") for n in range(40))
    tables = (
        f'[broker]\nport = {(port := unused_port())}\n[[folders]]\npath = "."\npattern = "*.dat"'
    )
    site = write_site(tables + BAR.replace(PLAIN, 'S = { samples = "S", scale = 10 }\n' + many))
    (tmp_path / "a.csv").write_text("time,S\n2026-03-01,3.8\n2026-03-01,3.8\n")
    (tmp_path / "b.csv").write_text("time,S\n2026-03-02,3.9\n2026-03-01,3.8\n2026-03-02,3.9\n")
    assert "2 reading(s)" in betawatch("import", site, "a.csv", "--dry-run").stdout
    assert "betawatch run" in betawatch("replay", site, "b.csv", status=2).stderr
    start_agent(site)
    client = connect(port)
    assert "Stored 2 new" in betawatch("import", site, "a.csv").stdout
    betawatch("replay", site, "b.csv", "--speed", "864000")
    wait_for(lambda: len(stored(store)) == 4)
    (tmp_path / "c.dat").write_text("S\n4\n")
    wait_for(lambda: len(stored(store)) == 5)
    client.publish("gauges/39", {"x": 41})
    assert client.assessment(6)
    (tmp_path / "out.csv").write_text(betawatch("export", site).stdout)
    assert "Stored 0 new; 6 came before" in betawatch("import", site, "out.csv").stdout
    assert stored(store) == [38, 38, 39, 39, 40, 41]


def test_a_refused_file_stores_nothing_and_does_not_stop_the_next(
    write_site, betawatch, store, tmp_path
):
    (tmp_path / "a.csv").write_text("S\n38\nforty\n")
    (tmp_path / "b.csv").write_text("asset,S\nbar,39\ntwin,40\n")
    site = write_site(BAR + BAR.replace("bar", "twin"))
    result = betawatch("import", site, "a.csv", "b.csv", "--asset", "bar", status=2)
    assert "a.csv, line 3" in result.stderr
    assert stored(store) == [39]
    assert "--timezone" in betawatch("import", site, "a.csv", "--timezone", "Mars", status=2).stderr


def test_an_export_leaves_out_what_was_retracted_or_came_before_a_fresh_start(
    write_site, betawatch, tmp_path
):
    site = write_site(BAR.replace(PLAIN, PLAIN + '\nT = { samples = "S" }'))
    (tmp_path / "a.csv").write_text("time,S,T\n2026-03-01,1,2\n2026-03-03,3,4\n2026-03-04,5,6\n")
    betawatch("import", site, "a.csv")
    betawatch("retract", site, "--channel", "S", "--value", "3", "--reason", "a slip")
    betawatch("reset", site, "--since", "2026-03-02", "--reason", "repaired")
    rows = betawatch("export", site).stdout.splitlines()[1:]
    assert rows == ["2026-03-03T00:00:00Z,,4.0,", "2026-03-04T00:00:00Z,5.0,6.0,"]
    assert len(betawatch("export", site, "--all").stdout.splitlines()) == 4
