"""Everything that is known of β over the parameters: nodes, and patches of surface through them."""

import json
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from betawatch.arrays import Array, Indices, Mask
from betawatch.errors import BetawatchError, ModelError
from betawatch.model.compiled import CompiledModel
from betawatch.model.fingerprint import fingerprint
from betawatch.model.function import Function
from betawatch.model.repeats import Extreme
from betawatch.reliability.auto import has_hidden_regions
from betawatch.reliability.result import BETA_LIMIT, Reliability
from betawatch.surrogate.drivers import Drivers
from betawatch.surrogate.layout import first_patch, next_patch
from betawatch.surrogate.nodes import Nodes
from betawatch.surrogate.patch import Patch

_FORMAT = 1  # of the JSON

# The version of the algorithms behind a node's β. Raise it whenever they change their numbers.
#   1  the first, which stored no version
#   2  nodes share the simulation's subset and importance samplers
#   3  a solver gets the worst draw of a repeated variable, no longer the largest
#   4  the formulas are taken apart into cut sets, strata and bands
ALGORITHM = 4
# Raise this only for a fault that made β wrong: an old grid may have cost days of a solver.
OLDEST_TRUSTED_ALGORITHM = 1
# Older ones missed regions of formulas with many modes, steps or narrow bands.
_OLDEST_FOR_HIDDEN_REGIONS = 4

_CHUNK = 2**14  # coordinates of the points that are evaluated at once


class NewerGridError(BetawatchError):
    """The grid is sound, unlike a damaged one, so it must not be replaced."""


@dataclass(frozen=True)
class SurfaceValues:
    """The surface at some points."""

    beta: Array
    surface_error: Array
    node_error: Array  # the nearest node's standard error; NaN if its method has none
    doubt: Array  # the nearest node's, for undefined points
    details: Array  # (points, variables + modes): importance, then shares


