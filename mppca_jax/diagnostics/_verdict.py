"""The one order in which the faults of a run decide its status."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._status import Status

# An estimate must be worth this many equally weighted failures, the usual least for a normal
# approximation to their mean.
LEAST_EFFECTIVE_SIZE = 30
# Unexplained probability over this share is a missed mode. It is about the half-width of the
# interval at the default target of 5%.
MISSED_SHARE = 0.12
# Beyond this relative error an interval spans nearly a factor of 3, and the error is a guess.
WIDEST_COV = 0.25

# A fault comes before those that it can cause.
_ORDER = (
    Status.ROUNDING,
    Status.NAN_COSTS,
    Status.BEYOND_THE_DATA,
    Status.NOT_CONVERGED,
    Status.NO_FAILURE_FOUND,
    Status.STALLED,
    Status.POOR_SURROGATE,
    Status.MISSED_MODE,
    Status.TOO_FEW_FAILURES,
    Status.HEAVY_TAILS,
    Status.UNSTEERED_NOISE,
    Status.TARGET_NOT_REACHED,
    Status.UNDERFLOW,
)


def verdict(faults: Mapping[Status, Any], earlier: Any = Status.OK) -> Any:
    """The code of the first fault that holds, or of OK. An `earlier` verdict counts as a fault.

    With NumPy's or Python's values alone, nothing is compiled.
    """
    in_jax = any(isinstance(value, jax.Array) for value in (earlier, *faults.values()))
    xp, status = jnp if in_jax else np, np.int32(Status.OK)
    for fault in reversed(_ORDER):
        holds = xp.logical_or(faults.get(fault, False), earlier == fault.value)
        status = xp.where(holds, np.int32(fault), status)
    return status
