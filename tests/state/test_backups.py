import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta
from threading import Event, Thread

import pytest

from betawatch_adapters.observations import Observation
from betawatch_state.backups import check_at_start
from betawatch_state.claim import claim
from betawatch_state.corrections import Correction
from betawatch_state.database import Damaged, StoreError
from betawatch_state.store import Store
from tests.rig import BAR

NOW = datetime(2026, 3, 1, tzinfo=UTC)
PAGE = 4096


@pytest.fixture
def site(write_site):
    return write_site(BAR)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "betawatch.db"


def add(path, numbers):
    with Store(path) as store:
        observations = [Observation({"S": float(each)}, id=f"#{each:05}#") for each in numbers]
        store.readings.append("bar", observations, received=NOW)


def values(path):
    with Store(path) as store:
        return [each.values["S"] for batch in store.readings.batches("bar") for each in batch]


def spoil(path, number):
    """Overwrite the page of the table that holds a reading."""
    content = bytearray(path.read_bytes())
    pages = (slice(start, start + PAGE) for start in range(0, len(content), PAGE))
    is_leaf_of_table = 13
    [page] = [
        each
        for each in pages
        if content[each][0] == is_leaf_of_table and f"#{number:05}#".encode() in content[each]
    ]
    content[page] = b"\xff" * PAGE
    path.write_bytes(content)


def test_a_backup_beside_a_writer_is_whole_and_of_one_moment(site, path, betawatch, tmp_path):
    add(path, range(1000))
    done = Event()

    def write():
        for start in range(1000, 10**5, 10):
            add(path, range(start, start + 10))
            if done.is_set():
                return

    (writer := Thread(target=write)).start()
    try:
        betawatch("backup", site, "copy.db")
    finally:
        done.set()
        writer.join()
    copied = values(tmp_path / "copy.db")
    assert copied == list(range(len(copied)))
    assert len(copied) >= 1000
    assert len(copied) % 10 == 0


def test_a_backup_overwrites_nothing_and_leaves_nothing_if_it_fails(site, path, betawatch):
    assert "no store yet" in betawatch("backup", site, "copy.db", status=2).stderr
    add(path, range(1000))
    assert "exists already" in betawatch("backup", site, path, status=2).stderr
    assert "No such file" in betawatch("backup", site, "absent/copy.db", status=2).stderr
    assert "Name a FILE" in betawatch("backup", site, status=2).stderr
    spoil(path, 500)
    assert "damaged" in betawatch("backup", site, "copy.db", status=2).stderr
    assert not list(path.parent.glob("*copy*"))


def test_a_restore_sets_the_former_store_aside_with_its_log(site, path, betawatch):
    add(path, range(10))
    backup = betawatch("backup", site, ".").stdout.strip()
    with Store(path):  # While it is open, what follows is only in the log, as after kill -9.
        add(path, range(10, 20))
        with claim(path):
            assert "Stop it first" in betawatch("restore", site, backup, status=2).stderr
        betawatch("restore", site, backup)
        [aside] = path.parent.glob("*.replaced-*Z")
        assert values(aside) == list(range(20))
    assert values(path) == list(range(10))


@pytest.mark.parametrize("kind", ["absent", "empty", "text", "damaged", "foreign"])
def test_a_bad_backup_is_refused_and_the_store_untouched(site, path, betawatch, kind):
    add(path, range(10))
    before, backup = path.read_bytes(), path.with_name("bad")
    if kind in ("empty", "text"):
        backup.write_text("b,h\n" * 100 * (kind == "text"))
    elif kind == "damaged":
        add(backup, range(1000))
        spoil(backup, 500)
    elif kind == "foreign":
        with closing(sqlite3.connect(backup)) as db:
            db.execute("create table readings (x)")
    assert betawatch("restore", site, backup, status=2).stderr.startswith(f"{backup}: ")
    assert path.read_bytes() == before


def test_salvage_keeps_all_that_came_after_the_backup(site, path, betawatch, monkeypatch):
    monkeypatch.setattr("betawatch_state.packs.SIZE", 100)
    add(path, range(1000))
    betawatch("backup", site, "copy.db")
    add(path, range(1000, 3000))
    with Store(path) as store:
        for _ in range(15):
            store.packs.thin("bar", timedelta(1), NOW + timedelta(2))
        store.corrections.add("bar", [Correction(2000, None, NOW, "inspector", "wrong")])
        store.notifications.put("duty", "bar/risk", 2, "{}")
    with closing(sqlite3.connect(path)) as db:
        [(page,)] = db.execute(
            "select rootpage from sqlite_master where name = 'readings_in_order'"
        )
    with path.open("r+b") as file:
        file.seek((page - 1) * PAGE)
        file.write(bytes(PAGE))
    said = betawatch("restore", site, "copy.db", "--salvage").stdout
    assert "2,000 later" in said
    assert "LOST" not in said
    assert values(path) == list(range(3000))
    with Store(path) as store:
        assert [each.reading for each in store.corrections.of("bar")] == [2000]
        assert store.notifications.has("duty", "bar/risk")


def test_salvage_gets_past_a_lost_page_and_owns_up_to_it(site, path, betawatch):
    add(path, range(1000))
    betawatch("backup", site, "copy.db")
    add(path, range(1000, 3000))
    spoil(path, 2000)
    said = betawatch("restore", site, "copy.db", "--salvage").stdout
    assert "LOST, wholly or in part: the later readings" in said
    lost = set(range(3000)) - set(values(path))
    assert 2000 in lost
    assert len(lost) < PAGE / 30


def test_salvage_mixes_no_two_stores(site, path, betawatch):
    add(path, range(20))
    add(other := path.with_name("other.db"), range(10))
    assert "not of that store" in betawatch("restore", site, other, "--salvage", status=2).stderr
    assert len(values(path)) == 20


def test_damage_that_is_met_stops_all_writing_and_the_next_start(path, monkeypatch):
    monkeypatch.setattr("betawatch_state.backups.CHECKED_AT_START", 0)  # As if it were large.
    add(path, range(1000))
    spoil(path, 500)
    before = path.read_bytes()
    check_at_start(path)
    with Store(path) as store:
        with pytest.raises(StoreError, match="damaged"):
            list(store.readings.batches("bar"))
        with pytest.raises(StoreError, match="damaged"):
            store.outbox.put("topic", "payload")
    with pytest.raises(Damaged, match="betawatch restore"):
        check_at_start(path)
    assert path.read_bytes() == before


def test_one_flipped_bit_in_a_value_is_found(path):
    with Store(path) as store:
        store.readings.append("bar", [Observation({"S": 0.1})], received=NOW)
    tenth = bytes.fromhex("3fb999999999999a")
    path.write_bytes(path.read_bytes().replace(tenth, b"\x7f" + tenth[1:], 1))
    with pytest.raises(Damaged):
        check_at_start(path)
