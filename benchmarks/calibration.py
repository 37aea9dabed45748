"""Do the quantiles mean what they say, and is an "ok" assessment right?

Each trial draws the parameters from the prior, simulates 1 to 10,000 readings and assesses them on
default settings. Run it with ``python -m benchmarks.calibration [TRIALS]``; it prints Markdown.
"""

import sys
from typing import NamedTuple

import numpy as np

from benchmarks.brute_force import miss
from benchmarks.subjects import SUBJECTS, Subject
from betawatch.surrogate.grid import Grid
from tests.updaters import settled, updater


class Trial(NamedTuple):
    ok: bool
    covered: bool  # the true Pf is at most the 90% quantile
    exactly: bool  # and at most the exact one, which shows the luck of the draws
    miss: float
    stated: float


def trials(subject: Subject, count: int, seed: int = 0) -> list[Trial]:
    model, truth, rng = subject.model, subject.truth, np.random.default_rng(seed)
    settled(first := updater(model))
    prior_grid, results = first.grid.dumps(), []
    for _ in range(count):
        theta = [prior.rvs(random_state=rng) for prior in truth.priors]
        readings = subject.simulate(rng, round(10 ** rng.uniform(0, 4)), *theta)
        got = settled(updater(model, readings, grid=Grid.loads(model.compiled, prior_grid)))
        if got.quality != "ok":
            results.append(Trial(False, False, False, np.nan, np.nan))
            continue
        true_pf, expected = truth.pf(*np.array(theta)[:, None])[0], truth.figures(readings)
        covered, exactly = true_pf <= (got.pf.q90 or 0), true_pf <= expected["q90"]
        results.append(Trial(True, covered, exactly, miss(got, expected), got.error.total or 0))
    return results


def row(name: str, results: list[Trial]) -> str:
    ok = [each for each in results if each.ok]
    misses = np.array([each.miss for each in ok])
    cells = [
        name,
        f"{len(ok)} of {len(results)}",
        f"{np.mean([each.covered for each in ok]):.1%} ± {0.3 / np.sqrt(len(ok)):.1%}",
        f"{np.mean([each.exactly for each in ok]):.1%}",
        f"{np.median(misses):.4f}",
        f"{misses.max():.4f}",
        f"{np.median([each.stated for each in ok]):.4f}",
    ]
    return f"| {' | '.join(cells)} |"


def main(count: int) -> None:
    print("| Model | `ok` | Covered by q90 | By the exact q90 | Median miss | Worst | Stated |")
    print("|---|---|---|---|---|---|---|")
    everything = []
    for seed, (name, subject) in enumerate(SUBJECTS.items()):
        everything += (results := trials(subject(), count, seed))
        print(row(name, results), flush=True)
    print(row("all", everything))


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200)
