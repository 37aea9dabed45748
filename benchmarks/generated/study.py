"""Assesses generated cases, and tabulates how the figures compare with the exact ones."""

import json
import signal
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from datetime import UTC, datetime
from pathlib import Path
from statistics import median

import betawatch
from benchmarks.generated.cases import Case, draw

CPU_LIMIT = 60.0
TOLERANCE = 0.03  # no `ok` figure may be further out
SHARE_OK = 0.98


class OutOfTime(BaseException):
    """Not an Exception, so that nothing in the product takes it for a failure of its own."""


def _expire(*_) -> None:
    raise OutOfTime


def examine(case: Case, limit: float = CPU_LIMIT) -> dict:
    """Assess a case, and return its record. An `ok` figure that is withheld misses by 16."""
    record: dict = {"seed": case.seed, "features": case.features, "misses": {}, "stated": None}
    start, before = time.process_time(), signal.signal(signal.SIGPROF, _expire)
    try:
        signal.setitimer(signal.ITIMER_PROF, limit)
        result = betawatch.assess(
            betawatch.Model(**case.model),
            case.readings,
            times=case.times or None,
            time=datetime.fromtimestamp(case.time, UTC),
        )
        signal.setitimer(signal.ITIMER_PROF, 0)
    except OutOfTime:
        record |= {"quality": "timed out", "notes": []}
    except Exception as error:  # a crash is a result too
        refused = isinstance(error, betawatch.BetawatchError)
        record |= {"quality": "refused" if refused else "crashed", "notes": [repr(error)[:500]]}
    else:
        found = json.loads(result.model_dump_json())
        pf = {name: found["pf"][name] for name in case.exact}
        record |= {key: found[key] for key in ("quality", "method", "notes")}
        record |= {"pf": pf, "stated": found["error"]["total"]}
        for name, figure in case.exact.items():
            record["misses"][name] = 16.0 if pf[name] is None else round(figure.miss(pf[name]), 5)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)
    return record | {"seconds": round(time.process_time() - start, 2)}


def miss(record: dict) -> float:
    return max(record["misses"].values())


def is_wrong(record: dict) -> bool:
    return record["quality"] == "ok" and miss(record) > TOLERANCE


def _examine_seed(seed: int, only: str | None, limit: float) -> dict | None:
    case = draw(seed)
    return examine(case, limit) if only in (None, *case.features) else None


def run(
    seeds: range, jobs: int, only: str | None, limit: float, out: Path | None
) -> Iterator[dict]:
    """Yield the record of each seed that has the feature: from ``out``, or else added to it."""
    lines = out.read_text().splitlines() if out and out.exists() else []
    done = {record["seed"]: record for record in map(json.loads, lines)}
    yield from (done[s] for s in seeds if s in done and only in (None, *done[s]["features"]))
    pool = ProcessPoolExecutor(jobs)
    try:
        futures = [pool.submit(_examine_seed, s, only, limit) for s in seeds if s not in done]
        for record in filter(None, (future.result() for future in as_completed(futures))):
            if out:
                with out.open("a") as file:
                    print(json.dumps(record), file=file)
            yield record
    finally:
        pool.shutdown(cancel_futures=True)


def meets_target(records: list[dict]) -> bool:
    ok = sum(record["quality"] == "ok" for record in records)
    return ok >= SHARE_OK * len(records) > 0 and not any(map(is_wrong, records))


def report(records: list[dict]) -> str:
    """Return a Markdown table by feature, and a line for each seed that fails."""
    lines = [
        f"| Feature | Models | `ok` | `ok`, over {TOLERANCE} out | Median miss | Worst miss "
        "| Within the stated error | Median seconds | Worst seconds |",
        "|---" * 9 + "|",
    ]
    for feature in sorted({feature for record in records for feature in record["features"]}):
        lines.append(_row(feature, [each for each in records if feature in each["features"]]))
    lines += [_row("all", records), ""] if records else []
    for record in sorted(records, key=lambda record: record["seed"]):
        if is_wrong(record) or record["quality"] != "ok":
            fault = f"ok, but {miss(record):.3f} out" if is_wrong(record) else record["quality"]
            lines.append(f"- Seed {record['seed']}: {fault} ({'; '.join(record['features'])})")
    return "\n".join(lines)


def _row(name: str, records: list[dict]) -> str:
    ok = [record for record in records if record["quality"] == "ok"]
    seconds = [record["seconds"] for record in records]
    accuracy = ["", "", ""]
    if misses := [miss(record) for record in ok]:
        within = sum(miss(record) <= (record["stated"] or 0) for record in ok) / len(ok)
        accuracy = [f"{median(misses):.4f}", f"{max(misses):.4f}", f"{within:.0%}"]
    counts = [len(records), f"{len(ok) / len(records):.1%}", sum(map(is_wrong, ok))]
    cells = [name, *counts, *accuracy, f"{median(seconds):.1f}", f"{max(seconds):.1f}"]
    return "| " + " | ".join(map(str, cells)) + " |"
