"""Which way a higher reading moves Pf. Each answer can be read off the limit state."""

from datetime import UTC, datetime

import numpy as np
import pytest

import betawatch as bw
from betawatch.analysis.direction import direction
from tests.reference import normal
from tests.updaters import settled, updater

BAR = {
    "limit_state": "R - S",
    "parameters": {"r": normal(60, 3), "s": normal(35, 2), "bias": normal(0, 1)},
    "variables": {"R": normal("r", 5), "S": normal("s", 7)},
}


def posterior_of(readings=None, **keys):
    settled(asset := updater(bw.Model(**keys), readings or {}))
    return asset.posterior


def test_every_kind_of_channel_has_its_direction():
    channels = {
        "load": ({"samples": "S"}, 1),
        "strength": ({"samples": "R"}, -1),
        "specimen": ({"samples": "C"}, -1),
        "no_parameter": ({"samples": "W"}, 1),
        "deflection": ({"measures": "100 / r + bias", "noise": 1}, 1),
        "frequency": ({"measures": "sqrt(r)", "noise": 1}, -1),
        "unrelated": ({"measures": "bias", "noise": 1}, 0),
        "crack": ({"detects": "1 / (1 + exp(r - 58))"}, 1),
        "T": ({"covariate": True}, 0),
        "sets": ({"samples": ["R", "S"]}, 0),
        "load_sets": ({"samples": ["W", "S"]}, 1),
    }
    variables = BAR["variables"] | {"C": normal("r", 2), "W": normal(3, 1)}
    keys = BAR | {"limit_state": "R - S - W", "variables": variables}
    posterior = posterior_of(**keys, channels={k: each for k, (each, _) in channels.items()})
    assert {k: direction(posterior, k) for k in channels} == {
        k: d for k, (_, d) in channels.items()
    }
    assert direction(posterior, "sets", variable="R") == -1


def test_a_covariate_can_turn_it_and_a_missing_one_leaves_it_open():
    channels = {"T": {"covariate": True}, "x": {"measures": "s * (T - 20)", "noise": 1}}
    posterior = posterior_of(**BAR, channels=channels)
    assert [direction(posterior, "x", at) for at in ({"T": 30}, {"T": 5}, {})] == [1, -1, 0]


@pytest.mark.parametrize(("mean", "expected"), [(0, 0), (1.5, 1), (-1.5, -1)])
def test_of_two_sides_the_nearer_decides(mean, expected):
    variables, channels = {"X": normal(mean, 1)}, {"x": {"samples": "X"}}
    posterior = posterior_of(limit_state="5 - abs(X)", variables=variables, channels=channels)
    assert direction(posterior, "x") == expected


def test_a_fixed_limit_that_no_point_reaches_still_has_a_direction():
    posterior = posterior_of(
        limit_state="wall - 0.1 * t - 8",
        parameters={"wall": normal(16, 1)},
        channels={"gauge": {"measures": "wall", "noise": 0.1}},
        built=datetime(2020, 1, 1, tzinfo=UTC),
        readings={"gauge": [16.0]},
    )
    assert direction(posterior, "gauge", {"t": 7}) == -1


def test_readings_of_this_very_structure_have_one():
    channels = {"proof": {"measures": "R"}, "sag": {"measures": "1 / R", "noise": 0.001}}
    posterior = posterior_of({"proof": [{"above": 50}]}, **BAR, channels=channels)
    assert [direction(posterior, name) for name in channels] == [-1, 1]


@pytest.mark.parametrize("own", [False, True], ids=["grid", "simulation"])
def test_a_program_is_never_called(own):
    calls = []

    def margin(**x):
        calls.append(1)
        return x["R"] - x["S"] - x["W"]

    channels = {"R": {"samples": "R"}, "S": {"samples": "S"}, "W": {"samples": "W"}}
    channels |= {"own": {"measures": "R", "noise": 3}} if own else {}
    keys = {"limit_state": bw.Function(call=margin, vectorised=True), "channels": channels}
    keys["variables"] = BAR["variables"] | {"W": normal(3, 1)}
    loads = np.random.default_rng(0).normal(35, 7, 100_000)  # which leave s no part in Pf's spread
    posterior = posterior_of({"S": loads}, **BAR | keys)
    calls.clear()
    found = {name: direction(posterior, name) for name in channels}
    assert not calls
    assert (found["R"], found["W"], found.get("own", -1)) == (-1, 0, -1)
    assert found["S"] == 1 or (own and not found["S"])


@pytest.mark.parametrize("updating", ["adaptive", "direct", "augmented"])
def test_every_engine_knows_the_posterior_given_failure(updating):
    """With all normal and linear, s is shifted by its covariance with the margin."""
    posterior = posterior_of(**BAR, analysis={"updating": updating})
    side, _, batch, weights = posterior.risk.failures()
    spread = np.sqrt(9 + 4 + 25 + 49)
    depth = 2.990  # the mean of a standard normal quantity beyond 25 / spread
    assert side == 1
    assert weights @ batch.scope["s"] == pytest.approx(35 + 4 / spread * depth, abs=0.15)
    r, s, _ = posterior.points.theta.T
    gaps = posterior.risk.beta - (r - s) / np.sqrt(74)
    assert posterior.weights.values @ np.abs(gaps) < 0.05
