"""The command that ranks a variable's families, on loads that are lognormal but called normal."""

import json
import re
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

CASE = Path(__file__).parents[1] / "cases" / "misfits" / "heavy_tail_as_normal"
SITE, READINGS = (CASE / "site.toml").read_text(), CASE / "readings.csv"
ASKED = "--variable", "S", "--family", "lognormal"


def test_the_lines_that_it_prints_give_the_pf_that_it_promised(betawatch, write_site):
    site = write_site(spelt := SITE.replace('mean = "mu", std =', 'location = "mu", scale ='))
    shown = betawatch("compare", site, READINGS, *ASKED).stdout
    assert re.search(r"normal \(yours\) .* rejected +4.0\de-07 +ok", shown)
    promised = float(re.search(r"lognormal .* best +(\S+)", shown)[1])
    line = re.search("S = .*", shown)[0]
    pasted = write_site(re.sub("S = { distribution.*", line, spelt))
    found = json.loads(betawatch("assess", pasted, READINGS, "--json").stdout)["pf"]["mean"]
    assert found == pytest.approx(promised, rel=0.01)
    assert found == pytest.approx(1.2e-3, rel=0.3)  # that of the distribution they were drawn from


def test_it_ranks_the_stored_readings_and_stores_nothing(betawatch, write_site, tmp_path):
    def stored():
        with closing(sqlite3.connect(next(tmp_path.rglob("*.db")))) as database:
            return list(database.iterdump())

    betawatch("import", site := write_site(SITE), READINGS)
    before = stored()
    lines = betawatch("compare", site, *ASKED, "--json").stdout.splitlines()
    best, own = map(json.loads, lines)
    assert (best["distribution"], own["distribution"], own["own"]) == ("lognormal", "normal", True)
    assert best["log_evidence"] > own["log_evidence"] + 100
    assert best["quantiles"]["q90"] > best["pf"] > 1000 * own["pf"]
    assert stored() == before


def test_a_variable_that_no_channel_reads_is_refused(betawatch, write_site):
    refused = betawatch("compare", write_site(SITE), READINGS, "--variable", "R", status=2)
    assert 'No channel samples or measures "R"' in refused.stderr


def test_it_tells_how_the_best_family_misfits_without_advising_itself(betawatch, write_site):
    asked = "--variable", "S", "--family", "gumbel_min"
    shown = " ".join(betawatch("compare", write_site(SITE), READINGS, *asked).stdout.split())
    assert "do not follow the normal distribution of S" in shown
    assert "betawatch compare" not in shown
