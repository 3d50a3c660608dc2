"""A model of the cost, and the choice of simulations by it. All of it is NumPy in 64 bits."""

from ._course import MOST_PACED, Course, advance, enough_for_a_target
from ._state import Predicted, State

__all__ = ["MOST_PACED", "Course", "Predicted", "State", "advance", "enough_for_a_target"]
