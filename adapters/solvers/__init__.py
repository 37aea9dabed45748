"""Limit states that another program computes: a Python file, a command, or software elsewhere."""

from adapters.solvers.external import External
from adapters.solvers.limit_state import (
    can_solve,
    obstacle,
    read_limit_state,
    read_response,
    solver_of,
)

__all__ = ["External", "can_solve", "obstacle", "read_limit_state", "read_response", "solver_of"]
