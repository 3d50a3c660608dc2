"""Rare failure probabilities by adaptive importance sampling with low-rank mixtures."""

import importlib
from typing import TYPE_CHECKING, Any

from . import inputs, methods
from ._result import Result, UnreliableEstimateWarning
from .diagnostics import Status
from .driver import Run
from .estimator import estimate
from .evaluation import SimulatorDownError, blackbox, external
from .inputs import Inputs
from .keys import keyed
from .methods import CrossEntropy, Method, MonteCarlo, SequentialIS, SubsetSimulation, Surrogate
from .processes import Splitting, process
from .proposals import GMM, MPPCA
from .seeds import seeded
from .storage import load, save

if TYPE_CHECKING:
    from . import analysis, problems, stepping

__version__ = "0.1.0"

__all__ = [
    "GMM",
    "MPPCA",
    "CrossEntropy",
    "Inputs",
    "Method",
    "MonteCarlo",
    "Result",
    "Run",
    "SequentialIS",
    "SimulatorDownError",
    "Splitting",
    "Status",
    "SubsetSimulation",
    "Surrogate",
    "UnreliableEstimateWarning",
    "analysis",
    "blackbox",
    "estimate",
    "external",
    "inputs",
    "keyed",
    "load",
    "methods",
    "problems",
    "process",
    "save",
    "seeded",
    "stepping",
]


def __getattr__(name: str) -> Any:
    """Import on first use what an estimate does not need."""
    if name not in ("analysis", "problems", "stepping"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f".{name}", __name__)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
