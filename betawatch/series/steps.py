"""Tests a first-order series for a step, by the size of its innovations.

Under high correlation nearly all the news of a step is in one innovation, of which a rank says
little. So each large innovation starts a trial, whose surprise (−log p) has two parts:

- the jump, in so far as the next few observations hold it, against tails that are learnt;
- the mean of the later innovations, which stays away from zero for as long as the new level lasts.

The series may have several components, which are uncorrelated and have innovations of variance 1.
"""

from functools import cache, cached_property
from math import log
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, log_ndtr, ndtr, softmax, stdtr

from betawatch.arrays import Array, Indices, Mask
from betawatch.likelihood.stored import Stored
from betawatch.series.correlation import PairMoments, independent_share

WINDOW = 32  # observations for which a trial can last
CONTEXT = WINDOW + 6  # earlier observations that the test needs
RECOVERED = 11.8  # votes with which a step is over
_BEFORE = np.arange(1, 4)  # a jump leaves all of these behind, so the return from a stray is none
_NEAR = np.arange(7)  # the steps that show a spell of large scatter
_AGES = np.arange(WINDOW)
_GOES_ON = 5.0  # the least surprise with which a trial goes on
_NEGLIGIBLE = 0.1  # the share of its variance by which any real level may stay off for a while
_LIMIT = 18.0
_YOUNG, _MATURE = 80, 20_000  # observations
_FAR_OUT = 2.5  # standard deviations
_CLIP = 4.5  # on a later innovation

# Student's t, of variance 1. The odds favour light tails, or a short record could show no step.
_FREEDOMS = np.array([[2.5], [3], [4], [6], [10], [16], [30]])
_LOG_PRIOR = np.log([2e-4, 4e-4, 2e-3, 0.015, 0.08, 0.3, 0.6])
_EDGES = np.array([0, 1, 2.5, 3.2, 4.2, 6, 10, np.inf])
_SIZES = np.concatenate(([0], np.geomspace(1, 1e4, 81)))
_STRETCH = np.sqrt(_FREEDOMS / (_FREEDOMS - 2))
_LOG_CHANCES = np.log(-np.diff(2 * stdtr(_FREEDOMS, -_EDGES * _STRETCH)))
_EXCEEDANCES = 2 * stdtr(_FREEDOMS, -_SIZES * _STRETCH)


class Tails(Stored):
    """Counts of jumps by their size, and what they say of how rare a larger one is."""

    stored = ("_counts",)

    def __init__(self, counts: Array | None = None) -> None:
        self._counts = np.zeros(len(_EDGES) - 1) if counts is None else counts

    def add(self, sizes: Array, *, are_rounded: bool = False) -> "Tails":
        counts = np.diff(np.sort(sizes).searchsorted(_EDGES)).astype(float)
        if are_rounded:  # many steps of zero are then no sign of a heavy tail
            counts[:2] = counts[:2].sum() * softmax(_LOG_CHANCES[-1, :2])
        return Tails(self._counts + counts)

    def surprise(self, sizes: Array) -> Array:
        return np.asarray(np.interp(sizes, _SIZES, self._surprises))

    @cached_property
    def _surprises(self) -> Array:
        return np.asarray(-np.log(softmax(_LOG_PRIOR + _LOG_CHANCES @ self._counts) @ _EXCEEDANCES))


class Trial(NamedTuple):
    start: int
    end: int | None  # the observation that gave the alarm, if one did
    jump: float = 0.0  # its size, in that case


class Observed(NamedTuple):
    """The latest observations, in order."""

    series: Array  # shape (observations, components)
    lags: Array  # the gap before each, in usual gaps
    scatter: Array  # how much larger than usual the step from each is likely to be
    doubt: Array  # the variance of a further lasting error in each innovation
    is_abrupt: Mask | None = None  # whether a step is so sudden as to add nothing to the doubt


def innovation_model(moments: PairMoments, lasting: float) -> tuple[float, float, float]:
    """Return the innovations' standard deviation, ρ, and the variance of their lasting mean."""
    rho = (moments.rho + moments.cautious_rho) / 2
    offset = (_NEGLIGIBLE + lasting) * independent_share(rho) + 1 / moments.pairs
    return (rho * moments.step + (1 - rho) ** 2 * moments.variance) ** 0.5, rho, offset


