"""The estimators, and what is needed to write another."""

from ._cross_entropy import CrossEntropy
from ._monte_carlo import MonteCarlo
from ._protocol import Batch, Differentiate, Method, Outcome, Plan, Simulate, Think
from ._records import Failures, History
from .smc import SequentialIS, SubsetSimulation
from .surrogate import Surrogate

# isort: split
# For the other packages, and not public.
from ._markov import resample as resample
from ._protocol import (
    FITTED as FITTED,
    GRADIENT_PRICE as GRADIENT_PRICE,
    ROUTES as ROUTES,
    SPLITTING as SPLITTING,
    SUBSET as SUBSET,
    Step as Step,
    steps_of as steps_of,
    think as think,
)
from ._records import Predicted as Predicted, nan_margin as nan_margin, offered as offered
from ._sums import log_prior as log_prior
from .surrogate import (
    FEW_INPUTS as FEW_INPUTS,
    MOST_EVALUATIONS as MOST_EVALUATIONS,
    MOST_INPUTS as MOST_INPUTS,
    Survey as Survey,
    Surveyed as Surveyed,
    enough_to_sample as enough_to_sample,
    heaviest as heaviest,
)

__all__ = [
    "Batch",
    "CrossEntropy",
    "Differentiate",
    "Failures",
    "History",
    "Method",
    "MonteCarlo",
    "Outcome",
    "Plan",
    "SequentialIS",
    "Simulate",
    "SubsetSimulation",
    "Surrogate",
    "Think",
]


def __dir__() -> list[str]:
    return __all__
