"""Limit states that another program computes: a Python file, a command, or software elsewhere."""

from betawatch_adapters.solvers.external import External
from betawatch_adapters.solvers.limit_state import (
    SOLVER_KINDS,
    can_solve,
    obstacle,
    read_limit_state,
    read_response,
    solver_of,
)

__all__ = [
    "SOLVER_KINDS",
    "External",
    "can_solve",
    "obstacle",
    "read_limit_state",
    "read_response",
    "solver_of",
]
