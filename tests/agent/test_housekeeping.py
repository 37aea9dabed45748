from datetime import UTC, datetime, timedelta
from threading import Event

import pytest

from betawatch_adapters.observations import Observation
from betawatch_adapters.schedule import Schedule
from betawatch_agent.runtime.housekeeping import Housekeeping
from betawatch_state import backups
from betawatch_state.database import Damaged
from betawatch_state.store import Store
from tests.alert_rig import make_site


def test_damage_to_the_last_readings_of_a_silent_logger_is_found(tmp_path):
    path, hour_ago = tmp_path / "own.db", datetime.now(UTC) - timedelta(hours=1)
    with Store(path) as store:
        store.readings.append(
            "bar", [Observation({"a": 1.0, "b": 2.0, "c": 0.5})], received=hour_ago
        )
        Housekeeping(make_site(""), store, Schedule(), Event()).thin()
    half, quarter = bytes.fromhex("3fe0000000000000"), bytes.fromhex("3fd0000000000000")
    path.write_bytes(path.read_bytes().replace(half, quarter, 1))
    with pytest.raises(Damaged):
        backups.check_at_start(path)
