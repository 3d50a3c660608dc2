"""Tell SciPy's distributions apart and call them, old style or new."""

from typing import Any

import numpy as np
import scipy

from .. import _checks


def is_unfrozen(value: Any) -> bool:
    if isinstance(value, scipy.stats.rv_histogram) or hasattr(value, "xk"):
        return False  # defined by their data, these have no parameters to freeze
    return isinstance(value, scipy.stats.rv_continuous | scipy.stats.rv_discrete) or (
        isinstance(value, type) and hasattr(value, "icdf")
    )


def is_distribution(value: Any) -> bool:
    return hasattr(value, "support") and (hasattr(value, "ppf") or hasattr(value, "icdf"))


def is_discrete(distribution: Any) -> bool:
    if hasattr(distribution, "ppf"):
        return hasattr(distribution, "pmf")
    return any(cls.__name__ == "DiscreteDistribution" for cls in type(distribution).__mro__)


def quantile_functions(distribution: Any) -> tuple[Any, Any]:
    """From the lower tail's probability, and from the upper tail's."""
    if hasattr(distribution, "ppf"):
        return distribution.ppf, distribution.isf
    return distribution.icdf, distribution.iccdf


def shape_of(distribution: Any) -> tuple[int, ...]:
    median = np.asarray(distribution.median(), float)
    if not np.all(np.isfinite(median)):
        raise ValueError("its parameters are not valid: SciPy gives no median for it")
    return median.shape


def on_columns(function: Any, columns: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Apply a distribution's method to an (n, 1) or (n, size) array, giving (n, size)."""
    arguments = np.broadcast_to(columns, (len(columns), int(np.prod(shape))))
    with _checks.without_warnings(), np.errstate(all="ignore"):
        values = function(arguments.reshape(len(columns), *shape))
    return np.asarray(values, float).reshape(arguments.shape)
