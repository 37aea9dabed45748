from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import click
from rich.console import Console

from betawatch import Assessment
from betawatch_agent.alerts import Rule
from betawatch_agent.assessing.grids.absent_solvers import imported_grids
from betawatch_agent.assessing.grids.exchange import open_grid
from betawatch_agent.assessing.grids.stored import save_grid
from betawatch_agent.assessing.offline import Offline
from betawatch_agent.cli.commands.file_options import file_options, file_policy, progress_bar
from betawatch_agent.cli.commands.options import (
    PATH,
    asset_option,
    json_option,
    site_argument,
)
from betawatch_agent.ingest.replay import load_files
from betawatch_agent.site.settings import Site
from betawatch_agent.terminal.display import console, show_details, show_distribution, show_summary
from betawatch_agent.workers.pool import Workers
from betawatch_state.store import Store


@click.command()
@site_argument
@click.argument("files", metavar="[FILE]...", nargs=-1, type=PATH)
@asset_option
@json_option
@click.option("--distribution", is_flag=True, help="Also print the PDF and CDF of Pf as a table.")
@click.option(
    "--grid",
    "grid_file",
    metavar="FILE",
    type=PATH,
    help='Take β from this file of "grid export". Its readings are not used, nor is it changed.',
)
@file_options
def assess(
    site: Site,
    files: tuple[Path, ...],
    asset: str | None,
    as_json: bool,
    distribution: bool,
    grid_file: Path | None,
    **options: Any,
) -> None:
    """Assess the readings in files, or with no FILE the prior, and wait for the final answer.

    A file has a column for each channel and, optionally, "time" and "id". A row is one joint
    observation. A reading that an earlier file had too counts once. Whatever "import"
    reads is read here too.

    If an asset's solver is not here, β comes from --grid or else from the grid in the store.
    """
    if as_json and distribution:
        raise click.UsageError("--distribution is a table, so it does not go with --json.")

    assets, out = site.select(asset), console()
    if grid_file:
        name, model = site.one(asset)
        grids = {name: open_grid(grid_file, model.compiled).grid}
    else:
        grids = imported_grids(site.store.path, assets)
    with Store(None) as store, Workers() as workers:
        with progress_bar() as on_progress:
            policy = file_policy(site, **options)
            notes = load_files(store, assets, files, policy=policy, on_progress=on_progress)
        for note in notes:
            click.echo(note, err=True)
        for name, model in assets.items():
            offline = Offline(name, model, store, workers, grids.get(name))
            assessment = offline.assess(datetime.now(UTC))
            # The store is in memory, and lets assets with the same model share their grid.
            save_grid(store, offline.grid)
            if as_json:
                click.echo(assessment.model_dump_json())
                continue
            show_summary(out, assessment)
            _show_verdicts(out, assessment, model.alerts)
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
            known = value is not None and assessment.quality == "ok"
            verdict, style = "would not fire" if known else "is undecided", None
        out.print(f"  The alert {name} {verdict}: {rule}.", style=style)
