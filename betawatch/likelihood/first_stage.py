"""What one data set says about its own draw of the variables (Jia, Hou and Papadimitriou).

The answer is that draw's likelihood, as a mixture of normal densities. It does not involve the
parameters, so it is computed once and serves every later update.
"""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from betawatch.arrays import Array
from betawatch.errors import AnalysisError
from betawatch.model.channel import Channel
from betawatch.model.compiled import CompiledModel
from betawatch.model.expression import parse
from betawatch.model.fingerprint import fingerprint
from betawatch.model.function import Function
from betawatch.model.values import DataSet
from betawatch.sampling import streams
from betawatch.sampling.lattice import normal_points
from betawatch.sampling.mixture import Mixture, cluster, log_standard_normal
from betawatch.sampling.tempering import temper
from betawatch.sampling.weights import log_sum, normalise

_PARTICLES = 256


class Stage(NamedTuple):
    shares: Array  # (components,)
    means: Array  # (components, variables)
    covariances: Array  # (components, variables, variables)
    trouble: str = ""

    @classmethod
    def failed(cls, job: "FirstStage", error: AnalysisError) -> Self:
        """Return one that says nothing but what went wrong."""
        low, high = job.box
        return cls(
            np.ones(1), ((low + high) / 2)[None], np.diag(1e4 * (high - low) ** 2)[None], str(error)
        )

    def dumps(self) -> str:
        return json.dumps([*(part.tolist() for part in self[:3]), self.trouble])

    @classmethod
    def loads(cls, text: str) -> Self:
        shares, means, covariances, trouble = json.loads(text)
        return cls(np.array(shares), np.array(means), np.array(covariances), trouble)


def closed_form(channel: Channel, given: DataSet) -> Stage | None:
    """Return the stage of an estimate or of a linear model (eq. 8), which needs no sampling."""
    if given.estimate:
        return Stage(np.ones(1), np.array([given.estimate]), np.array([given.covariance]))
    if not (rows := given.matrix or channel.matrix):
        return None
    matrix, data = np.array(rows), np.array(given.data)
    units = np.abs(matrix).max(axis=0)
    inverse = np.linalg.pinv(matrix / units) / units[:, None]
    with np.errstate(all="ignore"):
        estimate = inverse @ data
        squares, spare = float(((data - matrix @ estimate) ** 2).sum()), len(data) - len(estimate)
        variance = _noise(channel) ** 2 or squares / (spare - 2)
        covariance = variance * inverse @ inverse.T
    return Stage(np.ones(1), estimate[None], covariance[None], _misfit(channel, squares, spare))


def _noise(channel: Channel) -> float:
    return float(channel.noise.scale({})) if channel.noise else 0.0


