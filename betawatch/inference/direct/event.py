"""One way of failing, as an integral over just the parameters and variables that it depends on."""

import numpy as np

from betawatch.arrays import Array, Indices, Mask
from betawatch.inference.direct.groups import Groups
from betawatch.inference.simulation.margins import Margins
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.model.ageing import AGE
from betawatch.model.compiled import CompiledModel
from betawatch.sampling.audit import Blend, Search, cover
from betawatch.sampling.importance import importance_sample
from betawatch.sampling.integrand import Integral, Integrand, complement
from betawatch.sampling.subset import CHAIN, reach_event
from betawatch.sampling.subspace import SubspaceDensity
from betawatch.sampling.weights import normalise

_RUNS = 2
_PILOT = 384  # points a run
_MOST_KEPT = 2**20  # numbers a run
_USABLE = 0.2  # a pilot's relative error at which a density still serves
_LEVELS = 6  # about as many times as subset simulation spends its points


class Event:
    """Survival instead, if ``side`` is -1. ``found`` is its probability, and points of it."""

    def __init__(self, groups: Groups, margins: Margins, age: float, side: float) -> None:
        model, self.margins, self._side = margins.model, margins, np.array(side)
        rates = (model.rates.get(name) for name in model.variables_in(margins.formulas))
        names = model.reach([*margins.formulas, *rates])
        self.groups, self._given = groups.holding(names), given_age(model, age)
        self._variables = [name for name in model.acting_variables if name in names]
        self._dimension = max(self.groups.dimension + len(self._variables), 1)
        self._density: Blend | None = None  # None where subset simulation does better
        self._points = _PILOT
        self.found = Integral(np.full(1, -np.inf), np.zeros(1), np.zeros((1, 0, self._dimension)))

    @property
    def error(self) -> float:
        return float(
            np.linalg.norm(normalise(self.found.log_mass) * np.minimum(self.found.error, 1e3))
        )

    @property
    def parts(self) -> int:
        return len(self._density.parts) if self._density else 1

    def at(self, z: Array) -> ParameterBatch:
        scores = dict(zip(self._variables, z[:, self.groups.dimension :].T, strict=False))
        return ParameterBatch(self.margins.model, self.groups.theta(z), scores, self._given)

    def subset(self, least: float, rng: np.random.Generator, points: int = _PILOT) -> Integral:
        """Find the event by subset simulation, or take it for impossible below ``least``."""

        def start(runs: Indices) -> Array:
            z = rng.standard_normal((len(runs) * points, self._dimension))
            z[:, : self.groups.dimension] = self.groups.sample(len(z), rng)
            return z.reshape(len(runs), points, -1)

        integrand = self._integrand(everywhere=True)
        return reach_event(integrand, points, rng, start=start, least=least)

    def explore(self, pilot: Integral, search: Search, rng: np.random.Generator) -> None:
        """Sample the event that the pilot has found, and any part of it that it has missed."""
        self._density = cover(self._integrand(), pilot, search, rng, self.groups.put_remote)
        if not self._density:
            return
        self._sample(2 * _PILOT, rng)
        # A density that is fitted in a few directions cannot follow curvature in very many.
        is_flat = self._density.parts[0].basis.shape[1] < self._dimension
        if is_flat and self.error > _USABLE and np.isfinite(pilot.log_mass).all():
            self._density, self._points, self.found = None, _LEVELS * _PILOT, pilot

    def resume(self, earlier: "Event", rng: np.random.Generator) -> bool:
        """Start from the event at another age, and say whether that served."""
        self._density = earlier._density if earlier._side == self._side else None
        if not self._density:
            return False
        self._sample(_PILOT, rng)
        if self.error > _USABLE / 2 and np.isfinite(self.found.log_mean):
            self._density = Blend.of(SubspaceDensity.fit(self._integrand(), self.found))
            self._sample(_PILOT, rng)
        return bool(np.isfinite(self.found.log_mean)) and self.error < _USABLE

    def sharpen(self, aim: float, most: int, rng: np.random.Generator) -> None:
        """Sample afresh with as many points as this relative error needs, up to ``most``."""
        while self.error > aim and 2 * _RUNS * self._points <= most:
            wanted = max(1.3 * (self.error / aim) ** 2, 2) * self._points
            self._sample(int(min(wanted, most / _RUNS)), rng)

    def _sample(self, points: int, rng: np.random.Generator) -> None:
        self._points = points
        if self._density:
            integrand = self._integrand(kept=min(points // 2, _MOST_KEPT // self._dimension, 8192))
            self.found = importance_sample(integrand, self._density, points, rng)
        else:
            least = np.exp(self.found.log_mean) / 1e4
            self.found = self.subset(least, rng, points // _LEVELS // CHAIN * CHAIN)

    def _integrand(self, *, everywhere: bool = False, kept: int = _PILOT) -> Integrand:
        """The weight is costly, so unless it is wanted ``everywhere`` it is 0 outside the event."""

        def evaluate(z: Array, _: Indices) -> tuple[Array, Array]:
            flat = z.reshape(-1, self._dimension)
            with np.errstate(all="ignore"):
                margin = complement(self.margins(at := self.at(flat)), self._side)
                rows = is_defined(at) & (everywhere | (margin <= 0))
                logs = np.full(len(flat), -np.inf)
                if rows.any():
                    logs[rows] = np.fmax(self.groups.log_weight(flat[rows]), -np.inf)
            return logs.reshape(z.shape[:2]), margin.reshape(z.shape[:2])

        return Integrand(evaluate, np.arange(_RUNS), self._dimension, kept)


def given_age(model: CompiledModel, age: float) -> dict[str, Array]:
    return {AGE: np.asarray(max(age, 1e-9))} if model.ages else {}


def is_defined(at: ParameterBatch) -> Mask:
    """Parameters that give a variable no distribution are left out, as on the grid."""
    return ~np.isnan(sum((0 * at.scope[name] for name in at.scores), np.zeros(at.count)))
