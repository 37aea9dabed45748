"""The mistakes that show only when a model's tables are read together."""

from collections.abc import Collection, Iterator
from graphlib import CycleError, TopologicalSorter
from typing import TYPE_CHECKING

import numpy as np

from betawatch.arrays import Array
from betawatch.model.expression import parse
from betawatch.model.joint import Joint, copula_correlation
from betawatch.settings import Invalid, suggest

if TYPE_CHECKING:
    from betawatch.model.model import Model


def check(model: "Model") -> None:
    """Raise ``Invalid`` for the first mistake."""
    _check_system(model)
    _check_names(model)
    _check_distributions(model)
    _check_correlation(model)
    for name, channel in model.channels.items():
        _require(channel.samples, model.variables, "a variable", "channels", name, "samples")
    if not model.acting_variables:
        place = "modes" if model.modes else "limit_state"
        raise Invalid("uses no variable, so nothing about it is random.", place)


def _require(name: str, known: Collection[str], kind: str, *path: str | int) -> None:
    if name not in known:
        raise Invalid(f'"{name}" is not {kind}.{suggest(name, known)}', *path)


def _check_system(model: "Model") -> None:
    if model.limit_state is None and not model.modes:
        raise Invalid('this key is required, unless there are "modes".', "limit_state")
    if model.limit_state is not None and model.modes:
        raise Invalid('give either "limit_state" or "modes", not both.', "modes")
    if "system" in model.model_fields_set and not model.modes:
        raise Invalid('there are no "modes" to combine.', "system")
    if isinstance(model.system, tuple):
        listed = [mode for cut in model.system for mode in cut]
        for mode in listed:
            _require(mode, model.modes, "a mode", "system")
        for mode in model.modes:
            if mode not in listed:
                raise Invalid(f'the mode "{mode}" is in none of the lists.', "system")


def _formulas(model: "Model") -> Iterator[tuple[tuple[str, ...], str | float]]:
    for name, formula in model.expressions.items():
        yield ("expressions", name), formula
    for name, margin in model.margins.items():
        yield ("modes", name) if model.modes else ("limit_state",), margin


def _check_names(model: "Model") -> None:
    tables: dict[str, str] = {}
    for table in ("parameters", "variables", "expressions"):
        for name in getattr(model, table):
            if tables.setdefault(name, table) != table:
                raise Invalid(f'this name is also used under "{tables[name]}".', table, name)
    for path, formula in _formulas(model):
        for name in parse(formula).names:
            _require(name, tables, "a variable, parameter or expression", *path)
    try:
        TopologicalSorter({k: parse(f).names for k, f in model.expressions.items()}).prepare()
    except CycleError as error:
        cycle = error.args[1][::-1]
        message = f"is defined through itself: {' uses '.join(cycle)}."
        raise Invalid(message, "expressions", cycle[0]) from None


def _check_distributions(model: "Model") -> None:
    for name, prior in model.parameters.items():
        for key, formula in prior.formulas.items():
            if parse(formula).names:
                raise Invalid("a prior takes numbers, not names.", "parameters", name, key)
    fixed = [*model.parameters]
    fixed += [n for n in model.expressions if not model.names_in([n]) & model.variables.keys()]
    scope = _at_medians(model)
    for name, variable in model.variables.items():
        for key, formula in variable.formulas.items():
            for used in parse(formula).names:
                _require(used, fixed, "a parameter", "variables", name, key)
        if not variable.exists_at(scope):
            message = f"this distribution needs {variable.needs}, also at the priors' medians."
            raise Invalid(message, "variables", name)


def _at_medians(model: "Model") -> dict[str, Array]:
    medians = [m.from_standard(np.zeros(1))[0] for m in model.prior.marginals.values()]
    return model.scope(np.array(medians))


def _check_correlation(model: "Model") -> None:
    if not model.correlation:
        return
    scope, both = _at_medians(model), model.parameters | model.variables
    marginals = {name: distribution.marginal(scope) for name, distribution in both.items()}
    seen = set()
    for i, (a, b, rho) in enumerate(model.correlation):
        _require(a, both, "a variable or parameter", "correlation", i)
        kind = "parameter" if a in model.parameters else "variable"
        _require(b, getattr(model, f"{kind}s"), f'a {kind}, as "{a}" is', "correlation", i)
        if a == b or frozenset((a, b)) in seen:
            raise Invalid("each pair has two different names, and is given once.", "correlation", i)
        seen.add(frozenset((a, b)))
        with np.errstate(all="ignore"):
            if np.isnan(copula_correlation(marginals[a], marginals[b], rho)):
                message = f'the distributions of "{a}" and "{b}" cannot be correlated by {rho:g}.'
                raise Invalid(message, "correlation", i)
    if np.isnan(Joint(marginals, model.correlation).factor).any():
        message = "the coefficients contradict each other: their matrix is not positive definite."
        raise Invalid(message, "correlation")
