"""P(cost <= t) for any t, from the samples of all levels."""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from .. import _checks
from .._result import Result
from ._stored import require_inputs, require_single, warn_unless_ok

_LEAST_EFFECTIVE_SIZE = 5
_Row = tuple[np.ndarray, np.ndarray, float, float]


class Exceedance(NamedTuple):
    """Arrays over the thresholds. They are NaN where too few samples lie below the threshold.

    Attributes:
        thresholds: for the least margin.
        probability: that it is at most each.
        low: the band's lower edge.
        high: its upper edge.

    Example:
        ```python
        thresholds, probability, low, high = mj.analysis.exceedance_curve(result)
        ```
    """

    thresholds: np.ndarray
    probability: np.ndarray
    low: np.ndarray
    high: np.ndarray


def levels_of(result: Result, column: int = 0) -> list[_Row]:
    """Each level's sorted costs, their log-weights, its limit and its shared variance.

    A surrogate has one level of predictions, of which `column` 1 is the low and 2 the high one.
    """
    require_single(result)
    if (predicted := result._predicted) is not None:
        costs, log_weights = (
            np.asarray(predicted.costs, float),
            np.asarray(predicted.log_weights, float),
        )
        order = np.argsort(costs[:, column])
        return [(costs[order, column], log_weights[order], np.inf, 0.0)]
    require_inputs(result)
    if (history := result.history) is None:
        raise ValueError("This result's method keeps no history.")
    rows = []
    for i in range(int(history.length)):
        size = int(history.num_samples[i])
        costs, log_weights = (
            np.asarray(table[i], float)[:size] for table in (history.costs, history.log_weights)
        )
        order = np.argsort(costs)
        rows.append(
            (
                costs[order],
                log_weights[order],
                float(history.valid_below[i]),
                float(history.shared_variance[i]),
            )
        )
    return rows


def exceedance_curve(result: Result, thresholds: Any = None, level: float = 0.95) -> Exceedance:
    """The probability that the least margin is at most each threshold, with a pointwise band.

    Each level's samples speak for thresholds up to the one that its proposal was fitted to, and
    are pooled by their effective sizes. The curve never falls, and is the estimate at 0. No
    simulation is run. After a surrogate's run the curve is its prediction, which was checked only
    at 0, and the band takes in two of its deviations.

    Args:
        result: an estimate for a cost of inputs.
        thresholds: by default, 100 from the median cost down to 0.
        level: the confidence level of the band.

    Returns:
        The probabilities and their band.

    Example:
        ```python
        print(mj.analysis.exceedance_curve(result, [0, 0.5, 1]).probability)
        ```
    """
    warn_unless_ok(result)
    return curve_of(result, thresholds, level)


def curve_of(result: Result, thresholds: Any = None, level: float = 0.95) -> Exceedance:
    rows, z = levels_of(result), special.ndtri((1 + _checks.between("level", level, 0, 1)) / 2)
    if thresholds is None:
        thresholds = np.linspace(_median(*rows[0][:2]), 0, 100)
    thresholds = np.atleast_1d(np.asarray(thresholds, float))
    steps, probability, cov = _staircase(result, rows)
    step = np.searchsorted(steps, thresholds, side="right") - 1
    probability = np.where((step < 0) | np.isnan(thresholds), np.nan, probability[step])
    low, high = (probability * np.exp(side * z * cov[step]) for side in (-1, 1))
    if result._predicted is not None:
        most, least = (_pooled(levels_of(result, column), thresholds)[0] for column in (1, 2))
        widening = np.exp(z * np.hypot(cov[step], min(float(result.cov), 10)))
        low, high = (
            np.minimum(np.nan_to_num(least), probability) / widening,
            np.maximum(np.nan_to_num(most), probability) * widening,
        )
    return Exceedance(thresholds, probability, low, np.minimum(high, 1))


