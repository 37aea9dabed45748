import json

import pytest
from scipy.special import ndtr

from betawatch_agent.cli.examples import examples
from betawatch_agent.site.settings import load_site
from tests.rig import BAR, RISK, beta_gap


@pytest.mark.parametrize("name", examples())
def test_every_example_is_valid(name):
    assert load_site(examples()[name]).assets


def test_init_names_an_asset_where_the_readings_would_suit_several(betawatch):
    shown = betawatch("init", "--example", "hierarchy").stdout
    assert "assess site.toml campaigns.csv --asset hierarchical" in shown


def test_init_check_and_assess_give_the_exact_answer_for_the_bar(betawatch):
    betawatch("init")
    assert "fresh draw of S" in betawatch("check", "site.toml").stdout
    assessment = json.loads(betawatch("assess", "site.toml", "bar.csv", "--json").stdout)
    assert (assessment["readings"], assessment["quality"]) == (20, "ok")
    for key, exact in {"mean": 0.07231, "q75": 0.08454, "q90": 0.09956}.items():
        assert beta_gap(assessment["pf"][key], exact) <= 0.01


def test_init_overwrites_nothing(betawatch, write_site):
    site = write_site("mine")
    assert "already exists" in betawatch("init", status=2).stderr
    assert site.read_text() == "mine"


def test_check_names_the_dashboard_and_shows_no_password(betawatch, write_site, tmp_path):
    tables = '[web]\nlisten = "127.0.0.1:8080"\n[mqtt]\nurl = "mqtt://gate:s3cret@127.0.0.1:1"'
    output = betawatch("check", site := write_site(tables + BAR)).stdout
    assert "http://127.0.0.1:8080/" in output
    assert "s3cret" not in output
    assert list(tmp_path.iterdir()) == [site]


def test_assess_explains_itself_and_prints_the_distribution(betawatch, write_site):
    prior = 'mu_S = { distribution = "normal", mean = 35, std = 2 }'
    lines = [prior if line.startswith("mu_S") else line for line in (BAR + RISK).splitlines()]
    output = betawatch("assess", write_site("\n".join(lines)), "--distribution").stdout
    for words in ("Method:", "Numerical error", "importance", "risk would not fire", "PDF"):
        assert words in output
    [(median, density)] = [row[:2] for row in map(str.split, output.splitlines()) if "0.500" in row]
    # β is normal, with mean 15/√74 and standard deviation 2/√74.
    assert beta_gap(float(median), ndtr(-15 / 74**0.5)) <= 0.01
    assert float(density) == pytest.approx(74**0.5 / 2 * 2.71828 ** (15**2 / 74 / 2), rel=0.1)


def test_assess_counts_equal_rows_of_one_file_but_not_a_repeat_in_another(
    betawatch, write_site, tmp_path
):
    (tmp_path / "a.csv").write_text("time,S\n1927-02-20,38\n1927-02-20,38\n")
    (tmp_path / "b.csv").write_text("time,S,inspector\n1927-02-20,38,A\n1927-02-21,38,B\n")
    result = betawatch("assess", write_site(BAR), "a.csv", "b.csv", "a.csv", "--json")
    assert json.loads(result.stdout)["readings"] == 3
    assert '"inspector"' in result.stderr


def test_assess_does_not_guess_whose_readings_a_file_holds(betawatch, write_site, tmp_path):
    site = write_site(BAR + BAR.replace("bar", "twin"))
    (tmp_path / "a.csv").write_text("S\n38\n")
    assert "--asset" in betawatch("assess", site, "a.csv", status=2).stderr
    twin = json.loads(betawatch("assess", site, "a.csv", "--asset", "twin", "--json").stdout)
    assert (twin["asset"], twin["readings"]) == ("twin", 1)
    priors = betawatch("assess", site, "--json").stdout.splitlines()
    assert [json.loads(line)["asset"] for line in priors] == ["bar", "twin"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("check absent.toml", "absent.toml: No such file"),
        ("run bad.csv", "not valid TOML"),
        ("run lost.toml", "Does its folder exist"),
        ("assess site.toml bad.csv", 'bad.csv, line 3, column "S"'),
        ("assess site.toml --asset baar", 'Did you mean "bar"?'),
        ("status site.toml", "no store yet"),
        ("export site.toml --asset bar", "no store yet"),
    ],
)
def test_bad_input_exits_2_with_its_cause(betawatch, write_site, tmp_path, command, message):
    write_site(BAR)
    (tmp_path / "bad.csv").write_text("S\n38\nforty\n")
    (tmp_path / "lost.toml").write_text('[store]\npath = "absent/a.db"' + BAR)
    result = betawatch(*command.split(), status=2)
    assert message in result.stderr
    assert result.stdout == ""
