"""Subset simulation (Au and Beck), with Papaioannou's adaptive conditional sampling.

A rare event is reached through nested ones, each about a tenth as likely as the last. Markov
chains that leave the standard normal distribution unchanged fill each from the one before.
"""

from collections.abc import Callable

import numpy as np

from betawatch.arrays import Array
from betawatch.reliability.counting import REPLICATES, Node, Tally
from betawatch.reliability.problem import Problem
from betawatch.reliability.result import Reliability
from betawatch.sampling.weights import resample

_CHAIN = 10
_MOST_LEVELS = 24  # a probability below 1e-24 counts as none


def subset(problem: Problem) -> Reliability:
    result = problem.blank("only some runs of subset simulation reached failure")
    samples = problem.model.analysis.samples or (4_000 if problem.is_black_box else 160_000)
    for index in problem.nodes.tolist():
        node, rng = Node(problem, index), problem.rng(6)
        runs = [
            descend(node, node.dimension, samples // REPLICATES, rng) for _ in range(REPLICATES)
        ]
        logs = np.array([log_probability for log_probability, _ in runs])
        if np.isfinite(logs).all() or np.isinf(logs).all():
            tally = Tally(logs, np.concatenate([rng.permutation(u)[:500] for _, u in runs]))
            result = result.changed(np.array([index]), **node.result("subset", tally).columns())
    return result


def descend(
    margin: Callable[[Array], Array], dimension: int, samples: int, rng: np.random.Generator
) -> tuple[float, Array]:
    """Return log P(margin ≤ 0) and points of that event, or -inf and none if it is out of reach."""
    chains = max(samples // _CHAIN, 2)
    u = rng.standard_normal((chains * _CHAIN, dimension))
    values, log_probability, stride = margin(u), 0.0, 0.6
    for _ in range(_MOST_LEVELS):
        threshold = max(float(np.partition(values, chains - 1)[chains - 1]), 0.0)
        if threshold > 0 and threshold == values.max():  # a plateau: go on with what lies below
            lower = values[values < threshold]
            if not len(lower):
                break
            threshold = max(float(lower.max()), 0.0)
        inside = values <= threshold
        log_probability += np.log(inside.mean())
        if threshold == 0:
            return log_probability, u[inside]

        seeds = resample(inside.astype(float), chains, rng.random())
        states, found = [u[seeds]], [values[seeds]]
        for _ in range(_CHAIN - 1):
            noise = rng.standard_normal(states[-1].shape)
            trial = np.sqrt(1 - stride**2) * states[-1] + stride * noise
            accepted = (trial_values := margin(trial)) <= threshold
            states.append(np.where(accepted[:, None], trial, states[-1]))
            found.append(np.where(accepted, trial_values, found[-1]))
            stride = min(stride * np.exp(0.7 * (accepted.mean() - 0.44)), 1.0)
        u, values = np.concatenate(states), np.concatenate(found)
    return -np.inf, u[:0]
