"""Signals and logs of a command that runs until it is told to stop."""

import logging
import signal
import time


class StopSignal:
    """Notes SIGTERM or Ctrl-C. A second one ends the process at once, which loses nothing.

    It is no ``threading.Event``: setting one from a handler can deadlock its waiter.
    """

    def __init__(self) -> None:
        self._received = False
        signal.signal(signal.SIGINT, self._note)
        signal.signal(signal.SIGTERM, self._note)

    def wait(self, seconds: float) -> bool:
        """Sleep for at most that long, and say whether it is time to stop."""
        deadline = time.monotonic() + seconds
        while not self._received and (left := deadline - time.monotonic()) > 0:
            time.sleep(min(left, 0.2))
        return self._received

    def _note(self, number: int, _frame: object) -> None:
        self._received = True
        signal.signal(number, signal.SIG_DFL)


class ReloadSignal:
    """Notes SIGHUP, where there is one."""

    def __init__(self) -> None:
        self._received = False
        if hasattr(signal, "SIGHUP"):
            signal.signal(signal.SIGHUP, self._note)

    def take(self) -> bool:
        """Say whether one has come since the last call."""
        if received := self._received:
            self._received = False
        return received

    def _note(self, _number: int, _frame: object) -> None:
        self._received = True


def start_logging(level: str) -> None:
    """Log to standard error, in UTC. Libraries speak only when something is wrong."""
    formatter = logging.Formatter("%(asctime)s %(levelname)-7s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    formatter.converter = time.gmtime
    handler = logging.StreamHandler()
    handler.setFormatter(formatter)
    logging.basicConfig(level=logging.ERROR, handlers=[handler])
    for package in ("agent", "adapters", "state"):
        logging.getLogger(package).setLevel(level)
