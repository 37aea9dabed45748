from contextlib import ExitStack

import pytest
import requests
from playwright.sync_api import expect, sync_playwright

from betawatch_agent.runtime.supervisor import Supervisor
from betawatch_agent.site.settings import load_site
from tests.rig import BAR, RISK, program, unused_port, wait_for

# Left alone, Chromium calls its maker at every start.
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


class Web(requests.Session):
    """A client of one agent's dashboard."""

    def __init__(self, port):
        super().__init__()
        self.address, self.trust_env = f"http://127.0.0.1:{port}", False

    def request(self, method, path, *, status=200, **keys):
        response = super().request(method, self.address + path, timeout=60, **keys)
        assert response.status_code == status, response.text
        return response

    def asset(self, readings, name="bar"):
        """Wait for the final assessment of so many readings."""

        def final():
            found = self.get(f"/api/assets/{name}").json()
            assessment = found["assessment"] or {"readings": None}
            return assessment["readings"] == readings and assessment["quality"] == "ok" and found

        return wait_for(final)

    def overload(self):
        """Enter readings that raise the bar's alert, and return it."""
        for load in (44, 55, 50):  # They are high, but not so high as to contradict the model.
            self.post("/api/assets/bar/readings", json={"values": {"S": load}})
        alerts = self.asset(readings=3)["alerts"]
        assert {(each["kind"], each["state"]) for each in alerts} == {("structural", "firing")}
        return alerts[0]


@pytest.fixture
def web_site(write_site):
    """Write a site file with ports of its own. Return it, the broker's port and a client."""

    def write(assets=BAR + RISK, web=""):
        broker, port = unused_port(), unused_port()
        tables = f'[broker]\nport = {broker}\n[web]\nlisten = "127.0.0.1:{port}"\n{web}\n'
        return write_site(tables + assets), broker, Web(port)

    return write


@pytest.fixture
def serve(web_site):
    """Run an agent in this process, and return a client."""
    with ExitStack() as stack:

        def start(*tables, **more):
            site, _, client = web_site(*tables, **more)
            pipeline = stack.enter_context(Supervisor(load_site(site)))
            wait_for(lambda: pipeline.online)
            return stack.enter_context(client)

        yield start


@pytest.fixture(scope="module")
def chromium():
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program("chromium"), args=QUIET)


@pytest.fixture
def page(chromium):
    """A phone's page. It fails the test if a script does, or if the page's policy is breached."""
    context = chromium.new_context(viewport={"width": 360, "height": 740})
    page, faults = context.new_page(), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda line: "Security Policy" in line.text and faults.append(line.text))
    yield page
    context.close()
    assert faults == []
