"""The ``betawatch`` command."""

import importlib
import io
import os
import sys
from typing import Any

import click

# Each command's file in ``commands``, and its line in --help.
_COMMANDS = {
    "acknowledge": ("operating", "Say that an alert has been seen, which stops its reminders."),
    "assess": ("assess", "Assess files of readings or the store, with no broker."),
    "backtest": ("backtest", "Show when each alert would have fired on past readings."),
    "backup": ("backups", "Copy the store, also while the agent runs."),
    "check": ("check", "Validate a site file, and say what it means."),
    "compare": ("compare", "Rank the distributions that a variable might have, each with its Pf."),
    "confirm": ("correcting", "Say that a change towards safety is real."),
    "demo": ("demo", "Watch a simulated structure until its alert fires."),
    "export": ("export", "Print an asset's stored readings as CSV."),
    "grid": ("grid", "Compute a grid of β ahead of time, or carry it to a gateway."),
    "import": ("import_", "Store the readings in files."),
    "init": ("init", "Write a commented site file to start from."),
    "listen": ("listen", "Show live messages, and what each decodes to."),
    "move": ("move", "Carry assets' histories from one shard to another."),
    "notify": ("notify", "Send a test message on each route."),
    "rejected": ("rejected", "List rejected messages with their reasons, or try them again."),
    "replay": ("replay", "Publish a file's readings over MQTT, as if they were live."),
    "report": ("report", "Write an asset's report, as one printable HTML file."),
    "reset": ("correcting", "Start an asset afresh, as after a repair."),
    "restore": ("backups", "Put a backup in the store's place."),
    "retract": ("correcting", "Stop counting a wrong reading."),
    "run": ("run", "Run the agent."),
    "schema": ("schema", "Print the JSON Schema of the site file or of a message."),
    "shelve": ("operating", "Silence an alert's notifications until a time."),
    "status": ("status", "Show the latest stored assessments and the alerts."),
    "unshelve": ("operating", "End an alert's shelving early."),
}


class _Commands(click.Group):
    """It lists placeholders, and imports only the command that runs, so --help answers at once."""

    def resolve_command(
        self, context: click.Context, words: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, rest = super().resolve_command(context, words)
        if name:
            module = importlib.import_module(f"betawatch_agent.cli.commands.{_COMMANDS[name][0]}")
            command = getattr(module, "import_" if name == "import" else name)
        return name, command, rest

    def main(self, *args: Any, **keys: Any) -> Any:
        # The arrays are small: a pool of BLAS threads would only spin, on a gateway's few cores.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        # Windows would redirect output in a code page that has no β.
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")
        return super().main(*args, **keys)

    def invoke(self, context: click.Context) -> Any:
        try:
            return super().invoke(context)
        except Exception as error:
            from betawatch.errors import BetawatchError

            if isinstance(error, BetawatchError):
                click.echo(error, err=True)
            elif isinstance(error, OSError) and error.filename:
                click.echo(f"{error.filename}: {error.strerror}.", err=True)
            else:
                raise
            context.exit(2)


@click.group(
    cls=_Commands,
    commands=[click.Command(name, short_help=line) for name, (_, line) in _COMMANDS.items()],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(package_name="betawatch", prog_name="betawatch")
def main() -> None:
    """Turn a structure's sensor readings into its failure probability, and alert on it.

    Start with "betawatch demo" to see it work, then "betawatch init" for a site file to edit.
    """
