from collections.abc import Iterable, Mapping
from datetime import UTC, datetime, timedelta
from operator import attrgetter
from pathlib import Path
from typing import Any

import click

from betawatch.durations import parse_duration
from betawatch.errors import ReadingError
from betawatch_agent.alerts import Alert
from betawatch_agent.assessing.backtest import plan, replay
from betawatch_agent.cli.commands.file_options import file_options, file_policy, files_argument
from betawatch_agent.cli.commands.options import asset_option, site_argument
from betawatch_agent.ingest.importing import Policy
from betawatch_agent.ingest.replay import load_files
from betawatch_agent.site.settings import Asset, Site
from betawatch_agent.terminal.display import console, moment, table
from betawatch_agent.workers.pool import Workers
from betawatch_state.readings import StoredObservation
from betawatch_state.store import Store

_HELD = (
    "No rule could clear while a model alert was firing, since nobody acknowledged it. "
    "To see the rules without that, add --acknowledge."
)


@click.command()
@site_argument
@files_argument
@asset_option
@click.option(
    "--every",
    metavar="DURATION",
    type=parse_duration,
    help='Assess this often, such as "1h". Default: at each reading, or up to 1,000 times.',
)
@click.option(
    "--acknowledge",
    "acknowledges",
    is_flag=True,
    help="Take each failed model check as acknowledged at once, so that it holds no alert.",
)
@click.option("--json", "as_json", is_flag=True, help="Print one alert message a line, as JSON.")
@file_options
def backtest(
    site: Site,
    files: tuple[Path, ...],
    asset: str | None,
    every: timedelta | None,
    acknowledges: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Replay files of readings in order of time, and list each firing and all-clear.

    It notifies nobody and stores nothing. The files are those of "assess", and need times.
    """
    policy = file_policy(site, **options)
    with Workers() as workers:
        for name, observations in _load(site.select(asset), files, policy).items():
            times = [each.time for each in observations]
            steps, pace = plan(times, every)
            span = f"from {moment(times[0])} to {moment(times[-1])}"
            click.echo(f"{name}: {span}, assessed {pace}.\n", err=as_json)
            events = []
            for event in replay(
                site, name, observations, steps, workers, acknowledges=acknowledges
            ):
                events.append(event)
                line = f"  {moment(event.time)}  {event.event:7}  {event.alert}: {event.summary}"
                click.echo(event.model_dump_json() if as_json else line)
            if not as_json:
                _show_totals(site.assets[name].alerts, events, times[0], times[-1])
            if not acknowledges and any(each.kind == "model" for each in events):
                click.echo(_HELD, err=as_json)


def _load(
    assets: Mapping[str, Asset], files: tuple[Path, ...], policy: Policy
) -> dict[str, list[StoredObservation]]:
    """Return the observations of each asset that has any, in order of time."""
    found, start = {}, datetime.now(UTC)
    with Store(None) as store:
        for note in load_files(store, assets, files, policy=policy):
            click.echo(note, err=True)
        end = datetime.now(UTC)
        for name in assets:
            own = [each for batch in store.readings.batches(name) for each in batch]
            # A row with no time is given that of its loading.
            if timed := [each for each in own if not start <= each.time <= end]:
                found[name] = sorted(timed, key=attrgetter("time"))
            if untimed := len(own) - len(timed):
                click.echo(f"{name}: rows left out, as they have no time: {untimed:,}.", err=True)
    if not found:
        raise ReadingError('There is nothing to replay. The files need readings with a "time".')
    return found


def _show_totals(
    rules: Iterable[str], events: list[Alert], first: datetime, last: datetime
) -> None:
    rows = table("Alert", "firings", "first", "share of the time", "at the end")
    for name in dict.fromkeys([*rules, *(each.alert for each in events)]):
        own = [each for each in events if each.alert == name]
        starts, ends = [x.time for x in own if x.firing], [*(x.time for x in own[1:]), last]
        spells = (end - each.time for each, end in zip(own, ends, strict=False) if each.firing)
        lasted = sum(spells, timedelta(0))
        rows.add_row(
            name,
            f"{len(starts):,}",
            moment(starts[0]) if starts else "never",
            f"{lasted / (last - first):.1%}" if last > first else "",
            "FIRING" if own and own[-1].firing else "",
        )
    console().print(*[""] * any(events), rows, "", sep="\n")
