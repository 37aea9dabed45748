"""The interface of the ways of updating."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, Protocol

from betawatch.inference.jobs import Job
from betawatch.inference.posterior import Posterior
from betawatch.likelihood.evidence import Evidence
from betawatch.notes import Note
from betawatch.series.statistics import Snapshot

SIMULATED_AGES = 8  # the steps of a simulated forecast; a grid has twice as many


class Basis(NamedTuple):
    """What a posterior is of."""

    revision: Hashable  # of the evidence
    ages: tuple[float, ...]  # now, and then those of the forecast
    readings: int
    state: Snapshot | None = None  # which the evidence came from


class Inference(NamedTuple):
    posterior: Posterior | None
    basis: Basis  # an earlier one than was asked for, while a job catches up
    notes: list[Note]  # what it lacks, or why it is inaccurate
    method: dict[str, Any]
    extras: dict[str, Any]  # the assessment's fields that only this engine has


class Engine(Protocol):
    @property
    def cached_bytes(self) -> int:
        """About how much memory ``drop_cache`` would free."""

    def drop_cache(self) -> None:
        """Free what can be made again without a job."""

    def infer(self, evidence: Evidence, basis: Basis) -> Inference:
        """Return the best that is known without slow work."""

    def jobs(self) -> list[Job]:
        """Return the slow work that would improve it."""


def off_by(error: float, causes: Mapping[float, str]) -> Note:
    """Say that the figures are too inaccurate, and give the cause of the largest part of that."""
    size = f"by {error:.2g}" if error < 1 else "by any amount"
    return "unreliable", f"The figures may be off {size} on the β scale. {causes[max(causes)]}"