def _staircase(result: Result, rows: list[_Row]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sampled costs and 0, with the probability of each and its relative error."""
    steps = np.unique(np.concatenate([[0.0], *(costs for costs, *_ in rows)]))
    probability, cov = _pooled(rows, steps)
    zero, estimate = np.searchsorted(steps, 0), float(result.log_probability)
    with np.errstate(divide="ignore"):
        logs, pinned = np.log(probability), np.isfinite(estimate) and np.isfinite(result.cov)
    if pinned and np.isfinite(logs[zero]):
        # The estimate shares its failures with the thresholds within about a decade of it.
        shared = np.maximum(1 - np.abs(logs - logs[zero]) / min(np.log(10), 1e-9 - logs[zero]), 0)
        logs += shared * (estimate - logs[zero])
        cov += shared * (float(result.cov) - cov[zero])
    if pinned:
        logs[zero], cov[zero] = estimate, float(result.cov)
    if not (known := np.isfinite(logs)).any():
        return steps, probability, cov
    cov = np.maximum(cov, 0)
    fitted = optimize.isotonic_regression(logs[known], weights=1 / (cov[known] ** 2 + 1e-6)).x
    if pinned:
        side = np.sign(steps[known])
        fitted = estimate + side * np.maximum(side * (fitted - estimate), 0)
    # Where levels contradict each other, the band takes in the contradiction.
    cov[known] = np.hypot(cov[known], fitted - logs[known])
    logs[known] = np.minimum(fitted, 0)
    return steps, np.where(known, np.exp(logs), np.nan), cov


def _pooled(rows: list[_Row], thresholds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities, and their relative errors."""
    estimates, variances, sizes, dependent = [], [], [], False
    for costs, log_weights, limit, shared in rows:
        below = np.searchsorted(costs, thresholds, side="right")
        first, second = (
            np.r_[-np.inf, np.logaddexp.accumulate(power * log_weights)][below] for power in (1, 2)
        )
        with np.errstate(invalid="ignore"):
            size = np.where((below > 0) & (thresholds <= limit), np.exp(2 * first - second), 0)
        own = np.maximum(1 / np.maximum(size, 1) - 1 / len(costs), 0)
        # Markov chains repeat their samples: about three of them are worth one.
        variance = own * (3 if shared > 0 else 1) + shared
        dependent |= shared > 0
        estimates.append(np.exp(first) / len(costs))
        variances.append(variance)
        sizes.append(np.where(size >= _LEAST_EFFECTIVE_SIZE, 1 / (variance + 1 / len(costs)), 0))
    sizes, errors = np.array(sizes), np.sqrt(variances)
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = sizes / sizes.sum(axis=0)
        probability = np.minimum(np.sum(shares * estimates, axis=0), 1)
        # Levels of one chain share their errors, so those add up and do not average out.
        cov = (
            np.sum(shares * errors, axis=0)
            if dependent
            else np.sqrt(np.sum((shares * errors) ** 2, axis=0))
        )
    return probability, cov


def _median(costs: np.ndarray, log_weights: np.ndarray) -> float:
    finite = np.abs(costs) < 1e36  # infinite costs are stored as huge ones
    if not finite.any():
        return 0.0
    weights = special.softmax(log_weights[finite])
    return float(np.quantile(costs[finite], 0.5, weights=weights, method="inverted_cdf"))


def threshold_for(result: Result, probability: float) -> float:
    """The least t with P(cost <= t) >= `probability`: the inverse of `exceedance_curve`.

    Args:
        result: an estimate for a cost of inputs.
        probability: one within the range that the run sampled.

    Returns:
        The threshold, in the margin's units.

    Example:
        ```python
        print(mj.analysis.threshold_for(result, 0.01))
        ```
    """
    probability = _checks.between("probability", probability, 0, 1)
    warn_unless_ok(result)
    costs, values, _ = _staircase(result, levels_of(result))
    costs, values = costs[np.isfinite(values)], values[np.isfinite(values)]
    if not (len(values) and values[0] <= probability <= values[-1]):
        reach = f"{values[0]:.2g} to {values[-1]:.2g}" if len(values) else "nothing"
        raise ValueError(f"probability={probability:g} is outside what this run sampled: {reach}.")
    return float(costs[np.searchsorted(values, probability)])
