"""Summaries of an asset's readings, and the likelihood that they give."""

import json
from collections import Counter
from collections.abc import Mapping
from functools import reduce
from itertools import compress
from math import isfinite
from operator import iadd
from typing import Any, Self

import numpy as np

from betawatch.arrays import Array, Mask
from betawatch.likelihood.cells import Cells
from betawatch.likelihood.columns import ReadingColumns
from betawatch.likelihood.first_stage import FirstStage, Stage, closed_form
from betawatch.likelihood.grouping import Grouping, Names
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.likelihood.population import Population
from betawatch.likelihood.stored import Stored
from betawatch.likelihood.summaries import Regression, Summary
from betawatch.likelihood.term import Relation, Term
from betawatch.model.compiled import CompiledModel
from betawatch.model.fingerprint import fingerprint
from betawatch.model.values import DataSet

_VERSION = 2  # of what ``dumps`` writes. Grid files hold it, so earlier ones must still be read.


class Evidence(Stored):
    """The result does not depend on the order or batching of the readings."""

    def __init__(self, model: CompiledModel) -> None:
        self.model, self._grouping = model, Grouping(model)
        self.impossible: Counter[str] = Counter()  # by channel: values that the model rules out
        self.terms: dict[tuple[Relation, Names], Term] = {}
        self.populations: dict[str, Population] = {}
        self.waiting: list[FirstStage] = []  # data sets that are not in the likelihood yet

    @property
    def fingerprint(self) -> str:
        """Covers all that the summaries depend on; only first stages depend on the priors."""
        model, keys = self.model, ["channels", "variables", "correlation", "built", "timezone"]
        if any(each.model or model.covariates[name] for name, each in model.channels.items()):
            keys += ["parameters", "expressions"]
        # Grid files hold their evidence under this name, so the 1 stays when _VERSION is raised.
        return fingerprint(*(getattr(model, key) for key in keys), model.versions, 1)

    @property
    def size(self) -> float:
        """How many independent observations it amounts to."""
        size = 0.0
        for term in self.terms.values():
            for weight, summary in term.pieces:
                size += weight * float(np.add.reduce(summary.weights))
        for population in self.populations.values():
            size += len(population.stages)
        return size

    def log_likelihood(self, at: ParameterBatch, *, on_structure: bool = False) -> Array:
        """Return it at each point; -inf where the readings are impossible.

        It is that of the channels that read this very structure, or that of all the others. The
        densities are normalised, but for the ``log_constant``.
        """
        with np.errstate(all="ignore"):
            parts = [
                term.log_likelihood(at)
                for term in self.terms.values()
                if term.on_structure == on_structure and not term.is_constant
            ]
            for name, population in () if on_structure else self.populations.items():
                parts.append(population.log_likelihood(at, name))
            total = reduce(iadd, parts) if parts else np.zeros(at.count)
            is_finite = isfinite(total.dot(total))  # the quickest look at them all
        return total if is_finite else np.where(np.isfinite(total), total, -np.inf)

    @property
    def log_constant(self) -> float:
        """The log density of the draws of variables that have no parameter.

        It is kept apart, since one such reading far in a tail would swamp all the others.
        """
        at = ParameterBatch(self.model, np.zeros((1, len(self.model.parameters))))
        with np.errstate(all="ignore"):
            total = sum(t.log_likelihood(at)[0] for t in self.terms.values() if t.is_constant)
        return float(total) if isfinite(total) else -np.inf

    def add(self, columns: ReadingColumns, given: Mapping[str, Array]) -> None:
        """Take screened readings, with the age and covariates of each row."""
        names, low, high, data_sets = columns
        for name, by_row in data_sets.items():
            for data_set in by_row.values():
                if stage := closed_form(self.model.channels[name], data_set):
                    self.add_stages(name, stage)
                else:
                    self.waiting = [*self.waiting, FirstStage(self.model, name, data_set)]
        least, greatest, terms = self._grouping.layout(names)
        exact = (low == high) & (low >= least) & (low <= greatest)
        if np.count_nonzero(exact) == exact.size:
            for term, positions in terms:
                self._take(term, low.take(positions, axis=0), given)
            return
        for name, lows, highs, is_exact in zip(names, low, high, exact, strict=True):
            if (rest := ~(is_exact | np.isnan(lows))).any():
                self._add_bounds(name, lows[rest], highs[rest], _chosen(given, rest))
        patterns = exact[:, :1] if (exact == exact[:, :1]).all() else np.unique(exact, axis=1)
        for pattern in patterns.T:
            rows = (pattern == exact.T).all(axis=1)
            numbers = low[pattern][:, rows]
            whole = ReadingColumns(tuple(compress(names, pattern)), numbers, numbers)
            self.add(whole, _chosen(given, rows))

    def add_stages(self, channel: str, *stages: Stage) -> None:
        earlier = self.populations[channel].stages if channel in self.populations else ()
        self.populations = self.populations | {channel: Population(earlier + stages)}

    def absorb(self, other: "Evidence", weight: float = 1.0) -> None:
        """Add other evidence of the same model, in which a reading counts as ``weight`` of one."""
        terms = self.terms = self.terms.copy()
        for key, term in other.terms.items():
            if weight != 1:
                term = term.of(tuple((weight * own, summary) for own, summary in term.pieces))
            terms[key] = term.of(terms[key].pieces + term.pieces) if key in terms else term
        if other.impossible or other.waiting:
            self.impossible = self.impossible + other.impossible
            self.waiting = self.waiting + other.waiting
        for name, population in other.populations.items():
            self.add_stages(name, *population.stages)

    def compacted(self) -> Self:
        """Return it with one short summary for each term."""
        return self.copy(
            terms={k: term.of(((1.0, term.summary),)) for k, term in self.terms.items()}
        )

    def _add_bounds(self, name: str, low: Array, high: Array, given: Mapping[str, Array]) -> None:
        """Take the bounds that can hold, and count all else as impossible."""
        channel, possible = self.model.channels[name], low < high
        if isinstance(channel.samples, str) and not channel.noise:
            lower, upper = self.model.variables[channel.samples].support
            possible &= (low < upper) & (high > lower)
        if count := len(low) - int(possible.sum()):
            self.impossible = self.impossible + Counter({name: count})
        has_low, has_high = possible & np.isfinite(low), possible & np.isfinite(high)
        kinds: dict[Relation, tuple[Mask, list[Array]]] = {
            "above": (has_low & ~has_high, [low]),
            "below": (has_high & ~has_low, [high]),
            "between": (has_low & has_high, [low, high]),
        }
        for relation, (rows, ends) in kinds.items():
            if rows.any():
                term = self._grouping.term(relation, (name,))
                self._take(term, np.array(ends)[:, rows], _chosen(given, rows))

    def _take(self, term: Term, values: Array, given: Mapping[str, Array]) -> None:
        if term.covariates:
            values = np.array([*(given[name] for name in term.covariates), *values])
        self.terms = self.terms | {term.key: self.terms.get(term.key, term).take(values.T)}

    def dump(self) -> dict[str, Any]:
        parts = {
            "impossible": self.impossible,
            "terms": [[*key, *term.merged().dump()] for key, term in self.terms.items()],
            "stages": {k: [s.dumps() for s in p.stages] for k, p in self.populations.items()},
            "waiting": [[job.channel, job.given.model_dump()] for job in self.waiting],
        }
        return {key: part for key, part in parts.items() if part}

    def load(self, contents: Mapping[str, Any], version: int = _VERSION) -> Self:
        evidence = self.copy(terms={}, impossible=Counter(contents.get("impossible")))
        for relation, channels, *summarised in contents.get("terms", ()):
            term = self._grouping.term(relation, tuple(channels))
            if version == 1 and isinstance(term.empty, Regression):
                cells = Cells(len(term.covariates), [False], bin_values=False).load(summarised)
                summary: Summary = term.empty.take(cells.rows, cells.weights)
            else:
                summary = term.empty.load(summarised)
            earlier = evidence.terms.get(term.key, term).pieces
            evidence.terms[term.key] = term.of((*earlier, (1.0, summary)))
        for name, stages in contents.get("stages", {}).items():
            evidence.add_stages(name, *map(Stage.loads, stages))
        evidence.waiting = [
            FirstStage(self.model, name, DataSet(**given))
            for name, given in contents.get("waiting", ())
        ]
        return evidence

    def dumps(self) -> str:
        """Return what ``dump`` gives, and so what a checkpoint holds of it, as JSON."""
        return json.dumps({"version": _VERSION, **self.dump()}, default=np.ndarray.tolist)

    @classmethod
    def loads(cls, model: CompiledModel, text: str) -> Self:
        """Read what ``dumps`` wrote for a model with the same fingerprint, or raise ValueError."""
        try:
            contents = json.loads(text)
            if (version := contents.get("version", 1)) not in range(1, _VERSION + 1):
                raise ValueError(f"the evidence has version {version}, which is unknown")
            return cls(model).load(contents, version)
        except (LookupError, TypeError, AttributeError) as error:
            raise ValueError("the evidence is damaged") from error


def _chosen(given: Mapping[str, Array], rows: Mask) -> dict[str, Array]:
    return {name: values[rows] for name, values in given.items()}
