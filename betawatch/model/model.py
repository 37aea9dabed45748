"""The model of one asset: what is unknown, what is random, what fails and what is read."""

import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from datetime import timedelta
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, PlainValidator, model_validator

from betawatch.arrays import Array
from betawatch.durations import YEAR, Duration
from betawatch.model.ageing import AGE, Built
from betawatch.model.analysis import Analysis
from betawatch.model.channel import Channel
from betawatch.model.checks import check, margin_entries
from betawatch.model.description import describe
from betawatch.model.distributions import AnyDistribution, Distribution, Formula
from betawatch.model.drivers import Drivers
from betawatch.model.expression import check_name, parse
from betawatch.model.function import Function
from betawatch.model.joint import Joint
from betawatch.model.marginals import LargestMarginal
from betawatch.model.places import Coordinates, by_coordinate, field_factor, find_place, lay_out
from betawatch.model.scope import Scope
from betawatch.model.time_checks import implied_periods
from betawatch.settings import Number, Settings
from betawatch.zones import Zone

System = Literal["series", "parallel"] | tuple[tuple[str, ...], ...]


def _check_margin(source: object) -> str:
    if not isinstance(source, str):
        raise ValueError("should be an expression in quotes.")
    if parse(source).is_comparison:
        raise ValueError('write a margin that fails at or below zero, as in "R - S", not a test.')
    return source


def _check_limit_state(source: object) -> str | Function | None:
    if source is None or isinstance(source, Function):
        return source
    return Function(call=source) if callable(source) else _check_margin(source)


def _check_system(source: Any) -> Any:
    if source in ("series", "parallel"):
        return source
    if not isinstance(source, list | tuple) or not all(
        isinstance(cut, list | tuple) and cut for cut in source or [None]
    ):
        raise ValueError('should be "series", "parallel", or lists of modes that fail together.')
    return tuple(tuple(map(str, cut)) for cut in source)


Name = Annotated[str, AfterValidator(check_name)]


