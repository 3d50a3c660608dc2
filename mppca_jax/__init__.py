"""Rare failure probabilities by adaptive importance sampling with low-rank mixtures."""

from . import analysis, inputs, methods, problems, stepping
from ._result import Result, UnreliableEstimateWarning
from ._status import Status
from .driver import Run, estimate, load, save
from .evaluation import SimulatorDownError, blackbox, external
from .inputs import Inputs
from .keys import keyed
from .methods import CrossEntropy, Method, MonteCarlo, SequentialIS, SubsetSimulation, Surrogate
from .proposals import GMM, MPPCA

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
    "save",
    "stepping",
]
