"""What can be read from a result. `plots` needs matplotlib, and is imported on first use."""

import importlib
from typing import Any

from ._design_point import DesignPoint, design_point
from ._exceedance import Exceedance, exceedance_curve, threshold_for
from ._gradient import differentiable_probability
from ._metrics import ReferenceSet, average_nll, relative_error
from ._modes import Mode, failure_modes
from ._ranking import Ranking, rank_inputs
from ._sensitivity import Sensitivity, sensitivities

__all__ = [
    "DesignPoint",
    "Exceedance",
    "Mode",
    "Ranking",
    "ReferenceSet",
    "Sensitivity",
    "average_nll",
    "design_point",
    "differentiable_probability",
    "exceedance_curve",
    "failure_modes",
    "rank_inputs",
    "relative_error",
    "sensitivities",
    "threshold_for",
]


def __getattr__(name: str) -> Any:
    if name != "plots":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(".plots", __name__)
