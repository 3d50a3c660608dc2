"""The model's probability, corrected by the checks, with its error and status."""

import numpy as np
import scipy

from ...diagnostics import LEAST_EFFECTIVE_SIZE, MISSED_SHARE, Status, verdict
from ._state import LEAST_PROBABILITY, State

_LARGEST_COV = LEAST_EFFECTIVE_SIZE**-0.5
# A correction with a larger error rests on a few heavy checks, and its interval often misses.
_LARGEST_CORRECTION = 0.1
_LEAST_CHECKS = 20


def _terms(state: State) -> tuple[np.ndarray, np.ndarray]:
    """For each check, w 1{failed} and w (1{failed} - 1{predicted}): of any margin, and of each."""
    (_, margins, log_weights, count, _), forecast = state.samples, state.forecast
    rows = slice(forecast.first, count)
    failed, weights = margins[rows] <= 0, np.exp(log_weights[rows, None])
    found = weights * np.c_[failed.any(axis=1), failed]
    return found, found - weights * forecast.fails[rows]


def spread(state: State) -> float:
    """The standard deviation of one check's correction, as seen or as foreseen."""
    return max(float(_terms(state)[1][:, 0].std()), state.forecast.spread)


def judged(state: State, target_cov: float | None) -> State:
    """P = P_model + mean of w (1{failed} - 1{predicted}), which is unbiased whatever the model.

    Checks that all agree have no sample variance. So it is at least what the model expects, and
    P / n is added to the error, since n checks can all miss an nth of the boundary.
    """
    (_, margins, _, count, _), forecast = state.samples, state.forecast
    (found, terms), size = _terms(state), count - forecast.first
    probabilities = forecast.probabilities + terms.mean(axis=0)
    total = probabilities[0]
    variances = np.maximum(terms.var(axis=0) / max(size - 1, 1), forecast.spread**2 / size)
    # What is hidden was reckoned by the model's probability, which may have proved far too low.
    hidden = forecast.hidden * max(total / max(forecast.probabilities[0], LEAST_PROBABILITY), 1)
    unseen = (min(total, 1 - total) / size) ** 2 + (hidden / 2) ** 2
    errors = np.sqrt(forecast.errors**2 + variances + unseen)
    faults = {
        Status.NO_FAILURE_FOUND: not np.any(margins[:count] <= 0),
        Status.POOR_SURROGATE: not np.sqrt(variances[0]) < _LARGEST_CORRECTION * total,
        Status.MISSED_MODE: hidden > MISSED_SHARE * total,
        Status.TOO_FEW_FAILURES: errors[0] > _LARGEST_COV * total,
        Status.TARGET_NOT_REACHED: target_cov is not None and errors[0] > target_cov * total,
    }
    status = int(verdict(faults))
    if total <= 0 or status == Status.NO_FAILURE_FOUND:  # the checks alone are never negative
        probabilities = found.mean(axis=0)
    probabilities = np.clip(probabilities, 1e-9 * probabilities[0], probabilities[0])
    found = state.verdict._replace(probabilities=probabilities, errors=errors, status=status)
    done = target_cov is not None and status == Status.OK and size >= _LEAST_CHECKS
    return state._replace(verdict=found, done=done)


def shares(state: State) -> np.ndarray:
    """Each predicted failure gives its weight to the nearest simulated one."""
    samples, population = state.samples, state.population
    failures = np.flatnonzero(np.any(samples.margins[: samples.count] <= 0, axis=1))
    predicted, found = population.costs[:, 0] <= 0, np.zeros(len(samples.x))
    if len(failures) and predicted.any():
        x = samples.x[failures]
        nearest = np.argmin(np.sum(x**2, axis=1) - 2 * population.x[predicted] @ x.T, axis=1)
        np.add.at(
            found, failures[nearest], scipy.special.softmax(population.log_weights[predicted])
        )
    elif len(failures):
        found[failures] = scipy.special.softmax(samples.log_weights[failures])
    return found
