"""A whole grid as a JSON file, to carry between a gateway and the machine that has the solver.

The readings' running statistics travel with it, so the solver's side can refine the grid around
the posterior until it is done, in one trip.
"""

import json
import os
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from adapters.text_files import FileError, read_text
from betawatch import Model
from betawatch.errors import ModelError
from betawatch.evidence.evidence import Evidence
from betawatch.evidence.first_stage import FirstStage, Stage
from betawatch.grid.grid import Grid
from betawatch.model.values import DataSet

_KIND = "betawatch grid"
_FORMAT = 1


@dataclass(frozen=True)
class GridFile:
    grid: Grid
    evidence: Evidence | None
    """None if the file's readings belong to other channels than this model's."""

    def dumps(self) -> str:
        evidence = {}
        if self.evidence is not None:
            evidence[self.evidence.fingerprint] = _summarise(self.evidence)
        grid = json.loads(self.grid.dumps())
        content = {"kind": _KIND, "format": _FORMAT, "evidence": evidence, "grid": grid}
        return json.dumps(content, separators=(",", ":")) + "\n"


def is_grid_file(path: Path) -> bool:
    """Tell it from a table of nodes by its content, since its name is the user's choice."""
    return read_text(path).lstrip().startswith("{")


def read_grid(path: Path, model: Model) -> GridFile:
    """Read a grid of this model, whichever version of the solver computed it."""
    try:
        content = json.loads(read_text(path))
        if content["kind"] != _KIND:
            raise ValueError
        if content["format"] != _FORMAT:
            raise ModelError("this grid was written by a newer betawatch.")
        grid = Grid.loads(model, json.dumps(content["grid"]))
        statistics = content["evidence"].get(Evidence(model).fingerprint)
        evidence = _recall(model, statistics) if statistics else None
    except ModelError as error:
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


def _summarise(evidence: Evidence) -> dict[str, Any]:
    return {
        "impossible": evidence.impossible,
        "terms": [
            [*key, *(part.tolist() for part in term.summary.contents())]
            for key, term in evidence.terms.items()
        ],
        "stages": {
            name: [stage.dumps() for stage in population.stages]
            for name, population in evidence.populations.items()
        },
        "waiting": [[job.channel, job.given.model_dump()] for job in evidence.waiting],
    }


def _recall(model: Model, stored: dict[str, Any]) -> Evidence:
    evidence = Evidence(model)
    evidence.impossible = Counter(stored["impossible"])
    for relation, channels, rows, weights in stored["terms"]:
        evidence._term(relation, tuple(channels)).summary.add(np.array(rows), np.array(weights))
    for name, stages in stored["stages"].items():
        evidence.add_stages(name, *map(Stage.loads, stages))
    evidence.waiting = [FirstStage(model, k, DataSet(**given)) for k, given in stored["waiting"]]
    return evidence
