"""A limit state with no solver here: other software computes β, which is then imported."""

from pathlib import Path
from typing import Any

from betawatch.errors import AnalysisError
from betawatch_adapters.solvers.solver import Solver


class External(Solver):
    """Stands for a model elsewhere. Its name is all that tells its grid from another's."""

    def __init__(self, name: str) -> None:
        super().__init__(name, Path("/"), files=(), timeout=0)

    def __call__(self, /, **variables: Any) -> Any:
        raise AnalysisError(self.obstacle())

    def obstacle(self) -> str:
        return f"β comes from other software ({self.name})"
