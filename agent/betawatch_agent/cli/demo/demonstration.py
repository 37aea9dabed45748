"""The whole product in a temporary folder: broker, agent, simulated gauges and a listener."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from statistics import fmean
from string import Template
from tempfile import TemporaryDirectory
from typing import TypeVar

from betawatch import Assessment
from betawatch.errors import AnalysisError
from betawatch_adapters import topics
from betawatch_adapters.broker.embedded import BrokerSettings, free_port
from betawatch_adapters.mqtt.link import Link, Message, Subscription
from betawatch_adapters.web.settings import WebSettings
from betawatch_agent.alerts import Alert
from betawatch_agent.cli.demo.simulation import BUILT, Week, inspections, weeks
from betawatch_agent.cli.examples import examples
from betawatch_agent.runtime.process import StopSignal
from betawatch_agent.runtime.supervisor import Supervisor
from betawatch_agent.site.settings import load_site
from betawatch_agent.terminal.display import console, figure, show_details, show_summary

ASSET, ALERT = "hanger", "overstress"
NEIGHBOURS = Path(__file__).with_name("demonstration.toml")
TIMEOUT = 120  # Seconds.
T = TypeVar("T")


class _DemoStopped(Exception):
    """The user has seen enough."""


class Demonstration:
    """It knows the agent only through MQTT, as any other program would."""

    def __init__(self, stop: StopSignal, pace: float) -> None:
        self._stop, self._pace = stop, pace
        self._out = console()
        self._assessment: Assessment | None = None
        self._alert: Alert | None = None

    def run(self, *, stay: bool) -> None:
        try:
            with ExitStack() as stack:
                link, simulation = self._start(stack), weeks()
                self._show(link, simulation)
                if stay:
                    self._stay(link, simulation)
                self._out.print("To keep the dashboard up afterwards: betawatch demo --stay")
        except _DemoStopped:
            self._out.print("\nStopped.")

    def _start(self, stack: ExitStack) -> Link:
        site_file = Path(stack.enter_context(TemporaryDirectory(prefix="betawatch-"))) / "demo.toml"
        neighbours = Template(NEIGHBOURS.read_text("utf-8")).substitute(built=BUILT)
        site_file.write_text(examples()[ASSET].read_text("utf-8") + neighbours, "utf-8")
        broker = BrokerSettings(port=free_port())
        self._web = web = WebSettings(listen=f"127.0.0.1:{free_port()}")
        site = load_site(site_file).model_copy(update={"broker": broker, "web": web})
        self._rule = site.assets[ASSET].alerts[ALERT]
        self._out.print(
            "A steel hanger of a bridge is rusting. A strain gauge sends each day's peak stress\n"
            f"to {topics.readings(ASSET)} at {broker.mqtt.address}.\n"
            f'The alert "{ALERT}" is {self._rule}.\n'
            "Beside it are a sound pier, an ageing girder, and a stay whose gauge will fail.\n"
            "The hanger's model knows nothing of rust, so its model check should fail as well.\n"
        )
        supervisor = stack.enter_context(Supervisor(site))
        subscription = Subscription(
            client_id="gauge",
            status_topic="demo/gauge/status",
            filters=[topics.assessment(ASSET), topics.alert(ASSET, ALERT)],
            on_message=self._receive,
        )
        link = stack.enter_context(Link(broker.mqtt, subscription))
        self._wait_for(lambda: supervisor.online and link.online)
        self._out.print(f"The dashboard is at {web.address}/\n", style="bold")
        _send(link, inspections())
        return link

    def _show(self, link: Link, simulation: Iterator[Week]) -> None:
        out = self._out
        with console(stderr=True).status("Computing the reliability index on the grid, once"):
            assessment = self._assessment_of(0)
        out.print("Week  Section lost  Stress, MPa     Mean Pf  90% quantile", style="bold")
        self._show_row(None, assessment)
        for week in simulation:
            _send(link, week.messages)
            assessment = self._assessment_of(assessment.readings + len(week.stresses))
            self._show_row(week, assessment)
            if self._rule.fires_at(assessment.metric(self._rule.metric) or 0):
                break
            self._pause(self._pace)
        alert = self._wait_for(self._firing)
        out.print(f"\nALERT on {topics.alert(ASSET, ALERT)}", style="bold red")
        out.print(f"{alert.model_dump_json()}\n")
        show_summary(out, assessment)
        show_details(out, assessment)
        out.print(f"To make this site your own: betawatch init --example {ASSET}")

    def _stay(self, link: Link, simulation: Iterator[Week]) -> None:
        self._out.print(f"\nThe alert awaits you at {self._web.link(ASSET)}", style="bold")
        self._out.print("Ctrl-C ends the demo.")
        for week in simulation:
            _send(link, week.messages)
            self._pause(max(1, self._pace))

    def _show_row(self, week: Week | None, assessment: Assessment) -> None:
        value, limit = assessment.metric(self._rule.metric), self._rule.threshold
        bar = "#" * max(1, min(20, round(18 + 3 * math.log10((value or limit * 1e-9) / limit))))
        start = f"{'prior':<31}"
        if week:
            start = f"{week.number:4}  {week.section_lost:12.1%}  {fmean(week.stresses):11.0f}"
        self._out.print(
            f"{start}  {figure(assessment.pf.mean, 3):>10}  {figure(value, 3):>12}  {bar}",
            style="red" if value and value > limit else None,
        )

    def _assessment_of(self, readings: int) -> Assessment:
        def final() -> Assessment | None:
            last = self._assessment
            if last is None or last.quality == "provisional":
                return None
            if last.pf.mean is None:
                raise AnalysisError(" ".join(last.notes))
            return last if last.readings == readings else None

        return self._wait_for(final)

    def _firing(self) -> Alert | None:
        return self._alert if self._alert and self._alert.state == "firing" else None

    def _receive(self, message: Message) -> None:
        message.acknowledge()
        if message.topic == topics.assessment(ASSET):
            self._assessment = Assessment.model_validate_json(message.payload)
        else:
            self._alert = Alert.model_validate_json(message.payload)

    def _wait_for(self, look: Callable[[], T | None]) -> T:
        for _ in range(TIMEOUT * 50):
            if found := look():
                return found
            self._pause(1 / 50)
        raise AnalysisError(f"The demo heard nothing from its agent for {TIMEOUT} s.")

    def _pause(self, seconds: float) -> None:
        if self._stop.wait(seconds):
            raise _DemoStopped


def _send(link: Link, messages: Mapping[str, str]) -> None:
    for asset, payload in messages.items():
        link.publish(topics.readings(asset), payload, retain=False)
