"""A real agent and its broker, in surroundings that can fail, and the checks on what they did."""

import random
import shutil
import signal
import subprocess
from collections import Counter
from contextlib import ExitStack, closing
from functools import partial

from betawatch_agent.alerts import alert_history, current_alerts
from betawatch_agent.runtime.supervisor import Supervisor
from betawatch_agent.site.settings import load_site
from betawatch_state.store import Store
from tests.harness.sensor import Sensor
from tests.harness.surroundings import Cable, Clock, Disk
from tests.receivers import Webhook
from tests.rig import (
    BAR,
    COMMAND,
    ENVIRONMENT,
    RISK,
    AgentProcess,
    Client,
    Mosquitto,
    assert_exact,
    beta_gap,
    unused_port,
    wait_for,
)

SITE = """
[agent]
name = "gateway"
[web]
enabled = false
[store]
path = "disk/betawatch.db"
thin_after = "5s"
backup = {{ folder = "backups", every = "20s", keep = 2 }}
[alerting]
disk = {{ below_mb = 5 }}
store = {{ for = "1s" }}
[routes.duty]
webhook = "{webhook}"
remind = "1000y"
"""


class Gateway:
    """The asset "bar" gets a stream. "stairs" climbs one step in each fault, and each step has
    a rule, so which alerts are due is known beforehand."""

    def __init__(self, folder, broker, seed, steps):
        self.folder, self.random, self.embedded = folder, random.Random(seed), broker == "embedded"
        self.site, self.store = folder / "site.toml", folder / "disk/betawatch.db"
        self._seed, self._steps, self._step, self._starts = seed, steps, 0, 0

    def __enter__(self):
        with ExitStack() as stack:
            self._assemble(stack.enter_context, stack.callback)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, failure, *_):
        if failure:
            print(f"{self.folder} failed. The sensor: {self.sensor}", flush=True)
            if self.disk.can_fill:
                ignore = shutil.ignore_patterns("ballast")
                shutil.copytree(self.disk.folder, self.folder / "disk-at-failure", ignore=ignore)
        self._stack.close()

    def _assemble(self, enter, finally_):
        self.disk, self.clock = enter(closing(Disk(self.folder / "disk"))), Clock(self.folder)
        self.webhook = enter(Webhook())
        if self.embedded:  # Nothing can come between it and the agent, so the sensor is cut off.
            self.cable = enter(closing(Cable(port := unused_port())))
            table, port = f"[broker]\nport = {port}", self.cable.port
        else:
            self.mosquitto = Mosquitto(self.folder)
            self.mosquitto.start()
            finally_(self.mosquitto.stop)
            self.cable = enter(closing(Cable(port := self.mosquitto.port)))
            table = f'[mqtt]\nurl = "mqtt://127.0.0.1:{self.cable.port}"\nkeepalive = 2'
        self.text = table + SITE.format(webhook=self.webhook.url) + BAR + RISK + self._stairs()
        self.site.write_text(self.text)
        self.start()
        finally_(lambda: self.agent.kill())
        self.agent.wait_for_log("Connected to")
        self.sensor = enter(closing(Sensor(port, self._seed)))
        wait_for(lambda: self.sensor.assessments)

    def _stairs(self):
        rule = '[assets.stairs.alerts.step-{}]\nchannel = "S"\nabove = {}\n'
        rules = [rule.format(step, 35 + (step - 0.5) / 100) for step in range(1, self._steps + 1)]
        return BAR.replace("bar", "stairs") + "".join(rules)

    def launch(self, site):
        self._starts += 1
        log = self.folder / f"agent-{self._starts}.log"
        return AgentProcess(site, log, self.clock.environment)

    def start(self):
        self.agent = self.launch(self.site)

    def reload(self, text):
        self.site.write_text(text)
        self.agent.process.send_signal(signal.SIGHUP)

    def listen(self, *texts):
        """Return what says whether the agent has logged one of these from now on."""
        seen = len(self.agent.log)
        return lambda: any(each in self.agent.log[seen:] for each in texts)

    def expect(self, text):
        return partial(wait_for, self.listen(text))

    def climb(self):
        self._step += 1
        self.sensor.send("stairs", 35 + self._step / 100)

    def check(self):
        """Every reading counts once, the figure is right, and every step's alert has come."""
        self.sensor.settle()
        for asset, sent in self.sensor.sent.items():
            self._await_assessment(asset, sent.total())
        with Store(self.store) as store:
            for asset, sent in self.sensor.sent.items():
                batches = store.readings.batches(asset)
                stored = Counter((x.time, x.values["S"]) for batch in batches for x in batch)
                assert stored == sent, f"lost: {sent - stored}, repeated: {stored - sent}"
        assert_exact(self.sensor.assessments["bar"], [x for _, x in self.sensor.sent["bar"]])
        self._await_alerts("firing")
        assert self.agent.process.poll() is None

    def finish(self):
        """Clear the stairs, and return how many alerts, and how far from an undisturbed run."""
        self.sensor.send("stairs", 35)
        self.check()
        with Store(self.store) as store:
            is_held = any(each.casts_doubt for each in current_alerts(store, "stairs").values())
        if is_held:  # A long flight of even steps is no sample of the load.
            command = [*COMMAND, "acknowledge", self.site, "model:S", "--asset", "stairs"]
            subprocess.run(command, env=ENVIRONMENT | self.clock.environment, check=True)
        self._await_alerts("clear")
        with Store(self.store) as store:
            events = [each for each in alert_history(store) if each.event in ("fired", "cleared")]
        recorded = {(each.alert, each.id, each.state) for each in events}
        wait_for(lambda: recorded <= self.sensor.alerts & self._notified())
        assert self.agent.stop() == 0
        for log in self.folder.glob("agent-*.log"):
            assert "Traceback" not in log.read_text(), log
        disturbed, calm = self.sensor.assessments["bar"], self._undisturbed()
        gap = max(beta_gap(disturbed["pf"][key], calm["pf"][key]) for key in calm["pf"])
        assert gap < 0.002
        return len(recorded), gap

    def _await_assessment(self, asset, readings):
        def is_there():
            latest = self.sensor.assessments.get(asset, {"readings": -1})
            assert latest["readings"] <= readings, f"{asset}: {latest} counts over {readings}"
            return latest["readings"] == readings and (latest["quality"] == "ok" or asset != "bar")

        wait_for(is_there)

    def _await_alerts(self, state):
        due = Counter(f"step-{step}" for step in range(1, self._step + 1))
        for heard in (self._notified, self.sensor.alerts.copy):

            def steps(heard=heard):
                names = (name for name, _, each in heard() if each == state and name in due)
                return Counter(names)

            wait_for(lambda steps=steps: steps() >= due)
            assert state == "clear" or steps() == due, f"fired twice: {steps() - due}"

    def _notified(self):
        return {(each["alert"], each["id"], each["state"]) for each in self.webhook.messages}

    def _undisturbed(self):
        (folder := self.folder / "calm").mkdir()
        site, port = folder / "site.toml", unused_port()
        site.write_text(f"[web]\nenabled = false\n[broker]\nport = {port}{BAR}")
        payloads = [payload for topic, payload in self.sensor.messages if topic == "bar/readings"]
        with Supervisor(load_site(site)), closing(Client(port)) as client:
            client.wait_for_status("online")
            for start in range(0, len(payloads), 1000):
                client.send(*payloads[start : start + 1000])
            return client.assessment(self.sensor.sent["bar"].total())
