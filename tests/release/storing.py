"""Has the release write a store, a backup, a shard's parcel, grid files and a table of nodes."""

import csv
import gzip
import io
import json
import shutil
import sqlite3
import time
from contextlib import closing
from datetime import UTC, datetime, timedelta
from math import log
from pathlib import Path
from statistics import NormalDist

from tests.receivers import Webhook
from tests.release.figures import pinned
from tests.rig import Mosquitto, wait_for

STORED = Path(__file__).parent / "stored"
SUMMARIES = ["plain", "moments", "condensed", "cells", "data-sets"]
MOVED = ["bar", "girder", "data-sets"]
TABLES = """
[agent]
name = "gateway"
[mqtt]
url = "{broker}"
[web]
enabled = false
[routes.duty]
webhook = "{webhook}"
remind = "1y"
[alerting]
disk.below_mb = 1e12
route.for = "1s"
"""
START = datetime(2025, 1, 1, tzinfo=UTC)
BY = ["--by", "duty engineer"]


def _rows(count, values):
    """Return hourly observations, of shares that are spread evenly between 0 and 1."""
    return [
        {
            "time": (START + timedelta(hours=n)).isoformat(),
            "values": values(n, (0.5 + n * 0.6180339887) % 1),
        }
        for n in range(count)
    ]


def _normal(mean, std, share):
    return round(NormalDist(mean, std).inv_cdf(share), 2)


def _campaign(value, is_raw):
    """Raw data needs a first stage, which is costly and so is stored."""
    if is_raw:
        return {"data": [round(value**2 * x) for x in (1, 2, 3)], "inputs": {"x": [1, 2, 3]}}
    return {"estimate": [value], "covariance": [[0.1]]}


# Those of SUMMARIES move the posterior far beyond the nodes that the prior needs.
READINGS = {
    "bar": _rows(20, lambda _, u: {"S": _normal(44, 2, u)}),
    "girder": _rows(1104, lambda _, u: {"S": round(21 - 4 * log(-log(u)), 1)}),
    "deck": _rows(5, lambda _, u: {"S": _normal(37, 7, u)}),
    "plain": _rows(20, lambda _, u: {"S": round(53 * u, 2)}),
    "moments": _rows(60, lambda _, u: {"S": _normal(52, 4, u)}),
    "condensed": _rows(800, lambda _, u: {"S": round(50 - 3.1 * log(-log(u)), 1)}),
    "cells": _rows(
        300, lambda n, u: {"temperature": n % 24, "gauge": _normal(52 + n % 24 / 10, 4, u)}
    ),
    "data-sets": _rows(
        24, lambda n, u: {"campaign": _campaign(_normal(50, 3, u) if n else 43, n == 0)}
    ),
}
AFTER_THE_BACKUP = {"id": "late", "time": "2025-02-01T00:00:00Z", "values": {"S": 45.5}}


def write_site(folder, broker=None, webhook=None, moved=None):
    """The broker and the webhook are down unless given. ``moved`` are the assets of shard 2."""
    broker, webhook = broker or Mosquitto(folder).url, webhook or Webhook().url
    assets = (STORED / "site.toml").read_text(encoding="utf-8")
    for name in READINGS if moved else ():
        heading = f"[assets.{name}]"
        assets = assets.replace(heading, f"{heading}\nshard = {1 + (name in moved)}")
    site = folder / "site.toml"
    site.write_text(TABLES.format(broker=broker, webhook=webhook) + assets, encoding="utf-8")
    return site


def write_readings(folder, asset):
    file = folder / f"{asset}.jsonl"
    file.write_text("".join(json.dumps(each) + "\n" for each in READINGS[asset]))
    return file


def lay_solver(folder):
    return Path(shutil.copy(STORED / "solver.py", folder))


def unpack(name, folder):
    path = folder / name
    path.write_bytes(gzip.decompress((STORED / f"{name}.gz").read_bytes()))
    return path


def lines(result):
    return [json.loads(line) for line in result.stdout.splitlines()]


def contents(betawatch, site, assets=READINGS, options=()):
    """Return what the commands show of a store, in brief."""
    found = {"readings": {}, "pf": {}, "alerts": {}}
    for name in assets:
        table = betawatch("export", site, "--asset", name, *options).stdout
        rows = list(csv.DictReader(io.StringIO(table)))
        found["readings"][name] = {"rows": len(rows), "first": rows[0], "last": rows[-1]}
    for each in lines(betawatch("status", site, "--json", *options)):
        found["pf"][each["asset"]] = each["pf"]["mean"]
        alerts = each["alerts"]  # Those of the first asset, the bar, include the agent's own.
        assert len({x["alert"] for x in alerts}) == len(alerts), "an alert has two states"
        found["alerts"] |= {x["alert"]: x for x in alerts}
    history = lines(betawatch("status", site, "--history", "--json", *options))
    return found | {"history": sorted(f"{x['alert']} {x['event']} {x['id']}" for x in history)}


def _pack(path, name):
    """A store notes its own path and the machine's boot id. Both are masked, at the same length."""
    content, boot = path.read_bytes(), Path("/proc/sys/kernel/random/boot_id").read_bytes().strip()
    folder = bytes(path.parent.resolve())
    content = content.replace(folder, b"/".ljust(len(folder), b"x")).replace(boot, b"0" * len(boot))
    (STORED / f"{name}.gz").write_bytes(gzip.compress(content, mtime=0))


