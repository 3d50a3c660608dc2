"""How badly a system fails."""

import dataclasses
import math

import numpy as np
from scipy import special

from .. import _checks
from .._result import Result
from ..diagnostics import HEAVY_PARETO_K, LEAST_EFFECTIVE_SIZE, Status
from ._answers import Answer, warned, with_error
from ._exceedance import levels_of
from ._stored import correlation_factor, least_margins, population

# Infinite and NaN costs are stored as numbers beyond this.
_HUGE = 1e36
# In a level of Markov chains, about so many samples are worth one.
_REPEATS = 5
# A light tail's depths have about this coefficient of variation at most.
_SPREAD = 1.25
_HEAVY = (
    "HEAVY_TAILS: much of the mean lies in failures deeper than the samples reach, so it is likely "
    "too low, and may be infinite. Use threshold_for to give a quantile of the margin instead."
)
_PREDICTED = (
    "This is the surrogate's prediction, which was checked only where the margin is 0. For a "
    "shortfall with an error bar, estimate with method=mj.CrossEntropy()."
)


@dataclasses.dataclass(frozen=True, repr=False)
class Shortfall(Answer):
    """The expected shortfall, in the units of the margin.

    Attributes:
        threshold: what the shortfall is measured from.
        mean: of the threshold minus the least margin, where that margin is at most the threshold.
        std_error: its standard error.
        ok: whether the result is `ok`, and enough samples lie below the threshold.
        message: why not.
        num_evaluations: those of the result. No more were made.

    Example:
        ```python
        depth = mj.analysis.shortfall(result)
        print(depth.ok, depth.mean, depth.std_error)
        ```
    """

    threshold: float
    mean: float
    std_error: float
    ok: bool
    message: str
    num_evaluations: int

    def _rows(self) -> list[tuple[str, ...]]:
        figures = f"{self.threshold:.4g}", with_error(self.mean, self.std_error)
        return [("threshold", "mean shortfall"), figures]


def shortfall(result: Result, threshold: float = 0.0) -> Shortfall:
    """How far below 0 the least margin lies on average, given failure. No simulation is run.

    With `t = threshold_for(result, p)` as the value at risk, the mean margin beyond it is
    `t - shortfall(result, t).mean`. A surrogate is checked only at 0, so after its run the answer
    is a prediction and is not `ok`.

    Args:
        result: an estimate for a cost of inputs.
        threshold: measure from this margin, and not from 0.

    Returns:
        The mean shortfall, with its error.

    Example:
        ```python
        print(mj.analysis.shortfall(result))
        ```
    """
    threshold = _checks.between("threshold", threshold, -math.inf, math.inf)
    costs, weights, repeats = _below(result, threshold)
    if not len(costs):
        raise ValueError(f"This run has no sample at or below {threshold:g}.")
    mean = float(weights @ (threshold - costs))
    terms = repeats * weights**2 * (threshold - costs - mean) ** 2
    # The variance is itself estimated from few deep samples, so it is widened as Student's t would.
    unseen, shape = _unseen(threshold - costs, weights)
    error = math.sqrt(terms.sum() + 2 * terms.max() + unseen**2)
    ok, message = bool(result.ok), result.message
    if np.any(costs < -_HUGE):
        mean = error = math.inf
        ok, message = False, "Some failures have a margin of -inf or NaN, so there is no mean."
    elif result._predicted is not None:
        ok, message = False, _PREDICTED
    elif ok and repeats * np.sum(weights**2) * LEAST_EFFECTIVE_SIZE > 1:
        ok, message = False, str(Status.TOO_FEW_FAILURES)
    elif ok and (shape > HEAVY_PARETO_K or error**2 * LEAST_EFFECTIVE_SIZE > (_SPREAD * mean) ** 2):
        ok, message = False, _HEAVY
    return warned(Shortfall(threshold, mean, error, ok, message, int(result.num_evaluations)))


def _unseen(depths: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The part of the mean beyond the deepest samples, if a Pareto tail goes on from them.

    Also gives that tail's shape, which is Hill's (1975) estimate from the deepest tenth.
    """
    order = np.argsort(-depths)[: max(len(depths) // 10, 2)]
    depths, weights = depths[order], weights[order]
    if not 0 < depths[-1] <= depths[0] < _HUGE:
        return 0.0, 0.0
    shape = min(np.average(np.log(depths / depths[-1]), weights=weights + 1e-300), 0.99)
    beyond = weights.sum() * depths[-1] * (depths[0] / depths[-1]) ** (1 - 1 / max(shape, 1e-3))
    return float(beyond * shape / (1 - shape)), float(shape)


def _below(result: Result, threshold: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The costs up to the threshold, their weights, and how many are worth an independent one."""
    failures = population(result)
    costs, weights = least_margins(result, failures), failures.weights
    if threshold <= 0 and not np.isnan(costs).any():
        inside = costs <= threshold
        repeats = correlation_factor(result, weights)
        return costs[inside], weights[inside] / weights[inside].sum(), repeats
    # Safe samples are only in the levels, which are pooled by their effective sizes.
    parts, repeats = [np.zeros((2, 0))], 1
    for costs, log_weights, limit, shared in levels_of(result):
        inside = (costs <= threshold) & np.isfinite(log_weights)
        if threshold <= limit and inside.any():
            weights = special.softmax(log_weights[inside])
            parts.append(np.stack([costs[inside], weights / np.sum(weights**2)]))
            repeats = _REPEATS if shared > 0 else repeats
    costs, weights = np.concatenate(parts, axis=1)
    return costs, weights / weights.sum(), repeats
