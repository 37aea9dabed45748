"""The job of computing β at nodes."""

import math
from collections.abc import Callable, Hashable
from functools import partial

from betawatch.arrays import Array
from betawatch.errors import AnalysisError
from betawatch.inference.jobs import Job
from betawatch.model.compiled import CompiledModel
from betawatch.model.function import Function
from betawatch.reliability.result import Reliability
from betawatch.reliability.solve import solve


def node_job(
    key: Hashable,
    model: CompiledModel,
    wanted: Array,
    record: Callable[[Array, Reliability], object],
) -> Job:
    def take(theta: Array, result: Reliability | AnalysisError) -> None:
        if isinstance(result, AnalysisError):
            result = Reliability.failed(model, len(theta), str(result))
        record(theta, result)

    model = CompiledModel.of(model, channels={})  # a worker need not load their functions
    size = _part_size(model, len(wanted))
    parts = [wanted[at : at + size] for at in range(0, len(wanted), size)]
    return Job(key, "nodes", model, partial(_solve, model), parts, take, size=len, gives_up=True)


def _solve(model: CompiledModel, theta: Array) -> Reliability:
    """Raise if the solver broke at every node, so that whoever runs the job can give up."""
    if ((result := solve(model, theta)).status == "failed").all():
        raise AnalysisError(result.reason[0])
    return result


def _part_size(model: CompiledModel, nodes: int) -> int:
    """Rounding depends on it, so it must not depend on the machine or the cluster."""
    if not isinstance(model.limit_state, Function):
        return 200
    return min(8, math.ceil(nodes / 8)) if model.limit_state.vectorised else 1
