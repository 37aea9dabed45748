"""A sparse grid over one box of parameter space, which grows until its surface is accurate.

Growth follows Gerstner and Griebel: only the indices that promise to change β are added, so a
parameter that hardly matters costs two nodes. Predictions can be wrong, so a patch also has
probes: scattered nodes that the surface does not use and must match. The last are its tail probes.
"""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from functools import reduce
from itertools import product
from typing import Any, Self

import numpy as np
from scipy.special import ndtr

from betawatch.arrays import Array, Indices
from betawatch.model.compiled import CompiledModel
from betawatch.model.function import Function
from betawatch.reliability.result import BETA_LIMIT, tolerance_scale
from betawatch.sampling import streams
from betawatch.sampling.lattice import normal_points
from betawatch.surrogate.axis import Axis
from betawatch.surrogate.discontinuities import Discontinuities, nearest
from betawatch.surrogate.nodes import Nodes
from betawatch.surrogate.smolyak import Index, combination, new_nodes, parents
from betawatch.surrogate.surface import Surface
from betawatch.surrogate.tail_probes import MissedModes, tail_probe_scores
from betawatch.tolerances import DISCONTINUITY, EXTRAPOLATION_ERROR, SURFACE_ERROR

_TOP_LEVEL = 5
_NODES_AN_AXIS = 150  # the most that a patch grows to
_NEIGHBOURHOOD = 3.0  # how far beyond its own nodes a patch is compared with those of others


def acting_axes(model: CompiledModel) -> list[int]:
    """Return the axes of standard space along which β can change."""
    acting = model.correlated_with(model.acting_parameters)
    return [axis for axis, name in enumerate(model.parameters) if name in acting]