class Model(Settings):
    """One asset's model. It takes the keys of an ``[assets.NAME]`` table, apart from alerts."""

    limit_state: Annotated[str | Function | None, PlainValidator(_check_limit_state)] = None
    modes: dict[str, Annotated[str, PlainValidator(_check_margin)]] = Field(default_factory=dict)
    system: Annotated[System, PlainValidator(_check_system)] = "series"
    places: dict[Name, Coordinates] = Field(default_factory=dict)
    expressions: dict[Name, Formula] = Field(default_factory=dict)
    parameters: dict[Name, AnyDistribution] = Field(default_factory=dict)
    variables: dict[Name, AnyDistribution]
    correlation: tuple[tuple[str, str, Annotated[Number, Field(gt=-1, lt=1)]], ...] = ()
    channels: dict[str, Channel] = Field(default_factory=dict)
    analysis: Analysis = Analysis()
    reference_period: Duration | None = None
    timezone: Zone = "UTC"
    built: Built = None
    horizon: Duration = 20 * YEAR

    @cached_property
    def prior(self) -> Joint:
        marginals = {name: prior.marginal({}) for name, prior in self.parameters.items()}
        return Joint(marginals, self.correlation)

    def theta(self, u: Array) -> Array:
        """Map points of standard space to parameter values; both are (points, parameters)."""
        values = list(self.prior.from_standard(u).values())
        return np.stack(values, axis=-1) if values else u

    def scores(self, theta: Array) -> Array:
        """Map the parameters, which are the first axis, back to standard space."""
        prior = self.prior
        z = np.array(
            [m.to_standard(x) for m, x in zip(prior.marginals.values(), theta, strict=True)]
        )
        z[prior.correlated] = np.linalg.solve(prior.factor, z[prior.correlated])
        return z

    def scope(self, theta: Array) -> "Scope":
        """Return the parameters and expressions by name, for ``theta`` of shape (..., count)."""
        columns = np.moveaxis(theta, -1, 0)
        scope = Scope(self.expressions, theta.ndim - 1, zip(self.parameters, columns, strict=True))
        scope.update((k, x.reshape(-1, *[1] * scope.depth)) for k, x in self.coordinates.items())
        return scope

    @cached_property
    def coordinates(self) -> dict[str, Array]:
        return lay_out(self.places)

    def entries(self, name: str) -> int:
        """Return how many entries a vector or a field has, or 0 for a scalar."""
        if self.variables[name].correlation_length:
            return len(next(iter(self.coordinates.values())))
        return self.variables[name].size or 0

    @cached_property
    def field_factors(self) -> dict[str, Array]:
        """For each field, the matrix that turns independent scores into its own."""
        return {
            name: field_factor(self.coordinates, by_coordinate(lengths, self.coordinates), v.kernel)
            for name, v in self.variables.items()
            if (lengths := v.correlation_length)
        }

    def evaluate(self, quantity: str | Function, scope: Scope) -> Array:
        if isinstance(quantity, Function):
            return quantity.at({name: scope[name] for name in self.variables}, scope.depth)
        return parse(quantity)(scope)

    def response(self, channel: str, scope: Scope) -> Array:
        """Return what the channel measures, or its probability of detection."""
        quantity = self.channels[channel].quantity
        assert quantity is not None
        values = self.evaluate(quantity, scope)
        return values[self._places_read[channel]] if channel in self._places_read else values

    @cached_property
    def _places_read(self) -> dict[str, int]:
        spots = {name: each.at for name, each in self.channels.items() if each.at is not None}
        return {name: find_place(at, self.coordinates) for name, at in spots.items()}

    @cached_property
    def functions(self) -> list[Function]:
        channels = self.channels.values()
        parts = [self.limit_state, *(c.quantity for c in channels), *(c.model for c in channels)]
        return [part for part in parts if isinstance(part, Function)]

    @property
    def versions(self) -> list[str]:
        """Those of the channels' functions; the limit state's does not bear on the readings."""
        return [each.version for each in self.functions if each is not self.limit_state]

    def variables_in(self, quantities: Iterable[str | Function | None]) -> list[str]:
        quantities = list(quantities)
        if any(isinstance(quantity, Function) for quantity in quantities):
            return list(self.variables)
        used = self.names_in(each for each in quantities if isinstance(each, str))
        return [name for name in self.variables if name in used]

    @cached_property
    def structure_channels(self) -> list[str]:
        """The channels that see the same draw of a variable as the limit state does."""
        return [name for name, each in self.channels.items() if self.variables_in([each.quantity])]

    @cached_property
    def simulated_because(self) -> str | None:
        """Why a stored grid cannot serve this model, if it cannot."""
        if self.structure_channels:
            name = self.structure_channels[0]
            return f'channel "{name}" reads variables of this very structure'
        if vectors := [name for name in self.variables if self.entries(name)]:
            return f'"{vectors[0]}" is a vector or a field'
        if margin_entries(self):
            return "the limit state is a vector"
        if self.analysis.updating in ("augmented", "nested"):
            return "the analysis table says so"
        return None

    def joint(
        self, names: Iterable[str], scope: Mapping[str, Array], *, largest: bool = False
    ) -> Joint:
        """Return the distribution of some variables at each parameter value in the scope.

        It is that of one draw or, as the limit state sees it, of the ``largest`` of the repeats.
        """
        marginals = {name: self.variables[name].marginal(scope) for name in names}
        for name, marginal in marginals.items():
            if largest and (count := self.variables[name].repeats):
                marginals[name] = LargestMarginal(marginal, count)
        return Joint(marginals, self.correlation)

    @cached_property
    def period(self) -> timedelta | None:
        """The reference period: as given, or else as the repeats of a block imply."""
        return self.reference_period or next(iter(implied_periods(self).values()), None)

    @cached_property
    def outside_names(self) -> list[str]:
        """The names whose values come with a reading: its age, and the other channels."""
        own = {*self.parameters, *self.variables, *self.expressions, *self.places}
        names = [AGE] * bool(self.built) + [k for k, c in self.channels.items() if c.takes_numbers]
        return [name for name in dict.fromkeys(names) if name not in own]

    def reach(self, quantities: Iterable[str | float | Function | None]) -> set[str]:
        """Return every name that the quantities depend on, also through their variables."""
        given = [each for each in quantities if each is not None]
        variables = self.variables_in(each for each in given if not isinstance(each, float))
        formulas = [f for name in variables for f in self.variables[name].formulas.values()]
        formulas += [each for each in given if not isinstance(each, Function)]
        return self.names_in(formulas) | set(variables)

    @cached_property
    def read_by(self) -> dict[str, set[str]]:
        """For each channel, every name that its likelihood depends on."""
        return {name: self.reach(each.formulas) for name, each in self.channels.items()}

    @cached_property
    def covariates(self) -> dict[str, list[str]]:
        """For each channel, the outside names among those."""
        outside = self.outside_names
        return {name: [k for k in outside if k in used] for name, used in self.read_by.items()}

    @cached_property
    def ages(self) -> bool:
        """Whether Pf changes with time alone."""
        return AGE in self.outside_names and AGE in self.reach(
            [self.limit_state, *self.modes.values()]
        )

    @cached_property
    def drivers(self) -> Drivers:
        return Drivers(self)

    @property
    def on_grid(self) -> "Model":
        """The model whose parameters span the grid."""
        return self.drivers.on_grid if self.ages and not self.simulated_because else self

    def bare(self, **changes: Any) -> "Model":
        """Return it unchecked and without what a subclass adds, which a worker need not import."""
        keys = {key: getattr(self, key) for key in Model.model_fields}
        keys["channels"] = {
            name: Channel.model_construct(
                **{key: getattr(each, key) for key in Channel.model_fields}
            )
            for name, each in self.channels.items()
        }
        return Model.model_construct(**keys | changes)

    @cached_property
    def margins(self) -> dict[str, str]:
        """The failure modes' expressions; none if the limit state is a function."""
        return {"": self.limit_state} if isinstance(self.limit_state, str) else self.modes

    @cached_property
    def cut_sets(self) -> list[list[int]]:
        """The system fails when all the modes of any one list do."""
        names = list(self.modes) or [""]
        if self.system == "series":
            return [[i] for i in range(len(names))]
        cuts = [names] if self.system == "parallel" else self.system
        return [[names.index(mode) for mode in cut] for cut in cuts]

    @cached_property
    def acting_variables(self) -> list[str]:
        """The variables that reach the limit state; only they span its standard space."""
        return self.variables_in([self.limit_state, *self.modes.values()])

    @cached_property
    def acting_parameters(self) -> list[str]:
        """The parameters that can move β."""
        used = self.reach([self.limit_state, *self.modes.values()])
        return [name for name in self.parameters if name in used]

    def names_in(self, formulas: Iterable[str | float]) -> set[str]:
        """Return every name that the formulas use, directly or through named expressions."""
        found: set[str] = set()
        waiting = list(formulas)
        while waiting:
            new = set(parse(waiting.pop()).names) - found
            found |= new
            waiting += [self.expressions[name] for name in new if name in self.expressions]
        return found

    def correlated_with(self, names: Iterable[str]) -> set[str]:
        """Return the names with all that a chain of correlations ties to them."""
        tied = set(names)
        while more := {n for a, b, _ in self.correlation if {a, b} & tied for n in (a, b)} - tied:
            tied |= more
        return tied

    def digest(self, keys: Iterable[str], *more: object) -> str:
        """Return a fingerprint of some of the model's keys, and of anything more."""
        parts = [_plain(part) for part in (*(getattr(self, key) for key in keys), *more)]
        return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()[:24]

    def describe(self) -> list[str]:
        """Say in sentences which methods will be used, and what looks like an oversight."""
        return describe(self)

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """Return a checked copy; pydantic's own would carry over what was cached."""
        given = {key: getattr(self, key) for key in self.model_fields_set}
        return type(self)(**given | dict(update or {}))

    @model_validator(mode="after")
    def _check(self) -> Self:
        check(self)
        return self


def _plain(value: Any) -> Any:
    """Return a form in which spacing, and keys left at their defaults, make no difference."""
    if isinstance(value, Function):
        return ["function", value.name]
    if isinstance(value, Distribution):
        return [value.distribution, _plain({key: item for key, item in value if item is not None})]
    if isinstance(value, Settings):
        # The site file adds keys to a channel that do not bear on what its readings mean.
        fields = (Channel if isinstance(value, Channel) else type(value)).model_fields
        return _plain({k: v for k, v in value if k in fields and v != fields[k].default})
    if isinstance(value, dict):
        return [[key, _plain(item)] for key, item in value.items()]
    return "".join(re.sub(r"#.*", "", value).split()) if isinstance(value, str) else value
