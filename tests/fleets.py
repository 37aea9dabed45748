"""Site files for fleets of agents."""

from tests.rig import BAR, RISK


def fleet_text(shards):
    """Return the tables of bars, each pinned to its shard unless that is None."""
    assets = [
        f'[assets.{name}]\nmodel = "bar"\n' + (f"shard = {shard}\n" if shard else "")
        for name, shard in shards.items()
    ]
    return (BAR + RISK).replace("assets.bar", "models.bar") + "".join(assets)
