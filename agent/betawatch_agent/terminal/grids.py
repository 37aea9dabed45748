"""How far a grid has come and what it lacks, as a person reads it."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from time import monotonic
from typing import Self

from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from betawatch.surrogate.grid import Grid
from betawatch_adapters.solvers import obstacle
from betawatch_agent.terminal.display import console

_LISTED = 5
_SECONDS_BETWEEN_LINES = 30


class ProgressBar(AbstractContextManager["ProgressBar"]):
    """A bar on standard error or, where that is a log, a line now and then."""

    def __init__(self, label: str) -> None:
        self._label, self._unit, self._out = label, "", console(stderr=True)
        self._done = self._total = 0
        self._last_line = monotonic()
        self._bar = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            MofNCompleteColumn(),
            "{task.fields[unit]}",
            TimeRemainingColumn(),
            console=self._out,
            transient=True,
            redirect_stdout=False,
            disable=not self._out.is_terminal,
        )
        self._task = self._bar.add_task(label, unit="")

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._bar.disable:  # stopping it would print an empty line
            self._bar.stop()

    def expect(self, count: int, unit: str) -> None:
        self._total, self._unit = self._total + count, unit
        self._bar.update(self._task, total=self._total, unit=unit)

    def advance(self, count: int) -> None:
        self._done += count
        self._bar.advance(self._task, count)
        if self._bar.disable and monotonic() - self._last_line > _SECONDS_BETWEEN_LINES:
            self._out.print(f"{self._label}: {self._done:,} of {self._total:,} {self._unit}")
            self._last_line = monotonic()


def census(grid: Grid) -> str:
    wanted, results = len(grid.wanted()), grid.nodes()[1]
    if grid.model.simulated_because:
        return "It is updated by simulation, and needs no grid."
    sentence = f"β is known at {results.ok.sum():,} of {len(results):,} nodes"
    if cost := results.cost.sum():
        sentence += f", from {cost:,} evaluations"
    return sentence + (f", and needed at {wanted:,}." if wanted else ".")


def shortfall(grid: Grid, *, in_full: bool = False) -> Iterator[str]:
    """Yield indented lines on the nodes that have no β, and list the first that are needed."""
    for reason, count in grid.troubles().most_common(_LISTED):
        yield f"  There is no β at {count:,} of them: {reason.rstrip('.')}."
    if len(theta := grid.wanted()) and (cause := obstacle(grid.model)):
        yield f"  These nodes cannot be computed here, as {cause}:"
        for node in theta if in_full else theta[:_LISTED]:
            pairs = zip(grid.model.parameters, node, strict=True)
            values = ", ".join(f"{name} = {value:.6g}" for name, value in pairs)
            yield f"    {values or 'the only one, since the model has no parameters'}"
        if len(theta) > _LISTED and not in_full:
            yield f'    and {len(theta) - _LISTED:,} more; "betawatch grid export --csv" lists all.'
