import json
import os
import pty
import re
import signal
import subprocess
from urllib.parse import urlsplit

import requests

from tests.rig import COMMAND, ENVIRONMENT, is_listening, wait_for

NEIGHBOURS = {"stay": "warning", "girder": "normal", "pier": "normal"}


def test_with_no_terminal_the_demo_ends_after_its_alert_and_leaves_nothing(betawatch, tmp_path):
    output = betawatch("demo", "--pace", "0").stdout
    [alert] = [json.loads(line) for line in output.splitlines() if line.startswith("{")]
    assert alert["state"] == "firing"
    assert "\n  10 " in output  # The hanger is sound at first.
    assert list(tmp_path.iterdir()) == []


def test_on_a_terminal_the_dashboard_stays_up_until_ctrl_c(tmp_path):
    screen, terminal = pty.openpty()
    environment = ENVIRONMENT | {"TMPDIR": str(tmp_path), "TERM": "dumb"}
    demo = subprocess.Popen([*COMMAND, "demo", "--pace", "0"], stdout=terminal, env=environment)
    os.close(terminal)
    with os.fdopen(screen, encoding="utf-8") as lines, requests.Session() as web:
        try:
            said = "".join(iter(lines.readline, "Ctrl-C ends the demo.\n"))
            broker, address, *_ = re.findall(r"\w+://[\d.]+:\d+", said)
            web.trust_env = False

            def statuses():
                return {x["asset"]: x["status"] for x in web.get(f"{address}/api/assets").json()}

            assert statuses()["hanger"] == "critical"
            wait_for(lambda: NEIGHBOURS.items() <= statuses().items())
            assert "Forecast" in web.get(f"{address}/assets/girder").text
            demo.send_signal(signal.SIGINT)
            assert demo.wait(60) == 0
        finally:
            demo.kill()
    assert not any(is_listening(urlsplit(each).port) for each in (broker, address))
    assert list(tmp_path.iterdir()) == []


def test_ctrl_c_ends_the_demo_and_its_broker(tmp_path):
    with subprocess.Popen(
        [*COMMAND, "demo", "--pace", "600"],
        stdout=subprocess.PIPE,
        env=ENVIRONMENT | {"TMPDIR": str(tmp_path)},
        text=True,
    ) as demo:
        address = next(line for line in demo.stdout if "mqtt://" in line)
        next(line for line in demo.stdout if line.startswith("prior"))
        demo.send_signal(signal.SIGINT)
        assert demo.wait(60) == 0
    assert not is_listening(int(address.rpartition(":")[2].strip(".\n")))
    assert list(tmp_path.iterdir()) == []
