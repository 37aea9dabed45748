"""Assesses generated models, and compares each with its exact answer.

The exit status is 1 unless 98% are `ok`, and none of those is over 0.03 out in β.
"""

import json
import sys
from argparse import ArgumentParser
from datetime import UTC, date, datetime
from pathlib import Path

from benchmarks.generated import study
from benchmarks.generated.cases import draw
from benchmarks.generated.exact import BOUND, index


def as_toml(value) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {as_toml(each)}" for key, each in value.items()) + " }"
    return str(value) if isinstance(value, date) else json.dumps(value)


def show(seed: int, limit: float) -> None:
    case = draw(seed)
    tables = {key: value for key, value in case.model.items() if isinstance(value, dict)}
    tables = {"": {key: case.model[key] for key in case.model if key not in tables}} | tables
    for name, table in tables.items():
        print(f"[assets.seed{seed}{name and '.'}{name}]")
        print(*(f"{key} = {as_toml(value)}\n" for key, value in table.items()), sep="")
    print(f"# Features: {'; '.join(case.features)}")
    print(f"# Assessed at {datetime.fromtimestamp(case.time, UTC):%Y-%m-%dT%H:%MZ}")
    for name, values in case.readings.items():
        print(f"# {name}: {len(values)} readings, ending {values[-3:]}")
    record = study.examine(case, limit)
    for name, figure in case.exact.items():
        line = f"# β of {name}: exact {figure.beta:.4f}{' (at a jump)' if figure.others else ''}"
        if (pf := record.get("pf", {}).get(name)) is not None:
            line += f", computed {index(pf, BOUND):.4f}, miss {record['misses'][name]:.4f}"
        print(line)
    for key in ("quality", "stated", "seconds", "method", "notes"):
        print(f"# {key}: {record.get(key)}")


def main() -> None:
    parser = ArgumentParser(prog="python -m benchmarks.generated", description=__doc__)
    task = parser.add_mutually_exclusive_group(required=True)
    task.add_argument("count", nargs="?", type=int, help="how many seeds to draw")
    task.add_argument("--show", type=int, metavar="SEED", help="print one model and its figures")
    parser.add_argument("--first", type=int, default=0, metavar="SEED")
    parser.add_argument("--jobs", type=int, default=1, metavar="N", help="how many processes")
    parser.add_argument("--only", metavar="FEATURE", help="assess only the seeds that have it")
    parser.add_argument("--out", type=Path, metavar="FILE", help="JSON lines, to resume from too")
    parser.add_argument("--limit", type=float, default=study.CPU_LIMIT, help="CPU seconds a model")
    options = parser.parse_args()
    if options.show is not None:
        show(options.show, options.limit)
        return
    seeds = range(options.first, options.first + options.count)
    records = list(study.run(seeds, options.jobs, options.only, options.limit, options.out))
    print(study.report(records))
    sys.exit(0 if study.meets_target(records) else 1)


if __name__ == "__main__":
    main()
