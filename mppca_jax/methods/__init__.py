"""The estimators, and what is needed to write another."""

from ._base import Method, Outcome, Plan
from ._cross_entropy import CrossEntropy
from ._monte_carlo import MonteCarlo
from ._records import Failures, History
from ._sequential import SequentialIS
from ._subset import SubsetSimulation
from ._surrogate import Surrogate

# isort: split
# For the other packages, and not public.
from ._base import (
    FITTED as FITTED,
    ROUTES as ROUTES,
    SUBSET as SUBSET,
    Batch as Batch,
    Differentiate as Differentiate,
    Simulate as Simulate,
    Step as Step,
    Think as Think,
)
from ._fitting import public as public
from ._records import nan_margin as nan_margin
from ._tally import Tally as Tally, log_prior as log_prior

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


def __dir__() -> list[str]:
    return __all__
