"""Fills in each ``[assets.NAME]`` table from the ``[models.NAME]`` table that it names."""

from betawatch.errors import ModelError
from betawatch.settings import suggest
from betawatch_adapters.solvers import SOLVER_KINDS
from betawatch_agent.site.tables import TomlTable

# These keys say what kind of thing a table is, so no other key of the model's table carries over.
_KINDS = {"distribution", "format", *SOLVER_KINDS}


def apply_models(site: TomlTable) -> None:
    """Tables of the wrong shape are left for validation to find."""
    assets, models = site.get("assets"), site.get("models", {})
    if not isinstance(assets, TomlTable) or not isinstance(models, dict):
        return
    mistakes = []
    for name, asset in assets.items():
        if not isinstance(asset, TomlTable) or not isinstance(wanted := asset.get("model"), str):
            continue
        if wanted not in models:
            hint = suggest(wanted, models) or f" Add a [models.{wanted}] table, or include it."
            mistakes.append(f'{asset.place / "model"}: "{wanted}" is not a model.{hint}')
        elif not isinstance(model := models[wanted], TomlTable):
            mistakes.append(f"{site.locate(['models', wanted])}: should be a table.")
        elif "model" in model:
            mistakes.append(f"{model.place / 'model'}: only an asset can name a model.")
        else:
            assets[name] = _overlay(model, asset)
    if mistakes:
        raise ModelError("\n".join(dict.fromkeys(mistakes)))


def _overlay(model: TomlTable, own: TomlTable) -> TomlTable:
    """Return the model's keys, in its order, with the asset's own over them."""
    merged = TomlTable(own.place)
    for key in model:
        merged.take(model, key)
    for key, value in own.items():
        merged.take(own, key)
        is_partial = isinstance(value, TomlTable) and not _KINDS & value.keys()
        if is_partial and isinstance(below := model.get(key), TomlTable):
            merged[key] = _overlay(below, value)
    return merged
