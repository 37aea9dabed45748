"""Takes files into a store, under the same rules as messages."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path

from adapters.csv_tables import read_table
from adapters.observations import Decoded, quote
from adapters.payloads import read_json
from adapters.reading_files import find_columns, read_observations, unused_columns
from adapters.text_files import FileError, read_text
from agent.ingest import reused
from betawatch import Model
from state.store import Store


def load_files(store: Store, assets: Mapping[str, Model], paths: Sequence[Path]) -> list[str]:
    """Store each file's readings, and return a sentence about each thing that was left out."""
    return [note for path in paths for note in _load(store, assets, path)]


def _load_json(store: Store, assets: Mapping[str, Model], path: Path) -> Iterator[str]:
    if len(assets) > 1:
        raise FileError(f"{path}: say whose readings these are with --asset.")
    [(name, model)] = assets.items()
    text, decoded = read_text(path), Decoded()
    for part in text.split("\n") if path.suffix.lower() == ".jsonl" else [text]:
        if part.strip():
            read_json(part, model.channels, decoded)
    store.readings.append(name, decoded.observations, received=datetime.now(UTC))
    yield from (f"{path}: {problem}" for problem in decoded.problems)


def _load(store: Store, assets: Mapping[str, Model], path: Path) -> Iterator[str]:
    if path.suffix.lower() in (".json", ".jsonl"):
        yield from _load_json(store, assets, path)
        return
    table = read_table(path)
    channels = list(dict.fromkeys(each for model in assets.values() for each in model.channels))
    if unused := unused_columns(table, channels):
        yield f"{path}: not used, as no channel has that name: {', '.join(map(quote, unused))}."
    present = find_columns(table, channels)
    for channel in present:
        if len(owners := [name for name in assets if channel in assets[name].channels]) > 1:
            raise FileError(
                f'{path}: "{channel}" is a channel of {" and ".join(owners)}. '
                "Say whose readings these are with --asset."
            )
    for name, model in assets.items():
        if not (own := {key: each for key, each in model.channels.items() if key in present}):
            continue
        decoded = read_observations(table, own)
        appended = store.readings.append(name, decoded.observations, received=datetime.now(UTC))
        seen = {channel for each in decoded.observations for channel in each.values}
        if empty := [channel for channel in model.channels if channel not in seen]:
            yield f"{path}: no readings of {', '.join(empty)}."
        yield from decoded.problems
        yield from (f"{path}: {sentence}" for sentence in reused(appended.reused_ids))
        if appended.repeated:
            yield f"{path}: {appended.repeated} of {name}'s readings came before, and count once."
