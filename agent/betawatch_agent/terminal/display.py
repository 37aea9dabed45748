"""Assessments as a person reads them."""

from collections.abc import Mapping
from datetime import datetime

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from betawatch import Assessment
from betawatch_adapters.web.wording import plural, signed, statistic
from betawatch_agent.terminal.questions import answers

# A sound answer is not green, as it may be a sound answer about a failing structure.
_STYLES = dict.fromkeys(("failed", "doubtful", "unreliable"), "bold red")
_STYLES |= dict.fromkeys(("untested", "provisional", "computing", "stale"), "yellow")
_LEVELS = (0.001, 0.01, 0.025, 0.05, *(n / 10 for n in range(1, 10)), 0.95, 0.975, 0.99, 0.999)


def console(*, stderr: bool = False) -> Console:
    """Return a console that prints names and notes as they are, never as markup."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)


def figure(value: float | None, digits: int = 4) -> str:
    if value is None:
        return "unknown"
    if 0 < abs(value) < 0.01:
        return f"{value:.{digits - 1}e}"
    return f"{value:#.{digits}g}".rstrip(".")


def moment(time: datetime) -> str:
    return f"{time:%Y-%m-%d %H:%M:%S} UTC"


def table(*headings: str) -> Table:
    """Return a table whose first column is names, and the others figures."""
    result = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for index, heading in enumerate(headings):
        result.add_column(heading, justify="right" if index else "left", overflow="fold")
    return result


def headline(assessment: Assessment) -> str:
    mean, count = figure(assessment.pf.mean), plural(assessment.readings, "reading")
    check = f"Model check: {assessment.model_check.verdict}."
    return " ".join(
        [f"mean Pf {mean} from {count}, {assessment.quality}.", *assessment.notes, check]
    )


def show_summary(
    out: Console, assessment: Assessment, *, is_doubted: bool = False, is_live: bool = True
) -> None:
    """Print how far the assessment can be trusted, and then Pf and β."""
    count = plural(assessment.readings, "reading")
    out.print(Text.assemble((assessment.asset, "bold"), f": {count}"))
    for each in answers(assessment, is_doubted=is_doubted, is_live=is_live):
        out.print(Text.assemble(f"  {each.question:33}", (each.words, _STYLES.get(each.state, ""))))
    for finding in assessment.model_check.findings:
        subject = f"  The model check failed on {finding.channel} ({finding.kind}): "
        out.print(Text.assemble((subject, "bold red"), finding.summary))
    for name, sensor in assessment.channels.items():
        if sensor.fault or sensor.excluded:
            fault = f"; it is {sensor.fault} now" if sensor.fault else ""
            out.print(f"  Sensor {name}: {sensor.excluded:,} faulty readings left out{fault}.")
    for note in assessment.notes:
        out.print(f"  {note}")
    pf = dict(assessment.pf)
    figures = table("", *(statistic(key).removesuffix(" quantile") for key in pf))
    period = assessment.reference_period
    figures.add_row(f"Pf in {period}" if period else "Pf", *map(figure, pf.values()))
    _show(out, figures)
    beta = assessment.beta
    out.print(
        f"  β: predictive {figure(beta.predictive)}, mean {figure(beta.mean)}, "
        f"standard deviation {figure(beta.std)}"
    )
    if assessment.plug_in is not None:
        out.print(f"  Plug-in Pf, as if the parameters were known: {figure(assessment.plug_in)}")
    if forecast := assessment.forecast:
        end = f"{forecast.times[-1]:%Y-%m-%d}"
        last = figure(forecast.pf["mean"][-1])
        out.print(f"  It is {assessment.age:.3g} years old. On {end}, the mean Pf will be {last}.")
        for name, due in forecast.alerts.items():
            date, earliest, latest = (
                f"{each:%Y-%m-%d}" if each else f"after {end}"
                for each in (due.date, due.earliest, due.latest)
            )
            out.print(
                f"  The threshold of {name} is reached: {date} (90%: {earliest} to {latest})."
            )


def show_details(out: Console, assessment: Assessment) -> None:
    """Print the method, its error, and what drives the result."""
    method, error, importance = assessment.method, assessment.error, assessment.importance
    used = ", ".join(f"{key} {value}" for key, value in method if value is not None)
    parts = ", ".join(f"{key} {value:.2g}" for key, value in error if value is not None)
    out.print(f"  Method: {used}\n  Numerical error in β: {parts or 'unknown'}")
    if assessment.parameters:
        rows = table("Parameter", "mean", "std", "share of the uncertainty in β", "owed to prior")
        for name, posterior in assessment.parameters.items():
            share = importance.parameters.get(name)
            owed = signed(assessment.prior_sensitivity.get(name))
            rows.add_row(name, figure(posterior.mean), figure(posterior.std), _percent(share), owed)
        _show(out, rows)
        out.print("  Owed to prior: how far β would move if that prior had half the weight.")
    _show_shares(out, "Variable", "importance", importance.variables)
    _show_shares(out, "Failure mode", "share", importance.modes)
    if places := [place for place in assessment.places if place.beta is not None]:
        rows = table(f"Weakest of {len(assessment.places)} places", "β")
        for place in sorted(places, key=lambda place: place.beta or 0)[:5]:
            rows.add_row(", ".join(f"{k} = {x:g}" for k, x in place.at.items()), figure(place.beta))
        _show(out, rows)


def show_distribution(out: Console, assessment: Assessment) -> None:
    """Print the PDF and the CDF of Pf, at points that span it."""
    if not assessment.beta.std:
        reason = "is unknown" if assessment.pf.mean is None else "is a single value"
        out.print(f"  Pf {reason}, so it has no distribution to show.")
        return
    rows = table("Pf", "PDF", "CDF")
    for level in _LEVELS:
        pf = float(assessment.quantile(level))
        rows.add_row(figure(pf), figure(float(assessment.pdf(pf))), f"{assessment.cdf(pf):.3f}")
    _show(out, rows)


def _show_shares(out: Console, kind: str, heading: str, shares: Mapping[str, float]) -> None:
    if shares:
        rows = table(kind, heading)
        for name in sorted(shares, key=shares.__getitem__, reverse=True):
            rows.add_row(name, _percent(shares[name]))
        _show(out, rows)


def _show(out: Console, rows: Table) -> None:
    out.print()
    out.print(rows)
    out.print()


def _percent(share: float | None) -> str:
    return "" if share is None else f"{share:.0%}"
