import click


@click.command(short_help="Watch a simulated structure until its alert fires.")
@click.option(
    "--pace",
    metavar="SECONDS",
    type=click.FloatRange(0, 3600),
    default=0.4,
    show_default=True,
    help="How long a simulated week lasts.",
)
def demo(pace: float) -> None:
    """Watch a simulated bridge hanger rust, over real MQTT, until its alert fires.

    It runs the agent and its embedded broker on a free port of 127.0.0.1, in a temporary folder,
    and leaves nothing behind.
    """
    from agent.process import StopSignal, start_logging

    stop = StopSignal()
    start_logging("ERROR")

    from agent.demonstration import Demonstration

    Demonstration(stop, pace).run()
