"""Rewrites a model so that its limit state sees the worst draw of each repeated variable.

The structure fails in the period if it fails at any draw. Where one side governs, the variable
stands for that extreme. Where both do, a second variable stands for the other extreme, and the
margins take the worse. Either is exact unless a margin dips between the extremes.
"""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from betawatch.durations import format_duration
from betawatch.errors import AnalysisError
from betawatch.model.compiled import CompiledModel
from betawatch.model.fingerprint import fingerprint
from betawatch.model.function import Function
from betawatch.model.repeats import Extreme
from betawatch.model.sides import Sides, find_sides
from betawatch.notes import Note

_MOST_TWO_SIDED = 6  # variables in one margin, which is evaluated at 2ⁿ choices of their extremes
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*+(?!\s*\()")
Choice = Mapping[str, str]  # the variables that are at their second extreme, with its name

_DIP = (
    'The worst draw of "{0}" can lie between its largest and its smallest, so Pf may be too low. '
    'Let "{0}" describe only the draws in the harmful range, with their number as "repeats".'
)
_MIXED = (
    'The worst draw of "{0}" is neither of its extremes, but can mix high entries with low or '
    "middling ones, so Pf may be too low. Give the entries as separate variables."
)
_TOO_MANY = (
    f"Over {_MOST_TWO_SIDED} repeated variables in one margin can be worst at either extreme. "
    "Not all their combinations are tried, so Pf may be too low."
)
_WRONG_SIDE = (
    'Channel "{}" reads the {} of each block, but the {} draws of "{}" can govern, of which that '
    'says nothing. Read a variable for that side with take = "{}".'
)
_SHORT_BLOCK = (
    'Channel "{}" reads blocks of {}, but "{}" is drawn only once in the reference period of {}, '
    "so Pf is that of one block. Give the variable repeats = {}, or repeats = 1 if that is meant."
)
_COINCIDE = (
    "The worst draws of {} are taken to coincide, which overstates Pf if they come at different "
    "times."
)

# A worker is sent the model with every node. The function is kept so that its id is not reused.
_solver_sides: dict[object, tuple[dict[str, Sides], Function]] = {}


def at_worst_draws(model: CompiledModel) -> CompiledModel:
    """Return the rewritten model. A solver is not called here, but in ``ready_to_solve``."""
    if notes := (*_short_blocks(model), *_coincidence(model)):
        model = CompiledModel.of(model, notes=notes)
    if not model.repeated or isinstance(model.limit_state, Function):
        return model
    return _rewritten(model, find_sides(model))


def ready_to_solve(model: CompiledModel) -> CompiledModel:
    """Rewrite a model whose limit state is a solver. Only for jobs, since it calls the solver.

    It may have more variables, so pass its importance through ``shares_of``. Raise
    ``AnalysisError`` if it would be unreliable.
    """
    function = model.limit_state
    if not (isinstance(function, Function) and model.repeated) or model.extremes:
        return model
    solver = (function.name, function.version) if function.name and function.version else None
    parts = model.parameters, model.variables, model.expressions, model.places, model.correlation
    key = solver or id(function.call), fingerprint(*parts)
    if key not in _solver_sides:
        if len(_solver_sides) >= 256:
            _solver_sides.clear()
        _solver_sides[key] = find_sides(model), function
    ready = _rewritten(model, _solver_sides[key][0])
    for _, trouble in ready.notes[len(model.notes) :]:
        raise AnalysisError(trouble)
    return ready


def _rewritten(model: CompiledModel, sides: Mapping[str, Sides]) -> CompiledModel:
    rewriter, extremes, variables = _Rewriter(model, sides), {}, dict(model.variables)
    for name, found in sides.items():
        sign = _opposite(found.sign) if found.needed == {-1} else found.sign
        extremes[name] = Extreme(sign, found.quiet_score)
        if second := rewriter.seconds.get(name):
            extremes[second] = Extreme(_opposite(sign), found.quiet_score, opposite_of=name)
            variables[second] = variables[name]
    changes = rewriter.changes() if rewriter.seconds else {}
    troubles = [*_troubles(model, sides), *[_TOO_MANY] * rewriter.gave_up]
    notes = *model.notes, *(("unreliable", text) for text in troubles)
    return CompiledModel.of(model, **changes, variables=variables, extremes=extremes, notes=notes)


def _opposite(sign: int | tuple[int, ...]) -> int | tuple[int, ...]:
    return tuple(-each for each in sign) if isinstance(sign, tuple) else -sign


class _Rewriter:
    """Writes the margins anew, for the variables of which both extremes govern."""

    def __init__(self, model: CompiledModel, sides: Mapping[str, Sides]) -> None:
        self._model, self._sides, self._expressions = model, sides, dict(model.expressions)
        self._taken = {*model.parameters, *model.variables, *model.expressions, *model.places}
        self._taken |= set(model.outside_names)
        self._copies: dict[tuple[str, ...], str] = {}
        self.seconds = {k: self._new_name(f"{k}_other") for k in sides if len(sides[k].needed) > 1}
        self.gave_up = False

    def changes(self) -> dict[str, Any]:
        model = self._model
        if isinstance(function := model.limit_state, Function):
            channels = {}
            for name, channel in model.channels.items():
                key, quantity = "measures" if channel.measures else "detects", channel.quantity
                update = (
                    {key: self._worst(quantity, [{}])} if isinstance(quantity, Function) else {}
                )
                channels[name] = channel.model_copy(update=update)
            return {"limit_state": self._worst(function, self._choices([0])), "channels": channels}
        margins = self._series() if max(map(len, model.cut_sets)) == 1 else self._system()
        changes = {"modes": margins} if model.modes else {"limit_state": margins[""]}
        return changes | {"expressions": self._expressions}

    def _series(self) -> dict[str, str]:
        """Each mode takes its own worst draw."""
        margins = {}
        for i, (name, margin) in enumerate(self._model.margins.items()):
            choices = self._choices([self._model.cut_sets.index([i])])
            margins[name] = _of("min", [self._at(choice, margin) for choice in choices])
        return margins

    def _system(self) -> dict[str, str]:
        """Modes must fail at the same draw, so all take the one that is worst for the system."""
        model, choices = self._model, self._choices(range(len(self._model.cut_sets)))
        modes = [[self._at(c, margin) for margin in model.margins.values()] for c in choices]
        systems = [
            self._named(_of("min", [_of("max", [each[i] for i in cut]) for cut in model.cut_sets]))
            for each in modes
        ]
        worst, margins = self._named(_of("min", systems)), modes[-1]
        for system, each in zip(systems[:-1], modes, strict=False):
            pairs = zip(each, margins, strict=True)
            margins = [f"where({system} <= {worst}, {yes}, {no})" for yes, no in pairs]
        return dict(zip(model.margins, margins, strict=True))

    def _choices(self, cut_sets: Sequence[int]) -> list[Choice]:
        """Return every combination of the extremes that can govern these cut sets."""
        options: list[list[Choice]] = []
        for name, second in self.seconds.items():
            sides = {side for i in cut_sets for side in self._sides[name].by_cut_set.get(i, ())}
            if len(sides) > 1 and sum(len(each) > 1 for each in options) == _MOST_TWO_SIDED:
                self.gave_up = True
            elif sides:
                options.append([{name: second} if side < 0 else {} for side in sorted(sides)[::-1]])
        return [{k: v for part in each for k, v in part.items()} for each in product(*options)]

    def _at(self, choice: Choice, margin: str) -> str:
        """Return the margin at these extremes, with copies of the expressions that it needs."""
        model, names, new = self._model, dict(choice), []
        for name in sorted(model.names_in([margin]) & model.expressions.keys()):
            if moved := sorted(model.names_in([name]) & choice.keys()):
                if (key := (name, *moved)) not in self._copies:
                    self._copies[key] = self._new_name(f"{name}_other")
                    new.append(name)
                names[name] = self._copies[key]
        for name in new:
            self._expressions[names[name]] = _renamed(str(model.expressions[name]), names)
        return _renamed(margin, names)

    def _worst(self, function: Function, choices: Sequence[Choice]) -> Function:
        def call(**values: Any) -> Any:
            own = list(self._model.variables)
            found = [function.call(**{k: values[c.get(k, k)] for k in own}) for c in choices]
            return np.min([np.ravel(each) for each in found], axis=0)

        return function.model_copy(update={"call": call})

    def _named(self, formula: str) -> str:
        self._expressions[name := self._new_name(f"system_{len(self._expressions)}")] = formula
        return name

    def _new_name(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name


def _of(function: str, terms: Sequence[str]) -> str:
    return f"{function}({', '.join(terms)})" if len(terms) > 1 else terms[0]


def _renamed(formula: str, names: Mapping[str, str]) -> str:
    plain = " ".join(re.sub(r"#.*", "", formula).split())
    return _NAME.sub(lambda word: names.get(unicodedata.normalize("NFKC", word[0]), word[0]), plain)


def _troubles(model: CompiledModel, sides: Mapping[str, Sides]) -> Iterator[str]:
    for name, found in sides.items():
        if found.has_dip:
            yield (_MIXED if model.entries(name) else _DIP).format(name)
    for name, channel in model.channels.items():
        if channel.block and isinstance(variable := channel.samples, str) and variable in sides:
            if channel.block.take == "max" and -1 in sides[variable].likely:
                yield _WRONG_SIDE.format(name, "maximum", "smallest", variable, "min")
            if channel.block.take == "min" and 1 in sides[variable].likely:
                yield _WRONG_SIDE.format(name, "minimum", "largest", variable, "max")


def _short_blocks(model: CompiledModel) -> Iterator[Note]:
    for name, channel in model.channels.items():
        variable, block = channel.samples, channel.block
        if not (model.period and block and isinstance(variable, str)):
            continue
        is_single = variable in model.acting_variables and not model.variables[variable].repeats
        if is_single and (count := model.period / block.every) > 1.02:
            number = round(count) if abs(round(count) / count - 1) < 0.005 else f"{count:.3g}"
            every, period = format_duration(block.every), format_duration(model.period)
            yield "unreliable", _SHORT_BLOCK.format(name, every, variable, period, number)


def _coincidence(model: CompiledModel) -> Iterator[Note]:
    names = [f'the entries of "{k}"' if model.entries(k) > 1 else f'"{k}"' for k in model.repeated]
    if len(names) > 1:
        yield "ok", _COINCIDE.format(f"{', '.join(names[:-1])} and {names[-1]}")
    elif names and model.entries(model.repeated[0]) > 1:
        yield "ok", _COINCIDE.format(names[0])
