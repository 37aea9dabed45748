"""The options and the progress bar of the commands that read files of readings."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import click
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from betawatch.errors import ModelError
from betawatch_adapters.files.options import FileOptions
from betawatch_agent.cli.commands.options import PATH
from betawatch_agent.ingest.importing import OnProgress, Policy
from betawatch_agent.site.settings import Site
from betawatch_agent.terminal.display import console

files_argument = click.argument("files", metavar="FILE...", nargs=-1, required=True, type=PATH)
trust_clock_option = click.option(
    "--trust-clock", is_flag=True, help="Accept times in the future, or like an unset clock's."
)
_OPTIONS = [
    click.option("--timezone", metavar="ZONE", help="Of times that name none, if not the site's."),
    click.option(
        "--time-column", metavar="NAME", help='Its heading, its number from 1, or "none".'
    ),
    click.option(
        "--time-format",
        metavar="FORMAT",
        help="dmy, mdy, ymd, s, ms, us, ns, excel, matlab, or a strptime pattern.",
    ),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option("--encoding", metavar="NAME", help="Such as cp1250, if a file has no mark."),
    click.option("--sheet", metavar="NAME", help="The sheet of a workbook."),
    click.option("--ignore-ids", is_flag=True, help='The column "id" identifies no observation.'),
    click.option("--skip-bad", is_flag=True, help="Skip and report what cannot be read."),
    trust_clock_option,
]


def file_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def file_policy(site: Site, *, skip_bad: bool, trust_clock: bool, **given: Any) -> Policy:
    given["timezone"] = given["timezone"] or site.agent.timezone
    if (given["time_column"] or "").isdecimal():
        given["time_column"] = int(given["time_column"])
    try:
        return Policy(FileOptions(**given), lenient=skip_bad, trust_clock=trust_clock)
    except ModelError as error:
        key, _, mistake = str(error).partition(": ")
        raise click.BadParameter(mistake, param_hint=f"--{key.replace('_', '-')}") from None


@contextmanager
def progress_bar() -> Iterator[OnProgress]:
    """Show one on a terminal. Elsewhere, long work writes a line now and then."""
    out = console(stderr=True)
    columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn()
    with Progress(
        *columns, TimeElapsedColumn(), console=out, transient=True, disable=not out.is_terminal
    ) as bar:
        task, due = bar.add_task("Reading", total=1), bar.get_time() + 5

        def update(doing: str, share: float) -> None:
            nonlocal due
            bar.update(task, description=doing, completed=min(share, 0.999))
            if not out.is_terminal and bar.get_time() > due:
                due = bar.get_time() + 5
                out.print(f"{doing}: {share:.0%}")

        yield update
