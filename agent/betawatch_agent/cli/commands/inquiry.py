"""``SITE [FILE...] [--asset NAME] [--at TIME]``: which readings a command asks about, and when."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import wraps
from inspect import signature
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import click

from betawatch import Assessment
from betawatch.errors import ReadingError
from betawatch.surrogate.grid import Grid
from betawatch_adapters.times import parse_time
from betawatch_agent.assessing.grids.absent_solvers import imported_grids
from betawatch_agent.assessing.offline import Offline
from betawatch_agent.cli.commands.file_options import file_options, file_policy, progress_bar
from betawatch_agent.cli.commands.options import PATH, asset_option, site_argument
from betawatch_agent.ingest.importing import Policy
from betawatch_agent.ingest.replay import load_files
from betawatch_agent.site.settings import Site
from betawatch_agent.workers.pool import Workers
from betawatch_state.store import Store

_YEARS = range(100, 9001)  # which leaves room in the calendar for blocks and a forecast


@dataclass(frozen=True)
class Inquiry:
    site: Site
    files: tuple[Path, ...]
    asset: str | None
    times: Mapping[str, datetime]  # ``--at`` in each asset's zone, if it was given
    policy: Policy

    @contextmanager
    def assessed(
        self, *, stored: bool = True, grids: Mapping[str, Grid] | None = None
    ) -> Iterator[Iterator[tuple[Offline, Assessment]]]:
        """Assess each asset in turn."""
        with self.opened(stored=stored, grids=grids) as assets:
            yield ((offline, self._assess(offline)) for offline in assets)

    @contextmanager
    def opened(
        self, *, stored: bool = True, grids: Mapping[str, Grid] | None = None
    ) -> Iterator[Iterator[Offline]]:
        """Give each asset in turn. With no files, use the ``stored`` readings, or else none."""
        assets, path = self.site.select(self.asset), self.site.store.path
        grids = grids or imported_grids(path, assets)
        is_kept = stored and not self.files
        with Store.existing(path) if is_kept else Store(None) as store, Workers() as workers:
            # So dated, rows that have no time count at any ``--at``.
            received = min([datetime.now(UTC), *self.times.values()]) if self.times else None
            with progress_bar() as on_progress:
                notes = load_files(
                    store, assets, self.files, self.policy, on_progress, received=received
                )
            for note in notes:
                click.echo(note, err=True)
            yield self._each(store, workers, grids)

    def _each(self, store: Store, workers: Workers, grids: Mapping[str, Grid]) -> Iterator[Offline]:
        shared: dict[str, Grid] = {}  # by assets with the same model
        for name, asset in self.site.select(self.asset).items():
            key = Grid(asset.compiled).fingerprint
            offline = Offline(name, asset, store, workers, grids.get(name) or shared.get(key))
            shared[key] = offline.grid
            yield offline

    def _assess(self, offline: Offline) -> Assessment:
        time = self.times.get(offline.name)
        return offline.assess_until(time) if time else offline.assess(datetime.now(UTC))


def inquiry_arguments(command: Callable[..., None]) -> Callable[..., None]:
    """Add them, and the options for files. They reach the command together, as ``inquiry``."""

    @site_argument
    @click.argument("files", metavar="[FILE]...", nargs=-1, type=PATH)
    @asset_option
    @click.option(
        "--at",
        metavar="TIME",
        help='As at this time, such as "2026-03-01 14:00" in the asset\'s zone. '
        "Later readings do not count.",
    )
    @file_options
    @wraps(command)
    def with_inquiry(
        site: Site, files: tuple[Path, ...], asset: str | None, at: str | None, **options: Any
    ) -> None:
        own = {key: options.pop(key) for key in signature(command).parameters if key != "inquiry"}
        assets = site.select(asset).items()
        times = {} if at is None else {name: _read(at, each.timezone) for name, each in assets}
        command(Inquiry(site, files, asset, times, file_policy(site, **options)), **own)

    return with_inquiry


def _read(text: str, zone: str) -> datetime:
    try:
        time = parse_time(text, ZoneInfo(zone))
    except ReadingError as error:
        raise click.BadParameter(str(error), param_hint="--at") from None
    if time.year not in _YEARS:
        message = f"the year should be from {_YEARS[0]} to {_YEARS[-1]}."
        raise click.BadParameter(message, param_hint="--at")
    return time