def _misfit(channel: Channel, squares: float, spare: int) -> str:
    if not channel.noise or spare < 1:
        return ""
    ratio = np.sqrt(squares / spare) / _noise(channel)
    fits = ratio < 1.5 + 4 / np.sqrt(spare)
    return "" if fits else f"its model misses the data by {ratio:.2g} times the noise"


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The job of sampling one data set of any model, by transitional MCMC under a flat prior."""

    model: CompiledModel
    channel: str
    given: DataSet

    @cached_property
    def key(self) -> str:
        """The same for any job that has the same result."""
        channel, inside = self._definition, np.array(self.box).round(9).tolist()
        version = channel.model.version if isinstance(channel.model, Function) else ""
        return fingerprint(channel, version, inside, self.given.model_dump_json())

    def __call__(self) -> Stage:
        size = len(self.box[0])
        particles = temper(self._log_posterior, size, _PARTICLES, moves=3 + size)
        if not len(particles):
            raise AnalysisError(self._complaint() or "no values of the variables explain the data")
        fitted, divergence = self._fit(ndtr(particles))
        low, high = self.box
        factors = fitted.factors * (high - low)[:, None]
        means, covariances = low + (high - low) * fitted.means, factors @ factors.transpose(0, 2, 1)
        best, spare = float(self._squares(ndtr(particles)).min()), len(self.given.data or ()) - size
        trouble = _misfit(self._definition, best, spare)
        if (np.abs(fitted.shares @ fitted.means - 0.5) > 0.49).any():
            trouble = "its values lie at the edge of what the priors allow"
        elif divergence > 0.3 * size:
            trouble = trouble or "it leaves its values too ill-defined to summarise"
        return Stage(fitted.shares, means, covariances, trouble)

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The flat prior's corners, well beyond any draw that the parameters' priors expect."""
        model, names = self.model, self._definition.sampled
        u = normal_points(1024, len(model.parameters) + len(names), streams.FIRST_STAGE_BOX())
        scope = model.scope(model.theta(u[:, len(names) :]))
        draws = model.joint(names, scope).from_standard(u[:, : len(names)], np.arange(len(u)))
        low, high = (end(list(draws.values()), axis=1) for end in (np.nanmin, np.nanmax))
        lower, upper = np.array([model.variables[name].support for name in names]).T
        return np.maximum(low - (high - low) / 4, lower), np.minimum(high + (high - low) / 4, upper)

    @property
    def _definition(self) -> Channel:
        return self.model.channels[self.channel]

    @cached_property
    def _arrays(self) -> tuple[Array, dict[str, Array]]:
        return np.array(self.given.data), {k: np.array(x) for k, x in self.given.inputs.items()}

    def _values(self, cube: Array) -> dict[str, Array]:
        low, high = self.box
        return dict(zip(self._definition.sampled, (low + (high - low) * cube).T, strict=True))

    def _squares(self, cube: Array) -> Array:
        """Return the sum of squared residuals at points of the box, given in the unit cube."""
        (data, inputs), predict = self._arrays, self._definition.model
        sums = []
        for part in np.array_split(cube, len(cube) * len(data) // 2**21 + 1):
            values = self._values(part)
            if isinstance(predict, Function):
                predicted = predict.outputs(values, len(data), inputs)
            else:
                predicted = parse(str(predict))(inputs | {k: x[:, None] for k, x in values.items()})
            with np.errstate(all="ignore"):
                sums.append(((predicted - data) ** 2).sum(axis=1))
        return np.asarray(np.nan_to_num(np.concatenate(sums), nan=np.inf, posinf=np.inf))

    def _log_likelihood(self, cube: Array) -> Array:
        squares, count = self._squares(cube), len(self._arrays[0])
        noise = _noise(self._definition)
        with np.errstate(all="ignore"):  # an unknown noise is integrated out, under Jeffreys' prior
            return -squares / (2 * noise**2) if noise else -count / 2 * np.log(squares)

    def _log_posterior(self, u: Array) -> Array:
        return log_standard_normal(u) + self._log_likelihood(ndtr(u))

    def _fit(self, cube: Array) -> tuple[Mixture, float]:
        """Return the simplest mixture that matches, and its Kullback-Leibler divergence."""
        rng, equal = streams.FIRST_STAGE_FIT(), np.full(len(cube), 1 / len(cube))
        for count in (1, 3, 8):
            fitted = cluster(cube, equal, count).refit(cube, equal, steps=20)
            wide = Mixture(fitted.shares, fitted.means, 1.2 * fitted.factors, freedom=8)
            points, log_proposal = wide.draw(1024 * min(count, 4), rng)
            inside = (np.abs(points - 0.5) < 0.5).all(axis=1)
            logs = self._log_likelihood(points[inside])
            weights = normalise(logs - log_proposal[inside])
            fitted = fitted.refit(points[inside], weights, steps=10)
            logs -= log_sum(logs - log_proposal[inside]) - np.log(len(points))
            gaps = (logs - fitted.log_density(points[inside]))[weights > 0]
            if (divergence := float(weights[weights > 0] @ gaps)) < 0.02 * cube.shape[1]:
                break
        return fitted, divergence

    def _complaint(self) -> str:
        (data, inputs), predict = self._arrays, self._definition.model
        if not isinstance(predict, Function):
            return ""
        return predict.complaint(self._values(np.full((1, 1), 0.5)), len(data), inputs)
