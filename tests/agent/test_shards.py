from collections import Counter
from datetime import UTC, datetime

import pytest

from betawatch import BetawatchError
from betawatch_agent.site.file import Shard, SiteFile
from betawatch_agent.site.settings import load_site
from betawatch_state.store import Store
from tests.fleets import fleet_text

MQTT = '[mqtt]\nurl = "mqtt://127.0.0.1:9"\n'


def shards(path, count):
    return [load_site(SiteFile(path, Shard(i + 1, count))) for i in range(count)]


def test_each_asset_has_one_shard_and_a_new_shard_moves_few(write_site):
    path = write_site(MQTT + fleet_text(dict.fromkeys(map(str, range(1000)))))
    three, four = shards(path, 3), shards(path, 4)
    owners = Counter(name for site in three for name in site.assets)
    assert (len(owners), set(owners.values())) == (1000, {1})
    assert all(290 < len(site.assets) < 380 for site in three)
    assert all(new.assets.keys() < old.assets.keys() for old, new in zip(three, four, strict=False))


def test_shards_on_one_machine_do_not_collide(write_site, tmp_path):
    tables = """client_id = "gate"\n[agent]\nname = "weir"\n[web]\nurl = "https://a.test/{shard}"
        [[folders]]\npath = "in"\nasset = "b"\n[routes.duty]\nwebhook = "a"\nassets = ["b"]"""
    first, second = shards(write_site(MQTT + tables + fleet_text({"a": 1, "b": 2})), 2)
    assert [
        (x.name, x.mqtt.client_id, x.store.path, x.web.port, x.web.address, len(x.folders))
        for x in (first, second)
    ] == [
        ("weir", "gate", tmp_path / "betawatch.db", 8080, "https://a.test/1", 0),
        ("weir-2", "gate-2", tmp_path / "betawatch-2.db", 8081, "https://a.test/2", 1),
    ]
    assert not first.routes["duty"].takes("a", "structural", "critical")
    with pytest.raises(BetawatchError, match='"b" is on --shard 2/2'):
        first.select("b")
    with pytest.raises(BetawatchError, match="Choose an asset"):
        first.one(None)
    with pytest.raises(BetawatchError, match="an asset on another shard"):
        first.for_files(None)


def test_a_shard_keeps_an_asset_while_it_has_its_history(write_site, tmp_path, betawatch):
    path = write_site(MQTT + fleet_text({"a": 1, "b": 1}))
    with Store(tmp_path / "betawatch-2.db") as store:
        store.assessments.add("b", datetime.now(UTC), "{}")
    assert [list(each.assets) for each in shards(path, 2)] == [["a", "b"], ["b"]]
    assert "b (to 1/1)" in betawatch("check", path, "--shard", "2/1").stdout


@pytest.mark.parametrize(
    ("tables", "shard", "message"),
    [
        ("", "1/2", "the embedded one serves a single agent"),
        (MQTT, "1/1", "assets.b.shard: the fleet has only 1"),
        (MQTT, "3/2", "there is no shard 3/2"),
        (MQTT, "0/2", 'it should look like "2/3"'),
        (MQTT + '[[folders]]\npath = "in"', "1/2", "an asset on another shard"),
        (MQTT + '[web]\nlisten = "127.0.0.1:65535"', "2/2", "would need the port 65536"),
    ],
)
def test_a_fleet_that_cannot_work_is_refused(write_site, betawatch, tables, shard, message):
    path = write_site(tables + fleet_text({"a": 1, "b": 2}))
    assert message in betawatch("check", path, "--shard", shard, status=2).stderr
