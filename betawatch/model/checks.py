"""The mistakes that show only when a model's tables are read together."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from graphlib import CycleError, TopologicalSorter

import numpy as np

from betawatch.durations import format_duration
from betawatch.model.ageing import AGE
from betawatch.model.compiled import CompiledModel
from betawatch.model.discrepancy import AgeNames, Discrepancy
from betawatch.model.distributions import Discrete
from betawatch.model.expression import parse
from betawatch.model.joint import Joint, copula_correlation
from betawatch.model.places import by_coordinate, find_place
from betawatch.settings import Invalid, suggest

_NAMED_PRIOR = (
    "a prior takes numbers, not names. For a hierarchy, make this an expression such as "
    '"mu + tau * z", with z a standard normal parameter.'
)


def check(model: CompiledModel) -> None:
    """Raise ``Invalid`` for the first mistake."""
    _check_system(model)
    _check_places(model)
    _check_names(model)
    _check_distributions(model)
    _check_correlation(model)
    _check_shapes(model)
    for name in model.channels:
        _check_channel(model, name)
    for name in model.discrepancy:
        _check_ageing_discrepancy(model, name)
    for name in model.wandering:
        _check_wandering(model, name)
    wanders = model.limit_state_names & model.discrepancy.keys()
    if not (model.acting_variables or model.acting_parameters or wanders):
        place = "modes" if model.modes else "limit_state"
        raise Invalid("uses no variable or parameter, so nothing about it is uncertain.", place)
    _check_methods(model)
    _check_covariates(model)
    _check_repeats(model)
    _check_forecast(model)


@contextmanager
def _blaming(*path: str) -> Iterator[None]:
    """Report a ``ValueError`` as a mistake in the key at this path."""
    try:
        yield
    except ValueError as error:
        mismatch = "broadcast" in str(error)
        raise Invalid(
            "it mixes vectors of different lengths." if mismatch else str(error), *path
        ) from None


def _check_places(model: CompiledModel) -> None:
    with _blaming("places"):
        places = model.coordinates
    for name, variable in model.variables.items():
        if variable.correlation_length:
            with _blaming("variables", name, "correlation_length"):
                by_coordinate(variable.correlation_length, places)


def _require(name: str, known: Collection[str], kind: str, *path: str | int) -> None:
    if name == AGE and name not in known:
        raise Invalid(f'"{AGE}" is the age in years, so the asset needs "built", a date.', *path)
    if name not in known:
        raise Invalid(f'"{name}" is not {kind}.{suggest(name, known)}', *path)


def _check_system(model: CompiledModel) -> None:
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


def _formulas(model: CompiledModel) -> Iterator[tuple[tuple[str, ...], str | float]]:
    for name, formula in model.expressions.items():
        yield ("expressions", name), formula
    for name, margin in model.margins.items():
        yield ("modes", name) if model.modes else ("limit_state",), margin
    for name, channel in model.channels.items():
        if isinstance(channel.quantity, str):
            yield ("channels", name, "detects" if channel.detects else "measures"), channel.quantity


def _check_names(model: CompiledModel) -> None:
    tables: dict[str, str] = {}
    for table in ("parameters", "variables", "expressions", "places"):
        for name in getattr(model, table):
            if tables.setdefault(name, table) != table:
                raise Invalid(f'this name is also used under "{tables[name]}".', table, name)
    known = [*tables, *model.outside_names]
    for path, formula in _formulas(model):
        for name in parse(formula).names:
            _require(name, known, "a variable, parameter or expression", *path)
    try:
        TopologicalSorter({k: parse(f).names for k, f in model.expressions.items()}).prepare()
    except CycleError as error:
        cycle = error.args[1][::-1]
        message = f"is defined through itself: {' uses '.join(cycle)}."
        raise Invalid(message, "expressions", cycle[0]) from None


def _check_distributions(model: CompiledModel) -> None:
    for name, prior in model.parameters.items():
        if prior.is_vector:
            raise Invalid("a parameter is a single number.", "parameters", name)
        for key, formula in prior.formulas.items():
            if parse(formula).names or parse(formula)({}).ndim:
                raise Invalid(_NAMED_PRIOR, "parameters", name, key)
    scope = model.at_medians()
    for name, variable in model.variables.items():
        for key, formula in variable.formulas.items():
            _check_fixed(model, formula, model.entries(name), "variables", name, key)
        if not variable.exists_at(scope):
            message = f"this distribution needs {variable.needs}, also at the priors' medians."
            raise Invalid(message, "variables", name)


def _check_fixed(model: CompiledModel, formula: str | float, entries: int, *path: str) -> None:
    """Check a formula that may use the parameters but no variable."""
    fixed = [*model.parameters, *model.places, *model.outside_names]
    fixed += [name for name in model.expressions if not model.variables_in([name])]
    for used in parse(formula).names:
        _require(used, fixed, "a parameter", *path)
    with _blaming(*path):
        shape = parse(formula)(model.at_medians()).shape
    if shape and shape != (entries,):
        wanted = f"one, or {entries}" if entries else "one"
        raise Invalid(f"this is {shape[0]} numbers, but should be {wanted}.", *path)


def _check_shapes(model: CompiledModel) -> None:
    scope = model.with_shapes()
    for path, formula in _formulas(model):
        with _blaming(*path):
            parse(formula)(scope)
    with _blaming("modes"):
        _ = model.margin_entries


def _check_channel(model: CompiledModel, name: str) -> None:
    channel, path = model.channels[name], ("channels", name)
    scalars = [each for each in model.variables if not model.entries(each)]
    for variable in channel.sampled:
        _require(variable, scalars, "a variable with a single value", *path, "samples")
        if isinstance(states := model.variables[variable], Discrete):
            if channel.takes_data_sets:
                raise Invalid(f'data sets cannot estimate "{variable}", which is discrete.', *path)
            if channel.correlation_time:
                message = f'readings of "{variable}" cannot be correlated, since it is discrete.'
                raise Invalid(message, *path, "correlation_time")
            if not channel.noise and model.names_in(states.values) & model.parameters.keys():
                message = f'the values of "{variable}" are uncertain, so its readings need "noise".'
                raise Invalid(message, *path)
    if channel.noise:
        _check_fixed(model, channel.noise.std, 0, *path, "noise")
    if isinstance(channel.model, str):
        for variable in set(channel.sampled) - set(parse(channel.model).names):
            raise Invalid(f'should use "{variable}", since the channel samples it.', *path, "model")
    entries = 0
    if isinstance(channel.quantity, str):
        entries = sum(parse(channel.quantity)(model.with_shapes()).shape)
    if channel.at is not None:
        with _blaming(*path, "at"):
            find_place(channel.at, model.coordinates)
        if entries != len(next(iter(model.coordinates.values()))):
            raise Invalid("the channel's expression has no value for each place.", *path, "at")
    elif entries:
        message = 'it reads a vector. Choose a place with "at", or an entry as in "X[0]".'
        raise Invalid(message, *path)
    if isinstance(channel.samples, str) and channel.noise:
        tied = model.correlated_with([channel.samples])
        read = {each.samples for each in model.channels.values()} & tied
        families = (model.variables[str(each)] for each in read)
        normal = all(each.distribution == "normal" and each.is_plain for each in families)
        if len(read) > 1 and (not normal or channel.noise.relative or channel.noise.freedom):
            message = "with correlated channels, the variables and the noise must be plain normal."
            raise Invalid(message, *path, "noise")


def _check_scales(model: CompiledModel, discrepancy: Discrepancy, *path: str) -> None:
    for key, formula in zip(Discrepancy.model_fields, discrepancy.formulas, strict=True):
        _check_fixed(model, formula, 0, *path, key)
        for name in sorted(model.names_in([formula]) & {*model.outside_names}):
            raise Invalid(
                f'should be the same at all times, so it cannot use "{name}".', *path, key
            )
        if not parse(formula)(model.at_medians()) > 0:
            raise Invalid("should be above 0, also at the priors' medians.", *path, key)


def _check_ageing_discrepancy(model: CompiledModel, name: str) -> None:
    path = "discrepancy", name
    _require(name, model.expressions, "a named expression", *path)
    if AGE not in parse(model.expressions[name]).names or AGE not in model.outside_names:
        raise Invalid(f'give it to the expression in which the age "{AGE}" is written.', *path)
    _check_scales(model, model.discrepancy[name], *path)
    tables = model.parameters, model.variables, model.expressions, model.places, model.channels
    for taken in (k for k in AgeNames.of(name) if any(k in each for each in tables)):
        raise Invalid(f'it needs the name "{taken}" for itself. Rename yours.', *path)
    if model.simulated_because and not model.is_direct:
        message = f"this needs a grid or the direct method, but {model.simulated_because}."
        advice = " Make what is read a parameter." if model.structure_channels else ""
        raise Invalid(message + advice, *path)
    if model.analysis.weights_nodes:
        raise Invalid("this method has no discrepancy. Remove the key.", "analysis", "updating")


def _check_wandering(model: CompiledModel, name: str) -> None:
    """Check a channel that has a discrepancy, or reads an expression that has one."""
    channel, path, ages = model.channels[name], ("channels", name), model.read_ages[name]
    since = f'since "{ages[0]}" has a discrepancy' if ages else "with a discrepancy"
    if channel.discrepancy:
        _check_scales(model, channel.discrepancy, *path, "discrepancy")
    if len(ages) > 1:
        message = f'it reads "{ages[0]}" and "{ages[1]}", but only one may have a discrepancy.'
        raise Invalid(message, *path)
    if not isinstance(channel.quantity, str) or name in model.structure_channels:
        message = f"{since}, it must measure or detect a formula of parameters, with no variable."
        raise Invalid(message, *path)
    if channel.measures and (not channel.noise or channel.noise.freedom):
        raise Invalid(f'{since}, it needs normal "noise", with no "freedom".', *path, "noise")
    if channel.correlation_time:
        message = f'{since}, the noise is independent. The channel\'s "discrepancy" is what lasts.'
        raise Invalid(message, *path, "correlation_time")
    if channel.memory:
        message = f'{since}, all readings count. Remove the key, and "reset" after a real change.'
        raise Invalid(message, *path, "memory")


def _check_methods(model: CompiledModel) -> None:
    if not (reason := model.simulated_because):
        return
    analysis = model.analysis
    unusable = {
        "updating": analysis.weights_nodes,
        "reliability": analysis.reliability in ("form", "sorm"),
        "level": analysis.level is not None,
        "fit": analysis.fit != "auto",
    }
    for key, given in unusable.items():
        if given:
            message = f"this is for a grid, but the asset is simulated, since {reason}."
            raise Invalid(message, "analysis", key)
    if analysis.updating == "direct" and analysis.reliability != "auto":
        raise Invalid(
            'updating = "direct" chooses its own. Remove the key.', "analysis", "reliability"
        )
    if analysis.updating == "direct" and not model.is_direct:
        raise Invalid(f'"direct" cannot serve, since {reason}.', "analysis", "updating")


def _check_correlation(model: CompiledModel) -> None:
    if not model.correlation:
        return
    scope = model.at_medians()
    both = {k: d for k, d in (model.parameters | model.variables).items() if not d.is_vector}
    marginals = {name: distribution.marginal(scope) for name, distribution in both.items()}
    seen = set()
    for i, (a, b, rho) in enumerate(model.correlation):
        path = "correlation", i
        _require(a, both, "a single variable or parameter", *path)
        kind = "parameter" if a in model.parameters else "variable"
        _require(b, both.keys() & getattr(model, f"{kind}s"), f'a {kind}, as "{a}" is', *path)
        if a == b or frozenset((a, b)) in seen:
            raise Invalid("each pair has two different names, and is given once.", *path)
        seen.add(frozenset((a, b)))
        for name in (a, b):
            if reason := both[name].uncorrelated_because(scope):
                raise Invalid(f'"{name}" cannot be correlated, since {reason}.', *path)
        with np.errstate(all="ignore"):
            if np.isnan(copula_correlation(marginals[a], marginals[b], rho)):
                message = f'the distributions of "{a}" and "{b}" cannot be correlated by {rho:g}.'
                raise Invalid(message, *path)
    if np.isnan(Joint(marginals, model.correlation).factor).any():
        message = "the coefficients contradict each other: their matrix is not positive definite."
        raise Invalid(message, "correlation")


def _check_covariates(model: CompiledModel) -> None:
    channels = set(model.outside_names) - {AGE}
    for name in sorted(model.limit_state_names & channels):
        raise Invalid(
            f'uses the channel "{name}". Pf is about the future, so it needs a variable for that.',
            "modes" if model.modes else "limit_state",
        )
    for name, channel in model.channels.items():
        used, path = model.covariates[name], ("channels", name)
        if name in used and name in channels:
            raise Invalid("uses its own readings. Give the quantity another name.", *path)
        if used and channel.takes_data_sets:
            raise Invalid(f'data sets cannot depend on "{used[0]}".', *path)
        if channel.covariate and name not in channels:
            raise Invalid("expressions could not tell it from its namesake.", *path)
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
            raise Invalid("the worst of many draws cannot be correlated with anything.", *place)
        if isinstance(rate := variable.repeats, str):
            _check_fixed(model, rate, model.entries(name), *place)
            if not (parse(rate)(model.at_medians()) > 0).all():
                raise Invalid("should be above 0, also at the priors' medians.", *place)
    for name, implied in model.implied_periods.items():
        if model.period and abs(implied / model.period - 1) > 0.02:
            raise Invalid(
                f"so many blocks last {format_duration(implied)}, but the reference period is "
                f"{format_duration(model.period)}. Give the number of blocks in that.",
                *("variables", name, "repeats"),
            )


def _check_forecast(model: CompiledModel) -> None:
    if "horizon" in model.model_fields_set and not model.ages:
        message = f'nothing is forecast, since the limit state does not use "{AGE}".'
        raise Invalid(message, "horizon")
    if model.ages and model.analysis.weights_nodes:
        raise Invalid("this method has no nodes over age. Remove the key.", "analysis", "updating")
