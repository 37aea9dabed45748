"""The running statistics of an asset's readings, and the likelihood that they give."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from betawatch.arrays import Array
from betawatch.errors import ReadingError
from betawatch.model.joint import Joint
from betawatch.model.model import Model
from betawatch.settings import suggest
from betawatch.updating.summaries import Summary, summary_for

Group = tuple[str, ...]  # variables that were read together and are correlated
_FORMAT = 1


class Joints(dict[Group, Joint]):
    """The distribution of each group at some parameter values, worked out when first needed."""

    def __init__(self, model: Model, theta: Array) -> None:
        self.model, self.scope, self.nodes = model, model.scope(theta), len(theta)

    def __missing__(self, group: Group) -> Joint:
        self[group] = self.model.joint(group, self.scope)
        return self[group]


class Evidence:
    """The result does not depend on the order or batching of the readings."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.readings = 0
        self.impossible: Counter[str] = Counter()  # by channel: values that the model rules out
        self._summaries: dict[Group, Summary] = {}

    @property
    def fingerprint(self) -> str:
        return self.model.digest(("channels", "variables", "correlation"), _FORMAT)

    def add(self, readings: Mapping[str, ArrayLike], *, also: "Evidence | None" = None) -> None:
        """Take a column for each channel, with NaN where a row has no value on it."""
        columns, targets = self._columns(readings), [self, also] if also else [self]
        counted, impossible = {}, Counter[str]()
        for name, values in columns.items():
            channel = self.model.channels[name]
            accepted = channel.accepts(values)
            counted[name] = accepted & self.model.variables[channel.samples].allows(values)
            impossible[name] = int(np.count_nonzero(accepted & ~counted[name]))
        present = np.array(list(counted.values()), ndmin=2).T
        for evidence in targets:
            evidence.readings += int(np.count_nonzero(present))
            evidence.impossible += impossible

        patterns = present[:1] if (present == present[:1]).all() else np.unique(present, axis=0)
        for pattern in patterns:
            rows = (present == pattern).all(axis=1)
            names = [name for name, is_read in zip(columns, pattern, strict=True) if is_read]
            for group, channels in self._groups(names):
                values = np.column_stack([columns[name][rows] for name in channels])
                for evidence in targets:
                    with np.errstate(all="ignore"):
                        evidence._summary(group).add(values)

    def _columns(self, readings: Mapping[str, ArrayLike]) -> dict[str, Array]:
        """Check the readings, and put them in the order of the model's channels."""
        columns, known = {}, self.model.channels
        for name, given in readings.items():
            if name not in known:
                raise ReadingError(f'"{name}" is not a channel.{suggest(str(name), known)}')
            try:
                columns[name] = np.atleast_1d(np.asarray(given, dtype=float))
            except (TypeError, ValueError) as error:
                raise ReadingError(f"{name}: readings should be numbers ({error}).") from None
            if columns[name].ndim != 1 or np.isinf(columns[name]).any():
                raise ReadingError(f"{name}: should be a flat list of finite numbers.")
        if len({len(column) for column in columns.values()}) > 1:
            raise ReadingError(
                "the channels have different numbers of readings. A row is one observation: "
                "fill its gaps with None, or add the channels separately."
            )
        return {name: columns[name] for name in known if name in columns}

    def _groups(self, channels: list[str]) -> Iterator[tuple[Group, list[str]]]:
        """Split a row's channels into independent draws.

        A second channel on a variable in the same row is another draw of it.
        """
        while channels:
            tied = self.model.correlated_with([self.model.channels[channels[0]].samples])
            draw: dict[str, str] = {}
            for name in channels:
                if (variable := self.model.channels[name].samples) in tied:
                    draw.setdefault(variable, name)
            channels = [name for name in channels if name not in draw.values()]
            # A variable that is correlated only with unread ones is independent of the rest.
            pairs = [{a, b} for a, b, _ in self.model.correlation if a in draw and b in draw]
            group = tuple(sorted(set[str]().union(*pairs)))
            if group:
                yield group, [draw[variable] for variable in group]
            yield from (((v,), [name]) for v, name in draw.items() if v not in group)

    def _summary(self, group: Group) -> Summary:
        if group not in self._summaries:
            self._summaries[group] = summary_for([self.model.variables[name] for name in group])
        return self._summaries[group]

    def log_likelihood(self, joints: Joints) -> Array:
        """Return the log-likelihood at each node, up to a constant; -inf where it is impossible."""
        total = np.zeros(joints.nodes)
        with np.errstate(all="ignore"):
            for group, summary in self._summaries.items():
                joint = joints[group]
                if not all(marginal.is_fixed for marginal in joint.marginals.values()):
                    total += summary.log_likelihood(joint, joints.nodes)
        return np.where(np.isfinite(total), total, -np.inf)

    def dumps(self) -> str:
        summaries = [[group, summary.state.tolist()] for group, summary in self._summaries.items()]
        return json.dumps([self.readings, self.impossible, summaries])

    @classmethod
    def loads(cls, model: Model, text: str) -> Self:
        """Read what ``dumps`` wrote for a model with the same fingerprint."""
        evidence = cls(model)
        evidence.readings, impossible, summaries = json.loads(text)
        evidence.impossible.update(impossible)
        for group, state in summaries:
            evidence._summary(tuple(group)).state = np.array(state, dtype=float)
        return evidence
