"""All that an asset's readings have said: the evidence, and the state of each sensor."""

from collections.abc import Mapping
from datetime import UTC, datetime
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from betawatch.arrays import Array
from betawatch.errors import ReadingError
from betawatch.likelihood.columns import ReadingColumns, Readings, Times, read_columns, read_times
from betawatch.likelihood.evidence import Evidence
from betawatch.likelihood.first_stage import FirstStage, Stage
from betawatch.model.ageing import AGE, age_at
from betawatch.model.compiled import CompiledModel
from betawatch.series.covariates import look_up, uses_every_reading
from betawatch.series.health import Health, Sensor, accepted
from betawatch.series.joint_buffer import JointBuffer, joint_groups
from betawatch.series.reordering import DEPTH, Key, ReorderBuffer
from betawatch.series.rows import GIVEN, HIGH, LOW, TIME
from betawatch.series.segments import Change
from betawatch.series.series import ChannelSeries, is_timed, needs_times


class TooLate(ReadingError):
    """Readings are too old to be sorted in. The statistics must be rebuilt in time order."""


class Snapshot(NamedTuple):
    """The statistics at one moment. Later readings leave it as it is."""

    evidence: Evidence
    revision: tuple[object, ...]  # the same for as long as the evidence and the notes are
    series: dict[str, ChannelSeries]
    hurried: dict[str, int]  # readings that could not wait for their covariate, by channel
    confirmed: dict[str, tuple[Change, ...]]
    waiting: dict[str, Array]  # observations that count, though their series has yet to take them


class Arrival(NamedTuple):
    """Checked readings, and a time for each row or for all."""

    columns: ReadingColumns
    times: Array
    heard: Array | None = None  # when rows that came without a time were added; NaN for others


