"""The values that an expression may use."""

from collections.abc import Callable, Iterable, Mapping

from betawatch.arrays import Array
from betawatch.model.expression import parse


class Scope(dict[str, Array]):
    """Values by name; a named expression is computed when it is first asked for.

    Scalars have up to ``depth`` axes, and vectors one more. An expression that has been
    ``learnt`` from readings is computed by that function instead of its formula.
    """

    def __init__(
        self,
        expressions: Mapping[str, str | float],
        depth: int,
        values: Iterable[tuple[str, Array]],
        learnt: "Mapping[str, Callable[[Scope], Array]] | None" = None,
    ) -> None:
        super().__init__(values)
        self.expressions, self.depth, self._learnt = expressions, depth, learnt or {}

    def __missing__(self, name: str) -> Array:
        self[name] = (self._learnt.get(name) or parse(self.expressions[name]))(self)
        return self[name]
