"""What the mathematics needs of a model: its distributions, its formulas and how they connect."""

from collections.abc import Iterable, Mapping
from datetime import timedelta
from functools import cached_property
from typing import Any, Self

import numpy as np

from betawatch.arrays import Array
from betawatch.durations import YEAR
from betawatch.model.ageing import AGE
from betawatch.model.channel import Channel
from betawatch.model.expression import parse
from betawatch.model.function import Function
from betawatch.model.joint import Joint
from betawatch.model.places import by_coordinate, field_factor, find_place, lay_out
from betawatch.model.repeats import LargestMarginal
from betawatch.model.schema import Schema
from betawatch.model.scope import Scope

Quantities = Iterable[str | float | Function | None]  # None stands for a key that was left out


class CompiledModel(Schema):
    """A schema with all that follows from its keys, each part worked out when first needed."""

    @classmethod
    def of(cls, schema: Schema, **changes: Any) -> Self:
        """Compile without checks. A subclass's keys are dropped, so workers need not import it."""
        keys = {key: getattr(schema, key) for key in Schema.model_fields}
        keys["channels"] = {
            name: Channel.model_construct(**{k: getattr(each, k) for k in Channel.model_fields})
            for name, each in schema.channels.items()
        }
        return cls.model_construct(schema.model_fields_set, **keys | changes)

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

    def scope(self, theta: Array) -> Scope:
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
        """The versions of the channels' functions. The limit state's is no part of the evidence."""
        return [each.version for each in self.functions if each is not self.limit_state]

    def variables_in(self, quantities: Quantities) -> list[str]:
        """Return the variables that the quantities use. A function is given all of them."""
        quantities = list(quantities)
        has_function = any(isinstance(each, Function) for each in quantities)
        used = self.names_in(quantities)
        return [name for name in self.variables if has_function or name in used]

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
        if self.margin_entries:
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
        return self.reference_period or next(iter(self.implied_periods.values()), None)

    @cached_property
    def outside_names(self) -> list[str]:
        """The names whose values come with a reading: its age, and the other channels."""
        own = {*self.parameters, *self.variables, *self.expressions, *self.places}
        names = [AGE] * bool(self.built) + [k for k, c in self.channels.items() if c.takes_numbers]
        return [name for name in dict.fromkeys(names) if name not in own]

    def reach(self, quantities: Quantities) -> set[str]:
        """Return every name that the quantities depend on, also through their variables."""
        variables = self.variables_in(given := list(quantities))
        formulas = [f for name in variables for f in self.variables[name].formulas.values()]
        return self.names_in(given + formulas) | set(variables)

    @cached_property
    def limit_state_names(self) -> set[str]:
        """Every name that failure depends on."""
        return self.reach([self.limit_state, *self.modes.values()])

    @cached_property
    def read_by(self) -> dict[str, set[str]]:
        """For each channel, every name that its likelihood depends on."""
        return {name: self.reach(each.formulas) for name, each in self.channels.items()}

    @cached_property
    def covariates(self) -> dict[str, list[str]]:
        """For each channel, the other channels and the age, if its likelihood depends on them."""
        outside = self.outside_names
        return {name: [k for k in outside if k in used] for name, used in self.read_by.items()}

    @cached_property
    def ages(self) -> bool:
        """Whether Pf changes with time alone."""
        return AGE in self.outside_names and AGE in self.limit_state_names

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
        return [name for name in self.parameters if name in self.limit_state_names]

    def names_in(self, formulas: Quantities) -> set[str]:
        """Return every name that the formulas use, directly or through named expressions."""
        found: set[str] = set()
        waiting: list[str | float] = [each for each in formulas if isinstance(each, str)]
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

    def at_medians(self) -> Scope:
        """Return a scope with the parameters at their priors' medians."""
        medians = [m.from_standard(np.zeros(1))[0] for m in self.prior.marginals.values()]
        scope = self.scope(np.array(medians))
        scope.update(dict.fromkeys(self.outside_names, np.ones(())))
        return scope

    def with_shapes(self) -> Scope:
        """Return a scope in which every name has its shape."""
        scope = self.at_medians()
        for name in self.variables:
            scope[name] = np.ones(self.entries(name) or ())
        return scope

    @cached_property
    def margin_entries(self) -> int:
        """How many entries the limit state has, or 0 if it is a single number."""
        scope = self.with_shapes()
        return sum(np.broadcast_shapes(*(parse(m)(scope).shape for m in self.margins.values())))

    @cached_property
    def implied_periods(self) -> dict[str, timedelta]:
        """For each repeated variable that is read in blocks: its repeats times the block."""
        periods = {}
        for channel in self.channels.values():
            if channel.block and isinstance(name := channel.samples, str):
                years = (self.variables[name].repeats or 0) * (channel.block.every / YEAR)
                if 0 < years < 10_000:
                    is_whole = abs(years - round(years)) < 0.005 * years  # 365 days, or 52 weeks
                    periods[name] = (round(years) if is_whole else years) * YEAR
        return periods
