from threading import Event

import pytest

from betawatch_agent.ingest.folders import PATIENCE, Watcher
from betawatch_agent.site.settings import load_site
from tests.rig import BAR


class Logger:
    """Writes to a watched folder, and has an agent that was just restarted look at it."""

    def __init__(self, site, store):
        self.site, self.store, self.folder = site, store, site.folders[0].path

    def write(self, text, mode="a", name="log.csv", looks=1):
        with (self.folder / name).open(mode) as file:
            file.write(text)
        watcher = Watcher(self.site, self.store, lambda _: None, Event())
        for _ in range(looks):
            watcher.look()
        return [each.values["S"] for batch in self.store.readings.batches("bar") for each in batch]

    def reasons(self):
        return [each.reason for each in self.store.rejected.each()]


@pytest.fixture
def logger(write_site, store, tmp_path):
    (tmp_path / "in").mkdir()
    site = write_site('[[folders]]\npath = "in"\ntimezone = "Europe/London"\n' + BAR)
    return Logger(load_site(site), store)


@pytest.mark.parametrize("time", ["2026-03-01 10:00", ""])
def test_a_growing_file_gives_each_finished_line_once(logger, time):
    assert logger.write("ti") == logger.write("me,S\n") == []
    assert logger.write(f"{time},38\n{time},3") == [38]
    assert logger.write("8.5\n") == [38, 38.5]
    assert logger.write(f"{time},38\n") == logger.write("") == [38, 38.5, 38]


def test_an_overwritten_or_rotated_file_gives_only_what_is_new(logger):
    logger.write("time,S\n2026-03-01,1\n2026-03-02,2\n")
    assert logger.write("time,S\n2026-03-02,2\n2026-03-03,3\n", "w") == [1, 2, 3]
    (logger.folder / "log.csv").rename(logger.folder / "log.1.csv")
    logger.write("time,S\n2026-03-09,9\n", name="next.csv.tmp")
    assert logger.write("time,S\n2026-03-04,4\n") == [1, 2, 3, 4]


def test_a_file_that_grows_through_the_repeated_hour_loses_nothing(logger):
    logger.write("time,S\n")
    for time in ["00:30", "01:00", "01:30", "01:00", "01:30", "02:00"]:
        values = logger.write(f"2025-10-26 {time},38\n")
    assert values == [38] * 6


def test_a_bad_line_or_file_is_reported_once_and_stops_nothing(logger):
    logger.write("time,S\n03/04/2026,1\n", name="a.csv")
    logger.write('time,S\n"2026-03-0"2026-03-01",1\n2026-03-02,2\n')
    assert logger.write("2026-03-03,3\n2026-03-04,4", looks=3 * PATIENCE) == [2, 3]
    broken, ambiguous, unfinished = logger.reasons()
    assert "log.csv, line 2: skipped" in broken
    assert "a.csv, line 2" in ambiguous
    assert "line 5: it has no line end" in unfinished
    assert logger.write("13/04/2026,5\n", name="a.csv") == [2, 3, 1, 5]
