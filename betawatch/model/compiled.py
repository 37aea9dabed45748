"""What the mathematics needs of a model: its distributions, its formulas and how they connect."""

from collections.abc import Callable, Collection, Iterable, Mapping
from datetime import timedelta
from functools import cached_property
from typing import Any, Self

import numpy as np
from pydantic import Field

from betawatch.arrays import Array
from betawatch.durations import YEAR
from betawatch.model.ageing import AGE
from betawatch.model.channel import Channel
from betawatch.model.expression import parse
from betawatch.model.function import Function
from betawatch.model.joint import Joint
from betawatch.model.places import by_coordinate, field_factor, find_place, lay_out
from betawatch.model.repeats import Extreme, JointExtremes, is_rate
from betawatch.model.schema import Schema
from betawatch.model.scope import Scope
from betawatch.notes import Note

Quantities = Iterable[str | float | Function | None]  # None stands for a key that was left out


class CompiledModel(Schema):
    """A schema with all that follows from its keys, each part worked out when first needed."""

    # These two are filled in by ``worst_draw``, which may also add variables and rewrite margins.
    extremes: dict[str, Extreme] = Field(default_factory=dict)
    notes: tuple[Note, ...] = ()  # those that depend on the model alone
    # The effective ages that readings have told of, in an evidence's own copy of the model.
    learnt: dict[str, Callable[[Scope], Array]] = Field(default_factory=dict)

    @classmethod
    def of(cls, schema: Schema, **changes: Any) -> Self:
        """Compile without checks. A subclass's keys are dropped, so workers need not import it."""
        fields = (cls if isinstance(schema, cls) else Schema).model_fields
        keys = {key: getattr(schema, key) for key in fields}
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
        values = zip(self.parameters, np.moveaxis(theta, -1, 0), strict=True)
        scope = Scope(self.expressions, theta.ndim - 1, values, self.learnt)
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
        used |= {name for pair in self.opposites.items() if used & set(pair) for name in pair}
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
        if states := [k for k in self.acting_parameters if self.prior.marginals[k].states]:
            return f'the parameter "{states[0]}" is discrete'
        if self.margin_entries:
            return "the limit state is a vector"
        if self.analysis.updating in ("augmented", "nested", "direct"):
            return "the analysis table says so"
        return None if self.acting_variables else "its limit state has no variable"

    @cached_property
    def is_direct(self) -> bool:
        """Whether it is simulated by the direct method, which serves where a grid would."""
        if self.structure_channels or self.margin_entries or any(map(self.entries, self.variables)):
            return False
        choices = self.analysis.updating, self.analysis.reliability
        is_default = choices == ("adaptive", "auto") and bool(self.margins)
        return choices == ("direct", "auto") or (is_default and bool(self.simulated_because))

    def joint(
        self, names: Iterable[str], scope: Mapping[str, Array], *, largest: bool = False
    ) -> Joint:
        """Return the distribution of some variables at each parameter value in the scope.

        It is that of one draw or, with ``largest``, of the extreme that the limit state sees.
        """
        marginals = {name: self.variables[name].marginal(scope) for name in names}
        for name, marginal in marginals.items():
            if largest and (repeats := self.variables[name].repeats):
                is_known = name in self.extremes or name not in self.repeated
                assert is_known, "a solver's model must first pass through ready_to_solve"
                marginals[name] = self.extremes.get(name, Extreme()).marginal(
                    marginal, repeats, scope
                )
        if largest and self.opposites:
            return JointExtremes(marginals, self.correlation, self.opposites)
        return Joint(marginals, self.correlation)

    def variables_at(self, scores: Mapping[str, Array], scope: Scope) -> dict[str, Array]:
        """Return what the limit state sees at these scores. A vector's entries are on axis 0."""
        groups: dict[str, list[str]] = {}  # the scalars, and each vector with its other extreme
        for name in scores:
            group = self.opposites.get(name, name) if self.entries(name) else ""
            groups.setdefault(group, []).append(name)
        values: dict[str, Array] = {}
        for names in groups.values():
            u = np.moveaxis(np.array([scores[name] for name in names]), 0, -1)
            values |= self.joint(names, scope, largest=True).from_standard(u)
        return values

    @cached_property
    def repeated(self) -> list[str]:
        """The variables that the limit state may see more than one draw of."""
        return [k for k in self.acting_variables if self.variables[k].repeats not in (None, 1)]

    @cached_property
    def rates(self) -> dict[str, str | float | None]:
        """The mean number of draws of each variable that comes in events."""
        counts = {name: self.variables[name].repeats for name in self.repeated}
        return {name: count for name, count in counts.items() if is_rate(count)}

    @cached_property
    def opposites(self) -> dict[str, str]:
        """For each variable that was added as a second extreme, the user's own."""
        return {name: each.opposite_of for name, each in self.extremes.items() if each.opposite_of}

    @cached_property
    def own_variables(self) -> list[str]:
        return [name for name in self.variables if name not in self.opposites]

    def shares_of(self, names: Collection[str], shares: Array) -> Array:
        """Return these variables' shares, given those of all on the last axis."""
        if len(names) == len(self.variables):
            return shares
        owners = [self.opposites.get(name, name) for name in self.variables]
        return np.asarray(shares @ [[owner == name for name in names] for owner in owners])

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
        return self.reach([self.limit_state, *self.modes.values(), *self.rates.values()])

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
    def read_ages(self) -> dict[str, list[str]]:
        """For each channel, the expressions with a discrepancy that it reads."""
        return {k: [x for x in self.discrepancy if x in used] for k, used in self.read_by.items()}

    @cached_property
    def wandering(self) -> dict[str, tuple[str, ...]]:
        """For each channel whose readings share a discrepancy, all the channels that share it."""
        ages = self.read_ages
        return {
            name: tuple(k for k in ages if ages[k] == ages[name]) if ages[name] else (name,)
            for name, channel in self.channels.items()
            if ages[name] or channel.discrepancy
        }

    def wandering_covariates(self, channels: Iterable[str]) -> list[str]:
        """Return these channels' covariates but the age, which their times give."""
        used = (k for name in channels for k in self.covariates[name] if k in self.channels)
        return list(dict.fromkeys(used))

    @cached_property
    def ages(self) -> bool:
        """Whether Pf changes with time alone."""
        return AGE in self.outside_names and AGE in self.limit_state_names

    @cached_property
    def forgets(self) -> bool:
        """Whether readings may stop counting, so that what they ruled out can come back."""
        return any(channel.memory for channel in self.channels.values())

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
        """For each variable that is read in blocks and has a fixed count: so many blocks.

        A single draw is taken as meant, and names the period only if nothing else does.
        """
        periods: dict[str, timedelta] = {}
        for channel in self.channels.values():
            if channel.block and isinstance(name := channel.samples, str):
                count = self.variables[name].repeats or 0
                years = 0 if is_rate(count) else float(count) * (channel.block.every / YEAR)
                if 0 < years < 10_000:
                    is_whole = abs(years - round(years)) < 0.005 * years  # 365 days, or 52 weeks
                    periods[name] = (round(years) if is_whole else years) * YEAR
        many = {name: each for name, each in periods.items() if self.variables[name].repeats != 1}
        return many if many or self.reference_period else periods
