import json
from functools import partial
from typing import Any

import click

from betawatch import Assessment, Model, ModelError
from betawatch.analysis.comparison import Candidate, Settle, rank
from betawatch.analysis.rivals import check_variable, rivals
from betawatch.inference.posterior import Posterior
from betawatch_agent.cli.commands.inquiry import Inquiry, inquiry_arguments
from betawatch_agent.cli.commands.options import json_option
from betawatch_agent.terminal.display import console
from betawatch_agent.terminal.ranking import show_left_out, show_ranking


@click.command()
@inquiry_arguments
@json_option
@click.option("--variable", metavar="NAME", required=True, help="The variable in question.")
@click.option(
    "--family",
    "families",
    metavar="NAME",
    multiple=True,
    help="Try only this family beside the model's own. It may be given several times.",
)
def compare(inquiry: Inquiry, as_json: bool, variable: str, families: tuple[str, ...]) -> None:
    """Rank the families of distributions for a variable by their evidence, and give each one's Pf.

    Each keeps the variable's mean and standard deviation, and the priors. The readings are those
    in the files or, with no FILE, the stored ones. Every asset that reads the variable is compared.
    """
    names = _suited(inquiry, variable, families)
    with inquiry.opened() as assets:
        for offline in (each for each in assets if each.name in names):
            name, model = offline.name, offline.asset
            settle = partial(_announced, offline.variants(inquiry.times.get(name)), name, variable)
            ranking, own = (
                rank(model, variable, settle, families or None),
                model.variables[variable],
            )
            if not as_json:
                show_ranking(console(), name, variable, own.distribution, ranking)
                continue
            for each in ranking.candidates:
                click.echo(json.dumps(_fields(each, own.distribution), ensure_ascii=False))
            show_left_out(console(stderr=True), ranking)


def _suited(inquiry: Inquiry, variable: str, families: tuple[str, ...]) -> list[str]:
    """Return the assets that can be compared, or say why none can before any file is read."""
    names, mistakes = [], []
    for name, asset in inquiry.site.select(inquiry.asset).items():
        try:
            check_variable(asset, variable)
        except ModelError as error:
            mistakes.append(f"{name}: {error}")
        else:
            rivals(asset, variable, families)
            names.append(name)
    if not names:
        raise ModelError("\n".join(mistakes[:5]))
    return names


def _announced(
    settle: Settle, asset: str, variable: str, model: Model
) -> tuple[Posterior | None, Assessment]:
    click.echo(f"{asset}: trying {model.variables[variable].distribution}.", err=True)
    return settle(model)


def _fields(candidate: Candidate, own: str) -> dict[str, Any]:
    assessment = candidate.assessment.model_dump(mode="json")
    return {
        "distribution": candidate.distribution,
        "log_evidence": candidate.log_evidence,
        "pf": candidate.pf,
        "quantiles": {key: pf for key, pf in assessment["pf"].items() if key != "mean"},
        "probability": candidate.probability,
        "own": candidate.distribution == own,
        **{
            k: assessment[k]
            for k in ("asset", "quality", "notes", "model_check", "prior_sensitivity")
        },
        "changes": candidate.changes,
    }
