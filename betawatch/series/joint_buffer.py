"""Feeds the joint test from its channels' reorder buffers, and gives them its verdicts."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np

from betawatch.arrays import Array
from betawatch.model.compiled import CompiledModel
from betawatch.series.declared import DeclaredWander
from betawatch.series.joint import JointTest
from betawatch.series.reordering import FIRST, LAST, Key, ReorderBuffer
from betawatch.series.rows import GIVEN, HIGH, LOW, TIME
from betawatch.series.trend import Regressors

_LARGEST = 12  # channels in one test: its cost, and the frames that it needs, grow with them


def joint_groups(model: CompiledModel) -> Iterator[list[str]]:
    """Yield the channels that are tested together: neighbours in the model, with the same block."""
    alike: dict[object, list[str]] = {}
    for name, channel in model.channels.items():
        is_tested = channel.has_numeric_likelihood and channel.change_test
        is_tested &= DeclaredWander.of(model, name).std < np.inf
        if is_tested and (not model.covariates[name] or Regressors(model, name).is_complete):
            alike.setdefault(channel.block, []).append(name)
    for names in alike.values():
        count = -(-len(names) // _LARGEST)
        for part in range(count if len(names) > 1 else 0):
            yield names[part * len(names) // count : (part + 1) * len(names) // count]


class JointBuffer:
    """The test twice, as in a ``ReorderBuffer``. It takes rows before any leave their buffer."""

    _current: JointTest
    _until: Key

    def __init__(
        self, model: CompiledModel, names: Sequence[str], buffers: Mapping[str, ReorderBuffer]
    ) -> None:
        self.names, self._all = names, buffers
        self._committed, self._committed_until = JointTest(model, names), FIRST
        self._latest = -np.inf
        self._rewind()

    @property
    def _buffers(self) -> list[ReorderBuffer]:
        return [self._all[name] for name in self.names]

    def hear_of(self, rows: Mapping[str, Array], messages: int) -> int:
        """Note the rows that the buffers were given, and return how many were too late."""
        if not (times := [rows[name][:, TIME] for name in self.names if name in rows]):
            return 0
        earliest, late = min([each[0] for each in times]), 0
        if earliest < self._latest:
            late = sum(int(each.searchsorted(self._committed_until[0])) for each in times)
            self.revise(earliest)
        self._latest = max(self._latest, *[each[-1] for each in times])
        self._waiting += messages
        self._is_single &= messages == 1 and len(times) == len(self.names)
        return late

    def revise(self, since: float) -> None:
        """Take rows again if any from this time on have changed."""
        self._patience, self._is_single = -1, False
        if since <= self._until[0]:
            self._rewind()

    def update(self) -> None:
        """Bring the buffers' verdicts up to date."""
        if self._can_wait():
            return
        self._current = self._pass(self._current, self._until, LAST)
        self._until = max(self._until, *[each.last_key for each in self._buffers])
        self._waiting = 0
        self._patience, self._is_single = self._current.patience, True

    def commit(self, until: Key) -> None:
        if until > self._committed_until:
            self._committed = self._pass(self._committed, self._committed_until, until)
            self._committed_until = until
            if self._until < until:
                self._rewind()

    def _can_wait(self) -> bool:
        """Whether the messages are too few to matter, or a quick look shows them to be calm."""
        if self._waiting <= self._patience:
            return True
        framing = self._current.framing
        if self._patience >= 0 and framing.is_in_open_block(self._latest):
            return True
        count = self._waiting - self._patience + self._current.patience + 1
        if not (self._is_single and framing.is_plain and self._patience > 0):
            return False
        tails = [each.table[-count:] for each in self._buffers]
        if min(map(len, tails)) < count:
            return False
        rows = np.array(tails)
        is_apart, is_bound = (
            rows[..., GIVEN] != rows[0, :, GIVEN],
            rows[..., LOW] != rows[..., HIGH],
        )
        if np.count_nonzero(is_apart | is_bound):
            return False
        frames = np.concatenate((rows[:1, :, TIME], rows[..., LOW])).T
        self._patience = self._current.calm_for(frames, self._waiting)
        return self._waiting <= self._patience

    def _pass(self, test: JointTest, after: Key, until: Key) -> JointTest:
        test, settled = test.copy(), test.settled
        announced = test.push([each.between(after, until) for each in self._buffers])
        for index, buffer in enumerate(self._buffers):
            own = [(key, verdict) for key, channel, verdict in announced if channel == index]
            buffer.revise_verdicts(settled, LAST if until == LAST else test.settled, own)
        return test

    def _rewind(self) -> None:
        self._current, self._until = self._committed, self._committed_until
        self._waiting = 0  # messages since then, at the most
        self._patience = -1  # how many of them can wait
        self._is_single = False  # whether they came one at a time, in order, with every channel

    def dump(self) -> Any:
        return [self._committed.dump(), self._committed_until, self._latest]

    def load(self, contents: Any) -> Self:
        test, (time, number), self._latest = contents
        self._committed, self._committed_until = self._committed.load(test), (time, number)
        self._rewind()
        return self
