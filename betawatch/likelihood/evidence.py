"""The running statistics of an asset's readings, and the likelihood that they give."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from copy import copy as shallow
from typing import Self

import numpy as np

from betawatch.arrays import Array, Mask
from betawatch.likelihood.columns import Column
from betawatch.likelihood.draws import Draws
from betawatch.likelihood.first_stage import FirstStage, Stage, closed_form
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.likelihood.population import Population
from betawatch.likelihood.responses import Responses
from betawatch.likelihood.term import Relation, Term, covariates_of
from betawatch.model.compiled import CompiledModel
from betawatch.model.fingerprint import fingerprint
from betawatch.model.values import DataSet

_FORMAT = 1


class Evidence:
    """The result does not depend on the order or batching of the readings."""

    def __init__(self, model: CompiledModel) -> None:
        self.model = model
        self.impossible: Counter[str] = Counter()  # by channel: values that the model rules out
        self.terms: dict[tuple[Relation, tuple[str, ...]], Term] = {}
        self.populations: dict[str, Population] = {}
        self.waiting: list[FirstStage] = []  # data sets that are not in the likelihood yet

    @property
    def fingerprint(self) -> str:
        """Covers all that the summaries depend on; only first stages depend on the priors."""
        model, keys = self.model, ["channels", "variables", "correlation", "built", "timezone"]
        if any(channel.model for channel in model.channels.values()) or any(
            model.covariates.values()
        ):
            keys += ["parameters", "expressions"]
        return fingerprint(*(getattr(model, key) for key in keys), model.versions, _FORMAT)

    @property
    def is_empty(self) -> bool:
        """Whether its likelihood is the same everywhere."""
        return not (self.terms or self.populations)

    @property
    def size(self) -> float:
        """How many independent observations it is worth."""
        stages = sum(len(population.stages) for population in self.populations.values())
        return stages + sum(float(term.summary.weights.sum()) for term in self.terms.values())

    @classmethod
    def of(
        cls, model: CompiledModel, columns: Mapping[str, Column], given: Mapping[str, Array]
    ) -> Self:
        """Take screened readings, with the age and covariates of each row."""
        evidence = cls(model)
        exact = {name: evidence._take(name, column, given) for name, column in columns.items()}
        evidence._take_numbers(columns, exact, given)
        return evidence

    def absorb(self, other: "Evidence") -> None:
        """Add other readings of the same model."""
        self.absorb_all([(other, 1.0)])

    def absorb_all(self, weighted: Iterable[tuple["Evidence", float]]) -> None:
        """Add others, in each of which a reading counts as so much of one."""
        contents = defaultdict(list)
        for other, weight in weighted:
            if other.impossible or other.waiting:
                self.impossible, self.waiting = (
                    self.impossible + other.impossible,
                    self.waiting + other.waiting,
                )
            for key, term in other.terms.items():
                rows, weights = term.summary.contents()
                contents[key].append((rows, weight * weights))
            for name, population in other.populations.items():
                self.add_stages(name, *population.stages)
        for key, parts in contents.items():
            self._term(*key).summary.add(
                *(np.concatenate(each) for each in zip(*parts, strict=True))
            )

    def copy(self) -> Self:
        copy = type(self)(self.model)
        copy.impossible, copy.populations = self.impossible.copy(), self.populations.copy()
        copy.waiting = self.waiting
        for key, term in self.terms.items():
            copy.terms[key] = shallow(term)
            copy.terms[key].summary = shallow(term.summary)
        return copy

    def add_stages(self, channel: str, *stages: Stage) -> None:
        earlier = self.populations[channel].stages if channel in self.populations else ()
        self.populations[channel] = Population(earlier + stages)

    def _take(self, name: str, column: Column, given: Mapping[str, Array]) -> Mask:
        """Take all of a channel's readings but the numbers, and return where those are."""
        channel, (low, high, data_sets) = self.model.channels[name], column
        for data_set in data_sets.values():
            if stage := closed_form(channel, data_set):
                self.add_stages(name, stage)
            else:
                self.waiting.append(FirstStage(self.model, name, data_set))
        present = ~np.isnan(low)
        counted = present & self._is_possible(name, low, high)
        if count := int(np.count_nonzero(present & ~counted)):
            self.impossible[name] += count
        if (bounded := counted & (low < high)).any():
            self._add("above", (name,), [low], given, bounded & np.isinf(high) & np.isfinite(low))
            self._add("below", (name,), [high], given, bounded & np.isinf(low) & np.isfinite(high))
            self._add(
                "between",
                (name,),
                [low, high],
                given,
                bounded & np.isfinite(low) & np.isfinite(high),
            )
        return counted & ~bounded

    def _is_possible(self, name: str, low: Array, high: Array) -> Mask:
        channel = self.model.channels[name]
        if channel.noise or channel.detects:
            return np.ones(len(low), dtype=bool)
        if not isinstance(channel.samples, str):
            return low < high
        variable = self.model.variables[channel.samples]
        lower, upper = variable.support
        return np.where(low < high, (low < upper) & (high > lower), variable.allows(low))

    def _take_numbers(
        self, columns: Mapping[str, Column], exact: Mapping[str, Mask], given: Mapping[str, Array]
    ) -> None:
        present = np.array(list(exact.values()), ndmin=2).T
        patterns = present[:1] if (present == present[:1]).all() else np.unique(present, axis=0)
        for pattern in patterns:
            rows = (present == pattern).all(axis=1)
            names = [name for name, is_read in zip(columns, pattern, strict=True) if is_read]
            for group in self._groups(names):
                self._add("equal", group, [columns[k].low for k in group], given, rows)

    def _groups(self, names: list[str]) -> Iterator[tuple[str, ...]]:
        """Split a row's channels into independent readings.

        A second channel on a variable in the same row is another draw of it.
        """
        channels, correlation = self.model.channels, self.model.correlation
        yield from ((name,) for name in names if not channels[name].samples)
        names = [name for name in names if channels[name].samples]
        while names:
            tied = self.model.correlated_with(channels[names[0]].sampled)
            draw: dict[str, str] = {}
            for name in names:
                if (variable := channels[name].sampled[0]) in tied:
                    draw.setdefault(variable, name)
            names = [name for name in names if name not in draw.values()]
            # A variable that is correlated only with unread ones is independent of the rest.
            paired = {v for a, b, _ in correlation if a in draw and b in draw for v in (a, b)}
            if paired:
                yield tuple(name for variable, name in draw.items() if variable in paired)
            yield from ((name,) for variable, name in draw.items() if variable not in paired)

    def _add(
        self,
        relation: Relation,
        channels: tuple[str, ...],
        values: list[Array],
        given: Mapping[str, Array],
        chosen: Mask,
    ) -> None:
        if chosen.any():
            covariates = [given[name] for name in covariates_of(self.model, channels)]
            rows = np.column_stack(covariates + values)[chosen]
            self._term(relation, channels).summary.take(rows, np.ones(len(rows)))

    def _term(self, relation: Relation, channels: tuple[str, ...]) -> Term:
        if (relation, channels) not in self.terms:
            kind = Draws if self.model.channels[channels[0]].samples else Responses
            self.terms[relation, channels] = kind(self.model, relation, channels)
        return self.terms[relation, channels]

    def log_likelihood(self, at: ParameterBatch, *, on_structure: bool = False) -> Array:
        """Return it at each point, up to a constant; -inf where the readings are impossible.

        It is that of the channels that read this very structure, or that of all the others.
        """
        total = np.zeros(at.count)
        with np.errstate(all="ignore"):
            for term in self.terms.values():
                if term.on_structure == on_structure:
                    total += term.log_likelihood(at)
            for name, population in {} if on_structure else self.populations.items():
                total += population.log_likelihood(
                    at.joint(self.model.channels[name].sampled), at.count
                )
        return np.where(np.isfinite(total), total, -np.inf)

    def dumps(self) -> str:
        return json.dumps(
            {
                "impossible": self.impossible,
                "terms": [
                    [*key, *(part.tolist() for part in term.summary.contents())]
                    for key, term in self.terms.items()
                ],
                "stages": {k: [s.dumps() for s in p.stages] for k, p in self.populations.items()},
                "waiting": [[job.channel, job.given.model_dump()] for job in self.waiting],
            }
        )

    @classmethod
    def loads(cls, model: CompiledModel, text: str) -> Self:
        """Read what ``dumps`` wrote for a model with the same fingerprint."""
        evidence, stored = cls(model), json.loads(text)
        evidence.impossible = Counter(stored["impossible"])
        for relation, channels, rows, weights in stored["terms"]:
            evidence._term(relation, tuple(channels)).summary.add(np.array(rows), np.array(weights))
        for name, stages in stored["stages"].items():
            evidence.add_stages(name, *map(Stage.loads, stages))
        evidence.waiting = [
            FirstStage(model, k, DataSet(**given)) for k, given in stored["waiting"]
        ]
        return evidence
