"""The object behind a monitor, for tests and studies that need its grid, jobs or posterior."""

from betawatch.inference.jobs import JobLoop
from betawatch.series.statistics import RunningStatistics
from betawatch.surrogate.grid import Grid
from betawatch.updater import Updater


def updater(model, readings=None, times=None, *, grid=None, **options):
    (statistics := RunningStatistics(model.compiled)).add(readings or {}, times)
    return Updater(statistics, grid or Grid(model.compiled), **options)


def settled(updater, time=None):
    return updater.settle(JobLoop(), time)
