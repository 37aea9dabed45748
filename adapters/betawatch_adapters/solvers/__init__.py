"""Limit states that another program computes: a Python file, a command, or software elsewhere.

``limit_state`` reads the site file's table and picks the kind. ``python_file`` calls a function in
the user's file, ``command`` runs a program, and ``external`` stands for software that runs
elsewhere, whose results are imported. They share the base in ``solver``.

To the mathematics, each is a function of the variables like any other.
"""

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