class StepTest(NamedTuple):
    rho: Array  # of each component, over the usual gap
    offsets: Array  # the variance of a lasting mean of its innovations, in health
    known: float  # observations for each component from which these were learnt
    age: float  # all the observations so far
    tails: Tails
    hold: int  # the fewest observations that can give the alarm
    trigger: float  # the size of an innovation that starts a trial

    @property
    def limit(self) -> float:
        """The surprise that gives the alarm.

        A young reference lasts for few observations, and so may take a greater risk at each. A very
        young one is too rough for that.
        """
        youth = log(_MATURE / min(max(self.age, _YOUNG), _MATURE))
        return _LIMIT - 1.3 * youth + 6 * log(max(_YOUNG / self.age, 1))

    def starts(self, series: Array) -> Mask:
        """Return which observations after the first start a trial."""
        news = series[1:] - self.rho * series[:-1]
        return np.asarray((news * news).sum(axis=1) > _squares(self.trigger, len(self.rho)))

    def jumps(self, observed: Observed) -> Array:
        """Return the sizes of the innovations, less those of strays."""
        places = np.arange(len(_BEFORE), len(observed.lags) - 1)
        held, _, news = self._held(observed, places, 2, _BEFORE[:2])
        squares, size = (news[places] ** 2).sum(axis=1), len(self.rho)
        is_large = squares > _square_edges(size)[2]
        squares = np.where(is_large, held**2, squares)[~is_large | (4 * held**2 > squares)]
        return np.asarray(np.interp(squares, _square_edges(size), _EDGES[:-1]))

    def run(
        self, observed: Observed, since: int, first: int, *, abrupt_beyond: float | None = None
    ) -> Trial | None:
        """Return the first trial to give the alarm from ``first`` on, or else the oldest left.

        Trials start from ``since`` on. With ``abrupt_beyond``, only an abrupt step counts, and
        only if it ends so far from the mean.
        """
        series, doubt = observed.series, observed.doubt
        count, size = series.shape
        starts = np.flatnonzero(self.starts(series)) + 1
        if not len(starts := starts[starts >= max(since, len(_BEFORE))]):
            return None
        held, direction, news = self._held(observed, starts, self.hold, _BEFORE)
        ends = starts[:, None] + _AGES
        places = np.minimum(ends, count - 1)
        steps = np.diff(series, axis=0, prepend=series[:1]) ** 2 @ ((1 + self.rho) / 2 / size)
        near = np.sort(steps[np.maximum(np.arange(count)[:, None] - _NEAR, 0)])[:, len(_NEAR) // 2]
        scatter = np.sqrt(np.maximum(near / 1.8, 1))
        held /= scatter[places[:, self.hold - 1]]
        # Far from the mean, steps may be larger than any seen, and an error of ρ matters.
        squares = series**2 * (1 - self.rho**2)
        held /= np.sqrt(np.maximum(squares[starts - 1].mean(axis=1) / _FAR_OUT**2, 1))
        leverage = squares / 2 / self.known
        held /= np.sqrt(1 + (direction**2 * (doubt + leverage)[starts - 1]).sum(axis=1))
        jump = self.tails.surprise(sizes := _size(held * held, size))

        later = (news / scatter[:, None])[places[:, 1:]]
        most = np.minimum(_squares(_CLIP, size) ** 0.5, 1.3 * held)[:, None, None]
        later *= np.minimum(most / (np.linalg.norm(later, axis=2, keepdims=True) + 1e-300), 1)
        means = later.cumsum(axis=1) / _AGES[1:, None]
        if abrupt_beyond is not None:  # a ramp has larger innovations than a step leaves
            means = np.clip(means, -(most := held[:, None, None] * (1 - self.rho)), most)
        is_abrupt = False if observed.is_abrupt is None else observed.is_abrupt[starts, None]
        doubt = doubt[np.where(is_abrupt, starts[:, None] - 1, places[:, 1:])]
        variances = 1 / _AGES[1:, None] + self.offsets + doubt + leverage[places[:, 1:]]
        level = -log_ndtr(-_size((means * means / variances).sum(axis=2), size)) - np.log(2)
        level *= (means * direction[:, None]).sum(axis=2) > 0
        surprise = jump[:, None] + np.pad(level, ((0, 0), (1, 0)))

        is_held = self.hold - 1 <= _AGES
        is_lost = is_held & (surprise < _GOES_ON)
        if abrupt_beyond is not None:
            is_near = np.linalg.norm(series[places], axis=2) < abrupt_beyond
            is_lost |= is_near | (self.hold <= _AGES)
        is_live = ~np.logical_or.accumulate(is_lost, axis=1) & (ends < count)
        if (alarms := is_live & is_held & (surprise > self.limit) & (ends >= first)).any():
            end = int(ends[alarms].min())
            likeliest = np.where(alarms & (ends == end), surprise, 0).max(axis=1).argmax()
            return Trial(int(starts[likeliest]), end, float(sizes[likeliest]))
        left = starts[(is_live & (ends == count - 1)).any(axis=1)]
        return Trial(int(left[0]), None) if len(left) else None

    def _held(
        self, observed: Observed, places: Indices, hold: int, before: Indices
    ) -> tuple[Array, Array, Array]:
        """Return the lengths and directions of the jumps at these places, and all innovations."""
        series, lags, scatter = observed[:3]
        rho = self.rho ** np.maximum(lags, 1)[:, None]
        scale = np.sqrt((1 - self.rho**2) / (1 - rho**2)) / np.roll(scatter, 1)[:, None]
        news = (series - rho * np.roll(series, 1, axis=0)) * scale
        length = np.linalg.norm(news[places], axis=1)
        direction = news[places] / (length[:, None] + 1e-300)
        weights = (direction * scale[places])[:, None]
        after = series[np.minimum(places[:, None] + np.arange(hold), len(series) - 1)]
        earlier = series[places[:, None] - before] * rho[places, None]
        least = (after * weights).sum(axis=2).min(axis=1) - (earlier * weights).sum(axis=2).max(1)
        return np.clip(1.6 * least, 0, length), direction, news


def strays(series: Array, step: Array | float) -> Mask:
    """Mark the rows that stand far out from their neighbours, given the usual size of a step."""
    steps = np.abs(np.diff(series, axis=0))
    reach = 5 * np.maximum(step, np.sort(steps, axis=0)[len(steps) * 6 // 10] / 0.84)
    ends = np.pad(series, ((2, 2), (0, 0)), "reflect")
    middle = np.sort([ends[i : i + len(series)] for i in range(5)], axis=0)[2]
    return np.asarray(((np.abs(series - middle) > reach) & (reach > 0)).any(axis=1))


def recovery(levels: Array, shift: float) -> Array:
    """Return each observation's vote, of at most ½, that the level is nearer 0 than ``shift``."""
    return np.asarray(np.clip(0.5 - levels * np.sign(shift) / np.clip(abs(shift), 1, 4), -0.5, 0.5))


def cusum(start: Array, steps: Array) -> Array:
    """Return the running sums along the last axis, each put back to zero when it falls below."""
    totals = start + steps.cumsum(axis=-1)
    return np.asarray(totals - np.minimum.accumulate(np.minimum(totals, 0), axis=-1))


def _size(squares: Array, components: int) -> Array:
    """Return the normal deviate that is about as rare as this χ² (its signed root deviance)."""
    if not (others := components - 1):
        return np.sqrt(squares)
    ratio = np.maximum(squares / others, 1)
    return np.asarray(np.sqrt(others * np.maximum(ratio - 1 - np.log(ratio), 0)))


@cache
def _square_edges(components: int) -> Array:
    return np.asarray(chdtri(components, 2 * ndtr(-_EDGES[:-1])))


@cache
def _squares(size: float, components: int) -> float:
    squares = _SIZES**2
    return float(np.interp(size, _size(squares, components), squares))
