"""The posterior as a product over groups of parameters that no reading or correlation joins.

A hundred members, each with its own gauge, are then a hundred small problems. Each group has a map
from standard normal points to about its posterior, and an exact weight that corrects for the rest.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import accumulate

import numpy as np
from scipy.special import ndtr, ndtri

from betawatch.arrays import Array
from betawatch.errors import AnalysisError
from betawatch.inference.points import REPLICATES
from betawatch.likelihood.evidence import Evidence
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.model.joint import Joint
from betawatch.sampling import streams
from betawatch.sampling.lattice import normal_points
from betawatch.sampling.mixture import Mixture, cluster, log_standard_normal
from betawatch.sampling.proposal import propose
from betawatch.sampling.tempering import move_population
from betawatch.sampling.weights import (
    effective_size,
    log_mean,
    log_sum,
    midpoints,
    normalise,
    resample,
)

NOT_FOUND = (
    "The posterior was not found: no value of the parameters explains the readings, or those that "
    "do form too thin a set."
)
_STRETCH = 0.3  # of a map's tails, which keeps the weights bounded
_REFITS, _REFIT_POINTS = 3, 4096
_EVEN = 0.1  # the log of the weights' second moment, at which a map is good enough
_LOST = 5  # how far a fit may lower the log density at a component's centre
_MOST_FITTED = 12  # parameters in a group, beyond which only the centre is fitted
_REMOTE_POINTS, _REMOTE_MOVES = 512, 32
_FLATTENED = 0.2  # the power of the posterior that they follow
_EVIDENCE_ERROR = 0.002  # relative, of all groups together
_EVIDENCE_POINTS = (512, 2048, 8192)  # a replicate
_UNEVEN = 0.25  # the effective share of the points below which each group is resampled


class Group:
    """``evidence`` holds just the readings that inform these parameters."""

    def __init__(self, names: Sequence[str], evidence: Evidence, aim: float) -> None:
        model, self.names, self._evidence = evidence.model, names, evidence
        self.columns = [list(model.parameters).index(name) for name in names]
        self._prior = Joint({k: model.prior.marginals[k] for k in names}, model.correlation)
        self._mixture: Mixture | None = None  # None if the prior is the posterior
        self._stretch = _STRETCH * min(2 / np.sqrt(len(names)), 1)
        self.log_evidence, self.error = 0.0, 0.0
        if evidence.terms or evidence.populations:
            if not (proposal := propose(self._log_density, len(names))):
                raise AnalysisError(NOT_FOUND)
            self._mixture = _in_order(proposal.mixture)
            for _ in range(_REFITS):
                if not (better := self._refitted(self._mixture)):
                    break
                self._mixture = _in_order(better)
            self._normalise(aim)

    @property
    def dimension(self) -> int:
        """A last axis chooses the mixture's component."""
        return len(self.names) + bool(self._mixture and len(self._mixture.shares) > 1)

    def values(self, z: Array) -> Array:
        """Map points (count, dimension) to the parameters, shape (count, names)."""
        return self._theta(self._scores(z))

    def log_weight(self, z: Array) -> Array:
        """Return the log of the posterior's density over that of the mapped points."""
        if not (mixture := self._mixture):
            return np.zeros(len(z))
        u = self._scores(z)
        return self._log_density(u) - self._log_mapped(mixture, u) - self.log_evidence

    @cached_property
    def remote(self) -> Array | None:
        """Points of a flattened posterior, on the standard axes; None if wider normal ones do.

        A curved tail of a hundred-thousandth of the posterior may hold much of the risk.
        """
        if not (mixture := self._mixture) or len(self.names) == 1:
            return None
        rng = streams.REMOTE_POINTS()
        z = rng.standard_normal((_REMOTE_POINTS, self.dimension))
        target = self._log_density(u := self._scores(z * rng.uniform(1, 2, (len(z), 1))))
        u, target = (each[np.isfinite(target)] for each in (u, target))
        for _ in range(_REMOTE_MOVES):
            move_population(self._log_density, u, target, rng, power=_FLATTENED)
        axes, logs = self._unmapped(mixture, u)
        component = logs.argmax(axis=0)
        chooser = ndtri(midpoints(mixture.shares))[component]
        return np.column_stack([axes[component, np.arange(len(u))], chooser])[:, : self.dimension]

    def _log_mapped(self, mixture: Mixture, u: Array) -> Array:
        return log_sum(self._unmapped(mixture, u)[1], axis=0)

    def _unmapped(self, mixture: Mixture, u: Array) -> tuple[Array, Array]:
        """Return, for each component, the points that it maps to these and its log density."""
        inverses = np.linalg.inv(mixture.factors).transpose(0, 2, 1)
        y = self._stretch * (u - mixture.means[:, None]) @ inverses
        z, sizes = np.arcsinh(y) / self._stretch, np.linalg.slogdet(mixture.factors)[1]
        logs = log_standard_normal(z) - np.log1p(y * y).sum(axis=2) / 2
        return z, logs + (np.log(mixture.shares) - sizes)[:, None]

    def _scores(self, z: Array) -> Array:
        if not (mixture := self._mixture):
            return z
        y = np.sinh(self._stretch * z[:, : len(self.names)]) / self._stretch
        component = mixture.shares.cumsum()[:-1].searchsorted(ndtr(z[:, -1]))
        for k, (mean, factor) in enumerate(zip(mixture.means, mixture.factors, strict=True)):
            y[component == k] = mean + y[component == k] @ factor.T
        return np.asarray(y)

    def _theta(self, u: Array) -> Array:
        return np.column_stack(list(self._prior.from_standard(u).values()))

    def _log_density(self, u: Array) -> Array:
        model = self._evidence.model
        theta = np.zeros((len(u), len(model.parameters)), order="F")
        theta[:, self.columns] = self._theta(u)
        return log_standard_normal(u) + self._evidence.log_likelihood(ParameterBatch(model, theta))

    def _refitted(self, mixture: Mixture) -> Mixture | None:
        """Return a mixture that gives clearly more even weights, if there is one.

        A skewed posterior has rare, heavy weights in its tail, which only wider points reveal.
        """
        size, width = len(self.names), 1 + 2 * self._stretch
        z = normal_points(_REFIT_POINTS, self.dimension, streams.GROUP_FIT())
        z[:, :size] *= width
        u, wider = self._scores(z), log_standard_normal(z[:, :size] / width)
        log_density = self._log_density(u)
        logs = log_density - self._log_mapped(mixture, u)
        shares = logs + log_standard_normal(z[:, :size]) - wider + size * np.log(width)
        if not np.isfinite(log_evidence := log_mean(shares)):
            raise AnalysisError(NOT_FOUND)

        def second_moment(option: Mixture) -> float:
            """Return its log, with a toll on components since each makes the map less smooth."""
            ratios = log_density - self._log_mapped(option, u)
            return log_mean(shares + ratios) - 2 * log_evidence + 0.1 * (len(option.shares) > 1)

        if (before := second_moment(mixture)) < _EVEN:
            return None
        if size > _MOST_FITTED:
            shift = normalise(shares) @ u - mixture.shares @ mixture.means
            options = [replace(mixture, means=mixture.means + shift)]
        else:  # tilted towards the points that are covered worst
            tilted = normalise(shares + logs / 3)
            starts = (cluster(u, tilted, count) for count in {1, 4, len(mixture.shares)})
            options = [each.refit(u, tilted, steps=10) for each in (mixture, *starts)]
        best = min(options, key=second_moment)
        # A faint mode, which no fit keeps, may hold all the risk.
        losses = self._log_mapped(mixture, mixture.means) - self._log_mapped(best, mixture.means)
        return best if losses.max() < _LOST and second_moment(best) < before - _EVEN / 2 else None

    def _normalise(self, aim: float) -> None:
        rng = streams.GROUP_EVIDENCE()
        for size in _EVIDENCE_POINTS:
            z = np.vstack([normal_points(size, self.dimension, rng) for _ in range(REPLICATES)])
            logs = log_sum(self.log_weight(z).reshape(REPLICATES, -1))
            if not np.isfinite(logs).all():
                raise AnalysisError(NOT_FOUND)
            self.error = float(np.std(normalise(logs), ddof=1) * np.sqrt(REPLICATES))
            if self.error < aim:
                break
        self.log_evidence = log_mean(logs) - np.log(len(z) / REPLICATES)


