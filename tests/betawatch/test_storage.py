"""The stored form of the running statistics and of their evidence.

After raising ``storage.VERSION``, ``python -m tests.betawatch.test_storage`` writes its fixture.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import betawatch as bw
from betawatch.likelihood.evidence import Evidence
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.series import storage
from betawatch.series.notes import reading_notes
from betawatch.series.statistics import RunningStatistics
from tests.reference import normal

STORED = Path(__file__).parent / "stored"
CHECKPOINT = STORED / f"checkpoint-{storage.VERSION}.bin"
THETA = np.array([[5.0, 0.1], [5.2, 0.0], [4.9, 0.3]])
COUNT = 1500
TIMES = 1.7e9 + 60.0 * np.arange(COUNT)


def model_with(**channels):
    return bw.Model(
        limit_state="9 - S",
        parameters={"a": normal(5), "b": normal()},
        variables={"S": bw.Gumbel(mean="a", std=1), "U": bw.Lognormal(mean="a", std=1)},
        channels={"T": {"covariate": True}, **channels},
    ).compiled


EVERY_KIND = model_with(
    plain={"samples": "U", "valid": [-9, 9]},
    peaks={"samples": "S", "block": {"every": "1h", "take": "max"}, "frozen": 3},
    restarts={"samples": "U", "memory": "auto", "correlation_time": "auto"},
    linear={"measures": "a + b * T", "noise": 1, "memory": "10h"},
    curved={"measures": "a * exp(b * T)", "noise": 1},
    sets={"samples": ["S"]},
    raw={"samples": ["U"], "model": "U**2", "noise": 1},
)


def readings():
    rng = np.random.default_rng(0)
    names = ["plain", "peaks", "restarts", "linear", "curved"]
    found = {name: rng.normal(5, 1, COUNT).round(1).astype(object) for name in names}
    found |= {"sets": np.full(COUNT, None), "raw": np.full(COUNT, None)}
    found["T"] = np.where(rng.random(COUNT) < 0.9, np.sin(np.arange(COUNT) / 50).round(2), None)
    found["plain"][[3, 5, 7]] = -1, 99, {"above": 6}
    found["restarts"][1300:] += 3
    found["sets"][9], found["raw"][9] = (
        {"estimate": [5], "covariance": [[1]]},
        {"data": [24, 26, 25, 27]},
    )
    return found


READINGS = readings()


def add(statistics, rows):
    """Return all that the statistics say after these rows."""
    statistics.add({name: list(each[rows]) for name, each in READINGS.items()}, TIMES[rows])
    state = statistics.state(now := TIMES[rows].max())
    evidence, at = state.evidence, ParameterBatch(EVERY_KIND, THETA)
    figures = [evidence.size, *evidence.log_likelihood(at), len(evidence.waiting)]
    revision = state.revision[1:]  # the first tells these statistics from all others
    return figures, revision, statistics.sensors(now), list(reading_notes(EVERY_KIND, state))


def first_part():
    add(statistics := RunningStatistics(EVERY_KIND), np.arange(1400))
    return statistics


@settings(max_examples=4, deadline=None)
@given(st.sets(st.integers(1, COUNT - 4), min_size=1, max_size=3), st.integers(0, 2**32))
def test_dumping_and_loading_at_any_point_changes_no_later_figure(cuts, seed):
    order = np.argsort(np.arange(COUNT) + np.random.default_rng(seed).exponential(2, COUNT))
    kept, stored = RunningStatistics(EVERY_KIND), RunningStatistics(EVERY_KIND)
    for rows in np.split(order, sorted({cut + step for cut in cuts for step in range(3)})):
        stored = storage.loads(EVERY_KIND, storage.dumps(stored))
        assert add(stored, rows) == add(kept, rows)


def outline(contents):
    """Return the strings, numbers and arrays' shapes of a dump, in order."""
    if isinstance(contents, np.ndarray):
        return [str(contents.shape)]
    if isinstance(contents, dict):
        return outline(list(contents.items()))
    if isinstance(contents, list | tuple):
        return ["[", *(leaf for each in contents for leaf in outline(each)), "]"]
    return [contents]


