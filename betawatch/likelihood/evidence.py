"""Summaries of an asset's readings, and the likelihood that they give."""

import json
from collections import Counter
from collections.abc import Callable, Mapping
from functools import reduce
from itertools import compress
from math import isfinite
from operator import iadd
from typing import Any, Self

import numpy as np

from betawatch.arrays import Array, Mask
from betawatch.likelihood.columns import ReadingColumns
from betawatch.likelihood.earlier import read_earlier
from betawatch.likelihood.first_stage import FirstStage, Stage, closed_form
from betawatch.likelihood.grouping import Grouping, Key
from betawatch.likelihood.pairs import Lag
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.likelihood.population import Population
from betawatch.likelihood.stored import Stored
from betawatch.likelihood.summaries import Pieces
from betawatch.likelihood.term import Relation, Term
from betawatch.likelihood.wandering import Filtered, FilteredBins, can_take
from betawatch.model.compiled import CompiledModel
from betawatch.model.fingerprint import fingerprint
from betawatch.model.values import DataSet

_VERSION = 3  # of what ``dumps`` writes. Grid files hold it, so earlier ones must still be read.


class Evidence(Stored):
    """Beyond rounding and its ``summary_gap``, the order and batching of readings do not matter."""

    is_outdated = False  # whether an earlier version summarised it, in a way that could mislead

    def __init__(self, model: CompiledModel) -> None:
        self._model = model.model_copy(update={"learnt": {}}) if model.learnt else model
        self._informed, self._grouping = self._model, Grouping(self._model)
        self.impossible: Counter[str] = Counter()  # by channel: values that the model rules out
        self.terms: dict[Key, Term] = {}
        self.populations: dict[str, Population] = {}
        self.waiting: list[FirstStage] = []  # data sets that are not in the likelihood yet

    @property
    def model(self) -> CompiledModel:
        """The model, whose effective ages follow these readings."""
        if self._model.discrepancy and self._informed.learnt != (learnt := self._histories):
            self._informed = self._model.model_copy(update={"learnt": learnt})
        return self._informed

    def under(self, model: CompiledModel) -> Self:
        """Return it for a model that differs only in what these readings do not depend on."""
        return self.copy(_model=model, _informed=model)

    @property
    def _histories(self) -> dict[str, FilteredBins]:
        found = (term.history for term in self.terms.values() if isinstance(term, Filtered))
        return {each.names.age: each for each in found if each.names}

    @property
    def leaps(self) -> list[tuple[str, float]]:
        """The channel and the age of each reading that an effective age leaps to."""
        histories = self._histories.values() if self._model.discrepancy else ()
        return [leap for each in histories for leap in each.leaps]

    def ages_like(self, other: "Evidence") -> bool:
        """Whether both give the same effective ages, and so the same β at any point."""
        if not self._model.discrepancy:
            return True
        mine, theirs = ({k: x.key for k, x in each._histories.items()} for each in (self, other))
        return mine == theirs

    @property
    def fingerprint(self) -> str:
        """Covers all that the summaries depend on; only first stages depend on the priors."""
        model, keys = self.model, ["channels", "variables", "correlation", "built", "timezone"]
        if any(x.model or x.discrepancy or model.covariates[k] for k, x in model.channels.items()):
            keys += ["parameters", "expressions"]
        # Grid files hold their evidence under this name, so the 1 stays when _VERSION is raised.
        return fingerprint(*(getattr(model, key) for key in keys), model.versions, 1)

    @property
    def size(self) -> float:
        """How many observations it holds."""
        size = 0.0
        for term in self.terms.values():
            for weight, summary in term.pieces:
                size += weight * float(np.add.reduce(summary.weights))
        for population in self.populations.values():
            size += len(population.stages)
        return size

    @property
    def effective_size(self) -> float:
        """How many independent readings would tell as much of their level."""
        return sum(
            weight * float(each.weights.dot(each.rows[:, 0]) if term.lag else each.weights.sum())
            for term in self.terms.values()
            for weight, each in term.pieces
        )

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

    def summary_gap(self, at: ParameterBatch) -> Array | None:
        """Estimate the true log-likelihood less the summarised one, or return None if it is exact.

        The shape is (replicates, points), and there is one replicate: that of each term's random
        sample of raw readings, which is unbiased at every point. Channels that read this very
        structure count only if the batch holds its variables or their responses.
        """
        has_structure = bool(at.scores or at.responses.keys() & set(self.model.structure_channels))
        with np.errstate(all="ignore"):
            parts = [
                term.summary_gap(at)
                for term in self.terms.values()
                if not term.is_constant and (has_structure or not term.on_structure)
            ]
            if not (found := [each for each in parts if each is not None]):
                return None
            total = reduce(iadd, found)
        return np.where(np.isfinite(total), total, -np.inf)[None]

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
        """Take screened readings, with the age and covariates of each row.

        A channel that wanders comes by itself, and ``given`` has its times too.
        """
        names, low, high, data_sets = columns
        if names and names[0] in self._model.wandering:
            self._add_wandering(names[0], low[0], high[0], given)
            return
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

    def add_pairs(self, name: str, lag: Lag, lags: Array, readings: Array) -> None:
        """Take each of a channel's possible readings but the first, given the one before it.

        A reading is a row of its two ends and its covariates.
        """
        is_number = readings[:, 0] == readings[:, 1]
        are_numbers = is_number[:-1] & is_number[1:]

        def add(relation: Relation, chosen: Mask, ends: int) -> None:
            columns = np.concatenate((readings[:, 2:], readings[:, :ends]), axis=1)
            rows = np.concatenate((lags[:, None], columns[:-1], columns[1:]), axis=1)
            self._append(self._grouping.term(relation, (name,), lag), rows[chosen])

        if count := np.count_nonzero(are_numbers):
            add("equal", are_numbers, 1)
        if count < len(lags):
            add("between", ~are_numbers, 2)

    def is_possible(self, name: str, low: Array, high: Array) -> Mask:
        """Return which of a channel's numbers and bounds the model does not rule out."""
        channel, is_bound = self.model.channels[name], low < high
        if isinstance(channel.samples, str) and not channel.noise:
            lower, upper = self.model.variables[channel.samples].support
            is_bound &= (low < upper) & (high > lower)
        least, greatest, _ = self._grouping.layout((name,))
        return np.asarray(is_bound | ((low == high) & (low >= least[0]) & (low <= greatest[0])))

    def add_stages(self, channel: str, *stages: Stage) -> None:
        earlier = self.populations[channel].stages if channel in self.populations else ()
        self.populations = self.populations | {channel: Population(earlier + stages)}

    def absorb(self, other: "Evidence", weight: float = 1.0) -> None:
        """Add other evidence of the same model, in which a reading counts as ``weight`` of one."""
        terms = self.terms = self.terms.copy()
        for key, term in other.terms.items():
            if weight != 1:
                term = term.of(_scaled(term.pieces, weight))
            if own := terms.get(key):
                term = term.of(own.pieces + term.pieces, own.withheld + term.withheld)
            terms[key] = term
        if other.impossible or other.waiting:
            self.impossible = self.impossible + other.impossible
            self.waiting = self.waiting + other.waiting
        for name, population in other.populations.items():
            self.add_stages(name, *population.stages)

    def discounted(self, weight: float) -> Self:
        """Return it with a cautious weight. What that leaves out is part of its summary gap."""
        terms = {
            key: term.of(_scaled(term.pieces, weight), _scaled(term.pieces, 1 - weight))
            for key, term in self.terms.items()
        }
        return self.copy(terms=terms)

    def with_shares(self, shares: Callable[[Array], Array]) -> Self:
        """Return it for a correlation time, which gives each gap between readings its share."""
        terms = {}
        for term in self.terms.values():
            if term.lag == "gap":
                kind = self._grouping.term(term.relation, term.channels, "share")
                pieces = ((w, kind.empty.with_shares(each, shares)) for w, each in term.pieces)
                term = kind.of(tuple(pieces))
            terms[term.key] = term
        return self.copy(terms=terms)

    @property
    def is_shortened(self) -> bool:
        return any(len(t.summary.weights) < len(t.merged().weights) for t in self.terms.values())

    def in_full(self) -> Self:
        """Return it with every row that it has kept, where a shorter summary is usually taken."""
        return self.copy(terms={k: term.in_full() for k, term in self.terms.items()})

    def compacted(self) -> Self:
        """Return it with one short summary for each term."""
        return self.copy(
            terms={k: term.of(((1.0, term.summary),)) for k, term in self.terms.items()}
        )

    def _add_bounds(self, name: str, low: Array, high: Array, given: Mapping[str, Array]) -> None:
        """Take the bounds that can hold, and count all else as impossible."""
        possible = self.is_possible(name, low, high)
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

    def _add_wandering(
        self, name: str, low: Array, high: Array, given: Mapping[str, Array]
    ) -> None:
        rows, term = can_take(self._model, name, low, high), self._grouping.wandering(name)
        if count := int(np.count_nonzero((low < high) & ~rows)):
            self.impossible = self.impossible + Counter({name: count})
        if rows.any():
            self._append(term, term.readings(name, low[rows], high[rows], _chosen(given, rows)))

    def _take(self, term: Term, values: Array, given: Mapping[str, Array]) -> None:
        if term.covariates:
            values = np.array([*(given[name] for name in term.covariates), *values])
        self._append(term, values.T)

    def _append(self, term: Term, rows: Array) -> None:
        self.terms = self.terms | {term.key: self.terms.get(term.key, term).take(rows)}

    def dump(self) -> dict[str, Any]:
        parts = {
            "impossible": self.impossible,
            "outdated": self.is_outdated,
            "terms": [[*key, *term.merged().dump()] for key, term in self.terms.items()],
            "stages": {k: [s.dumps() for s in p.stages] for k, p in self.populations.items()},
            "waiting": [[job.channel, job.given.model_dump()] for job in self.waiting],
        }
        return {key: part for key, part in parts.items() if part}

    def load(self, contents: Mapping[str, Any], version: int = _VERSION) -> Self:
        evidence = self.copy(terms={}, impossible=Counter(contents.get("impossible")))
        if contents.get("outdated"):
            evidence.is_outdated = True
        for relation, channels, *rest in contents.get("terms", ()):
            if version == _VERSION:
                term = self._grouping.term(relation, tuple(channels), rest[0])
                summary = term.empty.load(rest[1:])
            else:  # in which correlated readings only weighed less
                term = self._grouping.term(relation, tuple(channels))
                summary, is_lossy = read_earlier(self.model, term, rest)
                is_correlated = any(each.correlation_time for each in self.model.channels.values())
                evidence.is_outdated |= is_lossy or is_correlated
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


def _scaled(pieces: Pieces, factor: float) -> Pieces:
    return tuple((factor * weight, summary) for weight, summary in pieces)


def _chosen(given: Mapping[str, Array], rows: Mask) -> dict[str, Array]:
    return {name: values[rows] for name, values in given.items()}
