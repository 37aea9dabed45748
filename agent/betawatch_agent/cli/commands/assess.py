from collections.abc import Mapping
from pathlib import Path

import click
from rich.console import Console

from betawatch import Assessment
from betawatch_agent.alerts import Rule
from betawatch_agent.assessing.grids.exchange import open_grid
from betawatch_agent.cli.commands.inquiry import Inquiry, inquiry_arguments
from betawatch_agent.cli.commands.options import PATH, json_option
from betawatch_agent.terminal.display import (
    console,
    moment,
    show_details,
    show_distribution,
    show_summary,
)


@click.command()
@inquiry_arguments
@json_option
@click.option("--stored", is_flag=True, help="Assess the store's readings, in place of files.")
@click.option("--distribution", is_flag=True, help="Also print the PDF and CDF of Pf as a table.")
@click.option(
    "--grid",
    "grid_file",
    metavar="FILE",
    type=PATH,
    help='Take β from this file of "grid export". Its readings are not used, nor is it changed.',
)
def assess(
    inquiry: Inquiry, as_json: bool, stored: bool, distribution: bool, grid_file: Path | None
) -> None:
    """Assess the readings in files, or with no FILE the prior, and wait for the final answer.

    A file has a column for each channel and, optionally, "time" and "id". A row is one joint
    observation. A reading that an earlier file had too counts once. Whatever "import"
    reads is read here too.

    If an asset's solver is not here, β comes from --grid or else from the grid in the store.
    """
    if as_json and distribution:
        raise click.UsageError("--distribution is a table, so it does not go with --json.")
    if stored and inquiry.files:
        raise click.UsageError("Give files or --stored, not both.")

    grids, out = {}, console()
    if grid_file:
        name, model = inquiry.site.one(inquiry.asset)
        grids[name] = open_grid(grid_file, model.compiled).grid
    with inquiry.assessed(stored=stored, grids=grids) as assessed:
        for offline, assessment in assessed:
            if as_json:
                click.echo(assessment.model_dump_json())
                continue
            show_summary(out, assessment)
            if time := inquiry.times.get(assessment.asset):
                out.print(f"  As at {moment(time)}.")
            _show_verdicts(out, assessment, offline.asset.alerts)
            show_details(out, assessment)
            if distribution:
                show_distribution(out, assessment)


def _show_verdicts(out: Console, assessment: Assessment, rules: Mapping[str, Rule]) -> None:
    """Print what each rule makes of this assessment alone."""
    for name, rule in rules.items():
        value = assessment.metric(rule.metric) if rule.metric else None
        if rule.channel:
            verdict, style = 'watches each reading, so see "betawatch backtest"', None
        elif value is not None and rule.fires_at(value):
            verdict, style = "would FIRE", "bold red"
        else:
            is_sound = assessment.quality == "ok" and assessment.model_check.verdict != "failed"
            known = value is not None and is_sound
            verdict, style = "would not fire" if known else "is undecided", None
        out.print(f"  The alert {name} {verdict}: {rule}.", style=style)
