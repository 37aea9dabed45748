"""A model's methods and likely oversights, in sentences."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from betawatch.model.model import Model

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


def describe(model: "Model") -> list[str]:
    return [*_methods(model), *_oversights(model)]


def _methods(model: "Model") -> Iterator[str]:
    reliability, updating = model.analysis.reliability, model.analysis.updating
    if model.simulated_because:
        yield f"Each update is simulated in a worker, since {model.simulated_because}."
        yield f"Pf comes from {_SIMULATION.get(reliability) or _RELIABILITY[reliability]}."
        if model.parameters:
            form = "nested" if updating == "nested" else "augmented"
            yield f"The form is {form}: {_SIMULATION[form]}."
    else:
        yield f"β comes from {_RELIABILITY[reliability]}."
        if model.parameters:
            yield f"Readings inform only parameters, so they {_UPDATING[updating]}."
    if not model.parameters:
        yield "There are no parameters, so Pf is a single number."


def _oversights(model: "Model") -> Iterator[str]:
    read: set[str] = set()
    for name, channel in model.channels.items():
        variables = {*channel.sampled, *model.variables_in([channel.quantity])}
        formulas = [f for each in variables for f in model.variables[each].formulas.values()]
        formulas += [channel.quantity] if isinstance(channel.quantity, str) else []
        formulas += [channel.noise.std] if channel.noise else []
        parameters = model.names_in(formulas) & model.parameters.keys()
        read |= variables | parameters
        alone = model.correlated_with(variables) == variables
        if not parameters and alone and name not in model.structure_channels:
            yield f'Channel "{name}" changes nothing: what it reads depends on no parameter.'
        if channel.measures and not channel.noise:
            yield f'Channel "{name}" has no noise, so it takes only bounds ("above", "below").'
    used = {*read, *model.acting_variables, *model.acting_parameters}
    for kind, names in (("Variable", model.variables), ("Parameter", model.parameters)):
        for name in names:
            if name not in used:
                yield f'{kind} "{name}" is used by neither the limit state nor a channel.'
