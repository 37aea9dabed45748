"""A comparison of families, as a person reads it."""

import json
import math
import re
from collections.abc import Iterator, Sequence

from rich.console import Console
from rich.text import Text

from betawatch import Ranking
from betawatch.analysis.comparison import Candidate
from betawatch_adapters.web.wording import plural
from betawatch_agent.terminal.display import figure, table

# By how far a log evidence is behind the best: at odds of about 3, 20 and 150 to 1.
_SUPPORT = {1: "as likely", 3: "less likely", 5: "unlikely", float("inf"): "rejected"}
_PLAUSIBLE = 3
_ADVICE_TO_COMPARE = re.compile(r' [^.]*"betawatch compare[^"]*"\.')  # which has been taken


def show_ranking(out: Console, asset: str, variable: str, own: str, ranking: Ranking) -> None:
    if not (candidates := ranking.candidates):
        out.print(f"{asset}: no family can be ranked for {variable}.")
        show_left_out(out, ranking)
        return
    best = candidates[0]
    count = plural(best.assessment.readings, "reading")
    out.print(Text.assemble((asset, "bold"), f": families for {variable}, from {count}\n"))
    rows = table("Family", "log evidence", "support", "mean Pf", "quality", "model check")
    for each in candidates:
        support = next(words for gap, words in _SUPPORT.items() if _behind(best, each) < gap)
        rows.add_row(
            each.distribution + " (yours)" * (each.distribution == own),
            f"{round(each.log_evidence, 2) + 0:.2f}",
            "best" if each is best else support,
            figure(each.pf, 3),
            each.assessment.quality,
            each.assessment.model_check.verdict,
        )
    out.print(rows)
    out.print()
    show_left_out(out, ranking)
    for sentence in _verdict(candidates, own):
        out.print(f"  {sentence}")
    shown = [each for each in candidates if each is best or each.distribution == own]
    _show_priors(out, shown)
    for each in _plausible(candidates):
        if each.distribution != own:
            out.print(f"\n  For {each.distribution}, write:")
            for key, tables in each.changes.items():
                out.print(f"    # under [assets.{_key(asset)}.{key}]")
                for name, keys in tables.items():
                    out.print(f"    {_key(name)} = {_toml(keys)}")


def show_left_out(out: Console, ranking: Ranking) -> None:
    for family, reason in ranking.left_out.items():
        out.print(f"  Left out: {family}. {reason}")


def _behind(best: Candidate, other: Candidate) -> float:
    return best.log_evidence - other.log_evidence


def _plausible(candidates: Sequence[Candidate]) -> list[Candidate]:
    return [each for each in candidates if _behind(candidates[0], each) < _PLAUSIBLE]


def _verdict(candidates: Sequence[Candidate], own: str) -> Iterator[str]:
    best, plausible = candidates[0], _plausible(candidates)
    for each in candidates[1:]:
        if each.distribution == own and (gap := _behind(best, each)) >= min(_SUPPORT):
            odds = f"{math.exp(gap):,.0f}" if gap < 14 else f"e^{gap:.0f}"
            yield f"The readings favour {best.distribution} over {own} by {odds} to 1."
    if spread := _spread(candidates):
        yield f"Over all these families, Pf runs {spread}."
    if len(plausible) < len(candidates) and (spread := _spread(plausible)):
        yield f"Over the first {len(plausible)}, which the readings leave open, it runs {spread}."
    if len(plausible) > 1:
        yield "The readings do not settle the family. The highest of those Pfs is the cautious one."
    yours = next((each.pf for each in candidates if each.distribution == own), None)
    if yours and best.pf is not None and best.pf < yours / 2:
        yield (
            "Evidence rewards the fit where the readings lie, and failure lies beyond them. "
            "Look at that tail before you take a family that lowers Pf."
        )
    if best.assessment.model_check.verdict == "failed":
        yield f"Even {best.distribution} does not fit. The best of these need not be right:"
        for finding in best.assessment.model_check.findings:
            yield "  " + _ADVICE_TO_COMPARE.sub("", finding.summary)
    notes = (note for each in plausible for note in each.assessment.notes)
    for note in dict.fromkeys(notes):
        users = [each.distribution for each in plausible if note in each.assessment.notes]
        yield f"With {', '.join(users)}: {note}"


def _spread(candidates: Sequence[Candidate]) -> str:
    if len(known := [each.pf for each in candidates if each.pf is not None]) < 2:
        return ""
    low, high = min(known), max(known)
    ratio = high / low if low else 0
    factor = f"{ratio:,.0f}" if 10 <= ratio < 1e6 else f"{ratio:.2g}"
    return f"from {figure(low, 3)} to {figure(high, 3)}" + f", a factor of {factor}" * bool(low)


def _show_priors(out: Console, candidates: Sequence[Candidate]) -> None:
    found = [each.assessment.prior_sensitivity for each in candidates]
    if names := dict.fromkeys(name for each in found for name in each):
        out.print("\n  The change in β for each halving of a prior's weight:\n")
        rows = table("Parameter", *(each.distribution for each in candidates))
        for name in names:
            rows.add_row(name, *(_change(each[name]) if name in each else "" for each in found))
        out.print(rows)


def _change(value: float | None) -> str:
    return "unknown" if value is None else f"{round(value, 2) + 0:+.2f}"


def _key(name: str) -> str:
    return name if re.fullmatch("[A-Za-z0-9_-]+", name) else _toml(name)


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(key)} = {_toml(each)}' for key, each in value.items())} }}"
    return json.dumps(value, ensure_ascii=False)
