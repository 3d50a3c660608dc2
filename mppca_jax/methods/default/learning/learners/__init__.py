"""The learners, one in each file."""

from ...._settings import Settings
from .._learner import Learner
from ._components import Components
from ._cut_sets import BrokenParts
from ._design_points import DesignPoints
from ._gradients import GradientPlanes
from ._independent import IndependentInputs
from ._own import OwnProposal
from ._quadratic import QuadraticAxes
from ._regression import MAX_REGRESSED_DIM, RegressionPlanes

LEARNERS = (
    DesignPoints,
    GradientPlanes,
    RegressionPlanes,
    Components,
    BrokenParts,
    IndependentInputs,
    QuadraticAxes,
    OwnProposal,
)

__all__ = ["MAX_REGRESSED_DIM", "learners_for"]


def learners_for(run: Settings) -> list[type[Learner]]:
    return [kind for kind in LEARNERS if kind.serves(run)]
