"""A limit state that is a function in a Python file."""

import ast
import os
import re
import sys
from collections.abc import Sequence
from functools import cache, cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

from betawatch.errors import AnalysisError
from betawatch_adapters.solvers.solver import Solver


class PythonFile(Solver):
    """Calls ``file.py:function`` with the variables as keyword arguments.

    The first call takes over the process's working folder and import path, as running the file
    would, so a process serves only one asset's solvers.
    """

    def __init__(self, name: str, folder: Path, files: Sequence[str], timeout: float) -> None:
        script, _, self.function_name = name.rpartition(":")
        self.path = folder.resolve() / script
        sources = [os.path.relpath(path, folder.resolve()) for path in _sources(self.path)]
        super().__init__(name, folder, [*sources, *files], timeout)

    def __call__(self, /, **variables: Any) -> Any:
        with self.time_limit():
            return self._function(**variables)

    def obstacle(self) -> str | None:
        if missing := super().obstacle():
            return missing
        if not re.search(rb"\b%b\b" % self.function_name.encode(), self.path.read_bytes()):
            return f'{self.path} has no function "{self.function_name}"'
        return None

    @cached_property
    def _function(self) -> Any:
        self.refuse_if_edited()
        try:
            return getattr(_load(self.path, self.folder), self.function_name)
        except (Exception, SystemExit) as error:
            raise AnalysisError(
                f"{self.name} cannot be loaded: {type(error).__name__}: {error}"
            ) from None


@cache
def _load(path: Path, folder: Path) -> ModuleType:
    # Cached bytecode misses an edit that keeps the file's size and second.
    sys.dont_write_bytecode = True
    sys.path.insert(0, str(path.parent))
    # Not under the file's own name, which may be that of a module in use.
    name = f"solver_{path.stem}"
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    os.chdir(folder)
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module


def _sources(script: Path) -> set[Path]:
    """Return the script and the modules beside it that it imports, directly or not."""
    found, unread = {script}, [script]
    while unread:
        for name in _imported_names(unread.pop()):
            beside = script.parent
            new = {*beside.glob(f"{name}.py"), *beside.glob(f"{name}/**/*.py")} - found
            found |= new
            unread += new
    return found


def _imported_names(source: Path) -> set[str]:
    try:
        tree = ast.parse(source.read_bytes())
    except (OSError, SyntaxError, ValueError):
        return set()  # reported when the file is looked for, or loaded
    modules = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            modules += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            modules.append(node.module)
    return {module.partition(".")[0] for module in modules}
