"""The three questions on which trust in an assessment rests, each with its own answer."""

from typing import NamedTuple

from betawatch import Assessment


class Answer(NamedTuple):
    question: str
    state: str  # a key of ``ANSWERS``, by which a page or the terminal gives it a look

    @property
    def words(self) -> str:
        return ANSWERS[self.state]


ANSWERS = {
    "passed": "Yes, so far",
    "failed": "No",
    "doubtful": "In doubt",
    "untested": "Not tested",
    "ok": "Yes",
    "provisional": "Not confirmed yet",
    "unreliable": "Unreliable",
    "current": "Yes",
    "computing": "Not yet",
    "stale": "Perhaps not",
}


def model_fit(assessment: Assessment, *, is_doubted: bool) -> str:
    """Return the check's verdict, unless an alert still tells of an earlier failure."""
    verdict = assessment.model_check.verdict
    return "doubtful" if is_doubted and verdict != "failed" else verdict


def answers(
    assessment: Assessment, *, is_doubted: bool = False, is_live: bool = True
) -> list[Answer]:
    """``is_live`` is whether readings are coming in and being assessed."""
    progress = "computing" if assessment.quality == "provisional" else "current"
    return [
        Answer("Does the model fit the readings?", model_fit(assessment, is_doubted=is_doubted)),
        Answer("Is the arithmetic right?", assessment.quality),
        Answer("Is it up to date?", progress if is_live else "stale"),
    ]
