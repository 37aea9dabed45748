"""Which term each reading belongs to. It follows from the model alone, and is worked out once."""

from collections.abc import Iterator
from operator import attrgetter

import numpy as np

from betawatch.arrays import Array, Indices
from betawatch.likelihood.draws import Draws
from betawatch.likelihood.pairs import Lag
from betawatch.likelihood.responses import Responses
from betawatch.likelihood.term import Relation, Term
from betawatch.likelihood.wandering import Wandering
from betawatch.model.compiled import CompiledModel

Names = tuple[str, ...]
Key = tuple[Relation, Names, Lag]
_DENSITY_KEYS = "samples", "measures", "detects", "at", "noise", "discrepancy"
_MOST_LAYOUTS = 256  # random gaps in many channels give any number of them


class Grouping:
    def __init__(self, model: CompiledModel) -> None:
        self._model = model
        self._terms: dict[Key, Term] = {}
        self._layouts: dict[Names, tuple[Array, Array, list[tuple[Term, Indices]]]] = {}

    def term(self, relation: Relation, channels: Names, lag: Lag = "") -> Term:
        """Return the term with no readings."""
        if (key := (relation, channels, lag)) not in self._terms:
            kind = Draws if self._model.channels[channels[0]].samples else Responses
            alike = channels if len(channels) > 1 else (self._first_alike(channels[0]),)
            if channels[0] in self._model.wandering:
                self._terms[key] = Wandering.of_channels(self._model, channels)
            else:
                self._terms[key] = kind(self._model, relation, alike, lag)
        return self._terms[key]

    def wandering(self, name: str) -> Wandering:
        """Return the term, with no readings, of the channels that share this one's discrepancy."""
        term = self.term("equal", self._model.wandering[name])
        assert isinstance(term, Wandering)
        return term

    def _first_alike(self, name: str) -> str:
        """Channels whose readings have the same density share a term, and so one summary."""
        channels, density = self._model.channels, attrgetter(*_DENSITY_KEYS)
        if name in self._model.structure_channels:  # a simulation is guided by each of those
            return name
        return next(k for k, each in channels.items() if density(each) == density(channels[name]))

    def layout(self, names: Names) -> tuple[Array, Array, list[tuple[Term, Indices]]]:
        """Return the channels' least and greatest possible numbers, both of shape (channels, 1).

        Then come the terms of a row that has a number on each, with their channels' positions.
        """
        if names not in self._layouts:
            if len(self._layouts) == _MOST_LAYOUTS:
                self._layouts.clear()
            least, greatest = np.reshape([self._range(name) for name in names], (-1, 2)).T
            terms = [
                (self.term("equal", group), np.array([names.index(name) for name in group]))
                for group in self._groups(names)
            ]
            self._layouts[names] = least[:, None], greatest[:, None], terms
        return self._layouts[names]

    def _range(self, name: str) -> Array:
        channel = self._model.channels[name]
        if channel.noise or channel.detects:
            return np.array([-np.inf, np.inf])
        if not isinstance(channel.samples, str):  # it takes only bounds, or data sets
            return np.array([np.inf, -np.inf])
        variable = self._model.variables[channel.samples]
        ends = np.array(variable.support)
        return np.where(variable.allows(ends), ends, np.nextafter(ends, ends[::-1]))

    def _groups(self, row: Names) -> Iterator[Names]:
        """Split a row's channels into independent readings.

        A second channel on a variable in the same row is another draw of it.
        """
        channels, correlation = self._model.channels, self._model.correlation
        yield from ((name,) for name in row if channels[name].quantity)
        names = [name for name in row if isinstance(channels[name].samples, str)]
        while names:
            tied = self._model.correlated_with(channels[names[0]].sampled)
            draw: dict[str, str] = {}
            for name in names:
                if (variable := channels[name].sampled[0]) in tied:
                    draw.setdefault(variable, name)
            names = [name for name in names if name not in draw.values()]
            # A variable that is correlated only with unread ones is independent of the rest.
            paired = {v for a, b, _ in correlation if a in draw and b in draw for v in (a, b)}
            if paired:
                yield tuple(name for variable, name in draw.items() if variable in paired)
            yield from ((name,) for variable, name in draw.items() if variable not in paired)
