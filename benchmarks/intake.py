"""The memory and the speed of ``betawatch import``, each as a ratio taken in this one run.

python -m benchmarks.intake [ROWS]
"""

import csv
import os
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

from betawatch_agent.cli.examples import examples


def write_file(path: Path, rows: int) -> None:
    start = datetime(2025, 1, 1, tzinfo=UTC)
    with path.open("w") as file:
        file.write("time,S\n")
        for row in range(rows):
            file.write(f"{start + timedelta(seconds=row):%Y-%m-%d %H:%M:%S},{row % 997 / 10}\n")


def run_import(folder: Path, rows: int) -> tuple[float, float]:
    """Return the processor's seconds and the peak memory in MB."""
    folder.mkdir()
    (folder / "site.toml").write_bytes(examples()["bar"].read_bytes())
    write_file(folder / "readings.csv", rows)
    files = [folder / "site.toml", folder / "readings.csv"]
    process = subprocess.Popen(
        [sys.executable, "-m", "betawatch_agent", "import", *files], stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = status
    if status:
        sys.exit("The import failed.")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def bare_import(folder: Path) -> float:
    """Return the seconds to put the same rows in an indexed table, checking nothing."""
    started = time.process_time()
    with closing(sqlite3.connect(folder / "bare.db")) as db, (folder / "readings.csv").open() as f:
        db.executescript("create table r (time, value); create index i on r (time, value)")
        rows = (
            (datetime.fromisoformat(x["time"]).timestamp(), float(x["S"]))
            for x in csv.DictReader(f)
        )
        db.executemany("insert into r values (?, ?)", rows)
        db.commit()
    return time.process_time() - started


def main(rows: int) -> None:
    with TemporaryDirectory() as scratch:
        _, small = run_import(Path(scratch, "small"), rows // 10)
        seconds, large = run_import(Path(scratch, "large"), rows)
        bare = bare_import(Path(scratch, "large"))
    print(f"Memory: {large:.0f} MB for {rows:,} rows, {large / small:.2f} times that for a tenth")
    print(f"Time: {seconds:.0f} s, {seconds / bare:.1f} times that of a bare csv-to-SQLite loop")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1_000_000)
