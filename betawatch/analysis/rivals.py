"""The other families that a variable might have, each with the variable's own mean and std.

Those stay the same functions of the parameters, so the priors say the same of every family, and
none gains evidence from a prior that merely suits it better.
"""

from collections.abc import Iterable
from math import isfinite
from typing import Any, NamedTuple

from betawatch.errors import ModelError
from betawatch.model.distributions import FAMILIES
from betawatch.model.family import Continuous, Distribution
from betawatch.model.model import Model
from betawatch.settings import suggest

Table = dict[str, Any]  # as in the site file

_USUAL = "normal", "lognormal", "gamma", "weibull", "gumbel", "gumbel_min", "frechet"
_SHIFTABLE = "lognormal", "gamma", "weibull", "frechet", "generalized_pareto"
_CUTS = "truncated_below", "truncated_above"
_KEPT = Distribution.model_fields.keys() - {"distribution"}  # such as "repeats"
_NO_RIVALS = "discrete", "triangular", "truncated_normal"  # two moments do not fix these
# The priors of a further shape. Both keep the variance finite, and hold the usual values.
_SHAPES: dict[str, tuple[str, Table]] = {
    "gev": ("shape", {"distribution": "beta", "alpha": 3, "beta": 3, "lower": -0.5, "upper": 0.5}),
    "student_t": (
        "freedom",
        {"distribution": "lognormal", "location": 2, "log_mean": 2, "log_std": 1},
    ),
}


class Rival(NamedTuple):
    """What to write in a model's tables of these names."""

    variables: dict[str, Table]
    parameters: dict[str, Table]

    def applied(self, model: Model) -> Model:
        """Raise ``ModelError`` if the rest of the model does not allow it."""
        keys = {
            key: getattr(model, key) for key in model.model_fields_set & Model.model_fields.keys()
        }
        return Model(
            **keys | {key: getattr(model, key) | new for key, new in self._asdict().items()}
        )


def check_variable(model: Model, name: str) -> None:
    """Raise ``ModelError`` unless readings can tell families apart for this variable."""
    if name in model.parameters:
        users = [k for k in model.variables if name in model.compiled.reach([k])]
        advice = f' Did you mean "{users[0]}"?' if users else ""
        raise ModelError(
            f'"{name}" is a parameter, and only a variable has a family to compare.{advice}'
        )
    if name not in model.variables:
        sampled = model.channels[name].sampled if name in model.channels else ()
        advice = suggest(sampled[0] if sampled else name, model.variables)
        raise ModelError(f'"{name}" is not a variable.{advice}')
    if not isinstance(model.variables[name], Continuous):
        raise ModelError(
            f'"{name}" is discrete, and no other family gives its states a probability.'
        )
    if not _is_read(model, name):
        read = [k for k in model.variables if _is_read(model, k)]
        raise ModelError(
            f'No channel samples or measures "{name}", so the readings say nothing of its family.'
            + (f" Those that are read: {', '.join(read)}." if read else "")
        )


def _is_read(model: Model, variable: str) -> bool:
    return any(variable in used for used in model.compiled.read_by.values())


def rivals(model: Model, name: str, families: Iterable[str] | None = None) -> dict[str, Rival]:
    """Return the variable as it is written, and then in each other family."""
    own = model.variables[name]
    assert isinstance(own, Continuous)
    found = {own.distribution: Rival({name: _table(own)}, {})}
    for family in _suited(own) if families is None else families:
        if family in found:
            continue
        if family not in (known := [each for each in FAMILIES if each not in _NO_RIVALS]):
            advice = "" if family in FAMILIES else suggest(family, known)
            raise ModelError(f'"{family}" is not a family that a mean and a std can give.{advice}')
        ends, parameters = _ends(own, family), {}
        moments = _moments(own, is_cut=not ends.keys().isdisjoint(_CUTS))
        table = {"distribution": family, **moments, **ends}
        if family in _SHAPES:
            key, prior = _SHAPES[family]
            table[key] = _unused(f"{name}_{key}", model)
            parameters[table[key]] = prior
        kept = {k: x for k, x in _table(own).items() if k in _KEPT}
        found[family] = Rival({name: table | kept}, parameters)
    return found


def _suited(own: Continuous) -> list[str]:
    """Families that end somewhere are offered only where the model already knows the end."""
    are_excesses = own.distribution in ("exponential", "generalized_pareto")
    is_bounded = all(map(isfinite, own.support))
    return [*_USUAL, *_SHAPES] + ["generalized_pareto"] * are_excesses + ["beta"] * is_bounded


def _table(distribution: Distribution) -> Table:
    table = distribution.model_dump(exclude_defaults=True)
    if isinstance(distribution, Continuous) and distribution.moments_of:
        table["moments_of"] = _table(distribution.moments_of)
    return {"distribution": distribution.distribution} | table


def _moments(own: Continuous, *, is_cut: bool) -> Table:
    """If the variable's numbers are from before a cut that stays, so are the rival's."""
    table = {k: x for k, x in _table(own).items() if k not in _KEPT}
    for keys in (("mean", "std"), ("mean", "cov")):
        if all(key in table for key in keys):
            return {key: table[key] for key in keys}
    if is_cut:
        table = {k: x for k, x in table.items() if own.synonyms.get(k, k) not in _CUTS}
        table["distribution"] = own.distribution.removeprefix("truncated_")
    is_same = "moments_of" in table and table.keys().isdisjoint(_CUTS)
    return {"moments_of": table["moments_of"] if is_same else table}


def _ends(own: Continuous, family: str) -> Table:
    """Keep the cuts, and a shift where the family takes one.

    A cut at 0 is part of the family, as a lognormal's start at 0 is, and so is not kept.
    """
    if family == "beta":
        return {k: x for k, x in zip(("lower", "upper"), own.support, strict=True) if isfinite(x)}
    numbers = {own.synonyms.get(key, key): f for key, f in own.formulas.items()}
    ends = {key: numbers[key] for key in _CUTS if numbers.get(key)}
    is_shifted = own.distribution in (*_SHIFTABLE, "exponential", "rayleigh")
    if is_shifted and family in _SHIFTABLE and numbers.get("location"):
        ends["location"] = numbers["location"]
    return ends


def _unused(name: str, model: Model) -> str:
    taken = {
        *model.parameters,
        *model.variables,
        *model.expressions,
        *model.places,
        *model.channels,
    }
    while name in taken:
        name += "_"
    return name
