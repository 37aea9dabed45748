"""Where patches go: the first over the prior, later ones over the posterior."""

from collections.abc import Sequence

import numpy as np

from betawatch.arrays import Array
from betawatch.model.compiled import CompiledModel
from betawatch.model.function import Function
from betawatch.sampling.weights import resample
from betawatch.surrogate.axis import Axis
from betawatch.surrogate.nodes import Nodes
from betawatch.surrogate.patch import Patch, acting_axes
from betawatch.surrogate.smolyak import new_nodes, reduction_indices, smolyak_indices

_NARROWEST = 0.25  # in prior standard deviations; it leaves room for the posterior to move


def first_patch(nodes: Nodes) -> Patch:
    model = nodes.model
    analysis, count = model.analysis, len(model.parameters)
    if analysis.updating == "adaptive" and analysis.level is None:
        return _growing_patch(nodes, np.zeros(count), np.ones(count), 1.0)

    if analysis.updating == "adaptive":
        axes, spanned = _axes(model, np.zeros(count), np.ones(count)), acting_axes(model)
    else:
        axes, spanned = [Axis()] * count, list(range(count))
    if analysis.updating in ("adaptive", "grid"):
        indices = smolyak_indices(spanned, analysis.level or _affordable_level(model))
        if len(spanned) == 1:  # the top rule alone counts, and the lower ones' nodes are not in it
            indices = indices[-1:]
    else:
        axes = [Axis("anchored", anchor=float(u)) for u in _scores_of_means(model)]
        indices = reduction_indices(spanned, 1 if analysis.updating == "univariate" else 2)
    patch = Patch(nodes, axes, adaptive=False)
    patch.extend(indices)
    if analysis.updating == "adaptive":
        patch.add_probes()
    return patch


def next_patch(
    nodes: Nodes,
    patches: Sequence[Patch],
    u: Array,
    weights: Array,
    error_shares: Array,
    *,
    urgent: bool,
) -> Patch | None:
    """Return a patch where the error lies, or None once more patches would not help.

    The points ``u`` and their ``weights`` are the posterior, and ``error_shares`` are their
    shares of the error. If the need is ``urgent``, it gives up later.
    """
    model, acting = nodes.model, acting_axes(nodes.model)
    if not acting:
        return None
    mean = weights @ u
    deviation = np.sqrt(weights @ (u - mean) ** 2) + 1e-12
    spread = float(np.exp(np.log(deviation[acting]).mean()))
    corners = np.stack([mean - 8 * deviation, mean + 8 * deviation])
    tries = sum(
        0.5 < patch.spread / spread < 2
        and bool((np.prod(patch.local(corners, model.theta(corners)), axis=0)[acting] <= 1).all())
        for patch in patches
    )
    most = 4 if isinstance(model.limit_state, Function) else max(40 // len(acting), 5)
    if tries >= most * (2 if urgent else 1):
        return None

    cloud = _heaviest_cluster(u[resample(error_shares, 256)], acting)
    centre, scale = cloud.mean(axis=0), np.clip(1.3 * cloud.std(axis=0), _NARROWEST, 1.2)
    while any(_repeats(patch, _axes(model, centre, scale), acting) for patch in patches):
        # A patch like it was not enough, so a smaller one goes where the error is densest.
        distances = np.linalg.norm(((cloud[:, None] - cloud) / scale)[..., acting], axis=2)
        centre, scale = cloud[(distances < 1).sum(axis=1).argmax()], scale / 2.5
        if scale[acting].max() < 1e-4:
            return None
    return _growing_patch(nodes, centre, scale, spread)


def _growing_patch(nodes: Nodes, centre: Array, scale: Array, spread: float) -> Patch:
    axes = _axes(nodes.model, centre, scale)
    patch = Patch(nodes, axes, adaptive=True, growing=True, spread=spread)
    patch.extend(smolyak_indices(acting_axes(nodes.model), 1))
    patch.add_probes()
    return patch


def _axes(model: CompiledModel, centre: Array, scale: Array) -> list[Axis]:
    ends = model.theta(centre + 4.5 * np.array([[-1.0], [1.0]]) * scale)
    axes = []
    for a, (name, prior) in enumerate(model.parameters.items()):
        width = float(np.diff(prior.support)[0])
        if np.isfinite(width) and len(model.correlated_with([name])) == 1:
            half = max(float(ends[1, a] - ends[0, a]) / 2, 1e-7 * width)
            middle = np.clip(ends[:, a].mean(), prior.support[0] + half, prior.support[1] - half)
            axes.append(Axis("bounded", float(middle), half / 3**0.5))
        else:
            axes.append(Axis("normal", float(centre[a]), float(scale[a])))
    return axes


def _repeats(patch: Patch, axes: Sequence[Axis], acting: Sequence[int]) -> bool:
    pairs = [(patch.axes[a], axes[a]) for a in acting]
    return all(
        abs(old.centre - new.centre) < old.scale and 0.6 < new.scale / old.scale < 1.7
        for old, new in pairs
    )


def _heaviest_cluster(cloud: Array, acting: Sequence[int]) -> Array:
    """Cut the cloud at each wide gap and keep the larger part, so that modes get a patch each."""
    for axis in acting:
        ordered = np.sort(cloud[:, axis])
        gaps = np.diff(ordered)
        if gaps.max(initial=0) > max(ordered.std(), 2 * _NARROWEST):
            below = cloud[:, axis] <= ordered[gaps.argmax()]
            return _heaviest_cluster(cloud[below if below.mean() > 0.5 else ~below], acting)
    return cloud


def _affordable_level(model: CompiledModel) -> int:
    budget, axes = 400 if isinstance(model.limit_state, Function) else 2500, len(model.parameters)
    level = 1
    while level < 5 and sum(map(new_nodes, smolyak_indices(range(axes), level + 1))) <= budget:
        level += 1
    return level


def _scores_of_means(model: CompiledModel) -> Array:
    """Return the point of standard space at which every parameter is at its prior mean."""
    nodes, weights = Axis().rule(20)
    means = [weights @ marginal.from_standard(nodes) for marginal in model.prior.marginals.values()]
    return model.scores(np.array(means)).round(12)
