import csv
import importlib.util
import io
import json
import runpy
import shutil
import signal
import subprocess

import numpy as np
import pytest

from betawatch.inference.jobs import JobLoop
from betawatch_adapters.grid_files import read_grid
from betawatch_agent.assessing.grids.stored import load_grid
from betawatch_agent.site.settings import load_site
from betawatch_agent.workers.pool import Workers
from tests.black_boxes import MARGIN, PYTHON, bar, exact_beta, exact_mean_pf, site_text
from tests.rig import COMMAND, ENVIRONMENT, ROOT, beta_gap, wait_for
from tests.updaters import updater

DOME = ROOT / "examples/dome"
DOME_READINGS = list(csv.DictReader((DOME / "readings.csv").read_text().splitlines()))
# Mean, 75% and 90% quantile of Pf after one and two rows, computed apart from this package.
DOME_EXACT = [(0.26256, 0.33100, 0.40930), (0.27391, 0.33876, 0.41051)]
DOME_AS_PUBLISHED = [(0.27289, 0.34312, 0.42227), (0.28455, 0.35091, 0.42263)]

FORM = 'reliability = "form"'
OVERLOADS = [51.0] * 200  # eight prior standard deviations away


def check_dome(site_file, expected, tolerance):
    dome = updater(load_site(site_file).assets["dome"])
    with Workers() as workers:
        for row, figures in zip(DOME_READINGS, expected, strict=True):
            dome.statistics.add({channel: float(value) for channel, value in row.items()})
            result = dome.settle(JobLoop(workers.run))
            assert (
                max(beta_gap([result.pf.mean, result.pf.q75, result.pf.q90], figures)) < tolerance
            )
    return result


def test_truss_solver_gives_the_domes_apex_formula(monkeypatch):
    monkeypatch.syspath_prepend(DOME)
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    dome = runpy.run_path(DOME / "dome.py")
    E, A, *P = np.random.default_rng(1).uniform(0.5, 1.5, (7, 20)) * np.c_[[2e5, 2e3, *[300] * 5]]
    sinks = (44.44987 * P[0] - 5.45507 * sum(P[1:])) * 1e6 / (E * A)
    assert len(dome["BARS"]) == 120
    assert dome["margin"](E, A, *P) == pytest.approx(55 - sinks, abs=1e-4)


def test_dome_is_exact_on_default_settings():
    assert check_dome(DOME / "site.toml", DOME_EXACT, 0.01).quality == "ok"


def test_dome_by_the_published_method(tmp_path):
    site = shutil.copytree(DOME, tmp_path / "dome") / "site.toml"
    analysis = f'[assets.dome.analysis]\n{FORM}\nupdating = "grid"\nlevel = 3\n'
    site.write_text(site.read_text() + analysis + 'fit = "shifted_lognormal"\n')
    assert check_dome(site, DOME_AS_PUBLISHED, 0.002).method.nodes == 341


@pytest.mark.skipif(
    not importlib.util.find_spec("openseespy"), reason="OpenSeesPy is not installed"
)
def test_dome_in_opensees(tmp_path):
    site = shutil.copytree(DOME, tmp_path / "dome") / "site.toml"
    text = site.read_text().replace("dome.py", "dome_opensees.py")
    site.write_text(text.replace("vectorised = true, ", ""))
    assert check_dome(site, DOME_EXACT, 0.01).quality == "ok"


