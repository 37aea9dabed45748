from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.alerts import Rule, lifecycle
from agent.alerts.standing import Standing
from agent.alerts.watches import MetricWatch
from betawatch import ModelError

NOW = datetime(2026, 3, 1, tzinfo=UTC)
RULE = Rule(metric="pf.q90", above=0.25, clear=0.20)


def follow(values, rule=RULE, alert=None):
    """Return the alert after each value, which may be paired with a quality."""
    history = []
    watch, standing = MetricWatch("beam", "risk", rule, rule.metric), Standing(alert)
    for hour, each in enumerate(values):
        now = NOW + timedelta(hours=hour)
        value, quality = each if isinstance(each, tuple) else (each, "ok")
        assessment = SimpleNamespace(
            error=SimpleNamespace(sampling=None), quality=quality, metric=lambda _, v=value: v
        )
        for finding in watch.judge(assessment, standing):
            standing = lifecycle.observe(standing, finding, now)
        while after := lifecycle.step(watch, standing, now):
            standing = after
        history.append(standing.alert)
    return history


def states(*arguments):
    return " ".join(alert.state if alert else "-" for alert in follow(*arguments))


def test_an_alert_fires_beyond_its_threshold_and_clears_only_at_its_clear_level():
    assert states([0.25, 0.26, 0.21, 0.20, 0.24]) == "clear firing firing clear clear"


def test_a_rule_may_watch_for_a_fall():
    rule = Rule(metric="beta.predictive", below=3.8, clear=4.0)
    assert states([3.9, 3.7, 3.9, 4.0], rule) == "clear firing firing clear"


@pytest.mark.parametrize("quality", ["provisional", "unreliable"])
def test_a_doubtful_assessment_may_fire_but_never_clear(quality):
    values = [(0.1, quality), (0.3, quality), (0.1, quality), (None, quality), None, 0.1]
    assert states(values) == "- firing firing firing firing clear"


def test_an_all_clear_has_the_id_of_its_firing_and_the_next_firing_a_new_one():
    first, still, cleared, second = follow([0.3, 0.4, 0.1, 0.3])
    assert still is first
    assert first.id == cleared.id != second.id


def test_an_edited_rule_updates_a_firing_alert_and_keeps_its_id():
    [before] = follow([0.3])
    [after] = follow([0.3], Rule(metric="pf.q90", above=0.1, severity="critical"), before)
    assert (after.id, after.threshold, after.severity) == (before.id, 0.1, "critical")


@given(st.lists(st.tuples(st.floats(0, 0.5), st.sampled_from(["ok", "provisional"]))))
def test_an_alert_is_firing_if_a_breach_came_after_the_last_good_news(values):
    for count, alert in enumerate(follow(values), start=1):
        news = [v > 0.25 for v, q in values[:count] if v > 0.25 or (v <= 0.2 and q == "ok")]
        assert (alert is not None and alert.state == "firing") == (news[-1:] == [True])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, 'one of "above" and "below"'),
        ({"above": 0.2, "below": 0.1}, 'one of "above" and "below"'),
        ({"above": 0.2, "clear": 0.3}, "clear: must not be above the threshold"),
        ({"above": 25}, "above: .* between 0 and 1"),
        ({"above": 0.2, "clear": 0}, "clear: .* between 0 and 1"),
        ({"above": float("nan")}, "above: .*finite"),
    ],
)
def test_a_rule_that_could_not_work_is_refused(keys, message):
    with pytest.raises(ModelError, match=message):
        Rule(metric="pf.mean", **keys)
