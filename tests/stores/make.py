"""Has the real agent write a small store with every table filled, for later releases to open.

python -m tests.stores.make

Run it for each release. It writes VERSION.sqlite.gz, and in VERSION.json what must be found in it.
"""

import gzip
import json
import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

from click.testing import CliRunner

from betawatch_agent.cli.main import main
from betawatch_agent.runtime.supervisor import Supervisor
from betawatch_agent.site.settings import load_site
from betawatch_state import backups
from betawatch_state.store import Store
from tests.receivers import Webhook
from tests.rig import Client, unused_port, wait_for

HERE = Path(__file__).parent
START = datetime(2025, 1, 1, tzinfo=UTC)
OBSERVATIONS = [
    {"time": (START + timedelta(hours=n)).isoformat(), "values": {"S": 28.5 + n * n * 7 % 23}}
    | ({"id": f"n{n}"} if n % 10 == 0 else {})
    for n in range(1100)
]
UNTIMED, DROPPED = [39.5, 41.25], 37.75
RETRACTED = 10


def write_site(folder, webhook):
    """Return the site, with tables for this machine. The route is down unless it is entered."""
    (folder / "drop").mkdir()
    port, site = unused_port(), folder / "site.toml"
    site.write_text(
        f'[agent]\nname = "gateway"\n[web]\nlisten = "127.0.0.1:{unused_port()}"\n'
        f'[broker]\nport = {port}\n[routes.duty]\nwebhook = "{webhook.url}"\n'
        + (HERE / "site.toml").read_text()
    )
    return site, port


def sizes(path):
    with closing(sqlite3.connect(path)) as db:
        tables = db.execute("select name from sqlite_master where type = 'table'").fetchall()
        return {
            name: db.execute(f"select count(*) from {name}").fetchone()[0] for (name,) in tables
        }


def command(*words):
    result = CliRunner().invoke(main, [*map(str, words)])
    assert result.exit_code == 0, result.output


def fill(folder):
    site, port = write_site(folder, Webhook())
    (folder / "drop/logger.csv").write_text(f"time,S\n2024-12-31T12:00:00Z,{DROPPED}\n")
    (untimed := folder / "untimed.csv").write_text("S\n" + "".join(f"{x}\n" for x in UNTIMED))
    with Supervisor(load_site(site)), closing(Client(port)) as client:
        client.wait_for_status("online")
        client.assessment(1)
        command("import", site, untimed, "--asset", "bar")
        client.send(OBSERVATIONS, "not JSON")
        data = {"data": [1300.0, 2650.0, 3900.0], "inputs": {"x": [1.0, 2.0, 3.0]}}
        client.send({"id": "c1", "values": {"campaign": data}}, to="fleet/readings")
        client.assessment(len(OBSERVATIONS) + 3)
        order = {"retract": {"id": f"n{RETRACTED}"}, "by": "inspector", "reason": "a loose cable"}
        client.send(order, to="bar/corrections")
        assessments = [client.assessment(len(OBSERVATIONS) + 2), client.assessment(1, "fleet")]
        alert = client.alert("firing")
        wait_for(lambda: sizes(folder / "betawatch.db")["portraits"])
    command("acknowledge", site, "risk", "--asset", "bar", "--by", "duty engineer")
    with Store(folder / "betawatch.db") as store, patch("betawatch_state.packs.SIZE", 300):
        while store.packs.thin("bar", timedelta(0), datetime.now(UTC)):
            pass
        client_id = store.session.client_id()
    return {
        "client_id": client_id,
        "alert": alert["id"],
        "pf": {each["asset"]: each["pf"]["mean"] for each in assessments},
    }


def make():
    with TemporaryDirectory() as scratch:
        known = fill(folder := Path(scratch))
        backups.copy(folder / "betawatch.db", copy := folder / "copy.db")
        rows = sizes(copy)
        assert all(rows.values()), f"a table is empty, so fill it here: {rows}"
        name = version("betawatch")
        (HERE / f"{name}.sqlite.gz").write_bytes(gzip.compress(copy.read_bytes(), mtime=0))
        (HERE / f"{name}.json").write_text(json.dumps(known | {"rows": rows}, indent=1) + "\n")


if __name__ == "__main__":
    make()
