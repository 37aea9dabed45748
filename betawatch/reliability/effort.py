"""How hard the default method works at a node."""

from dataclasses import dataclass, replace

from betawatch import tolerances


@dataclass(frozen=True)
class Effort:
    goal: float  # the standard error of β at which it stops
    lines: tuple[int, ...]  # in each round of line sampling
    checked_lines: int  # of them, on which a single crossing is tested
    scatter: int  # points in each round of the search for regions
    union_goal: float = tolerances.UNION_ERROR
    union_points: tuple[int, ...] = (1024, 1024, 2048, 4096, 4096, 4096)  # in each batch
    shifted_points: int = 256  # at a minor node that does not suit lines
    is_rough: bool = False  # each node has its own random numbers
    is_batched: bool = False  # no search goes from node to node


FULL = Effort(tolerances.LINE_SAMPLING_ERROR, (1024, 4096, 16384), 256, 512)
OF_SOLVER = Effort(tolerances.LINE_SAMPLING_ERROR_OF_SOLVER, (112, 496, 2048), 32, 100)
OF_PARTS = replace(FULL, lines=(304, *FULL.lines), checked_lines=32, scatter=256, is_batched=True)
OF_AUDIT = replace(OF_PARTS, goal=tolerances.ROUGH_ERROR, lines=(304, 1024), union_points=(384,))
ROUGH = Effort(
    tolerances.ROUGH_ERROR,
    (24, 56, 152, 488),
    16,
    128,
    union_goal=tolerances.ROUGH_ERROR,
    union_points=(96,),
    is_rough=True,
    is_batched=True,
)
LESS_ROUGH = replace(ROUGH, union_points=(1536,), shifted_points=4096)
