"""All that an asset's readings have said: the evidence, and the state of each sensor."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial

import numpy as np

from betawatch.arrays import Array
from betawatch.errors import ReadingError
from betawatch.likelihood.columns import Column, Readings, Times, read_columns, read_times
from betawatch.likelihood.evidence import Evidence
from betawatch.likelihood.first_stage import FirstStage, Stage
from betawatch.model.ageing import AGE, age_at
from betawatch.model.compiled import CompiledModel
from betawatch.series.freezing import stuck
from betawatch.series.health import Health, Sensor
from betawatch.series.rows import GIVEN, HIGH, LOW, TIME
from betawatch.series.series import Series, is_timed
from betawatch.series.track import TAIL, Track


class TooLate(ReadingError):
    """Readings are older than the record can go back. It must be rebuilt in time order."""


@dataclass(frozen=True)
class State:
    """The record at one moment. Its evidence is shared, and grows with the record."""

    evidence: Evidence
    revision: tuple[object, ...]
    series: dict[str, Series]
    effective: dict[str, float]


class RunningStatistics:
    def __init__(self, model: CompiledModel) -> None:
        self.model = model
        self.plain = Evidence(model)  # of the channels whose order does not matter
        self.health = dict.fromkeys(model.channels, Health())
        self.revision = 0
        self._listening_since = np.inf
        self._untimed = datetime.now(UTC).timestamp()  # the time of readings that are given none
        self._untested = 0  # readings that came too late for the change test
        self._timed = [name for name in model.channels if is_timed(model, name)]
        self._sources = {
            name: [k for k in used if k in model.channels]
            for name, used in model.covariates.items()
        }
        self._tracks = {
            name: Track(Series(model, name), GIVEN + len(model.covariates[name]))
            for name, channel in model.channels.items()
            if channel.takes_numbers or name in self._timed
        }
        self._state: State | None = None

    def add(self, readings: Readings, times: Times | None = None) -> None:
        """Take readings as ``Monitor.add`` does. If this raises, nothing was added."""
        if columns := read_columns(self.model, readings):
            self._add(columns, read_times(self.model, times, columns, self._untimed))

    def sensors(self, now: float) -> dict[str, Sensor]:
        self._listening_since, state = min(self._listening_since, now), self.state(now)
        return {
            name: health.sensor(
                self.model.channels[name],
                state.series.get(name),
                state.effective.get(name),
                self._listening_since,
                now,
            )
            for name, health in self.health.items()
        }

    def next_change(self, now: float) -> float:
        """Return the seconds until a block may close, or a sensor fall silent."""
        waits = []
        for name, channel in self.model.channels.items():
            if channel.block:
                waits.append(min(channel.block.every.total_seconds(), 60))
            if channel.silent:
                heard = self.health[name].heard(self._listening_since)
                waits.append(heard + channel.silent.total_seconds() - now)
        return min((wait for wait in waits if wait >= 0), default=np.inf)

    def _add(self, columns: Mapping[str, Column], times: Array) -> None:
        model = self.model
        screened = {name: self._screen(name, column) for name, column in columns.items()}
        given = {name: self._beside(name, screened, times) for name in model.outside_names}
        rows = {}
        for name in screened.keys() & self._tracks.keys():
            low, high, _ = screened[name]
            table = np.column_stack([times, low, high, *(given[k] for k in model.covariates[name])])
            if len(table := table[~np.isnan(low)]):
                rows[name] = table
        self._refuse_late(rows)

        for name, column in columns.items():
            self.health[name] = self.health[name].after(
                model.channels[name], column, screened[name], times
            )
        for name, table in rows.items():
            in_time = table[:, TIME] >= self._tracks[name].settled_until
            self._untested += len(table) - int(in_time.sum())
            if in_time.any():
                self._tracks[name].add(table[in_time])
        for name, sources in self._sources.items():
            if rows.keys() & sources and np.isnan(self._tracks[name].tail[:, GIVEN:]).any():
                self._tracks[name].rewind()
        self._settle()
        plain = {
            k: c
            for k, c in screened.items()
            if k not in self._timed and not model.channels[k].covariate
        }
        news = Evidence.of(model, plain, given)
        self.plain.absorb(news)
        self.revision, self._state = self.revision + 1, None

    @property
    def has_missed_much(self) -> bool:
        """Whether so many readings came too late for the change test that a rebuild pays."""
        return 10 * self._untested > sum(each.accepted for each in self.health.values())

    def add_stage(self, job: FirstStage, stage: Stage) -> None:
        if job in self.plain.waiting:
            self.plain.waiting = [each for each in self.plain.waiting if each is not job]
            self.plain.add_stages(job.channel, stage)
            self.revision += 1

    def state(self, now: float) -> State:
        followed = {
            name: track.series(partial(self._filled, name)) for name, track in self._tracks.items()
        }
        revision = (
            self.revision,
            *(each.blocks.is_open(now) for each in followed.values() if each.blocks),
        )
        if self._state is None or self._state.revision != revision:
            series = {name: each.as_at(now) for name, each in followed.items()}
            evidence, effective = self.plain.copy() if self._timed else self.plain, {}
            for name, each in series.items():
                if each.ledger:
                    effective[name] = each.ledger.add_to(evidence, each.fit, self._share(name))
            self._state = State(evidence, revision, series, effective)
        return self._state

    def _share(self, name: str) -> float:
        """Return the weight that makes up for taking correlated channels one at a time."""
        channels = self.model.channels
        own, read = channels[name].samples, {each.samples for each in channels.values()}
        tied = [
            abs(rho) for a, b, rho in self.model.correlation if own in (a, b) and {a, b} <= read
        ]
        return 1 / (1 + sum(tied))

    def _screen(self, name: str, column: Column) -> Column:
        channel, (low, high, data_sets) = self.model.channels[name], column
        if not (channel.valid or channel.sentinels):
            return column
        accepted = (channel.accepts(low) | np.isinf(low)) & (channel.accepts(high) | np.isinf(high))
        return Column(np.where(accepted, low, np.nan), np.where(accepted, high, np.nan), data_sets)

    def _beside(self, name: str, columns: Mapping[str, Column], times: Array) -> Array:
        """Return a covariate's value in each row, or NaN where it must be looked up."""
        if name == AGE and self.model.built:
            return np.asarray(np.maximum(age_at(self.model.built, times), 0))
        if name not in columns or self.model.channels[name].frozen:
            return np.full(len(times), np.nan)
        return np.where(columns[name].low == columns[name].high, columns[name].low, np.nan)

    def _refuse_late(self, rows: Mapping[str, Array]) -> None:
        for name in self._timed:
            limits = {name: self._tracks[name].settled_until}
            for source in self._sources[name]:
                limits[source] = limits[name]
                if name in rows and np.isnan(rows[name][:, GIVEN:]).any():
                    limits[name] = max(limits[name], self._tracks[source].settled_until)
            for late in limits.keys() & rows.keys():
                if rows[late][:, TIME].min() < limits[late]:
                    raise TooLate(
                        f"{late}: these readings are older than the last {TAIL}, and the order "
                        "matters on this channel. Add all readings to a new monitor at once."
                    )

    def _settle(self) -> None:
        """Settle no reading before its covariates have come, and no covariate that one awaits."""
        users = {name: track for name, track in self._tracks.items() if self._sources[name]}
        for name, track in users.items():
            tails = [self._tracks[source].tail for source in self._sources[name]]
            until = min(tail[-1, TIME] if len(tail) else -np.inf for tail in tails)
            track.settle(partial(self._filled, name), until=until)
        for name in self._tracks.keys() - users.keys():
            needs = [
                track.settled_until for user, track in users.items() if name in self._sources[user]
            ]
            reach = self.model.channels[name].max_age.total_seconds()
            self._tracks[name].settle(lambda rows: rows, until=min(needs, default=np.inf) - reach)

    def _filled(self, name: str, rows: Array) -> Array:
        if not np.isnan(rows[:, GIVEN:]).any():
            return rows
        rows = rows.copy()
        for column, source in enumerate(self.model.covariates[name], start=GIVEN):
            if (gaps := np.isnan(rows[:, column])).any():
                rows[gaps, column] = self._look_up(source, rows[gaps, TIME])
        return rows

    def _look_up(self, source: str, times: Array) -> Array:
        """Interpolate between the neighbours, or take the one that is near enough, or give NaN."""
        channel, known = self.model.channels[source], self._tracks[source].tail
        if channel.frozen and len(known):
            known = known[~stuck(known, channel.frozen)]
        if not len(known := known[known[:, LOW] == known[:, HIGH]]):
            return np.full(len(times), np.nan)
        reach, after = channel.max_age.total_seconds(), np.searchsorted(known[:, TIME], times)
        earlier, later = known[np.maximum(after - 1, 0)], known[np.minimum(after, len(known) - 1)]
        near_earlier, near_later = (
            np.abs(each[:, TIME] - times) <= reach for each in (earlier, later)
        )
        between = np.interp(times, known[:, TIME], known[:, LOW])
        nearest = np.where(
            near_earlier, earlier[:, LOW], np.where(near_later, later[:, LOW], np.nan)
        )
        return np.where(near_earlier & near_later, between, nearest)
