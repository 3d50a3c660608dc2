"""The estimators, and what is needed to write another."""

from ._base import Method, Outcome, Plan
from ._cross_entropy import CrossEntropy
from ._monte_carlo import MonteCarlo
from ._records import Failures, History
from ._sequential import SequentialIS
from ._subset import SubsetSimulation
from ._surrogate import Surrogate

__all__ = [
    "CrossEntropy",
    "Failures",
    "History",
    "Method",
    "MonteCarlo",
    "Outcome",
    "Plan",
    "SequentialIS",
    "SubsetSimulation",
    "Surrogate",
]
