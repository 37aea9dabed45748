"""What the reader of an assessment must know about its model and its readings."""

from collections.abc import Iterator, Mapping, Sequence

from betawatch.durations import YEAR
from betawatch.model.compiled import CompiledModel
from betawatch.notes import Note
from betawatch.series.rows import moment, shown
from betawatch.series.segments import Segment
from betawatch.series.series import ChannelSeries
from betawatch.series.statistics import Snapshot
from betawatch.tolerances import FEWEST_TO_LEARN_CORRELATION

_IMPOSSIBLE = (
    '{} reading(s) on "{}" are impossible for the distribution of "{}", and were left out. If the '
    'sensor is at fault, give the channel a "valid" range; otherwise change the distribution.'
)
_DISTRUSTED = (
    '{} data set(s) on "{}" cannot be trusted; of the first, {}. Correct the model, or retract it.'
)
_HURRIED = (
    '{:,} reading(s) on "{}" were too many to wait for the next value of their covariate, and were '
    "not interpolated. Send the covariate more often."
)
_OUTDATED = (
    "An earlier version summarised the readings in this grid file, and could be far out for this "
    "model. Export the grid again, or give the readings themselves."
)
_NO_BOUNDS = (
    '{} bound(s) on "{}" were left out: with a discrepancy a bound may have only one end, and none '
    "if the discrepancy is the channel's own. Retract them, and send them on another channel that "
    'has no "discrepancy". For two ends, send the middle, with a "noise" of 0.3 times the width.'
)
_LEAPT = (
    'At about {}, "{}" read what its law cannot reach, even with the discrepancy. The figures take '
    "that as real, and let the effective age leap to it. If it is a mistake, retract it."
)
_NEEDS_NOISE = '{} reading(s) on "{}" were left out: to take numbers, the channel needs "noise".'


def reading_notes(
    model: CompiledModel, state: Snapshot, held: Mapping[str, Sequence[Segment]] = {}
) -> Iterator[Note]:
    """``held`` are the segments before a change that still count, by channel."""
    yield from model.notes
    if state.evidence.is_outdated:
        yield "unreliable", _OUTDATED
    for name, count in state.evidence.impossible.items():
        variable = model.channels[name].samples
        text = _IMPOSSIBLE if variable else _NO_BOUNDS if name in model.wandering else _NEEDS_NOISE
        yield "unreliable", text.format(count, name, variable)
    for name, age in state.evidence.leaps[:1]:
        assert model.built
        yield (
            "ok",
            _LEAPT.format(
                shown(moment(round(model.built.timestamp() + age * YEAR.total_seconds()))), name
            ),
        )
    for name, population in state.evidence.populations.items():
        if troubles := [stage.trouble for stage in population.stages if stage.trouble]:
            yield "unreliable", _DISTRUSTED.format(len(troubles), name, troubles[0])
    for name, series in state.series.items():
        for note in _notes(model, name, series, held.get(name, ())):
            yield "ok", note
    for name, count in state.hurried.items():
        if count:
            yield "ok", _HURRIED.format(count, name)


def _notes(
    model: CompiledModel, name: str, series: ChannelSeries, held: Sequence[Segment]
) -> Iterator[str]:
    channel = model.channels[name]
    is_independent = not (channel.correlation_time or name in model.wandering)
    if held:
        yield (
            f'"{name}" changed towards safety at {shown(held[-1].ended.since)}. The earlier '
            "readings still count, until a person confirms the change."
        )
    elif series.restarted is not None:
        yield f'"{name}" changed at {shown(moment(series.restarted))}, and counts only from then.'
    elif series.changed is not None:
        advice = "" if channel.memory else ' Set its "memory", or start the asset afresh.'
        if name in model.wandering:  # which takes no memory
            advice = ' If the change is real, use "betawatch reset --since" that time.'
        yield (
            f'Since {shown(moment(series.changed))}, the readings on "{name}" have not fitted the '
            f"earlier ones. The figures still count both, and may lag behind the change.{advice}"
        )
    elif series.detector and is_independent and (rho := series.detector.pairs.notable):
        yield (
            f'Neighbouring readings on "{name}" are correlated ({rho:.2f}), '
            'so the figures look surer than they are. Set correlation_time = "auto".'
        )
    if series.is_change_joint:
        yield (
            f'The change on "{name}" was seen jointly: in the channels taken together, allowing '
            "for how they move with each other."
        )
    if channel.block and series.blocks and (count := series.blocks.partial):
        use = "are left out" if channel.block.take == "mean" else "count only as bounds"
        yield f'{count} block(s) of "{name}" have too little coverage, and {use}.'
    found = series.evidence() if channel.correlation_time == "auto" else None
    if found and 1 < found[1] < FEWEST_TO_LEARN_CORRELATION:
        yield (
            f'The readings on "{name}" are too few to learn their correlation well, and the '
            'figures take it as known. Give "correlation_time" a duration if you know one.'
        )
    if count := series.simultaneous:
        yield (
            f'{count} reading(s) on "{name}" have the time of the one before, and are left out: '
            'by its "correlation_time" they could say nothing new.'
        )
    if count := series.unmatched:
        sources = " or ".join(f'"{k}"' for k in model.covariates[name] if k in model.channels)
        yield f'{count} reading(s) on "{name}" are left out, for want of {sources} near their time.'
