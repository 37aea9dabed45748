"""The failure probability of a structure, updated by its readings.

The names below are the whole public API; the modules behind them may change.
"""

from betawatch.analysis.comparison import Ranking
from betawatch.assessment.result import Assessment
from betawatch.comparing import compare
from betawatch.errors import AnalysisError, BetawatchError, ModelError, ReadingError
from betawatch.model.analysis import Analysis
from betawatch.model.channel import Channel
from betawatch.model.discrepancy import Discrepancy
from betawatch.model.distributions import (
    GEV,
    Beta,
    Discrete,
    Exponential,
    Frechet,
    Gamma,
    GeneralizedPareto,
    Gumbel,
    GumbelMin,
    Lognormal,
    LogUniform,
    Normal,
    Rayleigh,
    StudentT,
    Triangular,
    TruncatedNormal,
    Uniform,
    Weibull,
)
from betawatch.model.function import Function
from betawatch.model.model import Model
from betawatch.model.noise import Noise
from betawatch.model.timing import Block
from betawatch.monitor import Monitor, assess

__all__ = [
    "GEV",
    "Analysis",
    "AnalysisError",
    "Assessment",
    "Beta",
    "BetawatchError",
    "Block",
    "Channel",
    "Discrepancy",
    "Discrete",
    "Exponential",
    "Frechet",
    "Function",
    "Gamma",
    "GeneralizedPareto",
    "Gumbel",
    "GumbelMin",
    "LogUniform",
    "Lognormal",
    "Model",
    "ModelError",
    "Monitor",
    "Noise",
    "Normal",
    "Ranking",
    "Rayleigh",
    "ReadingError",
    "StudentT",
    "Triangular",
    "TruncatedNormal",
    "Uniform",
    "Weibull",
    "assess",
    "compare",
]
