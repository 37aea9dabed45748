"""A model's methods and likely oversights, in sentences."""

from collections.abc import Iterator

import numpy as np

from betawatch.durations import format_duration
from betawatch.model.compiled import CompiledModel
from betawatch.model.own_readings import updates_variables

_RELIABILITY = {
    "auto": "FORM, checked and corrected by sampling",
    "form": "FORM alone, whose error is not estimated",
    "sorm": "SORM alone, whose error is not estimated",
    "importance": "importance sampling",
    "monte_carlo": "Monte Carlo simulation",
    "subset": "subset simulation",
}
_UPDATING = {
    "adaptive": "weight points that follow the posterior, on a surface through the grid",
    "grid": "weight the Smolyak grid's own nodes, which suits only a few readings",
    "univariate": "weight the nodes of a univariate reduction, which suits only a few readings",
    "bivariate": "weight the nodes of a bivariate reduction, which suits only a few readings",
}
_SIMULATION = {
    "auto": "importance sampling where that proves sound, and subset simulation elsewhere",
    "augmented": "parameters and variables are sampled together",
    "nested": "the variables are sampled for each of many values of the parameters",
}


def describe(model: CompiledModel) -> list[str]:
    notes = [text if quality == "ok" else f"Warning: {text}" for quality, text in model.notes]
    return [*_methods(model), *_oversights(model), *_infinite_variances(model), *notes]


def _methods(model: CompiledModel) -> Iterator[str]:
    reliability, updating = model.analysis.reliability, model.analysis.updating
    if model.is_direct or updates_variables(model):
        yield f"Pf is simulated directly, with no grid, since {model.simulated_because}."
    elif model.simulated_because:
        yield f"Each update is simulated in a worker, since {model.simulated_because}."
        yield f"Pf comes from {_SIMULATION.get(reliability) or _RELIABILITY[reliability]}."
        if model.parameters:
            form = "nested" if updating == "nested" else "augmented"
            yield f"The form is {form}: {_SIMULATION[form]}."
    else:
        yield f"β comes from {_RELIABILITY[reliability]}."
        if model.parameters:
            yield f"Readings inform only parameters, so they {_UPDATING[updating]}."
        if model.margins and not model.analysis.names_a_grid:
            yield "Where a grid does not suit, or fails its audit, Pf is simulated directly."
    if not model.parameters:
        yield "There are no parameters, so Pf is a single number."
    if model.period:
        yield f"Pf is for a reference period of {format_duration(model.period)}."
    if model.ages:
        horizon = format_duration(model.horizon)
        yield f"It ages from {model.built:%Y-%m-%d}, and Pf is forecast {horizon} ahead."
    for name, discrepancy in model.discrepancy.items():
        yield f'The rate at which "{name}" ages has {discrepancy}.'


def _oversights(model: CompiledModel) -> Iterator[str]:
    read: set[str] = set()
    for name, channel in model.channels.items():
        used = model.read_by[name]
        variables = used & model.variables.keys()
        read |= used
        alone = model.correlated_with(variables) == variables
        informs = used & model.parameters.keys() or name in model.structure_channels
        if alone and not informs and not channel.covariate:
            yield f'Channel "{name}" changes nothing: what it reads depends on no parameter.'
        if channel.measures and not channel.noise:
            yield f'Channel "{name}" has no noise, so it takes only bounds ("above", "below").'
    if not model.period and any(variable.repeats for variable in model.variables.values()):
        yield 'A variable repeats, but nothing says over how long. Give "reference_period".'
    used = read | model.limit_state_names
    for kind, names in (("Variable", model.own_variables), ("Parameter", model.parameters)):
        for name in names:
            if name not in used:
                yield f'{kind} "{name}" is used by neither the limit state nor a channel.'


def _infinite_variances(model: CompiledModel) -> Iterator[str]:
    """Look for them three standard deviations out along each prior."""
    correlated = {name for a, b, _ in model.correlation for name in (a, b)}
    if not (correlated and model.parameters):
        return
    scope = model.scope(model.theta(np.kron([[-3.0], [3.0]], np.eye(len(model.parameters)))))
    scope.update(dict.fromkeys(model.outside_names, np.ones(())))
    for name in filter(correlated.__contains__, model.variables):
        with np.errstate(all="ignore"):
            _, std = model.variables[name].marginal(scope).moments()
        if np.isinf(std).any():
            yield (
                f'Variable "{name}" is correlated, but part of the prior makes its variance '
                "infinite. That part is left out, so bound the prior or drop the correlation."
            )
