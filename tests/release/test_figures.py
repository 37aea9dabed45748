import pytest

import betawatch as bw
from tests.release import figures
from tests.release.make import expected


@pytest.mark.parametrize("name", figures.CASES)
def test_the_figures_are_the_releases(betawatch, tmp_path, name):
    figures.assert_same(figures.assess(bw, betawatch, tmp_path, name), expected("figures")[name])


def test_every_example_is_still_offered(betawatch):
    assert {*expected("examples")} <= {*figures.examples(betawatch)}
