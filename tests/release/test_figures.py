import pytest

import betawatch as bw
from tests.release import figures
from tests.release.make import expected


@pytest.mark.parametrize("name", figures.CASES)
def test_the_figures_are_the_releases(betawatch, tmp_path, name):
    then = expected("figures")[name]
    for key, right in expected("corrections").get(name, {}).get("figures", {}).items():
        then[key] = then[key] | right if isinstance(right, dict) else right
    figures.assert_same(figures.assess(bw, betawatch, tmp_path, name), then)


def test_every_example_is_still_offered(betawatch):
    assert {*expected("examples")} <= {*figures.examples(betawatch)}