class Grid:
    """Says which nodes it wants, and takes their results in any order; it computes none itself."""

    def __init__(self, model: CompiledModel) -> None:
        if model.ages and not model.simulated_because:
            model = Drivers(model).on_grid
        self.model = model
        analysis = model.analysis
        layout = (analysis.updating, analysis.level, bool(model.simulated_because))
        self.model_fingerprint = fingerprint(
            *(model.limit_state, model.modes, model.system, model.places, model.expressions),
            *(model.parameters, model.variables, model.correlation),
            (analysis.reliability, analysis.samples, analysis.seed, *layout),
            *[pair for pair in model.extremes.items() if pair[1] != Extreme()],
        )
        version = model.limit_state.version if isinstance(model.limit_state, Function) else ""
        self.fingerprint = fingerprint(self.model_fingerprint, version)
        self.algorithm = ALGORITHM  # the oldest behind any of its β
        self.took_largest = False  # of the repeated draws, which may not be the worst
        self.revision = 0
        self._nodes = Nodes(model)
        self._patches = [] if model.simulated_because else [first_patch(self._nodes)]
        self._settled_at = -1
        self._wanted, self._methods = self._nodes.theta, ""
        self._surface_revision = self._known = 0

    def nodes(self) -> tuple[Array, Reliability]:
        return self._nodes.theta, self._nodes.results

    def wanted(self) -> Array:
        """Return the parameter values, shape (nodes, parameters), to compute β at next."""
        self._settle()
        return self._wanted

    def record(self, theta: Array, results: Reliability) -> None:
        self._nodes.record(theta, results)
        self.revision += 1

    def add_nodes(self, theta: Array) -> None:
        """Want β at these too. No patch uses them, but each is compared with them."""
        self._nodes.add(theta)
        self.revision += 1

    @property
    def spare_nodes(self) -> Mask:
        """Whether each node is one that no surface goes through."""
        spare = np.ones(len(self._nodes.theta), dtype=bool)
        for patch in self._patches:
            spare[np.concatenate(list(patch.tensors.values()))] = False
        return spare

    @property
    def patch_count(self) -> int:
        return len(self._patches)

    def cost(self, patch: int) -> tuple[int, float]:
        """Return a patch's number of nodes, and about how many evaluations they all take."""
        costs = self._nodes.results.cost[self._patches[patch].rows]
        return len(costs), float(len(costs) * costs.sum() / max(np.count_nonzero(costs), 1))

    def retry(self) -> None:
        """Want the nodes again at which the solver broke."""
        self._forget(self._nodes.results.status == "failed")

    def _forget(self, rows: Mask) -> None:
        if rows.any():
            self.record(self._nodes.theta[rows], Reliability.blank(self.model, rows.sum()))
            for patch in self._patches:
                patch.growing |= patch.adaptive and bool(rows[patch.rows].any())

    def refine(self, u: Array, weights: Array, error_shares: Array, *, urgent: bool) -> bool:
        """Start a patch at the posterior's points that hold the error; return whether one began."""
        if (self._nodes.results.status[self._patches[-1].rows] == "failed").all():
            return False  # the solver is broken, and would fail on the next patch too
        patch = next_patch(self._nodes, self._patches, u, weights, error_shares, urgent=urgent)
        if patch:
            self._patches.append(patch)
            self.revision += 1
        return patch is not None

    def _settle(self) -> None:
        """Refit the surfaces to the results so far, and grow each patch that waits for none."""
        if self._settled_at == self.revision:
            return
        for patch in self._patches:
            self._surface_revision += patch.refit()
            while patch.growing and "pending" not in self._nodes.results.status[patch.rows]:
                patch.grow()
                self.revision += 1
                self._surface_revision += patch.refit()
        results = self._nodes.results
        self._wanted = self._nodes.theta[results.status == "pending"]
        self._methods = results.methods
        if not len(self._wanted) and (known := int(results.ok.sum())) != self._known:
            # A node of no patch leaves the surface as it is, but may show a step beside it.
            self._surface_revision, self._known = self._surface_revision + 1, known
        self._settled_at = self.revision

    @property
    def surface_revision(self) -> int:
        """Grows whenever ``surface_at`` would answer differently."""
        self._settle()
        return self._surface_revision

    @cached_property
    def quadrature(self) -> tuple[Indices, Array]:
        """The rows and weights of the first patch, which integrate over the prior."""
        return self._patches[0].quadrature()

    def surface_at(self, u: Array, theta: Array) -> SurfaceValues:
        """Read each point off the patch that has the least error there."""
        self._settle()
        count, results = len(u), self._nodes.results
        error, nearest = np.full(count, np.inf), np.zeros(count, dtype=int)
        columns = np.zeros((count, 1 + len(self.model.variables) + len(self.model.modes)))
        stride = max(_CHUNK // max(u.shape[1], 1), 256)
        for patch in reversed(self._patches):
            if not (surface := patch.surface):
                continue
            for start in range(0, count, stride):
                part = slice(start, start + stride)
                t = patch.local(u[part], theta[part])
                estimate = patch.error(t, error[part])
                if len(best := np.flatnonzero(estimate < error[part])):
                    rows, t = start + best, t[best]
                    error[rows], columns[rows] = estimate[best], surface(t)
                    nearest[rows] = patch.nearest_nodes(t)
        return SurfaceValues(
            beta=np.clip(columns[:, 0], -BETA_LIMIT, BETA_LIMIT),
            surface_error=np.minimum(error, 2 * BETA_LIMIT, out=error),
            node_error=results.error[nearest],
            doubt=results.doubt[nearest],
            details=np.clip(columns[:, 1:], 0, 1, out=columns[:, 1:]),
        )

    @property
    def methods(self) -> str:
        """The reliability methods that the nodes needed, commonest first."""
        self._settle()
        return self._methods

    def troubles(self) -> Counter[str]:
        """Count the nodes without an answer, by reason."""
        results = self._nodes.results
        return Counter(results.reason[~results.ok & (results.status != "pending")])

    def dumps(self) -> str:
        stored = {
            "format": _FORMAT,
            "algorithm": self.algorithm,
            "fingerprint": self.fingerprint,
            "model_fingerprint": self.model_fingerprint,
            "parameters": list(self.model.parameters),
            "nodes": self._nodes.to_json(),
            "patches": [patch.to_json() for patch in self._patches],
        }
        return json.dumps(stored, separators=(",", ":"), allow_nan=False)

    @classmethod
    def loads(cls, model: CompiledModel, text: str, *, can_solve: bool = False) -> Self:
        """Read what ``dumps`` wrote. The fingerprint stays that of the solver that computed it.

        If its algorithm is no longer trusted and this machine ``can_solve``, it wants β again.
        Any machine can solve formulas.
        """
        grid = cls(model)
        try:
            stored = json.loads(text)
            algorithm = stored.get("algorithm", 1)
            if stored["format"] != _FORMAT or algorithm > ALGORITHM:
                raise NewerGridError(
                    "this grid was written by a newer betawatch. Upgrade betawatch here or, with "
                    'the solver, compute a new grid with "betawatch grid build --restart".'
                )
            if stored["model_fingerprint"] != grid.model_fingerprint:
                raise ModelError("this grid was computed for another model or other settings.")
            grid.fingerprint = str(stored["fingerprint"])
            grid._nodes = Nodes.from_json(grid.model, stored["nodes"])
            grid._patches = [Patch.from_json(grid._nodes, patch) for patch in stored["patches"]]
            results = grid._nodes.results
            computed = (results.status != "pending") & (results.method != "imported")
            # Only a solver can tell whether the largest draw was the worst, so no fingerprint does.
            took_largest = algorithm < 3 and bool(model.repeated) and not model.extremes
            may_lack = algorithm < _OLDEST_FOR_HIDDEN_REGIONS and has_hidden_regions(grid.model)
            if may_lack or (can_solve and (algorithm < OLDEST_TRUSTED_ALGORITHM or took_largest)):
                grid._forget(computed)
            elif computed.any():
                grid.algorithm, grid.took_largest = algorithm, took_largest
            grid._settle()
        except ModelError:
            raise
        except (ValueError, TypeError, LookupError, AttributeError, StopIteration) as error:
            raise ModelError(f"this is not a whole grid ({error!r}).") from error
        return grid