@dataclass
class Patch:
    nodes: Nodes
    axes: Sequence[Axis]
    adaptive: bool  # whether it may grow at all
    growing: bool = False
    spread: float = 1.0  # of the posterior that asked for this patch
    tensors: dict[Index, Indices] = field(default_factory=dict)  # rows of the nodes
    probes: Indices = field(default_factory=lambda: np.zeros(0, int))
    probe_points: Array = field(default_factory=lambda: np.zeros(0))
    tail_probes: int = 0  # how many of the probes are tail probes
    surface: Surface | None = None
    calibration: float = 1.0  # the probes' residuals over the errors predicted for them
    _fitted_to: tuple[object, ...] = ()
    _support: tuple[Indices, Array] = field(init=False)
    _missed_modes: MissedModes = field(init=False)
    _discontinuities: Discontinuities | None = None

    def local(self, u: Array, theta: Array) -> Array:
        """Return points in the patch's own coordinates."""
        bounded = [axis.kind == "bounded" for axis in self.axes]
        centres, scales = ([getattr(a, key) for a in self.axes] for key in ("centre", "scale"))
        return np.asarray((np.where(bounded, theta, u) - centres) / scales)

    def _theta(self, t: Array) -> Array:
        x = np.array([a.centre for a in self.axes]) + np.array([a.scale for a in self.axes]) * t
        bounded = [axis.kind == "bounded" for axis in self.axes]
        return np.where(bounded, x, self.nodes.model.theta(np.where(bounded, 0.0, x)))

    def _points(self, index: Index) -> Array:
        levels = dict(index)
        rules = [axis.rule(levels.get(a, 0))[0] for a, axis in enumerate(self.axes)]
        return np.array(list(product(*rules)))

    def extend(self, indices: Iterable[Index]) -> None:
        """Add tensor grids; their new nodes become pending."""
        points = {index: self._points(index) for index in indices}
        rows = self.nodes.add(self._theta(np.concatenate(list(points.values()))))
        ends = np.cumsum([len(part) for part in points.values()])
        self.tensors |= zip(points, np.split(rows, ends[:-1]), strict=True)

    def add_probes(self) -> None:
        model = self.nodes.model
        if acting := acting_axes(model):
            cheap = not isinstance(model.limit_state, Function)
            count = min(5 + 4 * len(acting), 37 if cheap else 13)
            near = normal_points(count, len(acting), streams.PROBES())
            far = tail_probe_scores(len(acting), cheap=cheap)
            bounded = [self.axes[a].kind == "bounded" for a in acting]
            z = np.concatenate([near, far])
            self.tail_probes, self.probe_points = len(far), np.zeros((len(z), len(self.axes)))
            self.probe_points[:, acting] = np.where(
                bounded, np.sqrt(3) * (2 * ndtr(z) - 1), np.concatenate([1.2 * near, far])
            )
            self.probes = self.nodes.add(self._theta(self.probe_points))

    @property
    def rows(self) -> Indices:
        return np.unique(np.concatenate([*self.tensors.values(), self.probes]))

    def nearest_nodes(self, t: Array) -> Indices:
        """Return the row of the nearest node under the surface, for each point."""
        rows, points = self._support
        return np.asarray(rows[nearest(points, t)])

    def _closure(self) -> list[Index]:
        """Return the indices with all below them, lowest first."""
        found, waiting = set(), list(self.tensors)
        while waiting:
            if (index := waiting.pop()) not in found:
                found.add(index)
                waiting += parents(index)
        return sorted(found, key=lambda index: (sum(level for _, level in index), index))

    def quadrature(self) -> tuple[Indices, Array]:
        """Return the rows and weights that integrate over the patch. Some weights are negative."""
        rows, weights = [], []
        for index, multiple in combination(self._closure()).items():
            rules = [self.axes[axis].rule(level)[1] for axis, level in index]
            rows.append(self.tensors[index])
            weights.append(np.ravel(reduce(np.multiply.outer, rules, np.array(float(multiple)))))
        merged, position = np.unique(np.concatenate(rows), return_inverse=True)
        return merged, np.bincount(position, np.concatenate(weights)).astype(float)

    def refit(self) -> bool:
        """Lay the surface through the nodes that are known; return whether it changed."""
        results, self._discontinuities = self.nodes.results, None
        # No polynomial joins a finite β to an infinite one, so only nodes like the centre are used.
        kinds = np.where(results.ok, np.trunc(np.nan_to_num(results.beta) / BETA_LIMIT), np.nan)
        lowest = next(iter(self.tensors.values()))
        good = kinds == kinds[lowest[len(lowest) // 2]]
        usable: set[Index] = set()
        for index in self._closure():
            known = index not in self.tensors or good[self.tensors[index]].all()
            if known and usable.issuperset(parents(index)):
                usable.add(index)
        multiples = combination(sorted(usable))
        if not multiples.keys() <= self.tensors.keys() or "pending" in results.status[self.probes]:
            multiples = {}
        rows = np.concatenate([self.probes, *(self.tensors[index] for index in multiples)])
        used = (tuple(multiples), results.beta[rows].tobytes())
        if used == self._fitted_to:
            return False
        self._fitted_to, self.surface = used, None
        if multiples:
            details = np.hstack([results.importance, results.shares])
            columns = np.column_stack([results.beta, self._filled(details)])
            tensors = {index: m * columns[self.tensors[index]] for index, m in multiples.items()}
            self.surface = Surface(self.axes, acting_axes(self.nodes.model), tensors)
            unique, first = np.unique(rows[len(self.probes) :], return_index=True)
            self._support = unique, np.concatenate([self._points(i) for i in multiples])[first]
            self._check(self.surface)
        return True

    def _filled(self, details: Array) -> Array:
        """Put the patch's average where a node's shares are unknown, or 0 if all are."""
        own = details[self.rows]
        average = np.nansum(own, axis=0) / np.maximum(np.isfinite(own).sum(axis=0), 1)
        return np.where(np.isfinite(details), details, average)

    def _check(self, surface: Surface) -> None:
        """Compare the surface with the probes."""
        t = self.probe_points.reshape(len(self.probes), len(self.axes))
        beta = self.nodes.results.beta[self.probes]
        residuals = np.clip(surface(t)[:, 0], -BETA_LIMIT, BETA_LIMIT) - beta
        inside, outside = surface.error(t), extrapolation_error(surface.excess(t))
        known, in_tail = np.isfinite(beta), np.arange(len(t)) >= len(t) - self.tail_probes
        near, far, self.calibration = known & ~in_tail, known & in_tail, 1.0
        if near.any():
            sizes = np.stack([residuals, inside + outside])[:, near] / tolerance_scale(beta[near])
            self.calibration = max(float(np.divide(*np.linalg.norm(sizes, axis=1))), 0.5)
        gaps = residuals - self.calibration * inside - outside
        nodes = np.vstack([self._support[1], t[near]])
        self._missed_modes = MissedModes(t[far], gaps[far], nodes)

    def error(self, t: Array, enough: Array) -> Array:
        """Return the surface's error at each point, or any figure once it has passed ``enough``."""
        assert self.surface
        error = extrapolation_error(self.surface.excess(t))
        if not len(rows := np.flatnonzero(error < enough)):
            return error
        near = t[rows]
        error[rows] += self.calibration * self.surface.error(near) + self._missed_modes.error(near)
        error[rows] += self.surface.tilt(near)
        rows = rows[error[rows] < enough[rows]]
        self._discontinuities = self._discontinuities or self._compare_all(self.surface)
        steps = self._discontinuities.error(t[rows][:, self.surface.acting])
        error[rows] = np.maximum(error[rows], steps)
        return error

    def _compare_all(self, surface: Surface) -> Discontinuities:
        """Compare the surface with the nearby nodes of every patch."""
        results, theta = self.nodes.results, self.nodes.theta
        with np.errstate(all="ignore"):  # a node on a prior's very edge has no finite score
            t = self.local(self.nodes.model.scores(theta.T).T.reshape(theta.shape), theta)
            rows = np.flatnonzero(results.ok & (surface.excess(t) < _NEIGHBOURHOOD))
        t, beta = t[rows], results.beta[rows]
        residuals = np.abs(np.clip(surface(t)[:, 0], -BETA_LIMIT, BETA_LIMIT) - beta)
        expected = self.calibration * surface.error(t) + extrapolation_error(surface.excess(t))
        noise = np.nan_to_num(results.error[rows])
        allowed = 2 * expected + 3 * noise + DISCONTINUITY * tolerance_scale(beta)
        return Discontinuities(t[:, surface.acting], residuals, allowed)

    def grow(self) -> None:
        """Add the most promising indices, or stop growing."""
        chosen = self._promising(self.surface) if self.surface else []
        if chosen:
            self.extend(chosen)
        self.growing = bool(chosen)

    def _promising(self, surface: Surface) -> list[Index]:
        results, centre = self.nodes.results, self.tensors[()][0]
        noise = float(np.median(np.nan_to_num(results.error[self.rows])))
        aim = SURFACE_ERROR * float(tolerance_scale(results.beta[centre]))
        tolerance = max(aim, 2 * noise) / self.calibration
        sizes = {
            index: size
            for index, size in surface.missing.items()
            if index not in self.tensors and all(level <= _TOP_LEVEL for _, level in index)
        }
        left = sum(size**2 for size in sizes.values())
        out_of_reach = sum(size**2 for size in surface.missing.values()) - left
        if left < max(tolerance**2, out_of_reach / 4):
            return []
        goal = max(tolerance**2 / 2, left / 100)
        room = _NODES_AN_AXIS * len(surface.acting) - len(self.rows)
        chosen = []
        for index in sorted(sizes, key=lambda index: -(sizes[index] ** 2) / new_nodes(index)):
            room -= new_nodes(index)
            if left < goal or room < 0:
                break
            chosen.append(index)
            left -= sizes[index] ** 2
        return chosen

    def to_json(self) -> dict[str, Any]:
        return {
            "axes": [asdict(axis) for axis in self.axes],
            "adaptive": self.adaptive,
            "growing": self.growing,
            "spread": self.spread,
            "tensors": [[index, rows.tolist()] for index, rows in self.tensors.items()],
            "probes": self.probes.tolist(),
            "probe_points": self.probe_points.tolist(),
            "scouts": self.tail_probes,
        }

    @classmethod
    def from_json(cls, nodes: Nodes, stored: dict[str, Any]) -> Self:
        return cls(
            nodes,
            [Axis(**axis) for axis in stored["axes"]],
            stored["adaptive"],
            stored["growing"],
            stored["spread"],
            {tuple(map(tuple, index)): np.array(rows, int) for index, rows in stored["tensors"]},
            np.array(stored["probes"], int),
            np.array(stored["probe_points"], float),
            stored["scouts"],
        )


def extrapolation_error(excess: Array) -> Array:
    """Return the error to assume beyond the nodes, where another mode of failure may take over."""
    return EXTRAPOLATION_ERROR * excess**2