def _query(store, sql):
    with closing(sqlite3.connect(store)) as database:
        return database.execute(sql).fetchall()


def make(release):
    """Write the files, and return what must be found in them."""
    broker, folder, down = release.mosquitto(), release.folder, Webhook().url
    site = write_site(folder, broker.url, down)
    for name in READINGS:
        release("import", site, write_readings(folder, name), "--asset", name)
    _make_grid_files(release, site)
    _make_node_table(release, site)
    known = _make_store(release, site, broker)
    write_site(folder, broker.url, down, MOVED)
    return known | {"parcel": _make_parcel(release, site)}


def _make_grid_files(release, site):
    """Each is exported with no β, as by a gateway, and then completed, as in the office."""
    folder = release.folder
    (folder / "empty").mkdir()
    empty = write_site(folder / "empty")
    for name in SUMMARIES:
        file, blind, asset = folder / f"{name}.grid", folder / "blind.grid", ("--asset", name)
        file.write_text(release("grid", "export", site, *asset).stdout)
        _pack(file, f"{name}.grid")
        blind.write_text(release("grid", "export", empty, *asset).stdout)
        solver = lay_solver(folder)
        for each in (file, blind):
            release("grid", "build", site, *asset, "--file", each, "--processes", 1)
        _pack(file, f"{name}.built.grid")
        solver.unlink()
        assess = ("assess", site, folder / f"{name}.jsonl", *asset, "--json", "--grid")
        qualities = [lines(release(*assess, each))[0]["quality"] for each in (file, blind)]
        # Without the summary the grid falls short, so a good grid shows that it was read.
        assert qualities == ["ok", "unreliable"], (name, qualities)


def _make_node_table(release, site):
    """Leave the store one table short of a complete grid."""
    store, table = release.folder / "betawatch.db", release.folder / "nodes.csv"
    export, before = ("grid", "export", site, "--asset", "deck", "--csv"), None
    while rows := release(*export).stdout.splitlines()[1:]:
        before = store.read_bytes()
        filled = [f"{row}{(60 - float(row.split(',')[1])) / 74**0.5:.6f}\n" for row in rows]
        table.write_text("node,mu,beta\n" + "".join(filled))
        release("grid", "import", site, table, "--asset", "deck")
    store.write_bytes(before)
    shutil.copy(table, STORED)


def _make_store(release, site, broker):
    folder, store = release.folder, release.folder / "betawatch.db"
    lay_solver(folder)
    solved = [name for name in READINGS if name != "deck"]
    for name in solved:
        release("grid", "build", site, "--asset", name, "--processes", 1)
    agent, client = release.start_agent(site), release.connect(broker.port)
    figures = {
        name: pinned(client.assessment(sum(len(x["values"]) for x in READINGS[name]), name))
        for name in solved
    }
    for name in ("risk", "spike", "stress", "agent:disk", "route:duty"):
        client.alert("firing", name)
    wait_for(lambda: _query(store, "select * from checkpoints"))
    release("backup", site, folder / "backup.db")
    _pack(folder / "backup.db", "backup.db")
    client.send(AFTER_THE_BACKUP)
    figures["bar"] = pinned(client.assessment(len(READINGS["bar"]) + 1))
    assert agent.stop() == 0

    # With the agent stopped, these events wait in the outbox.
    for name in ("risk", "agent:disk"):
        release("acknowledge", site, name, "--asset", "bar", *BY, "--note", "On my way")
    release("shelve", site, "spike", "--asset", "bar", *BY, "--until", "300d")
    known = {"made": time.time(), "figures": figures, "store": contents(release, site)}
    known["outbox"] = [
        [topic, json.loads(text)]
        for topic, text in _query(store, "select topic, payload from outbox order by id")
    ]
    waiting = (json.loads(text) for (text,) in _query(store, "select text from notifications"))
    known["notifications"] = [[x["alert"], x["event"], x["id"]] for x in waiting]
    for table in ("checkpoints", "grids", "stages", "outbox", "notifications"):
        assert _query(store, f"select * from {table}"), f"{table} is empty"
    assert not store.with_name("betawatch.db-wal").exists()
    _pack(store, "betawatch.db")

    (apart := folder / "apart").mkdir()
    release("restore", other := write_site(apart), folder / "backup.db")
    return known | {"backup": contents(release, other)}


def _make_parcel(release, site):
    old = release.start_agent(site, BETAWATCH_SHARD="1/2")
    new = release.start_agent(site, BETAWATCH_SHARD="2/2")
    old.wait_for_log("Ready for")
    assert (old.stop(), new.stop()) == (0, 0)
    release("shelve", site, "stress", "--asset", "bar", *BY, "--until", "8h", "--shard", "1/2")
    release("move", "out", site, parcel := release.folder / "parcel.db", "--shard", "1/2")
    _pack(parcel, "parcel.db")

    (apart := release.folder / "arrival").mkdir()
    release("move", "in", other := write_site(apart, moved=MOVED), parcel, "--shard", "2/2")
    return contents(release, other, MOVED, ("--shard", "2/2"))