@pytest.mark.parametrize("interruption", [signal.SIGINT, signal.SIGKILL])
def test_interrupted_build_goes_on_where_it_stopped(
    tmp_path, store, write_site, betawatch, interruption
):
    # The solver notes each point, and hangs at the third node for as long as "hang" exists.
    source = """import os, time
def margin(R, S):
    print(R, S, file=open("points", "a"))
    while (R, S) == THIRD and os.path.exists("hang"):
        time.sleep(1)
    return R - S
"""
    limit_state = '{ python = "bar.py:margin" }'
    third = tuple(load_grid(store, bar(tmp_path, limit_state)).wanted()[2].tolist())
    model = bar(tmp_path, limit_state, f"THIRD = {third}\n{source}")
    site = write_site(site_text(limit_state, FORM))
    (tmp_path / "hang").touch()
    command = [*COMMAND, "grid", "build", site, "--processes", "1"]
    with subprocess.Popen(command, env=ENVIRONMENT, stderr=subprocess.PIPE) as build:
        try:
            wait_for(lambda: load_grid(store, model).nodes()[1].ok.sum() == 2)
        finally:
            build.send_signal(interruption)
        assert b"Traceback" not in build.stderr.read()

    (tmp_path / "hang").unlink()
    (tmp_path / "points").unlink()
    betawatch("grid", "build", site)
    theta, results = load_grid(store, model).nodes()
    points = np.loadtxt(tmp_path / "points").tolist()
    assert [node in points for node in theta.tolist()] == [False] * 2 + [True] * (len(theta) - 2)
    assert results.beta == pytest.approx(exact_beta(*theta.T), abs=1e-5)


def test_build_says_why_its_solver_failed_and_tries_again_next_time(
    tmp_path, write_site, betawatch
):
    site = write_site(site_text(analysis=FORM))
    (tmp_path / "bar.py").write_text("open('licence')\n" + MARGIN)
    assert (
        "No such file or directory: 'licence'" in betawatch("grid", "build", site, status=1).stdout
    )
    (tmp_path / "licence").touch()
    assert "no β" not in betawatch("grid", "build", site).stdout


@pytest.mark.parametrize("on_gateway", ["", "open('licence')\n"], ids=["absent", "broken"])
def test_running_gateway_gets_the_nodes_it_needs_from_the_office(
    tmp_path, write_site, betawatch, mosquitto, start_agent, connect, on_gateway
):
    text = f'[mqtt]\nurl = "{mosquitto.url}"\n' + site_text(analysis=FORM)
    gateway, office, carried = (
        write_site(text),
        tmp_path / "office/site.toml",
        tmp_path / "bar.grid",
    )
    source = on_gateway + MARGIN
    model = bar(office.parent, source=source)
    office.write_text(text)
    if on_gateway:  # the same file, but only the office can run it
        (tmp_path / "bar.py").write_text(source)
        (office.parent / "licence").touch()

    def trip():
        carried.write_text(betawatch("grid", "export", gateway).stdout)
        before = read_grid(carried, model).grid
        betawatch("grid", "build", office, "--file", carried)
        betawatch("grid", "import", gateway, carried)
        return before, read_grid(carried, model).grid

    client = connect(mosquitto.port)
    start_agent(gateway)
    client.wait_for_status("online")
    assert client.assessment(0, quality="unreliable")["pf"]["mean"] is None
    trip()
    assert beta_gap(client.assessment(0)["pf"]["mean"], exact_mean_pf([])) < 0.01

    client.send([{"values": {"S": load}} for load in OVERLOADS])
    assert "node(s)" in " ".join(client.assessment(200, quality="unreliable")["notes"])
    asked, answered = trip()
    assert beta_gap(client.assessment(200)["pf"]["mean"], exact_mean_pf(OVERLOADS)) < 0.01
    assert len(asked.wanted()) > 0
    assert answered.nodes()[0][: len(asked.nodes()[0])].tolist() == asked.nodes()[0].tolist()
    assert answered.nodes()[1].ok.all()
    assert not (office.parent / "betawatch.db").exists()


def test_beta_from_other_software_serves_an_assessment(tmp_path, write_site, betawatch):
    site = write_site(site_text('{ external = "rev. B" }', "level = 2"))
    betawatch("check", site)
    listed = betawatch("grid", "build", site, status=1).stdout
    assert "cannot be computed here, as β comes from other software (rev. B)" in listed
    assert "mu_R = 50, mu_S = 35" in listed

    header, *rows = csv.reader(io.StringIO(betawatch("grid", "export", site, "--csv").stdout))
    assert header == ["node", "mu_R", "mu_S", "beta"]
    for part, ending in [(rows[:4], f"needed at {len(rows) - 4}."), (rows[4:], " nodes.")]:
        lines = [f"{n};{r};{s};{exact_beta(float(r), float(s)):.5f}" for n, r, s, _ in part]
        table = "\n".join([";".join(header), *lines]).replace(".", ",")
        (tmp_path / "nodes.csv").write_text(table, encoding="utf-8-sig")
        assert betawatch("grid", "import", site, "nodes.csv").stdout.split("\n")[1].endswith(ending)

    (tmp_path / "bar.grid").write_text(betawatch("grid", "export", site).stdout)
    (tmp_path / "loads.csv").write_text("S\n38\n41\n")
    result = json.loads(
        betawatch("assess", site, "loads.csv", "--grid", "bar.grid", "--json").stdout
    )
    assert result["quality"] == "ok"
    assert beta_gap(result["pf"]["mean"], exact_mean_pf([38, 41])) < 0.01