def test_the_stored_form_changes_only_with_its_version():
    stored, fresh = storage.loads(EVERY_KIND, CHECKPOINT.read_bytes()), first_part()
    assert outline(stored.dump()) == pytest.approx(outline(fresh.dump()), nan_ok=True)
    (got, *said), (expected, *same) = (
        add(each, np.arange(1400, COUNT)) for each in (stored, fresh)
    )
    assert (got, said) == (pytest.approx(expected, rel=1e-9), same)


@given(st.data())
def test_a_damaged_checkpoint_is_refused(data):
    content = bytearray(CHECKPOINT.read_bytes())
    place = data.draw(st.integers(0, 40) | st.integers(0, len(content) - 1))
    if data.draw(st.booleans()):
        del content[place:]
    else:
        content[place] ^= data.draw(st.integers(1, 255))
    with pytest.raises(ValueError, match="checkpoint"):
        storage.loads(EVERY_KIND, bytes(content))


def test_a_pickle_and_a_checkpoint_of_another_model_or_version_are_refused(monkeypatch):
    with pytest.raises(ValueError, match="not a checkpoint"):
        storage.loads(EVERY_KIND, pickle.dumps(list(range(99))))
    with pytest.raises(ValueError, match="another model"):
        storage.loads(model_with(), CHECKPOINT.read_bytes())
    monkeypatch.setattr(storage, "VERSION", storage.VERSION + 1)
    with pytest.raises(ValueError, match="version"):
        storage.loads(EVERY_KIND, CHECKPOINT.read_bytes())


def test_evidence_says_the_same_after_a_trip_through_a_grid_file():
    evidence = first_part().state(TIMES[1399]).evidence
    again = Evidence.loads(EVERY_KIND, evidence.dumps())
    before, after = (
        each.log_likelihood(ParameterBatch(EVERY_KIND, THETA)) for each in (evidence, again)
    )
    assert after == pytest.approx(before, rel=1e-14)
    assert again.impossible == {"plain": 1}
    assert [job.key for job in again.waiting] == [job.key for job in evidence.waiting]


@pytest.mark.parametrize(
    "text", ["[]", '{"version": 99}', '{"terms": [["equal", ["plain"], [[1], [2]], [1]]]}']
)
def test_damaged_or_newer_evidence_is_refused(text):
    with pytest.raises(ValueError, match=r"evidence|summary"):
        Evidence.loads(EVERY_KIND, text)


def test_the_first_version_of_evidence_opens_with_its_cells_and_its_like_channels():
    channel = {"measures": "a + b * T", "noise": 1}
    model, temperature = model_with(x=channel, y=channel), np.sin(np.arange(300))
    x, y = 5 + np.cos(np.arange(300) * 1.7), 5 + np.cos(np.arange(300) * 2.3)
    ((fingerprint, contents),) = json.loads((STORED / "evidence-1.json").read_text()).items()
    evidence = Evidence.loads(model, json.dumps(contents))
    exact = [stats.norm(a + b * temperature).logpdf([x, y]).sum() for a, b in THETA]
    assert (evidence.fingerprint, evidence.size) == (fingerprint, pytest.approx(600))
    assert evidence.log_likelihood(ParameterBatch(model, THETA)) == pytest.approx(exact, rel=1e-12)
    assert not evidence.is_outdated


@pytest.mark.parametrize("keys", [{"measures": "a + b * sin(9 * T)"}, {"correlation_time": "1h"}])
def test_evidence_that_the_first_version_got_wrong_opens_and_says_so(keys):
    channel = {"measures": "a + b * T", "noise": 1} | keys
    statistics = RunningStatistics(model := model_with(x=channel, y=channel))
    (contents,) = json.loads((STORED / "evidence-1.json").read_text()).values()
    statistics.plain = Evidence.loads(model, Evidence.loads(model, json.dumps(contents)).dumps())
    ((quality, text),) = reading_notes(model, statistics.state(0))
    assert (quality, statistics.plain.size) == ("unreliable", pytest.approx(600))
    assert "Export the grid again" in text


if __name__ == "__main__":
    with CHECKPOINT.open("xb") as file:
        file.write(storage.dumps(first_part()))
