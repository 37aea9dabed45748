"""The audit that a costly limit state affords: a few nodes where the posterior lies."""

import numpy as np

from betawatch.arrays import Array, Mask
from betawatch.inference.risk import compressed
from betawatch.reliability.result import BETA_LIMIT
from betawatch.sampling.weights import resample
from betawatch.surrogate.grid import Grid
from betawatch.surrogate.patch import acting_axes
from betawatch.tolerances import AUDIT_NODES

_NEAR = 1.5  # a root mean square distance, in the posterior's standard deviations
_NARROWEST = 0.02  # in the prior's, so that a posterior which stays put stops asking for nodes


def gap_at_nodes(grid: Grid, u: Array, theta: Array, *, may_add: bool) -> tuple[int, float] | None:
    """Return how many spare nodes lie among these points, and the largest error that they show.

    If there are too few and it ``may_add``, it asks for more and returns None until they have β.
    """
    nodes, results = grid.nodes()
    if not (axes := acting_axes(grid.model)):
        return len(nodes), 0.0
    centre, spread = np.median(u, axis=0), np.maximum(u.std(axis=0), _NARROWEST)

    def is_near(scores: Array) -> Mask:
        return np.asarray((((scores - centre) / spread)[:, axes] ** 2).mean(axis=1) < _NEAR**2)

    with np.errstate(all="ignore"):  # a node on a prior's very edge has no finite score
        scores = grid.model.scores(nodes.T).T
    near = is_near(scores) & grid.spare_nodes
    if may_add and (lack := AUDIT_NODES - int(near.sum())) > 0:
        grid.add_nodes(theta[resample(1.0 * is_near(u), lack)])
    if may_add and len(grid.wanted()):
        return None
    rows = np.flatnonzero(near & results.ok)
    if not len(rows):
        return 0, np.inf if may_add else 0.0
    surface, beta = grid.surface_at(scores[rows], nodes[rows]), results.beta[rows]
    gaps = np.abs(compressed(surface.beta) - compressed(beta))
    allowed = 2 * surface.surface_error + 3 * np.nan_to_num(results.error[rows])
    # With certain failure at some nodes and none at others, nothing has found the boundary.
    known = results.beta[results.ok]
    is_step = (np.abs(beta) >= BETA_LIMIT).any() and np.ptp(known) >= 2 * BETA_LIMIT
    return len(rows), np.inf if is_step else float(np.max(gaps - allowed, initial=0))
