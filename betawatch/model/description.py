"""A model's methods and likely oversights, in sentences."""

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


def describe(model: "Model") -> list[str]:
    lines = [f"β comes from {_RELIABILITY[model.analysis.reliability]}."]
    if model.parameters:
        lines.append(f"Readings {_UPDATING[model.analysis.updating]}.")
    else:
        lines.append("There are no parameters, so Pf is a single number.")

    informed: set[str] = set()
    for name, channel in model.channels.items():
        variable = model.variables[channel.samples]
        parameters = model.names_in(variable.formulas.values()) & model.parameters.keys()
        informed |= parameters
        if not parameters and len(model.correlated_with([channel.samples])) == 1:
            lines.append(
                f'Channel "{name}" changes nothing: "{channel.samples}" depends on no parameter.'
            )
    sampled = {channel.samples for channel in model.channels.values()}
    for name in model.variables:
        if name not in model.acting_variables and name not in sampled:
            lines.append(f'Variable "{name}" is used by neither the limit state nor a channel.')
    for name in model.parameters:
        if name not in model.acting_parameters and name not in informed:
            lines.append(f'Parameter "{name}" is used by neither the limit state nor a channel.')
    return lines
