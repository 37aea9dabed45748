"""The posterior and its failure event, as integrands for the samplers."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from betawatch.arrays import Array, Indices
from betawatch.inference.simulation.margins import Margins
from betawatch.inference.simulation.transport import TransportMap
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.sampling.integrand import Integrand, complement

# Many runs in many dimensions keep fewer points each, to save memory.
_KEPT_NUMBERS, _FEWEST_KEPT = 2**22, 96


def posterior_integrand(transport: TransportMap) -> Integrand:
    """Every point is in its event."""

    def evaluate(z: Array, runs: Indices) -> tuple[Array, Array]:
        return transport.take(runs).weigh(z)[0], np.zeros(z.shape[:2])

    space, (count, residuals, _) = transport.space, transport.mixing.shape
    kept = min(max(_KEPT_NUMBERS // transport.mode.size, _FEWEST_KEPT), Integrand.kept)
    is_replicated = space.fixed is None
    return Integrand(evaluate, np.arange(count), space.dimension, kept, is_replicated, residuals)


def failure_integrand(transport: TransportMap, margins: Margins, sides: Array) -> Integrand:
    """The event is survival in the runs whose side is -1."""

    def evaluate(z: Array, runs: Indices) -> tuple[Array, Array]:
        log_weight, at = transport.take(runs).weigh(z)
        return log_weight, complement(margins(at).reshape(z.shape[:2]), sides[runs, None])

    return replace(posterior_integrand(transport), evaluate=evaluate)


def in_batches(transport: TransportMap, z: Array) -> Iterator[ParameterBatch]:
    """Yield the points of a few runs at a time, since a limit state may need much memory."""
    batches = posterior_integrand(transport).batches(z.shape[1])
    return (transport.take(batch.runs).at(z[batch.runs]) for batch in batches)
