"""A result's stored failures as flat NumPy arrays."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .. import _checks
from .._result import Result, UnreliableEstimateWarning
from ..methods import SUBSET


class Stored(NamedTuple):
    x: np.ndarray
    weights: np.ndarray  # they sum to 1
    margin: np.ndarray
    slots: tuple[np.ndarray, ...] | None  # where each lies in `result.failures`, if simulated


def require_single(result: Result) -> None:
    if not isinstance(result, Result):
        raise TypeError(f"result must be what estimate returned; got a {type(result).__name__}.")
    if _checks.is_traced(result) or result.status_code.ndim:
        raise ValueError(
            "This needs one concrete result: call it outside jit, and index a batch as result[i]."
        )


def require_inputs(result: Result) -> None:
    if result._path_margins is not None:
        raise ValueError(
            "This analysis needs inputs, and a process has none: its failures are paths, which "
            "sample_failures, plots.paths and plots.timing show. To have its draws as inputs, "
            "estimate mj.keyed(process), or mj.seeded for plain Python."
        )


def warn_unless_ok(result: Result) -> None:
    require_single(result)
    if not result.ok:
        _checks.warn(
            f"This analysis rests on a run that is not ok, and may mislead. {result.message}",
            UnreliableEstimateWarning,
        )


def stored(result: Result) -> Stored:
    require_single(result)
    if result.failures is None:
        raise ValueError("This result's method stores no failures.")
    log_weights = np.asarray(result.failures.log_weights, float)
    slots = np.nonzero(np.isfinite(log_weights))
    if not len(slots[0]):
        raise ValueError(f"The result holds no failures. {result.message}")
    weights = np.exp(log_weights[slots] - log_weights.max())
    x, margin = np.asarray(result.failures.x)[slots], np.asarray(result.failures.margin)[slots]
    return Stored(x.astype(float), weights / weights.sum(), margin, slots)


def population(result: Result) -> Stored:
    """The failures to take statistics of: a surrogate's predicted ones, else the stored ones."""
    require_single(result)
    require_inputs(result)
    simulated, predicted = stored(result), result._predicted
    if predicted is None or not np.any(fails := np.asarray(predicted.costs)[:, 0] <= 0):
        return simulated
    weights = special.softmax(np.asarray(predicted.log_weights, float)[fails])
    x, margin = np.asarray(predicted.x, float)[fails], np.asarray(predicted.margin)[fails]
    return Stored(x, weights, margin, None)


def correlation_factor(result: Result, weights: np.ndarray) -> float:
    """How many stored failures are worth one independent one: over 1 for Markov chains."""
    independent = result.proposal is not None and result.route_code != SUBSET
    if independent or result.effective_sample_size is None:
        return 1.0
    return max(1 / np.sum(weights**2) / max(float(result.effective_sample_size), 1), 1.0)


def least_margins(result: Result, failures: Stored) -> np.ndarray:
    """Those of `population`'s failures."""
    if failures.slots is None:
        assert result._predicted is not None
        costs = np.asarray(result._predicted.costs, float)[:, 0]
        return costs[costs <= 0]
    assert result.failures is not None
    return np.asarray(result.failures._described[3], float)[failures.slots]
