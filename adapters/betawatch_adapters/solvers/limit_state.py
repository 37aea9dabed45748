"""The forms of ``limit_state`` in a site file."""

import os
import re
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, Field, StrictBool, StrictInt, field_validator

from betawatch import Function
from betawatch.model.schema import Schema
from betawatch.settings import Invalid, Number, Settings, suggest
from betawatch_adapters.solvers.command import Command
from betawatch_adapters.solvers.external import External
from betawatch_adapters.solvers.python_file import PythonFile
from betawatch_adapters.solvers.solver import Solver


def _check_text(text: str) -> str:
    if not text.strip() or "\0" in text:
        raise ValueError("should be text that is not empty.")
    return text


Text = Annotated[str, AfterValidator(_check_text)]


class _Program(Settings):
    files: tuple[Text, ...] = ()
    timeout: Annotated[Number, Field(gt=0, le=1e7)] = 600


class _PythonTable(_Program):
    python: Text
    vectorised: StrictBool = False

    @field_validator("python")
    @classmethod
    def _names_a_file_and_a_function(cls, text: str) -> str:
        if not re.fullmatch(r".+\.py:[^\W\d]\w*", text):
            raise ValueError('should name a file and a function in it, as in "dome.py:margin".')
        return text

    def solver(self, folder: Path) -> Solver:
        return PythonFile(self.python, folder, self.files, self.timeout)


class _CommandTable(_Program):
    command: tuple[Text, ...]
    batch: Annotated[StrictInt, Field(ge=1)] = 1000

    @field_validator("command", mode="before")
    @classmethod
    def _is_a_list_of_words(cls, words: Any) -> Any:
        if not words or isinstance(words, str):
            raise ValueError('should list a program and its arguments, as in ["./solver", "-q"].')
        return words

    def solver(self, folder: Path) -> Solver:
        return Command(self.command, folder, self.files, self.timeout, self.batch)


class _ExternalTable(Settings):
    external: Text

    def solver(self, folder: Path) -> Solver:
        return External(self.external)


_TABLES: dict[str, type[_PythonTable | _CommandTable | _ExternalTable]] = {
    "python": _PythonTable,
    "command": _CommandTable,
    "external": _ExternalTable,
}
SOLVER_KINDS = tuple(_TABLES)


def read_limit_state(value: Any, folder: Path, root: Path | None = None) -> str | Function:
    """Return the limit state that a file in ``folder`` declares. Call it in a validator.

    A missing solver is no error here, since a gateway may run from an imported grid. ``root`` is
    the site's folder, if the file is an included one.
    """
    if isinstance(value, str | Function):
        return value
    if not isinstance(value, dict):
        raise Invalid('should be an expression, or a table such as { python = "dome.py:margin" }.')
    kinds = [kind for kind in _TABLES if kind in value]
    if len(kinds) != 1:
        known = {key for table in _TABLES.values() for key in table.model_fields}
        if unknown := [key for key in value if key not in known]:
            raise Invalid(f"unknown key.{suggest(unknown[0], sorted(known))}", unknown[0])
        raise Invalid('needs exactly one of the keys "python", "command" and "external".')
    solver = _TABLES[kinds[0]].model_validate(value).solver(folder)
    name, vectorised = solver.name, value.get("vectorised", "command" in value)
    # Grids are shared by the solver's name, and two folders may each have a "model.py".
    if "external" not in value and (within := os.path.relpath(folder, root or folder)) != ".":
        name += f" in {within}"
    return Function(call=solver, vectorised=vectorised, name=name, version=solver.version)


def read_response(value: Any, folder: Path, root: Path | None = None, *, only_python: bool) -> Any:
    """Return a channel's function. Unlike a limit state's, no imported grid can stand in for it."""
    if not isinstance(value, dict):
        return value
    if "external" in value or (only_python and "command" in value):
        raise Invalid('should be an expression, or a table such as { python = "beam.py:sag" }.')
    function = read_limit_state(value, folder, root)
    assert isinstance(function, Function)
    assert isinstance(function.call, Solver)
    if reason := function.call.obstacle():
        raise Invalid(f"{reason}.")
    return function


def solver_of(model: Schema) -> Solver | None:
    """Return the solver that the site file declared for this model, if it declared one."""
    if isinstance(model.limit_state, Function) and isinstance(model.limit_state.call, Solver):
        return model.limit_state.call
    return None


def obstacle(model: Schema) -> str | None:
    """Return why β cannot be computed on this machine, or None if it probably can."""
    solver = solver_of(model)
    return solver.obstacle() if solver else None


def can_solve(model: Schema) -> bool:
    return obstacle(model) is None
