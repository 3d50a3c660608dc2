"""When a system first fails."""

import dataclasses

import numpy as np

from .._result import Result
from ._answers import Answer, warned, with_error
from ._modes import failing_steps
from ._stored import Stored, correlation_factor, stored


@dataclasses.dataclass(frozen=True, repr=False)
class FailureTimes(Answer):
    """The distribution of the first failure. Each array has an entry for each step.

    Attributes:
        steps: a margin's index, from 0; or the steps that a process has taken, from 1.
        probability: of failing at that step or before. The last is the result's own.
        std_error: the standard error of each.
        hazard_rate: the probability of failing at that step, having survived until it.
        hazard_rate_error: the standard error of each.
        ok: that of the result.
        message: that of the result.
        num_evaluations: those of the result. No more were made.

    Example:
        ```python
        times = mj.analysis.failure_by_time(result)
        print(times.steps, times.probability, times.hazard_rate)
        ```
    """

    steps: np.ndarray
    probability: np.ndarray
    std_error: np.ndarray
    hazard_rate: np.ndarray
    hazard_rate_error: np.ndarray
    ok: bool
    message: str
    num_evaluations: int

    def _rows(self) -> list[tuple[str, ...]]:
        by_then = map(with_error, self.probability, self.std_error)
        rates = map(with_error, self.hazard_rate, self.hazard_rate_error)
        rows = zip(map(str, self.steps), by_then, rates, strict=True)
        return [("step", "failed by then", "hazard rate"), *rows]


def failure_by_time(result: Result) -> FailureTimes:
    """The probability of having failed by each step, and the hazard rate. No simulation is run.

    The run aimed at failure at any time. So early steps, which hold a small part of the
    probability, have a larger relative error.

    Args:
        result: that of a process, or of a cost that returns one margin for each step, in order.

    Returns:
        The probability and the hazard rate at each step.

    Example:
        ```python
        walk = mj.estimate(lambda x: 4 - jnp.cumsum(x), 2, key=key, max_evaluations=24_000)
        print(mj.analysis.failure_by_time(walk))
        ```
    """
    return warned(times_of(result))


def times_of(result: Result) -> FailureTimes:
    failures = stored(result)
    steps, first = _first_failures(result, failures)
    shares, squares = (np.bincount(first, failures.weights**power, len(steps)) for power in (1, 2))
    total, repeats = float(result.probability), correlation_factor(result, failures.weights)

    def errors(shares: np.ndarray, own: np.ndarray) -> np.ndarray:
        """For the failures with these `shares`, whose squared weights sum to `own`."""
        variance = repeats * (own * (1 - shares) ** 2 + (squares.sum() - own) * shares**2)
        # A share of about two effective samples may be anywhere unseen.
        unseen = 2 * (1 - shares) / (1 + 1 / (repeats * squares.sum()))
        return np.sqrt(total**2 * (variance + unseen**2) + (shares * float(result.std_error)) ** 2)

    by_then = np.minimum(np.cumsum(shares), 1)
    survived = np.maximum(1 - total * (by_then - shares), np.finfo(float).eps)
    rates = total * shares / survived, errors(shares, squares) / survived
    curve = total * by_then, errors(by_then, np.cumsum(squares))
    verdict = bool(result.ok), result.message, int(result.num_evaluations)
    return FailureTimes(steps, *curve, *rates, *verdict)


def _first_failures(result: Result, failures: Stored) -> tuple[np.ndarray, np.ndarray]:
    """The steps, and the index among them at which each stored failure began."""
    if result._path_margins is not None:
        return np.arange(1, result._path_margins.shape[-1]), failing_steps(result, failures) - 1
    if (count := len(result.margin_probabilities)) == 1 or len(result._margins) > 1:
        raise ValueError(
            "failure_by_time needs one array of margins, with one for each time step. Return the "
            "least margin at each step, and not the least of all or an array for each requirement."
        )
    if result.route == "surrogate":
        raise ValueError(
            "A surrogate's run does not show when failures begin. Estimate again with "
            "method=mj.CrossEntropy()."
        )
    assert result.failures is not None
    first = np.asarray(result.failures._described[4])[failures.slots]
    if np.any(first < 0):
        raise ValueError(
            "This run began in a release that did not keep when failures begin. Estimate again."
        )
    return np.arange(count), first
