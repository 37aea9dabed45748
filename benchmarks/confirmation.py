"""With memory = "auto", how often does a healthy channel ask a person to confirm a change?

Run it with ``python -m benchmarks.confirmation [STREAMS] [READINGS]``; it prints Markdown. A clear
difference between segments counts whichever way it goes, though only one way is a finding.
"""

import sys
from collections.abc import Callable

import numpy as np

from benchmarks.sensors import gauge, series
from betawatch.arrays import Array
from betawatch.series.levels import difference
from betawatch.series.series import ChannelSeries

SHAPES: dict[str, Callable[[Array], Array]] = {
    "Normal": lambda z: z,
    "Lognormal, CoV 0.53": lambda z: np.exp(z / 2),
}
CORRELATIONS = (0.0, 0.9, 0.99)


def follow(values: Array) -> tuple[int, bool]:
    """Return the number of changes, and whether one was ever clear."""
    rows = np.column_stack([3600.0 * np.arange(len(values)), values, values])
    empty = ChannelSeries(gauge(memory="auto", correlation_time="auto").compiled, "S")
    followed, starts, was_clear, done = empty, set(), False, 0
    while done < len(rows):
        later = followed.after(rows[done : done + 5000])
        if later.restarted == followed.restarted and not starts:
            followed, done = later, done + 5000
            continue
        # Go on in steps that grow from each change, since a difference may be clear only briefly.
        end = min(done + 5000, len(rows))
        while done < end:
            assert followed.segments
            step = max(followed.segments.size // 8, 1)
            later = followed.after(rows[done : done + step])
            while later.restarted != followed.restarted and step > 1:
                later = followed.after(rows[done : done + (step := step // 2)])
            followed, done = later, done + step
            assert followed.segments
            starts |= {followed.restarted} - {None}
            closed = followed.segments.closed
            was_clear |= any(difference(x.level, followed.segments.level).clear for x in closed)
    return len(starts), was_clear


def main(streams: int = 100, readings: int = 100_000) -> None:
    print(
        "| Readings | Correlation | False changes | Streams with a clear one |\n|---|---|---|---|"
    )
    rng = np.random.default_rng(0)
    for name, shape in SHAPES.items():
        for rho in CORRELATIONS:
            runs = [follow(shape(series(rng, readings, rho))) for _ in range(streams)]
            changes, clear = np.sum(runs, axis=0)
            print(f"| {name} | {rho} | {changes} | {clear} of {streams} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
