import pytest

from betawatch import ModelError
from betawatch_agent.alerts import Rule, forecast_thresholds
from tests.alert_rig import make_site
from tests.rig import BAR, RISK

RULE = "[assets.bar.alerts.x]\n"


def with_period(period):
    return BAR.replace("limit_state", f'reference_period = "{period}"\nlimit_state')


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, 'one of "above" and "below"'),
        ({"above": 0.2, "below": 0.1}, 'one of "above" and "below"'),
        ({"above": 0.2, "channel": "S"}, 'one of "metric" and "channel"'),
        ({"above": 0.2, "clear": 0.3}, "clear: must not be above the threshold"),
        ({"above": 25}, "above: .* between 0 and 1"),
        ({"above": 0.2, "clear": 0}, "clear: .* between 0 and 1"),
        ({"above": float("nan")}, "above: .*finite"),
        ({"above": True}, "above: .*finite"),
        ({"above": "EN1990-RC2-50"}, 'Did you mean "EN1990-RC2-50y"'),
        ({"below": "EN1990-RC2-1y"}, 'below: a target goes with "above"'),
        ({"above": 0.2, "for": 5}, "for: should be a duration"),
    ],
)
def test_a_rule_that_could_not_work_is_refused(keys, message):
    with pytest.raises(ModelError, match=message):
        Rule(metric="pf.mean", **keys)


def test_a_target_is_put_on_the_scale_of_its_metric():
    assert Rule(metric="beta.predictive", below="EN1990-RC2-50y").threshold == 3.8
    assert Rule(metric="beta.mean", below="JCSS-large-cost-moderate-1y").threshold == 3.3
    rule = Rule(metric="pf.mean", above="EN1990-RC2-1y")
    assert forecast_thresholds({"x": rule})["x"].value == pytest.approx(1.3008e-6, rel=1e-4)
    assert str(rule) == "warning when pf.mean is above 1.3e-06 (EN1990-RC2-1y)"


def test_a_target_needs_the_assets_own_reference_period():
    rule = RULE + 'metric = "pf.mean"\nabove = "EN1990-RC2-1y"'
    assert make_site(rule, with_period("365d")).assets["bar"].alerts["x"].target
    with pytest.raises(ModelError, match=r"alerts.x.above: .* for 1y, .* is 50y"):
        make_site(rule, with_period("50y"))
    with pytest.raises(ModelError, match="reference_period is not given"):
        make_site(rule)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (RULE + 'channel = "s"\nabove = 1', 'x.channel: "s" is not a channel. Did you mean "S"'),
        (RULE + 'channel = "S"\nabove = 100', 'outside "valid", so this could never fire'),
        (RISK + RULE + 'metric = "forecast.alerts.risk.years"\nbelow = 2', "needs a model that"),
        (RISK.replace("risk", '"sensor:S"'), "part of an MQTT topic"),
        ("[alerting.sensors]", 'Did you mean "sensor"'),
        ("[routes.duty]", 'routes.duty: give one of "url"'),
        ('[routes.duty]\nurl = "x"\nassets = ["baar"]', 'duty.assets: .* Did you mean "bar"'),
        ('[routes.duty]\nurl = { env = "A", file = "b" }', "routes.duty.url: should be text"),
    ],
)
def test_a_table_that_does_not_fit_the_site_is_refused(tables, message):
    with pytest.raises(ModelError, match=message):
        make_site(tables, BAR.replace('"S" }', '"S", valid = [0, 100] }'))
