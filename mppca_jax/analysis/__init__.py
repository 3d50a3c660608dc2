"""What can be read from a result. The plots are in `mppca_jax.analysis.plots`."""

from ._design_point import DesignPoint, design_point
from ._exceedance import Exceedance, exceedance_curve, threshold_for
from ._gradient import differentiable_probability
from ._metrics import ReferenceSet, average_nll, relative_error
from ._modes import Mode, failure_modes
from ._ranking import rank_inputs

__all__ = [
    "DesignPoint",
    "Exceedance",
    "Mode",
    "ReferenceSet",
    "average_nll",
    "design_point",
    "differentiable_probability",
    "exceedance_curve",
    "failure_modes",
    "rank_inputs",
    "relative_error",
    "threshold_for",
]
