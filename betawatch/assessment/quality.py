"""How far a posterior's figures can be trusted, in words."""

from collections.abc import Iterable, Iterator

from betawatch.inference.posterior import Posterior
from betawatch.inference.risk import Risk
from betawatch.notes import Note, Quality
from betawatch.tolerances import (
    ACCEPTABLE_ERROR,
    ACCEPTABLE_SAMPLING_ERROR,
    NOTABLE_DOUBT,
    NOTABLE_SHARE,
    SERIOUS_SHARE,
    WORTHLESS_ERROR,
)

_WORST_FIRST: tuple[Quality, ...] = ("unreliable", "provisional", "ok")

_UNDEFINED_MARGIN = (
    "The limit state is undefined (NaN) for some likely values of the variables. They count as "
    "failures, so Pf may be too high. Say what happens there, with where()."
)
_UNDEFINED_VARIABLE = (
    "With probability {:.1%} the parameters give a variable no valid distribution, and that part "
    "was left out. Use a prior that rules it out."
)
_INFINITE = (
    "With probability {:.1%} β is infinite, or too large to find: no search reached the other "
    "side of the limit state. Check that this is what the model means."
)
_FIXED_LIMIT = (
    "The limit state has no variable, so for given parameters Pf is 0 or 1, and so is each "
    "quantile. The mean is the probability of failure."
)


def worst(notes: Iterable[Note]) -> Quality:
    return min([quality for quality, _ in notes], key=_WORST_FIRST.index, default="ok")


def trusted_risk(posterior: Posterior | None) -> Risk | None:
    """Return None if the figures of Pf are too inaccurate to be shown at all."""
    risk = posterior.risk if posterior else None
    return risk if risk and risk.now.errors.total <= WORTHLESS_ERROR else None


def trusts_parameters(posterior: Posterior) -> bool:
    """They need no surface, so they may be known where Pf is not."""
    return posterior.risk is not None and posterior.risk.now.errors.integration <= WORTHLESS_ERROR


def caveats(posterior: Posterior, risk: Risk) -> Iterator[Note]:
    errors, undefined = risk.now.errors, posterior.weights.undefined
    for note in risk.notes:
        yield "ok", note
    if errors.doubt > NOTABLE_DOUBT:
        limit = 4 * ACCEPTABLE_SAMPLING_ERROR if errors.sampling else ACCEPTABLE_ERROR
        yield "unreliable" if errors.total + errors.doubt > limit else "ok", _UNDEFINED_MARGIN
    if undefined > NOTABLE_SHARE:
        yield (
            "unreliable" if undefined > SERIOUS_SHARE else "ok",
            _UNDEFINED_VARIABLE.format(undefined),
        )
    if not posterior.model.acting_variables:
        yield "ok", _FIXED_LIMIT
    elif risk.infinite > NOTABLE_SHARE:
        yield "ok", _INFINITE.format(risk.infinite)