class RunningStatistics:
    def __init__(self, model: CompiledModel) -> None:
        self.model, channels = model, model.channels
        self.plain = Evidence(model)  # of the channels whose order does not matter
        self._health = dict.fromkeys(channels, Health())
        self._revision, self._identity = 0, object()
        self._confirmed: dict[str, tuple[Change, ...]] = {}  # no part of a checkpoint
        self._untested = 0  # readings that came too late for the change test
        self._timed = [name for name in channels if is_timed(model, name)]
        self._buffers = {
            name: ReorderBuffer(
                ChannelSeries(model, name),
                len(model.covariates[name]),
                partial(self._filled, name),
                partial(self._before_commit, name),
            )
            for name, channel in channels.items()
            if not channel.takes_data_sets
        }
        self._joint = [JointBuffer(model, names, self._buffers) for names in joint_groups(model)]
        self._joint_of = {name: each for each in self._joint for name in each.names}
        self._messages = 0  # rows so far. Their numbers show which readings came together
        self._covariates = {name for used in model.covariates.values() for name in used}
        self._sources = {  # of each channel that has other channels for covariates
            name: sources
            for name, used in model.covariates.items()
            if (sources := [each for each in used if each in channels])
        }
        self._not_plain = {*self._timed, *(k for k, each in channels.items() if each.covariate)}
        self._screened = {k for k, each in channels.items() if each.valid or each.sentinels}
        self._dated = {name for name in channels if needs_times(model, name)}
        self._listening_since = np.inf
        # Where the gaps between readings weigh in the figures, how fast a program adds readings
        # that have no time must not. They then share one time, and only their order counts.
        self._weighs_gaps = any(x.correlation_time or x.memory == "auto" for x in channels.values())
        self._created = self._last_heard = datetime.now(UTC).timestamp()
        self._snapshot: tuple[int, float, Snapshot] | None = None

    @property
    def has_missed_much(self) -> bool:
        """Whether so many readings came too late for the change test that a rebuild pays."""
        return 10 * self._untested > sum(each.accepted for each in self._health.values())

    def add(self, readings: Readings, times: Times | None = None) -> None:
        """Take readings as ``Monitor.add`` does. If this raises, nothing was added."""
        if arrival := self.read(readings, times):
            self.take(arrival)

    def read(self, readings: Readings, times: Times | None) -> Arrival | None:
        """Check and date readings. Return None if there are none."""
        sent = read_columns(self.model, readings)
        if not sent.names:
            return None
        if times is not None:
            arrival = Arrival(sent, read_times(times, sent.low.shape[1]))
        elif self._dated.isdisjoint(sent.names):
            self._last_heard = max(self._last_heard, datetime.now(UTC).timestamp())
            heard = np.array([self._last_heard])
            arrival = Arrival(
                sent, np.array([self._created]) if self._weighs_gaps else heard, heard
            )
        else:
            name = next(name for name in sent.names if name in self._dated)
            raise ReadingError(f'{name}: this channel needs the "times" of its readings.')
        return arrival if sent.low.size else None

    def take(self, arrival: Arrival) -> None:
        sent, times, heard = arrival
        table = np.empty((*sent.low.shape, GIVEN + 1))
        table[..., GIVEN] = np.arange(self._messages, self._messages + table.shape[1])
        table[..., TIME], table[..., LOW], table[..., HIGH] = times, sent.low, sent.high
        self._add(self._screen(sent), table, heard if self._weighs_gaps else None)

    def add_stage(self, job: FirstStage, stage: Stage) -> None:
        if job in self.plain.waiting:
            self.plain.waiting = [each for each in self.plain.waiting if each is not job]
            self.plain.add_stages(job.channel, stage)
            self._revision += 1

    def confirm(self, channel: str, change: Change) -> None:
        """Hear that a person has found a change towards safety to be real."""
        self._confirmed = self._confirmed | {channel: (*self._confirmed.get(channel, ()), change)}
        self._snapshot = None

    def state(self, now: float) -> Snapshot:
        if self._snapshot and self._snapshot[:2] == (self._revision, now):
            return self._snapshot[2]
        for joint in self._joint:
            joint.update()
        series = {name: each.series(now) for name, each in self._buffers.items()}
        evidence, revision = self.plain.copy(), [self._identity, self._revision]
        for name in self._timed:
            revision.append(series[name].is_open)
            if found := series[name].evidence():
                evidence.absorb(found[0])
        hurried = {name: self._buffers[name].hurried for name in self._sources}
        waiting = {k: x.waiting for k, x in self._buffers.items() if k not in self._not_plain}
        snapshot = Snapshot(evidence, tuple(revision), series, hurried, self._confirmed, waiting)
        self._snapshot = self._revision, now, snapshot
        return snapshot

    def sensors(self, now: float) -> dict[str, Sensor]:
        self._listening_since = since = min(self._listening_since, now)
        series, channels = self.state(now).series, self.model.channels
        found = {
            name: each.sensor(
                series.get(name), is_silent=now > each.falls_silent(channels[name], since)
            )
            for name, each in self._health.items()
        }
        for name in self._sources:
            latest = self._buffers[name].rows[-1:]
            if series[name].unmatched and np.isnan(self._filled(name, latest)[:, GIVEN:]).any():
                found[name] = found[name].model_copy(update={"awaits_covariate": True})
        return found

    def next_change(self, now: float) -> float:
        """Return the seconds until a block may close, or a sensor fall silent."""
        waits = []
        for name, channel in self.model.channels.items():
            waits.append(self._health[name].falls_silent(channel, self._listening_since) - now)
            if channel.block:
                waits.append(min(channel.block.every.total_seconds(), 60))
        return min((wait for wait in waits if wait >= 0), default=np.inf)

    def dump(self) -> Any:
        health, buffers = [*self._health.values()], [each.dump() for each in self._buffers.values()]
        counts, joint = [self._revision, self._untested, self._messages], self._joint
        return [counts, self.plain.dump(), health, buffers, [each.dump() for each in joint]]

    def load(self, contents: Any) -> Self:
        """Fill these empty statistics with what ``dump`` gave."""
        (self._revision, self._untested, self._messages), plain, health, buffers, joint = contents
        self.plain = self.plain.load(plain)
        for name, fields in zip(self._health, health, strict=True):
            self._health[name] = Health(*fields)
        for name, buffer in zip(self._buffers, buffers, strict=True):
            self._buffers[name] = self._buffers[name].load(buffer)
        for each, own in zip(self._joint, joint, strict=True):
            each.load(own)
        return self

    def _screen(self, sent: ReadingColumns) -> ReadingColumns:
        """Return the readings with NaN for those that are not valid."""
        if self._screened.isdisjoint(sent.names):
            return sent
        low, high = sent.low.copy(), sent.high.copy()
        for name, lows, highs in zip(sent.names, low, high, strict=True):
            if name in self._screened:
                refused = ~accepted(self.model.channels[name], lows, highs)
                lows[refused] = highs[refused] = np.nan
        return sent._replace(low=low, high=high)

    def _add(self, screened: ReadingColumns, table: Array, heard: Array | None) -> None:
        """``table`` has each channel's rows as they were sent, and their numbers."""
        model, times = self.model, table[0, :, TIME]
        given = {name: self._beside(name, screened, times) for name in self._covariates}
        is_gap = np.isnan(screened.low)
        is_tidy = not np.count_nonzero(is_gap) and (len(times) == 1 or (np.diff(times) >= 0).all())
        order = None if is_tidy else np.argsort(times, kind="stable")
        rows, health = {}, {}
        for index, name in enumerate(screened.names):
            sent, kept = table[index, :, :GIVEN], table[index]
            if covariates := model.covariates[name]:
                kept = np.column_stack([sent, *(given[each] for each in covariates), kept[:, -1]])
            if heard is not None:
                sent = np.column_stack([np.fmax(heard, times), sent[:, LOW:]])
            data_sets = screened.data_sets.get(name, ())
            if order is not None:
                is_sent = ~np.isnan(sent[:, LOW])
                is_sent[list(data_sets)] = True
                sent, kept = sent[order[is_sent[order]]], kept[order[~is_gap[index, order]]]
            if len(sent):
                refused = len(sent) - len(kept) - len(data_sets)
                health[name] = self._health[name].after(model.channels[name], sent, refused)
            if len(kept) and name in self._buffers:
                rows[name] = kept
        self._refuse_late(rows)

        self._health |= health
        self._messages += len(times)
        late = sum([self._buffers[name].add(kept) for name, kept in rows.items()])
        self._untested += max(late, sum([each.hear_of(rows, len(times)) for each in self._joint]))
        for name, sources in self._sources.items():
            for source in rows.keys() & sources:
                since = self._changed_from(source, rows[source][0, TIME])
                if self._buffers[name].refill(since) and name in self._joint_of:
                    self._joint_of[name].revise(since)
        for name in rows:
            if self._buffers[name].is_full or name in self._covariates:
                self._commit()
                break
        self.plain.add(self._plain_columns(screened), given)
        self._revision += 1

    def _plain_columns(self, columns: ReadingColumns) -> ReadingColumns:
        if self._not_plain.isdisjoint(columns.names):
            return columns
        kept = [index for index, name in enumerate(columns.names) if name not in self._not_plain]
        names = tuple(columns.names[index] for index in kept)
        return ReadingColumns(names, columns.low[kept], columns.high[kept], columns.data_sets)

    def _beside(self, name: str, columns: ReadingColumns, times: Array) -> Array:
        """Return a covariate's value in each row, or NaN where it must be looked up."""
        if name == AGE and self.model.built:
            return np.asarray(np.maximum(age_at(self.model.built, times), 0))
        if name not in columns.names or self.model.channels[name].frozen:
            return np.full(len(times), np.nan)
        index = columns.names.index(name)
        return np.where(columns.low[index] == columns.high[index], columns.low[index], np.nan)

    def _refuse_late(self, rows: Mapping[str, Array]) -> None:
        for name in self._timed:
            limits = {name: self._buffers[name].committed_until}
            for source in self._sources.get(name, ()):
                limits[source] = limits[name]
                if name in rows and np.isnan(rows[name][:, GIVEN:]).any():
                    limits[name] = max(limits[name], self._buffers[source].committed_until)
            for late, limit in limits.items():
                if late in rows and rows[late][0, TIME] < limit:
                    raise TooLate(
                        f"{late}: these readings are older than the last {DEPTH}, and the order "
                        "matters on this channel. Add all readings to a new monitor at once."
                    )

    def _changed_from(self, source: str, earliest: float) -> float:
        """Return the first time at which a covariate's value may be changed by its new readings."""
        times = self._buffers[source].rows[:, TIME]
        before = times.searchsorted(earliest) - 1
        is_local = before >= 0 and uses_every_reading(self.model.channels[source])
        return times[before] if is_local else -np.inf

    def _commit(self) -> None:
        """Commit no reading before its covariates have come, and no covariate that one awaits."""
        buffers = self._buffers
        for name, sources in self._sources.items():
            if buffers[name].is_full:
                known = [buffers[source].rows for source in sources]
                until = min(rows[-1, TIME] if len(rows) else -np.inf for rows in known)
                reach = max(self.model.channels[source].max_age for source in sources)
                buffers[name].commit_served(until, reach.total_seconds())
        for name, buffer in buffers.items():
            if buffer.is_full and name not in self._sources:
                users = [user for user, sources in self._sources.items() if name in sources]
                until = min((buffers[user].committed_until for user in users), default=np.inf)
                if not uses_every_reading(channel := self.model.channels[name]):
                    until -= channel.max_age.total_seconds()
                if count := buffer.due(until):
                    for user in users:
                        column = GIVEN + self.model.covariates[user].index(name)
                        buffers[user].keep_covariate(column, buffer.rows[count, TIME])
                    buffer.commit(count)

    def _before_commit(self, name: str, until: Key) -> None:
        if name in self._joint_of:
            self._joint_of[name].commit(until)

    def _filled(self, name: str, rows: Array) -> Array:
        if name not in self._sources or not np.isnan(rows[:, GIVEN:]).any():
            return rows
        rows = rows.copy()
        for column, source in enumerate(self.model.covariates[name], start=GIVEN):
            if (gaps := np.isnan(rows[:, column])).any():
                channel, known = self.model.channels[source], self._buffers[source].rows
                rows[gaps, column] = look_up(channel, known, rows[gaps, TIME])
        return rows
