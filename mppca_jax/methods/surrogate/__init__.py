"""For small budgets: a cheap model chooses the simulations, and checks correct it."""

from ._method import MOST_EVALUATIONS, MOST_INPUTS, Surrogate
from ._pace import ENOUGH_TO_SAMPLE, FEW_INPUTS
from ._state import Surveyed
from ._survey import Survey, heaviest

__all__ = [
    "ENOUGH_TO_SAMPLE",
    "FEW_INPUTS",
    "MOST_EVALUATIONS",
    "MOST_INPUTS",
    "Surrogate",
    "Survey",
    "Surveyed",
    "heaviest",
]
