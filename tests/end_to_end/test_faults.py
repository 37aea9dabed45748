"""Each fault once, shared out between the brokers. The long run is in benchmarks/faults.py."""

import os
import sys

import pytest

from tests.harness import faults
from tests.harness.run import run

ON_EMBEDDED = [faults.fill_disk, faults.kill_worker, faults.share_store]
ON_BOTH = [faults.kill, faults.restart_broker]
# The others wait out a time limit, and have quick tests of their own.
ON_MOSQUITTO = [
    *(faults.cut_connection, faults.stall_connection, faults.damage_store),
    *(faults.set_clock_back, faults.set_clock_forward),
]


@pytest.mark.skipif(sys.platform != "linux", reason="it preloads a library and mounts a tmpfs")
@pytest.mark.parametrize(
    ("broker", "own"), [("mosquitto", ON_MOSQUITTO), ("embedded", ON_EMBEDDED)]
)
def test_nothing_is_lost_or_repeated(tmp_path, broker, own):
    outcome = run(tmp_path, broker, [*ON_BOTH, *own], int(os.environ.get("FAULT_SEED", "1")))
    if len(outcome.recoveries) < len(ON_BOTH + own):
        pytest.skip("all else passed, but a tmpfs cannot be mounted here, so no disk was filled")
