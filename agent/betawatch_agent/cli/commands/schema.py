import json

import click


@click.command(short_help="Print the JSON Schema of the site file or of a message.")
@click.argument("name", type=click.Choice(["site", "readings", "assessment", "alert"]))
def schema(name: str) -> None:
    """Print the JSON Schema of the site file, or of a message that the agent takes or sends."""
    from betawatch_agent.cli.schemas import json_schema

    click.echo(json.dumps(json_schema(name), indent=2, ensure_ascii=False))
