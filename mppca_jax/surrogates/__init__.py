"""A model of the cost, and the choice of simulations by it. All of it is NumPy in 64 bits."""

from ._course import Course, advance
from ._state import State

__all__ = ["Course", "State", "advance"]
