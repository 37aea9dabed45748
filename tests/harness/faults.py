"""The faults. Each strikes a running gateway, sees that the agent has noticed, and ends.

Their pauses choose the moment to strike, and are no waits for a result.
"""

import os
import signal
import sqlite3
import time
from contextlib import closing
from datetime import UTC, datetime

import psutil
from click.testing import CliRunner
from scipy.special import ndtr

from betawatch_agent.cli.main import main
from tests.receivers import Webhook
from tests.rig import BAR, beta_gap, wait_for

YEAR = 365.25 * 86400

# Its first call says which process it is in, and stays there to be killed.
SOLVER = """
import os, pathlib, time
def margin(R, S):
    if not (note := pathlib.Path(__file__).with_name("worker.pid")).exists():
        note.write_text(str(os.getpid()))
        time.sleep(600)
    return R - S
"""


def pause(gateway, longest):
    time.sleep(gateway.random.uniform(0, longest))


def kill(gateway):
    gateway.agent.kill()
    gateway.start()


def kill_thrice(gateway):
    """While it works, while it starts, and while it catches up."""
    started = time.monotonic()
    kill(gateway)
    gateway.agent.wait_for_log("Connected to")
    start_up = time.monotonic() - started
    pause(gateway, 0.5)
    kill(gateway)
    pause(gateway, start_up)
    kill(gateway)


def restart_broker(gateway):
    """Mosquitto is stopped, since killing it loses what it has acknowledged. Ours is killed."""
    reconnected = gateway.expect("Connected to")
    if gateway.embedded:
        _embedded_broker(gateway).kill()
    else:
        gateway.mosquitto.stop()
        pause(gateway, 0.5)
        gateway.mosquitto.start()
    reconnected()


def cut_connection(gateway):
    reconnected = gateway.expect("Connected to")
    gateway.cable.cut()
    if not gateway.embedded:
        reconnected()


def stall_connection(gateway):
    if gateway.embedded:
        (broker := _embedded_broker(gateway)).suspend()
        try:
            pause(gateway, 8)
        finally:
            broker.resume()
    else:
        reconnected = gateway.expect("Connected to")
        gateway.cable.stall()
        reconnected()


def fill_disk(gateway):
    def is_told():
        gateway.disk.fill()  # Again, as the agent and the broker free a little.
        latest = {each["alert"]: each["state"] for each in gateway.webhook.messages}
        return "firing" in (latest.get("agent:disk"), latest.get("agent:store"))

    def is_noticed():
        gateway.sensor.send("bar", *[38.5] * 100)  # The store may have free pages to use up.
        time.sleep(0.1)
        return has_logged()

    has_logged = gateway.listen("disk is full", "no space left")
    wait_for(is_told)
    wait_for(is_noticed)
    pause(gateway, 1)
    gateway.disk.free()


def lock_store(gateway):
    noticed = gateway.expect("database is locked")
    with closing(sqlite3.connect(gateway.store, timeout=60)) as other:
        other.execute("begin exclusive")
        noticed()
        pause(gateway, 1)


def damage_store(gateway):
    """It cannot be survived, so it is refused untouched, and then restored with its salvage."""
    backup = gateway.folder / "before.backup"
    backup.unlink(missing_ok=True)
    _command("backup", gateway.site, backup)
    pause(gateway, 1)
    gateway.agent.kill()
    with closing(sqlite3.connect(gateway.store)) as db:  # Closing it empties the log.
        # A page that held the only copy of a later reading would lose it, of course.
        sql = """select rootpage from sqlite_master where name in ('checkpoints', 'grids')
                 or type = 'index' and tbl_name in ('readings', 'assessments') order by name"""
        [page] = gateway.random.choice(db.execute(sql).fetchall())
    with gateway.store.open("r+b") as file:
        file.seek((page - 1) * 4096)
        file.write(gateway.random.randbytes(4096))
    damaged = gateway.store.read_bytes()
    gateway.start()
    assert gateway.agent.process.wait(60) == 2
    assert "the store is damaged" in gateway.agent.log
    assert gateway.store.read_bytes() == damaged
    assert "LOST" not in _command("restore", gateway.site, backup, "--salvage")
    for aside in gateway.disk.folder.glob("*.replaced-*"):
        aside.unlink()
    gateway.start()


def kill_worker(gateway):
    (gateway.folder / "solver.py").write_text(SOLVER)
    (note := gateway.folder / "worker.pid").unlink(missing_ok=True)
    strength = round(gateway.random.uniform(45, 60), 4)
    probe = BAR.replace("bar", "probe").replace("mean = 50", f"mean = {strength}")
    probe = probe.replace("lognormal", "normal").replace(
        '"R - S"', '{ python = "solver.py:margin" }'
    )
    gateway.reload(gateway.text + probe)
    os.kill(int(wait_for(lambda: note.exists() and note.read_text())), signal.SIGKILL)
    exact = ndtr((35 - strength) / (5**2 + 7**2 + 2**2) ** 0.5)

    def is_right():
        latest = gateway.sensor.assessments.get("probe", {})
        return latest.get("quality") == "ok" and beta_gap(latest["pf"]["mean"], exact) < 0.005

    gateway.sensor.assessments.pop("probe", None)
    wait_for(is_right)


def set_clock_forward(gateway):
    _set_clock(gateway, gateway.random.uniform(2, 60) * YEAR)


def set_clock_back(gateway):
    target = datetime(gateway.random.randint(1970, 2023), 1, 2, tzinfo=UTC)
    _set_clock(gateway, target.timestamp() - time.time())


def share_store(gateway):
    second = gateway.launch(gateway.site)
    assert second.process.wait(60) == 2
    assert "another agent is running on this store" in second.log


def share_client_id(gateway):
    """A copy of the store has the id. On the embedded broker, it cannot even have the port."""
    (folder := gateway.folder / f"copy-{gateway.random.getrandbits(32)}/disk").mkdir(parents=True)
    _command("backup", gateway.site, folder / gateway.store.name)
    site = folder.parent / "site.toml"
    site.write_text(gateway.text.replace(gateway.webhook.url, Webhook().url))
    second = gateway.launch(site)
    try:
        second.wait_for_log("already in use" if gateway.embedded else "another agent is running")
    finally:
        second.kill()
    (folder / gateway.store.name).unlink()


def reload_site(gateway):
    refused = gateway.expect("Kept the former site")
    gateway.reload(gateway.text.replace("R - S", "R - Z"))
    refused()
    reloaded = gateway.expect("Reloaded")
    gateway.reload(gateway.text)
    reloaded()


def _set_clock(gateway, seconds):
    """It stays wrong for the faults that follow."""
    gateway.clock.shift(seconds)
    year = datetime.fromtimestamp(time.time() + seconds, UTC).year
    wait_for(lambda: abs(int(gateway.sensor.assessments["bar"]["time"][:4]) - year) <= 1)


def _embedded_broker(gateway):
    children = psutil.Process(gateway.agent.process.pid).children(recursive=True)
    [broker] = [each for each in children if each.is_running() and each.name() == "nats-server"]
    return broker


def _command(*words):
    result = CliRunner().invoke(main, [*map(str, words)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


OTHERS = [
    *(restart_broker, cut_connection, stall_connection, fill_disk, lock_store, damage_store),
    *(kill_worker, set_clock_forward, set_clock_back, share_store, share_client_id, reload_site),
]
