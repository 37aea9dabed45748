"""The options of the commands that read files of readings."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

if TYPE_CHECKING:
    from betawatch_agent.ingest.importing import Policy
    from betawatch_agent.site.settings import Site

_Command = TypeVar("_Command", bound=Callable[..., Any])

files_argument = click.argument(
    "files", metavar="FILE...", nargs=-1, required=True, type=click.Path(path_type=Path)
)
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


def file_options(command: _Command) -> _Command:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def file_policy(site: "Site", *, skip_bad: bool, trust_clock: bool, **given: Any) -> "Policy":
    from betawatch.errors import ModelError
    from betawatch_adapters.files.options import FileOptions
    from betawatch_agent.ingest.importing import Policy

    given["timezone"] = given["timezone"] or site.agent.timezone
    if (given["time_column"] or "").isdecimal():
        given["time_column"] = int(given["time_column"])
    try:
        return Policy(FileOptions(**given), lenient=skip_bad, trust_clock=trust_clock)
    except ModelError as error:
        key, _, mistake = str(error).partition(": ")
        raise click.BadParameter(mistake, param_hint=f"--{key.replace('_', '-')}") from None
