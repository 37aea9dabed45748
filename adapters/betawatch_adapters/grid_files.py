"""A whole grid as a JSON file, to carry between a gateway and the machine that has the solver.

The readings' running statistics travel with it, so the solver's side can refine the grid around
the posterior until it is done, in one trip.
"""

import json
import os
from dataclasses import dataclass
from pathlib import Path

from betawatch.errors import ModelError
from betawatch.likelihood.evidence import Evidence
from betawatch.model.compiled import CompiledModel
from betawatch.surrogate.grid import Grid, NewerGridError
from betawatch_adapters.solvers import can_solve
from betawatch_adapters.text_files import FileError, read_text

_KIND = "betawatch grid"
_FORMAT = 2  # The first differs only in the version of its evidence.


@dataclass(frozen=True)
class GridFile:
    grid: Grid
    evidence: Evidence | None
    """None if the file's readings belong to other channels than this model's."""

    def dumps(self) -> str:
        evidence = {}
        if self.evidence is not None:
            evidence[self.evidence.fingerprint] = json.loads(self.evidence.dumps())
        grid = json.loads(self.grid.dumps())
        content = {"kind": _KIND, "format": _FORMAT, "evidence": evidence, "grid": grid}
        return json.dumps(content, separators=(",", ":")) + "\n"


def is_grid_file(path: Path) -> bool:
    """Tell it from a table of nodes by its content, since its name is the user's choice."""
    return read_text(path).lstrip().startswith("{")


def read_grid(path: Path, model: CompiledModel) -> GridFile:
    """Read a grid of this model, whichever version of the solver computed it."""
    try:
        content = json.loads(read_text(path))
        if content["kind"] != _KIND:
            raise ValueError
        if content["format"] not in range(1, _FORMAT + 1):
            raise ModelError("this grid was written by a newer betawatch.")
        grid = Grid.loads(model, json.dumps(content["grid"]), can_solve=can_solve(model))
        statistics = content["evidence"].get(Evidence(model).fingerprint)
        evidence = Evidence.loads(model, json.dumps(statistics)) if statistics else None
    except (ModelError, NewerGridError) as error:
        raise FileError(f"{path}: {error}") from None
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise FileError(
            f'{path}: this is not a whole grid file, as "betawatch grid export" writes it.'
        ) from None
    return GridFile(grid, evidence)


def write_grid(path: Path, content: GridFile) -> None:
    """Replace the file in one step, so that an interruption leaves the old one or the new."""
    partial = path.with_name(f"{path.name}.partial")
    with partial.open("w", encoding="utf-8") as file:
        file.write(content.dumps())
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)