class Groups:
    """Some or all of a model's groups, whose axes follow one another."""

    def __init__(self, groups: Sequence[Group], parameters: int) -> None:
        self._groups, self._parameters = groups, parameters
        ends = list(accumulate((each.dimension for each in groups), initial=0))
        self._parts = list(zip(groups, map(slice, ends, ends[1:]), strict=False))
        self.dimension, self.columns = ends[-1], [i for each in groups for i in each.columns]
        self.log_evidence = sum(each.log_evidence for each in groups)
        self.error = float(np.linalg.norm([each.error for each in groups]))  # relative

    @staticmethod
    def of(evidence: Evidence) -> "Groups":
        model = evidence.model

        def read_by(channels: Iterable[str]) -> set[str]:
            return {k for name in channels for k in model.read_by[name] if k in model.parameters}

        terms = {key: read_by(term.channels) for key, term in evidence.terms.items()}
        populations = {name: read_by([name]) for name in evidence.populations}
        tied = [{name} for name in model.parameters]
        pairs = ({a, b} for a, b, _ in model.correlation if a in model.parameters)
        for names in filter(None, (*terms.values(), *populations.values(), *pairs)):
            joined = set[str]().union(*(each for each in tied if each & names))
            tied = [*(each for each in tied if not each & names), joined]
        groups = []
        for names in tied:
            own = evidence.copy(
                terms={k: term for k, term in evidence.terms.items() if terms[k] & names},
                populations={
                    k: p for k, p in evidence.populations.items() if populations[k] & names
                },
            )
            ordered = [name for name in model.parameters if name in names]
            groups.append(Group(ordered, own, _EVIDENCE_ERROR * max(len(tied) ** -0.5, 0.5)))
        return Groups(sorted(groups, key=lambda each: each.columns), len(model.parameters))

    def holding(self, names: set[str]) -> "Groups":
        return Groups([g for g in self._groups if names.intersection(g.names)], self._parameters)

    def theta(self, z: Array) -> Array:
        """Return all of the model's parameters, with 0 for those of other groups."""
        theta = np.zeros((len(z), self._parameters), order="F")
        for group, axes in self._parts:
            theta[:, group.columns] = group.values(z[:, axes])
        return theta

    def log_weight(self, z: Array) -> Array:
        return sum((group.log_weight(z[:, axes]) for group, axes in self._parts), np.zeros(len(z)))

    def weighted(self, z: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return standard normal points with their log weights, as a sample of the posterior.

        The product of many groups' weights would leave few points that count. Each group is then
        resampled by itself.
        """
        logs = [group.log_weight(z[:, axes]) for group, axes in self._parts]
        total = sum(logs, np.zeros(len(z)))
        if len(logs) < 2 or effective_size(normalise(total)) > _UNEVEN * len(z):
            return z, total
        chosen = (rng.permutation(resample(normalise(own), len(z), rng.random())) for own in logs)
        parts = [z[rows, axes] for rows, (_, axes) in zip(chosen, self._parts, strict=True)]
        return np.hstack(parts), np.zeros(len(z))

    def put_remote(self, z: Array, rng: np.random.Generator) -> None:
        """Replace half of each group's points by remote ones."""
        for group, axes in self._parts:
            if group.remote is not None:
                rows = np.flatnonzero(rng.random(len(z)) < 0.5)
                z[rows, axes] = rng.choice(group.remote, len(rows))

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Return equally weighted points of the posterior, on the standard axes."""
        z, logs = self.weighted(rng.standard_normal((2 * count, self.dimension)), rng)
        return np.asarray(z[rng.permutation(resample(normalise(logs), count, rng.random()))])


def _in_order(mixture: Mixture) -> Mixture:
    """Sort the components along their longest spread, so that neighbours on its axis are near."""
    centred = mixture.means - mixture.means.mean(axis=0)
    order = np.argsort(centred @ np.linalg.svd(centred, full_matrices=False).Vh[0])
    return Mixture(mixture.shares[order], mixture.means[order], mixture.factors[order])
