"""The three simulators of Kruse, Schlichting and Kochenderfer (2025)."""

from ._base import Problem, Scalar
from ._branches import Branches
from ._f16 import F16GCAS
from ._oscillator import Oscillator

__all__ = ["F16GCAS", "Branches", "Oscillator", "Problem", "Scalar"]
