"""Readings of one variable alone, such as a proof load, change only that variable's distribution.

If no parameter bears on the variable or on its readings, its posterior is an integral in one
dimension. With that in place of its prior, the model has no readings of this very structure left.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from betawatch.arrays import Array, Indices
from betawatch.errors import AnalysisError
from betawatch.inference.simulation.integrator import UNREACHED
from betawatch.inference.simulation.space import log_structure_likelihood
from betawatch.likelihood.evidence import Evidence
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.model.compiled import CompiledModel
from betawatch.model.family import Distribution
from betawatch.model.marginals import LOG_ROOT_TWO_PI, Marginal
from betawatch.sampling.weights import log_sum

_REACH = 30.0  # of the prior's scores
_DEPTH = 90  # below its peak, where the log density no longer counts: a β of 13
_EVEN = 0.03  # the change of the log density across one cell
_HALVINGS, _MOST_CELLS = 40, 100_000
_SCORES = np.linspace(-12, 12, 4801)  # of the posterior, at which it is tabulated
_AUDITED = np.abs(_SCORES) <= 4


@dataclass(frozen=True)
class TabulatedMarginal(Marginal):
    """It is the same at every node."""

    values: Array  # at ``_SCORES``

    def from_standard(self, u: Array) -> Array:
        place = np.clip((u - _SCORES[0]) / (_SCORES[1] - _SCORES[0]), 0, len(_SCORES) - 1)
        cell = np.fmin(place, len(_SCORES) - 2).astype(int)
        low = self.values[cell]
        return np.asarray(low + (place - cell) * (self.values[cell + 1] - low))

    def to_standard(self, x: Array) -> Array:
        return np.asarray(np.interp(x, self.values, _SCORES))

    def log_density(self, x: Array) -> Array:
        u, slopes = self.to_standard(x), np.gradient(self.values, _SCORES)
        with np.errstate(divide="ignore"):
            logs = -u * u / 2 - LOG_ROOT_TWO_PI - np.log(np.interp(u, _SCORES, slopes))
        return np.where((x < self.values[0]) | (x > self.values[-1]), -np.inf, logs)

    def at(self, nodes: Indices) -> Self:
        return self

    @property
    def axes(self) -> int:
        return 0


class Tabulated(Distribution):
    table: Any

    def _marginal(self, given: Mapping[str, Any]) -> Marginal:
        return TabulatedMarginal(self.table)

    @property
    def formulas(self) -> dict[str, str | float]:
        return {}


class Updated(NamedTuple):
    evidence: Evidence  # the other readings, of a model whose variables are updated
    scores: dict[str, Array]  # each variable's scores under its prior, at ``_SCORES``
    log_evidence: float  # of the readings that were used up
    summaries: float  # the error that their summaries bring

    def prior_scores(self, name: str, u: Array) -> Array:
        return TabulatedMarginal(self.scores[name]).from_standard(u)


def update_variables(evidence: Evidence) -> Updated:
    model = evidence.model
    variables: dict[str, Distribution] = dict(model.variables)
    scores: dict[str, Array] = {}
    log_evidence, errors = 0.0, []
    for name in model.variables_in(model.channels[k].quantity for k in model.structure_channels):
        terms = {
            key: term
            for key, term in evidence.terms.items()
            if term.on_structure and name in model.read_by[term.channels[0]]
        }
        scores[name] = _SCORES
        if terms:
            scores[name], log_mass, error = _posterior(evidence.copy(terms=terms), name)
            values = _at(model, name, scores[name]).scope[name]
            variables[name] = Tabulated.model_construct(distribution="tabulated", table=values)
            log_evidence += log_mass
            errors.append(error)
    others = {key: term for key, term in evidence.terms.items() if not term.on_structure}
    rest = evidence.copy(terms=others).under(CompiledModel.of(model, variables=variables))
    return Updated(rest, scores, log_evidence, float(np.linalg.norm(errors)))


def _at(model: CompiledModel, name: str, z: Array) -> ParameterBatch:
    theta = model.theta(np.zeros((1, len(model.parameters)))).repeat(len(z), axis=0)
    return ParameterBatch(model, theta, {name: z})


def _posterior(evidence: Evidence, name: str) -> tuple[Array, float, float]:
    """Return the table of scores, the log evidence, and how far the summaries move the table."""
    model = evidence.model

    def log_density(z: Array) -> Array:
        at = _at(model, name, z)
        logs = log_structure_likelihood(evidence, at) - z * z / 2 - LOG_ROOT_TWO_PI
        return np.where(np.isfinite(logs + at.scope[name]), logs, -np.inf)

    with np.errstate(all="ignore"):
        edges = _edges(log_density)
        at = _at(model, name, middles := (edges[1:] + edges[:-1]) / 2)
        is_possible = np.isfinite(evidence.log_likelihood(at, on_structure=True))
        logs = np.where(is_possible, log_density(middles) + np.log(np.diff(edges)), -np.inf)
    if not np.isfinite(log_mass := float(log_sum(logs))) or logs[[0, -1]].max() > log_mass - 30:
        raise AnalysisError(UNREACHED)
    table, error = _quantiles(edges, logs), 0.0
    if (gaps := evidence.summary_gap(at)) is not None:
        other = _quantiles(edges, logs + np.fmax(gaps.mean(axis=0), -1e300))
        error = float(np.abs(np.interp(other, table, _SCORES) - _SCORES)[_AUDITED].max())
    return table, log_mass, error


def _edges(log_density: Callable[[Array], Array]) -> Array:
    """Halve the cells across which the density changes, and those that may hide a narrow peak."""
    z = np.linspace(-_REACH, _REACH, 3001)
    logs = log_density(z)
    for _ in range(_HALVINGS):
        rises = np.diff(logs)
        counts = np.maximum(logs[1:], logs[:-1]) > logs.max() - _DEPTH
        split = counts & (np.abs(rises) > _EVEN)
        is_peak = (rises[:-1] >= 0) & (rises[1:] <= 0) & (rises[:-1] - rises[1:] > _EVEN)
        split |= np.append(is_peak, False) | np.append(False, is_peak)
        if not len(cells := np.flatnonzero(split)) or len(z) > _MOST_CELLS:
            break
        new = (z[cells] + z[cells + 1]) / 2
        z, logs = np.insert(z, cells + 1, new), np.insert(logs, cells + 1, log_density(new))
    return z


def _quantiles(edges: Array, log_masses: Array) -> Array:
    """Return those at ``_SCORES``, each from its nearer tail."""
    masses, levels = np.exp(log_masses - log_sum(log_masses)), ndtr(-np.abs(_SCORES))
    lower = np.interp(levels, np.append(0, masses.cumsum()), edges)
    upper = np.interp(levels, np.append(0, masses[::-1].cumsum()), edges[::-1])
    return np.where(_SCORES < 0, lower, upper)
