"""How a system fails, and the questions that follow.

`plots` needs matplotlib, and is imported on first use."""

import importlib
from typing import Any

from ._design import Design, design
from ._design_point import DesignPoint, design_point
from ._exceedance import Exceedance, exceedance_curve, threshold_for
from ._fragility import Fragility, fragility
from ._given import Updated, given
from ._gradient import differentiable_probability
from ._metrics import ReferenceSet, average_nll, relative_error
from ._modes import Mode, failure_modes
from ._ranking import Ranking, rank_inputs
from ._sensitivity import Sensitivity, sensitivities
from ._shortfall import Shortfall, shortfall
from ._times import FailureTimes, failure_by_time

__all__ = [
    "Design",
    "DesignPoint",
    "Exceedance",
    "FailureTimes",
    "Fragility",
    "Mode",
    "Ranking",
    "ReferenceSet",
    "Sensitivity",
    "Shortfall",
    "Updated",
    "average_nll",
    "design",
    "design_point",
    "differentiable_probability",
    "exceedance_curve",
    "failure_by_time",
    "failure_modes",
    "fragility",
    "given",
    "rank_inputs",
    "relative_error",
    "sensitivities",
    "shortfall",
    "threshold_for",
]


def __getattr__(name: str) -> Any:
    if name != "plots":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(".plots", __name__)
