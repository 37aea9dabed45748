"""What the pages say, read as text."""

import re

from markupsafe import Markup
from scipy.stats import norm

from tests.rig import BAR, beta_gap, wait_for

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
