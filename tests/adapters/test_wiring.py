import pytest

from betawatch.errors import ModelError, ReadingError
from betawatch_adapters.observations import Marker
from betawatch_adapters.wiring import AS_STORED, Missing
from betawatch_agent.site.assets import WiredChannel


@pytest.mark.parametrize(
    ("value", "stated", "unit", "expected"),
    [
        (0.00031, "m", "mm", 0.31),
        (2, "in", "mm", 50.8),
        (280.65, "K", "Cel", 7.5),
        (50, "Deg F", "°C", 10),
        (212.5, "µm/m", "microstrain", 212.5),
        (0.1, "%", "ue", 1000),
        (1, "KN", "Newtons", 1000),
        (1, "g", "m/s2", 9.80665),
        (3, "N/mm²", "MPa", 3),
        (1, "kN.m", "N m", 1000),
        (10, "ft NAVD88", "m", 3.048),
        (3, "MM", "mm", 3),
        (1, "kNm", "Nm", 1000),
        (1, "mV/V", "uV/V", 1000),
        (3, "ticks", "ticks", 3),
    ],
)
def test_a_stated_unit_is_converted(value, stated, unit, expected):
    assert WiredChannel(samples="S", unit=unit).take(value, stated) == expected


@pytest.mark.parametrize(
    ("stated", "unit"),
    [
        ("kN", "mm"),
        ("mV/V", "microstrain"),
        ("ton", "kg"),
        ("deg", "microstrain"),
        ("furlongs?", "mm"),
        ("MM", "m"),
        ("9**9**9", "mm"),
    ],
)
def test_a_unit_that_cannot_be_converted_is_rejected(stated, unit):
    with pytest.raises(ReadingError, match="cannot be converted"):
        WiredChannel(samples="S", unit=unit).take(1, stated)


def test_the_unit_comes_first_then_the_scale_then_the_offset():
    channel = WiredChannel(samples="S", unit="mm", scale=-2, offset=10)
    assert channel.take(0.003, "m") == channel.take(3) == channel.take(4, AS_STORED) == 4
    assert channel.take({"above": 3}) == {"below": 4}
    with pytest.raises(ReadingError, match="finite"):
        channel.take(1e308)


def test_a_marker_is_stored_unscaled_only_if_the_channel_lists_it():
    class Listing(WiredChannel):
        sentinels: tuple[float, ...] = (-7999,)

    assert Listing(samples="S", scale=2).take(Marker(-7999)) == -7999
    with pytest.raises(Missing):
        WiredChannel(samples="S").take(Marker(-7999))


@pytest.mark.parametrize("keys", [{"samples": "S", "scale": 0}, {"detects": "0.5", "scale": 2}])
def test_a_scale_that_means_nothing_is_refused(keys):
    with pytest.raises(ModelError, match="scale: "):
        WiredChannel(**keys)
