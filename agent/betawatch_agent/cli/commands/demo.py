import sys

import click


@click.command()
@click.option(
    "--pace",
    metavar="SECONDS",
    type=click.FloatRange(0, 3600),
    default=0.4,
    show_default=True,
    help="How long a simulated week lasts.",
)
@click.option("--stay", is_flag=True, help="Keep the dashboard up even with no terminal.")
def demo(pace: float, stay: bool) -> None:
    """Watch a simulated bridge hanger rust, over real MQTT, until its alert fires.

    It runs the agent, its broker and its dashboard on free ports of 127.0.0.1, in a temporary
    folder, and leaves nothing behind. On a terminal, the dashboard stays up until Ctrl-C.
    """
    from betawatch_agent.runtime.process import StopSignal, start_logging

    stop = StopSignal()
    start_logging("ERROR")

    from betawatch_agent.cli.demo.demonstration import Demonstration

    Demonstration(stop, pace).run(stay=stay or sys.stdout.isatty())
