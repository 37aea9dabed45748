import sys
from pathlib import Path

import click

from betawatch.surrogate.grid import Grid
from betawatch_adapters.node_tables import write_nodes
from betawatch_adapters.web.wording import plural
from betawatch_agent.assessing.grids.builds import build_file, build_stored
from betawatch_agent.assessing.grids.exchange import export_grid, import_grid
from betawatch_agent.cli.commands.options import PATH, asset_option, file_argument, site_argument
from betawatch_agent.site.settings import Site
from betawatch_agent.terminal.grids import census, shortfall
from betawatch_agent.workers.cluster import cluster_workers
from betawatch_agent.workers.pool import Workers
from betawatch_state.store import Store


@click.group()
def grid() -> None:
    """Compute, export and import grids of β, so that a gateway needs no solver.

    All three are safe beside a running agent, which takes up the new grid by itself.
    """


@grid.command(short_help="Compute the nodes that a grid needs.")
@site_argument
@asset_option
@click.option(
    "--file",
    "path",
    metavar="FILE",
    type=PATH,
    help="Complete this exported grid in place, and leave the store alone.",
)
@click.option("--restart", is_flag=True, help="Compute every node again.")
@click.option(
    "--processes", metavar="N", type=click.IntRange(min=1), help="The default is one a core."
)
@click.option(
    "--scheduler", metavar="ADDRESS", help="Compute on this Dask cluster, as in tcp://host:8786."
)
def build(
    site: Site,
    asset: str | None,
    path: Path | None,
    restart: bool,
    processes: int | None,
    scheduler: str | None,
) -> None:
    """Compute β wherever the prior and the readings so far need it.

    Nodes are saved as they come, so an interrupted build goes on where it stopped. The exit
    status is 1 if a grid is left incomplete.
    """
    with cluster_workers(scheduler, processes) if scheduler else Workers(processes) as workers:
        if path:
            name, model = site.one(asset)
            grids = {name: build_file(path, name, model.compiled, workers, restart=restart)}
        else:
            models = {name: each.compiled for name, each in site.select(asset).items()}
            with Store(site.store.path) as store:
                grids = build_stored(store, models, workers, restart=restart)
    for name, built in grids.items():
        _report(name, built)
    if any({"pending", "failed"} & set(built.nodes()[1].status) for built in grids.values()):
        sys.exit(1)


@grid.command(short_help="Print a grid, or the nodes that it needs as CSV.")
@site_argument
@asset_option
@click.option("--csv", "as_csv", is_flag=True, help="List the nodes that need β instead.")
@click.option("--all", "everything", is_flag=True, help="With --csv, list those that have it too.")
def export(site: Site, asset: str | None, as_csv: bool, everything: bool) -> None:
    """Print an asset's grid, with a summary of its readings, for "grid build --file" or import.

    With --csv, print the nodes with an empty column "beta" for other software to fill in.
    """
    if everything and not as_csv:
        raise click.UsageError("--all goes with --csv; a grid file always has all the nodes.")

    name, model = site.one(asset)
    with Store(site.store.path) as store:
        content = export_grid(store, name, model.compiled)
    if as_csv:
        pending = content.grid.nodes()[1].status == "pending"
        write_nodes(sys.stdout, content.grid, pending | everything)
    else:
        sys.stdout.write(content.dumps())
    click.echo(f"{name}: {census(content.grid)}", err=True)


@grid.command("import", short_help="Store a grid file, or a CSV of nodes with β filled in.")
@site_argument
@file_argument
@asset_option
def import_(site: Site, path: Path, asset: str | None) -> None:
    """Store what "grid export" wrote and a solver or other software has completed.

    A CSV may be partly filled in. A file with any mistake changes nothing.
    """
    name, model = site.one(asset)
    with Store(site.store.path) as store:
        count = import_grid(store, model.compiled, path)
        click.echo(f"{name}: {path} has new values of β for {plural(count, 'node')}.")
        _report(name, export_grid(store, name, model.compiled).grid)


def _report(name: str, grid: Grid) -> None:
    click.echo("\n".join([f"{name}: {census(grid)}", *shortfall(grid)]))
