"""A limit state that is a program: points as CSV on its input, a value a line on its output."""

import shlex
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from betawatch.errors import AnalysisError
from betawatch_adapters.solvers.solver import Solver, SolverCrash, describe_exit

SCRIPT_SUFFIXES = (".py", ".sh", ".tcl", ".m", ".jl", ".R", ".js", ".jar", ".pl")


class Command(Solver):
    """Runs a program in the site file's folder, with no shell, on up to ``batch`` points a run."""

    def __init__(
        self, command: Sequence[str], folder: Path, files: Sequence[str], timeout: float, batch: int
    ) -> None:
        self.command = list(command)
        self.batch = batch
        program, *arguments = command
        named = [argument for argument in arguments if _names_a_file(argument, folder)]
        # An installed program differs from machine to machine, so it is no part of the version.
        if "/" in program and not program.startswith("/"):
            named.append(program)
        super().__init__(shlex.join(command), folder, [*named, *files], timeout)

    def __call__(self, /, **variables: Any) -> NDArray[np.float64]:
        self.refuse_if_edited()
        points = np.column_stack(list(variables.values())).tolist()
        names = [
            column
            for name, x in variables.items()
            for column in ([f"{name}[{i}]" for i in range(x.shape[1])] if x.ndim > 1 else [name])
        ]
        values = []
        for start in range(0, len(points), self.batch):
            rows = [",".join(map(repr, point)) for point in points[start : start + self.batch]]
            output = self._run("\n".join([",".join(names), *rows, ""]))
            values += self._parse(output, len(rows))
        return np.array(values)

    def obstacle(self) -> str | None:
        if missing := super().obstacle():
            return missing
        program = self.command[0]
        if "/" not in program:
            return None if shutil.which(program) else f'there is no program "{program}" on the PATH'
        path = self.folder / program
        return None if shutil.which(path) else f"{path} is not an executable file"

    def _run(self, table: str) -> str:
        try:
            with self.time_limit():
                run = subprocess.run(
                    self.command,
                    cwd=self.folder,
                    input=table,
                    capture_output=True,
                    encoding="utf-8",
                    errors="replace",
                )
        except OSError as error:
            raise AnalysisError(f"{self.name} cannot be started: {error.strerror}") from None
        if run.returncode:
            last_line = run.stderr.strip().rpartition("\n")[2][-300:]
            said = f": {last_line}" if last_line else ""
            raise SolverCrash(f"{self.name} {describe_exit(run.returncode)}{said}")
        return run.stdout

    def _parse(self, output: str, count: int) -> list[float]:
        values = []
        for number, line in enumerate(output.splitlines(), start=1):
            if line.strip():
                try:
                    values.append(float(line))
                except ValueError:
                    raise AnalysisError(
                        f"{self.name} printed {line[:60]!r} on line {number}, which is not a "
                        "number; its messages belong on standard error"
                    ) from None
        if len(values) != count:
            raise AnalysisError(f"{self.name} printed {len(values)} values for {count} points")
        return values


def _names_a_file(argument: str, folder: Path) -> bool:
    """Scripts count even when they are absent, so that their absence is noticed."""
    if argument.endswith(SCRIPT_SUFFIXES) and not argument.startswith("-"):
        return True
    try:
        return (folder / argument).is_file()
    except OSError:  # too long for a file's name
        return False
