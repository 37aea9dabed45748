"""Rewrites a model so that an expression with a discrepancy ages by an effective age.

That age grows at a rate of 1 plus the discrepancy, so the structure follows its law, but faster or
slower. It is written here as it is with no readings: lognormal, with the mean and variance of that
integral. ``Evidence.model`` replaces it by what the readings say.
"""

import re

from betawatch.model.ageing import AGE
from betawatch.model.compiled import CompiledModel
from betawatch.model.discrepancy import AgeNames, Discrepancy
from betawatch.model.distributions import Normal

_AGE = re.compile(rf"(?<![\w.]){AGE}(?!\w)")


def with_effective_ages(model: CompiledModel) -> CompiledModel:
    if not model.discrepancy:
        return model
    expressions, parameters = dict(model.expressions), dict(model.parameters)
    for name, discrepancy in model.discrepancy.items():
        names = AgeNames.of(name)
        expressions[name] = _AGE.sub(names.age, str(expressions[name]))
        expressions[names.age] = _unread(discrepancy, names)
        parameters |= dict.fromkeys((names.past, names.future), Normal(mean=0, std=1))
    return CompiledModel.of(model, expressions=expressions, parameters=parameters)


def _unread(discrepancy: Discrepancy, names: AgeNames) -> str:
    std, time = (f"({each}\n)" for each in discrepancy.formulas)
    span = f"max({AGE} / {time}, 1e-6)"
    variance = f"log1p(2 * ({std} / {span})**2 * ({span} + expm1(-{span})))"  # of the age's log
    return f"{AGE} * exp(sqrt({variance}) * {names.future} - {variance} / 2) + 0 * {names.past}"
