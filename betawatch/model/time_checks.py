"""Mistakes in how a model uses time: age, covariates, repeats and the reference period."""

from betawatch.durations import format_duration
from betawatch.model.ageing import AGE
from betawatch.model.compiled import CompiledModel
from betawatch.settings import Invalid


def check_time(model: CompiledModel) -> None:
    _check_covariates(model)
    _check_repeats(model)
    if "horizon" in model.model_fields_set and not model.ages:
        raise Invalid(
            f'nothing is forecast, since the limit state does not use "{AGE}".', "horizon"
        )
    if model.ages and model.analysis.updating in ("grid", "univariate", "bivariate"):
        raise Invalid("this method has no nodes over age. Remove the key.", "analysis", "updating")


def _check_covariates(model: CompiledModel) -> None:
    channels = set(model.outside_names) - {AGE}
    for name in sorted(model.reach([model.limit_state, *model.modes.values()]) & channels):
        raise Invalid(
            f'uses the channel "{name}". Pf is about the future, so it needs a variable for that.',
            "modes" if model.modes else "limit_state",
        )
    for name, channel in model.channels.items():
        used = model.covariates[name]
        if name in used and name in channels:
            raise Invalid(
                "uses its own readings. Give the quantity another name.", "channels", name
            )
        if used and channel.takes_data_sets:
            raise Invalid(f'data sets cannot depend on "{used[0]}".', "channels", name)
        if channel.covariate and name not in channels:
            raise Invalid("expressions could not tell it from its namesake.", "channels", name)
    if model.built and AGE in model.channels:
        raise Invalid(f'"{AGE}" is the age, since there is "built".', "channels", AGE)


def _check_repeats(model: CompiledModel) -> None:
    for name, prior in model.parameters.items():
        if prior.repeats:
            raise Invalid("a parameter is not drawn again.", "parameters", name, "repeats")
    measured = model.variables_in(
        each.quantity for each in model.channels.values() if isinstance(each.quantity, str)
    )
    for name, variable in model.variables.items():
        place = ("variables", name, "repeats")
        if variable.repeats and name in measured:
            raise Invalid('it is drawn afresh, so read it with "samples", not "measures".', *place)
        if variable.repeats and (
            variable.correlation_length or len(model.correlated_with([name])) > 1
        ):
            raise Invalid("the largest of many draws cannot be correlated with anything.", *place)
    for name, implied in model.implied_periods.items():
        if model.period and abs(implied / model.period - 1) > 0.02:
            raise Invalid(
                f"so many blocks last {format_duration(implied)}, but the reference period is "
                f"{format_duration(model.period)}.",
                *("variables", name, "repeats"),
            )
