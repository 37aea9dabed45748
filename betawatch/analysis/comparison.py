"""Ranks the families that a variable might have by their evidence, and gives each one's Pf.

The evidence is the probability density of the readings, averaged over the priors. Each family is
assessed as a model of its own, from the readings themselves, since summaries suit only one.
"""

from collections.abc import Callable, Iterable
from math import isfinite
from typing import NamedTuple

import numpy as np

from betawatch.analysis.rivals import check_variable, rivals
from betawatch.assessment.result import Assessment, Figure
from betawatch.errors import ModelError
from betawatch.inference.posterior import Posterior
from betawatch.model.model import Model
from betawatch.sampling.weights import normalise

# From a model, its final answer for the readings.
Settle = Callable[[Model], tuple[Posterior | None, Assessment]]


class Candidate(NamedTuple):
    """One family. ``changes`` has the tables that turn the given model into ``model``."""

    distribution: str
    log_evidence: float
    pf: Figure  # the mean
    probability: float  # that it is the right one of those ranked, if all were as likely before
    assessment: Assessment
    model: Model
    changes: dict[str, dict[str, dict[str, object]]]


class Ranking(NamedTuple):
    candidates: list[Candidate]  # the best first
    left_out: dict[str, str]  # the other families, each with the reason


def rank(model: Model, variable: str, settle: Settle, families: Iterable[str] | None) -> Ranking:
    """To lose a reading would be to gain evidence, so all that are ranked count the same ones."""
    check_variable(model, variable)
    found, sizes, left_out = list[Candidate](), {}, {}
    for family, rival in rivals(model, variable, families).items():
        try:
            changed = rival.applied(model)
        except ModelError as error:
            left_out[family] = f"The model does not allow it: {' '.join(str(error).split())}"
            continue
        posterior, assessment = settle(changed)
        if posterior and (lost := _ruled_out(posterior, variable)):
            left_out[family] = f"It rules out {lost:,} of the readings."
        elif not (posterior and isfinite(log_evidence := posterior.log_evidence)):
            left_out[family] = " ".join(["Its evidence could not be found.", *assessment.notes])
        else:
            changes = {key: tables for key, tables in rival._asdict().items() if tables}
            pf, sizes[family] = assessment.pf.mean, posterior.evidence.size
            found.append(Candidate(family, log_evidence, pf, 0.0, assessment, changed, changes))
    usual = next(iter(sizes.values()), 0)  # the model's own, unless that is left out
    others = [family for family, size in sizes.items() if abs(size - usual) > 0.01]
    left_out |= dict.fromkeys(others, "Under it, a channel's memory keeps other readings.")
    ranked = [each for each in found if each.distribution not in left_out]
    ranked.sort(key=lambda each: -each.log_evidence)
    chances = normalise(np.array([each.log_evidence for each in ranked])).tolist() if ranked else []
    return Ranking(
        [each._replace(probability=p) for each, p in zip(ranked, chances, strict=True)], left_out
    )


def _ruled_out(posterior: Posterior, variable: str) -> int:
    channels, impossible = posterior.model.channels, posterior.evidence.impossible
    return sum(count for name, count in impossible.items() if variable in channels[name].sampled)
