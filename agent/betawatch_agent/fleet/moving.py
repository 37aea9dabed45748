"""Takes assets' histories out of a shard's store into a file, and from there into another's.

The file is a store that has only those assets, so a backup can serve as one.
"""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path

from betawatch.errors import BetawatchError
from betawatch.surrogate.grid import Grid
from betawatch_agent.ingest.deliveries import FILE
from betawatch_agent.site.settings import Site, listing
from betawatch_state.claim import AlreadyClaimed, claim, is_claimed
from betawatch_state.custody import Custody, held_in, identity
from betawatch_state.database import Database, to_microseconds
from betawatch_state.session import Session
from betawatch_state.sources import Sources
from betawatch_state.transfer import Moved, copy_asset, copy_shared, remove_asset


class MoveError(BetawatchError):
    """Nothing has been moved."""


def move_out(site: Site, file: Path) -> dict[str, Moved]:
    """Move every asset that is assigned elsewhere. It leaves only once the file is on disk."""
    if not site.share or not (leaving := [x for x in site.assets if not site.share.owns(x)]):
        raise MoveError(
            'This store has no asset of another shard. Give the asset a "shard" in the site '
            "file, or change the number of shards, and name this one with --shard."
        )
    if file.exists():
        raise MoveError(f"{file}: it exists, and may be the only copy of a history.")
    with _stopped(site) as store:
        custody = Custody(Sources(store))
        ready, former = custody.notes("ready"), custody.notes("former")
        if early := [x for x in leaving if x not in ready]:
            raise MoveError(
                f"The new shard of {listing(early)} is not known to store the readings yet, so "
                'some could be lost. Run both agents until this one logs "Ready for".'
            )
        here, now = identity(Session(store)), to_microseconds(datetime.now(UTC))
        with _opened(file) as packed, packed.transaction():
            moved = _copy(site, store, packed, dict.fromkeys(leaving, now))
            packed_custody = Custody(Sources(packed))
            packed_custody.note("former", {x: [*former.get(x, ()), here] for x in leaving})
            packed_custody.note("left", dict.fromkeys(leaving, now))
        with store.transaction():
            for asset in leaving:
                remove_asset(store, asset)
            custody.forget(leaving, "covered", "ready", "former")
    return moved


def move_in(site: Site, file: Path) -> tuple[dict[str, Moved], set[str]]:
    """Take a file's assets that are assigned here, and also return those that are not."""
    if not file.is_file():
        raise MoveError(f"{file}: there is no such file.")
    if is_claimed(file) or (site.store.path.exists() and file.samefile(site.store.path)):
        raise MoveError(f'{file}: this store is in use. Write a file with "betawatch move out".')
    everywhere = site.share.assets if site.share else site.assets
    if not (offered := held_in(file, everywhere)):
        raise MoveError(f"{file}: it is no whole file of histories of this site's assets.")
    ours = sorted(x for x in offered if not site.share or site.share.owns(x))
    with _stopped(site) as store, _opened(file) as packed, store.transaction():
        custody, packed_custody = Custody(Sources(store)), Custody(Sources(packed))
        former, left = packed_custody.notes("former"), packed_custody.notes("left")
        before, source = custody.notes("former"), identity(Session(packed))
        # A backup does not say when its assets left. It ends with its last reading.
        end = 0 if left else packed.value("select max(received) from readings") or 0
        new = [x for x in ours if source not in before.get(x, ())]
        moved = _copy(site, packed, store, {x: left.get(x, end) for x in new})
        stores = {x: [*before.get(x, ()), *former.get(x, ()), source] for x in new}
        custody.note("former", stores)
        custody.forget(new, "awaited")
    return moved, offered - {*ours}


def _copy(site: Site, source: Database, target: Database, left: dict[str, int]) -> dict[str, Moved]:
    models = {Grid(site.assets[name].compiled).model_fingerprint for name in left}
    copy_shared(source, target, models, skip=FILE)  # Each reads its own folders.
    return {asset: copy_asset(source, target, asset, time) for asset, time in left.items()}


def _opened(path: Path) -> closing[Database]:
    return closing(Database(path, patience=5))


@contextmanager
def _stopped(site: Site) -> Iterator[Database]:
    try:
        with claim(site.store.path), _opened(site.store.path) as store:
            yield store
    except AlreadyClaimed:
        raise MoveError(
            f"Stop the agent {site.name} first. The broker keeps its readings meanwhile."
        ) from None
