"""The long fault run, on both brokers. It stops at the first loss, and else prints its table.

python -m benchmarks.faults [SEED [KILLS [TIMES]]]

The kills and the times of each other fault are for each broker. Filling the disk needs the right
to mount a tmpfs. After a failure, the logs are left in the folder that it names.
"""

import shutil
import sys
import traceback
from concurrent.futures import ProcessPoolExecutor
from math import ceil
from pathlib import Path
from statistics import median
from tempfile import mkdtemp

from tests.harness.faults import OTHERS, kill_thrice
from tests.harness.run import Outcome, run

BROKERS = ("mosquitto", "embedded")


def run_on(broker: str, seed: int, kills: int, times: int) -> Outcome:
    print(folder := Path(mkdtemp(prefix=f"faults-{broker}-")))
    try:
        outcome = run(folder, broker, [kill_thrice] * ceil(kills / 3) + OTHERS * times, seed)
    except AssertionError:
        traceback.print_exc()  # Now, and not when the other broker's run has ended.
        raise
    shutil.rmtree(folder)
    return outcome


def cells(name: str, recoveries: list[float]) -> str:
    if not recoveries:
        return "not run |"
    count = len(recoveries) * (3 if name == kill_thrice.__name__ else 1)
    return f"{count} | {median(recoveries):.1f} / {max(recoveries):.1f}"


def main(seed: int = 1, kills: int = 102, times: int = 5) -> None:
    with ProcessPoolExecutor(len(BROKERS)) as pool:
        runs = [pool.submit(run_on, broker, seed, kills, times) for broker in BROKERS]
    outcomes = [each.result() for each in runs]
    print("| Fault |", *(f"Times, {each} | Recovery, s: median / worst |" for each in BROKERS))
    print("|---" * (1 + 2 * len(BROKERS)) + "|")
    for name in (each.__name__ for each in (kill_thrice, *OTHERS)):
        print(f"| `{name}` |", *(f"{cells(name, each.recoveries[name])} |" for each in outcomes))
    for broker, (_, readings, alerts, gap) in zip(BROKERS, outcomes, strict=True):
        print(
            f"{broker}: {readings:,} readings and {alerts} firings and all-clears, none lost or "
            f"repeated. β is within {gap:.1g} of an undisturbed run's."
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
