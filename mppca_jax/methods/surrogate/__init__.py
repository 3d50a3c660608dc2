"""For small budgets: a cheap model chooses the simulations, and checks correct it."""

from ._method import Surrogate
from ._pace import FEW_INPUTS, MOST_EVALUATIONS, MOST_INPUTS, enough_to_sample
from ._state import Surveyed
from ._survey import Survey, heaviest

__all__ = [
    "FEW_INPUTS",
    "MOST_EVALUATIONS",
    "MOST_INPUTS",
    "Surrogate",
    "Survey",
    "Surveyed",
    "enough_to_sample",
    "heaviest",
]
