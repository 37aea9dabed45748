"""How hard the default method works at a node."""

from dataclasses import dataclass

from betawatch import tolerances


@dataclass(frozen=True)
class Effort:
    goal: float  # the standard error of β at which it stops
    lines: tuple[int, ...]  # in each round of line sampling
    checked_lines: int  # of them, on which a single crossing is tested
    scatter: int  # points in each round of the search for regions
    is_rough: bool = False  # each node has its own random numbers, and none is solved by itself


FULL = Effort(tolerances.LINE_SAMPLING_ERROR, (1024, 4096, 16384), 256, 512)
OF_SOLVER = Effort(tolerances.LINE_SAMPLING_ERROR_OF_SOLVER, (112, 496, 2048), 32, 100)
ROUGH = Effort(tolerances.ROUGH_ERROR, (24, 56, 152, 488), 16, 128, is_rough=True)
