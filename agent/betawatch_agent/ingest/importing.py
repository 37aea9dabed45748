"""Takes files into a store, under the same rules as messages."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from betawatch_adapters.files.columns import headings_to_find
from betawatch_adapters.files.opening import open_table
from betawatch_adapters.files.options import FileOptions
from betawatch_adapters.files.reader import Reader
from betawatch_adapters.observations import Observed
from betawatch_adapters.text_files import FileError
from betawatch_agent.ingest.deliveries import reused
from betawatch_agent.ingest.untimed import Untimed
from betawatch_agent.site.settings import Asset
from betawatch_state.staging import StagedChannel, Staging
from betawatch_state.store import Store

OnProgress = Callable[[str, float], object]
"""Hears what is being done, and the share of it that is. It may raise, to stop the work."""


@dataclass(frozen=True)
class Policy:
    options: FileOptions = field(default_factory=FileOptions)
    lenient: bool = False
    """Skip and report what cannot be read, rather than refuse the file."""
    trust_clock: bool = False
    growing: bool = False


@dataclass
class StagedFile:
    """A file that has been understood, and nothing of which is stored yet."""

    path: Path
    reader: Reader
    staging: Staging
    tallies: list[StagedChannel]
    notes: list[str]
    """A sentence about each thing that was left out."""

    def save(
        self,
        store: Store,
        on_progress: OnProgress,
        *,
        recognise: bool = True,
        received: datetime | None = None,
    ) -> tuple[Counter[str], Counter[str]]:
        """Return the new and the repeated readings, by asset.

        It takes many short transactions, and another call completes one that was cut short.
        Rows with neither id nor time are all new, unless it is to ``recognise`` the file.
        """
        new, sent, ids = Counter[str](), Counter[str](), list[str]()
        total, now = sum(each.readings for each in self.tallies), received or datetime.now(UTC)
        untimed = Untimed(store, self.path.name)
        if recognise and any(each.untimed for each in self.tallies):
            untimed.recognise(self.staging.parts())
        for asset, observations, earlier in self.staging.parts():
            sent[asset] += sum(len(each.values) for each in observations)
            with store.transaction():
                fresh = untimed.admit(asset, observations)
                appended = store.readings.append(asset, fresh, received=now, earlier=earlier)
            new[asset] += appended.new
            ids += appended.reused_ids[: 10_000 - len(ids)]
            on_progress("Storing", sent.total() / total)
        if ids:
            advice = "If they are only row numbers or sensors' names, add --ignore-ids."
            self.notes.append(f"{self.path}: {reused(ids)} {advice}")
        return new, sent - new


@contextmanager
def stage(
    path: Path, assets: Mapping[str, Asset], policy: Policy, on_progress: OnProgress, start: int = 0
) -> Iterator[StagedFile]:
    """Read a file from a line on, or raise ``FileError``."""
    channels = {name: asset.channels for name, asset in assets.items()}
    names = headings_to_find(channels)
    with Staging() as staging:
        with open_table(path, names, policy.options, growing=policy.growing) as table:
            reader = Reader(
                table,
                channels,
                policy.options,
                lenient=policy.lenient,
                trust_clock=policy.trust_clock,
            )
            join = reader.columns.value is not None
            staging.fill(_reporting(reader, start, on_progress), join=join)
            if reader.omissions.held_back and min(reader.clock.years, default=9999) < 2003:
                # Later rows may show that an early one is history, and not an unset clock.
                staging.fill(_reporting(reader, start, on_progress), join=join)
        tallies, skipped = staging.tallies(), reader.omissions.sentences()
        if skipped and not tallies and not policy.growing:
            raise FileError("\n".join([*skipped, f"{path}: that leaves no readings."]))
        yield StagedFile(path, reader, staging, tallies, table.notes + skipped)


def _reporting(reader: Reader, start: int, on_progress: OnProgress) -> Observed:
    for count, pair in enumerate(reader.read(start)):
        if not count % 1000:
            on_progress("Reading", reader.line / max(reader.line, reader.table.length))
        yield pair


def absences(file: StagedFile, assets: Mapping[str, Asset]) -> Iterator[str]:
    """Yield a sentence for each asset of which a file has only some channels, or if it has none."""
    found = {(each.asset, each.channel) for each in file.tallies}
    for name in dict.fromkeys(each.asset for each in file.tallies):
        if empty := [channel for channel in assets[name].channels if (name, channel) not in found]:
            yield f"{file.path}: no readings of {', '.join(empty)}."
    if not found:
        yield f"{file.path}: no readings."
