"""The values that an expression may use."""

from collections.abc import Iterable, Mapping

from betawatch.arrays import Array
from betawatch.model.expression import parse


class Scope(dict[str, Array]):
    """Values by name; a named expression is computed when it is first asked for.

    Scalars have up to ``depth`` axes, and vectors one more.
    """

    def __init__(
        self,
        expressions: Mapping[str, str | float],
        depth: int,
        values: Iterable[tuple[str, Array]],
    ) -> None:
        super().__init__(values)
        self.expressions, self.depth = expressions, depth

    def __missing__(self, name: str) -> Array:
        self[name] = parse(self.expressions[name])(self)
        return self[name]
