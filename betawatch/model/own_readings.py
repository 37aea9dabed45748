"""Which models with readings of this very structure allow the more precise methods."""

from betawatch.model.compiled import CompiledModel
from betawatch.model.function import Function


def functions_of_variables(model: CompiledModel) -> list[Function]:
    """Return those that are called at every point, unlike a channel's model of a data set."""
    parts = model.limit_state, *(channel.quantity for channel in model.channels.values())
    return [part for part in parts if isinstance(part, Function)]


def is_cheap(model: CompiledModel) -> bool:
    """Whether the limit state and the channels are formulas of scalar variables."""
    has_vectors = model.margin_entries or any(map(model.entries, model.variables))
    return not (has_vectors or functions_of_variables(model))


def updates_variables(model: CompiledModel) -> bool:
    """Whether the variables that are read get their posteriors, and the direct method the rest.

    With no parameters there are no quantiles, and a simulation's points can be reused instead.
    """
    is_default = (model.analysis.updating, model.analysis.reliability) == ("adaptive", "auto")
    if not (is_default and model.structure_channels and model.parameters):
        return False
    return is_cheap(model) and _are_read_alone(model)


def _are_read_alone(model: CompiledModel) -> bool:
    """Whether each reading of this structure is of one variable, which nothing else bears on."""
    own, tied = model.structure_channels, {name for pair in model.correlation for name in pair[:2]}
    tied = tied.union(*(names for name, names in model.read_by.items() if name not in own))
    tied = (tied & {*model.variables}) | {*model.parameters, *model.repeated}
    for name in own:
        first, *more = model.variables_in([model.channels[name].quantity])
        if more or tied & model.read_by[name] or model.reach([first]) & {*model.outside_names}:
            return False
        if model.variables[first].marginal(model.at_medians()).states:
            return False
    return True
