"""The three simulators of Kruse, Schlichting and Kochenderfer (2025)."""

from ._base import Problem, Scalar
from ._branches import Branches
from ._f16 import F16GCAS
from ._oscillator import Oscillator

# isort: split
# For the other packages, and not public.
from ._base import base_problem as base_problem
from ._branches import BETA as BETA
from ._f16 import STALL_ANGLE as STALL_ANGLE
from ._oscillator import TIME_STEP as TIME_STEP

__all__ = ["F16GCAS", "Branches", "Oscillator", "Problem", "Scalar"]


def __dir__() -> list[str]:
    return __all__