def test_check_refuses_a_missing_solver_until_there_is_a_grid(tmp_path, write_site, betawatch):
    site = write_site(site_text(PYTHON, FORM))
    assert f"there is no file {tmp_path / 'bar.py'}" in betawatch("check", site, status=2).stderr
    assert not (tmp_path / "betawatch.db").exists()
    (tmp_path / "bar.py").write_text(MARGIN)
    betawatch("grid", "build", site)
    (tmp_path / "bar.py").unlink()
    assert "cannot be computed here" in betawatch("check", site).stdout


def test_assess_without_the_solver_uses_the_stored_grid_and_lists_what_it_lacks(
    tmp_path, write_site, betawatch
):
    site = write_site(site_text(PYTHON, FORM))
    assert "--grid" in betawatch("assess", site, status=2).stderr
    (tmp_path / "bar.py").write_text(MARGIN)
    betawatch("grid", "build", site)
    (tmp_path / "bar.py").unlink()

    (tmp_path / "loads.csv").write_text("S\n38\n41\n")
    result = json.loads(betawatch("assess", site, "loads.csv", "--json").stdout)
    assert (result["readings"], result["quality"]) == (2, "ok")
    assert beta_gap(result["pf"]["mean"], exact_mean_pf([38, 41])) < 0.01

    (tmp_path / "loads.csv").write_text("\n".join(["S", *map(str, OVERLOADS)]))
    overloaded = betawatch("assess", site, "loads.csv", "--json")
    assert json.loads(overloaded.stdout)["quality"] == "unreliable"
    assert ", mu_S = " in overloaded.stderr


def test_file_of_an_edited_solver_is_built_again_only_on_request(tmp_path, write_site, betawatch):
    site, path = write_site(site_text(PYTHON, FORM)), tmp_path / "bar.grid"
    (tmp_path / "bar.py").write_text(MARGIN)
    betawatch("grid", "build", site)
    path.write_text(betawatch("grid", "export", site).stdout)
    edited = bar(tmp_path, source=MARGIN.replace("R - S", "R - S - 5"))
    assert "--restart" in betawatch("grid", "build", site, "--file", path, status=2).stderr
    betawatch("grid", "build", site, "--file", path, "--restart")
    theta, results = read_grid(path, edited).grid.nodes()
    assert results.beta == pytest.approx(exact_beta(theta[:, 0], theta[:, 1] + 5), abs=1e-5)


def test_a_channel_that_calls_a_function_has_figures_and_a_model_check(
    betawatch, write_site, tmp_path
):
    (tmp_path / "model.py").write_text("def sag(k, **_):\n    return 10 * k\n")
    (tmp_path / "sag.csv").write_text("sag\n10.1\n9.9\n13\n10\n")
    site = write_site("""
        [assets.beam]
        limit_state = "1.1 - k"
        variables.k = { distribution = "normal", mean = 1, std = 0.1 }
        channels.sag = { measures = { python = "model.py:sag", vectorised = true }, noise = 0.2 }
    """)
    found = json.loads(betawatch("assess", site, "sag.csv", "--json").stdout)
    # The conjugate posterior of k has the mean 1.07426 and the standard deviation 0.00995.
    assert found["beta"]["predictive"] == pytest.approx(2.587, abs=0.1)
    assert "is 13, at" in found["model_check"]["findings"][0]["summary"]
