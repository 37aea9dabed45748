"""Measures the groups of rows that are named, or all of them. Use an idle machine.

Only a run of all the groups at full size rewrites the table in docs/performance.md.
"""

from argparse import ArgumentParser

from benchmarks.speed import (
    backlog,
    history,
    latency,
    long_stream,
    peak_memory,
    steady_state,
    table,
    updates,
)

GROUPS = {
    "openturns": updates.against_openturns,
    "updates": updates.after_many_readings,
    "deck": steady_state.rows,
    "backlog": backlog.rows,
    "latency": latency.of_a_reading,
    "history": history.of_the_beam,
    "ordered": history.of_an_ordered_channel,
    "stream": long_stream.rows,
    "examples": peak_memory.of_the_examples,
    "hangers": peak_memory.of_many_assets,
    "help": latency.of_the_command,
}


def main() -> None:
    parser = ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=", ".join(GROUPS))
    parser.add_argument("--quick", action="store_true", help="use small sizes, to try it out")
    options = parser.parse_args()
    if unknown := [name for name in options.groups if name not in GROUPS]:
        parser.error(f"{unknown[0]} is not a group. Choose from {', '.join(GROUPS)}.")
    rows = []
    for name in options.groups or GROUPS:
        for row in GROUPS[name](options.quick):
            print(row, flush=True)
            rows.append(row)
    if not options.groups and not options.quick:
        table.write(rows)


if __name__ == "__main__":
    main()
