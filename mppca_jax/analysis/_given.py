"""The probability of failure given measurements.

With the likelihood L, it is E[L, failed] / E[L]. One more input v turns each mean into a
probability (Straub and Papaioannou 2015): that of Phi(v) <= L / c, for a bound c on L. The bound is
only a guess, so each sample with L > c then counts L / c times, which makes any guess exact.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from scipy import special

from .. import _checks
from .._result import Result
from ..diagnostics import LEAST_EFFECTIVE_SIZE, Status
from ..driver import Run
from ..evaluation import BlackBox, blackbox
from ..inputs import Inputs, as_inputs
from ..methods import CrossEntropy
from ._answers import Answer, warned, with_error
from ._simulating import FEW_INPUTS, require_cost, simulator
from ._stored import correlation_factor, stored

_Simulate = Callable[[np.ndarray], np.ndarray]
# The shares of the budget: for a first bound, and of what is left for each run but the last.
_PILOT, _TRY = 0.03, 0.3
_LEAST_BUDGET, _MOST_TRIES = 1000, 3
# The bound is this quantile of L under the posterior. A higher one leaves a region too thin to
# sample well, and a lower one makes the counts uneven.
_QUANTILE = 0.1
# With a larger error than this, E[L] is estimated again, under the better bound that it has shown.
_TOLERATED = 0.1


@dataclasses.dataclass(frozen=True, repr=False)
class Updated(Answer):
    """The probability of failure, given measurements.

    Attributes:
        probability: the estimate.
        std_error: its standard error.
        log_evidence: the log of the mean likelihood, which compares one model with another.
        ok: whether both estimates behind it passed every check.
        message: why not.
        num_evaluations: the samples at which the likelihood was taken, with or without the cost.

    Example:
        ```python
        updated = mj.analysis.given(
            cost, 2, lambda x: -((x[0] - 1) ** 2) / 2, key=key, max_evaluations=20_000
        )
        print(updated.ok, updated.probability, updated.log_evidence)
        ```
    """

    probability: float
    std_error: float
    log_evidence: float
    ok: bool
    message: str
    num_evaluations: int

    def _rows(self) -> list[tuple[str, ...]]:
        figures = with_error(self.probability, self.std_error), f"{self.num_evaluations:,}"
        return [("probability, given the data", "evaluations"), figures]


def given(
    cost: Callable[[Any], Any],
    inputs: int | Inputs,
    log_likelihood: Callable[[Any], Any],
    *,
    key: PRNGKeyArray,
    max_evaluations: int,
) -> Updated:
    """The probability of failure given what was observed, such as an inspection or a proof load.

    It is a ratio of two estimates, both made as for a black box. Precise measurements of many
    inputs leave a region too narrow to sample, and the answer is then not `ok`.

    Args:
        cost: a JAX function or a black box, as for `estimate`.
        inputs: as they were believed to be before the observations.
        log_likelihood: the log-density of the observations for one sample, up to a constant. For
            a test that was survived it is 0 if the sample survives, and otherwise -inf. It is a
            black box if it is marked as one, or if the cost is.
        key: a JAX random key.
        max_evaluations: at least 1,000. The cost and the likelihood of one sample count as one.

    Returns:
        The probability, with its error.

    Example:
        ```python
        updated = mj.analysis.given(
            cost, 2, lambda x: -((x[0] - 1) ** 2) / 2, key=key, max_evaluations=20_000
        )
        print(updated)
        ```
    """
    require_cost(cost)
    if not callable(log_likelihood):
        raise TypeError(f"log_likelihood must be a function of one sample; got {log_likelihood!r}.")
    if isinstance(cost, BlackBox) and not isinstance(log_likelihood, BlackBox):
        log_likelihood = blackbox(log_likelihood)
    inputs, budget = (
        as_inputs(inputs),
        _checks.count("max_evaluations", max_evaluations, _LEAST_BUDGET),
    )
    keys = iter(jax.random.split(_checks.random_key(key), 2 + _MOST_TRIES))
    with simulator(cost, inputs) as margins, simulator(log_likelihood, inputs) as logs:
        likelihood = _Likelihood(logs, inputs.dim)

        def mean(margins: _Simulate | None, bound: float, share: float) -> _Mean:
            left = budget - likelihood.count
            return likelihood.mean(margins, bound, next(keys), int(share * left))

        likelihood(np.asarray(jax.random.normal(next(keys), (int(_PILOT * budget), inputs.dim))))
        tries = [mean(None, np.nan_to_num(likelihood.largest, neginf=0), _TRY)]
        while tries[-1].cov > _TOLERATED and len(tries) < _MOST_TRIES:
            tries.append(mean(None, tries[-1].better_bound, _TRY))
        evidence, bound = tries[-1], tries[-1].better_bound
        # Failures may fit the data far worse than other samples do, so a short run finds a bound
        # of their own. With many inputs or several tries, the last run needs that budget more.
        can_spare = len(tries) == 1 and inputs.dim <= FEW_INPUTS
        if can_spare and not (short := mean(margins, bound, _TRY)).fault:
            bound = min(bound, short.better_bound)
        joint = mean(margins, bound, 1)
    if likelihood.largest == -math.inf:
        raise ValueError(
            "No sample agrees with the observations: log_likelihood was -inf at all "
            f"{likelihood.count:,}. Give the measurements an error, or check the inputs."
        )
    found = joint.log_value > -math.inf
    ratio = math.exp(min(joint.log_value - evidence.log_value, 0)) if found else 0.0
    error = ratio * math.hypot(joint.cov, evidence.cov) if found else math.inf
    parts = ("the observations alone", evidence), ("failure with the observations", joint)
    faults = [f"In the estimate for {name}, {part.fault}" for name, part in parts if part.fault]
    message = " ".join(faults) or str(Status.OK)
    return warned(Updated(ratio, error, evidence.log_value, not faults, message, likelihood.count))


class _Mean(NamedTuple):
    log_value: float
    cov: float
    fault: str
    better_bound: float


class _Likelihood:
    """The log-likelihood in standard normal space, which keeps every value that it has had."""

    def __init__(self, simulate: _Simulate, dim: int) -> None:
        self._simulate, self._dim, self.count, self.largest = simulate, dim, 0, -math.inf
        self._known: dict[int, float] = {}

    def __call__(self, x: np.ndarray) -> np.ndarray:
        logs = self._simulate(x)
        if logs.shape[1] != 1 or np.any(logs == np.inf):
            raise ValueError(
                "log_likelihood must return one number below +inf for each sample. Add up the "
                "terms of independent measurements."
            )
        self._known |= zip(map(_name_of, x), logs[:, 0], strict=True)
        self.count, self.largest = (
            self.count + len(x),
            np.fmax.reduce(logs[:, 0], initial=self.largest),
        )
        return logs[:, 0]

    def mean(self, margins: _Simulate | None, bound: float, key: Any, budget: int) -> _Mean:
        """E[L]; or with `margins`, E[L, failed]."""
        run = Run(self._dim + 1, key=key, method=CrossEntropy(), max_evaluations=budget)
        while not run.done:
            x, v = np.hsplit(run.ask(), [self._dim])
            rejection = special.log_ndtr(v) - (self(x)[:, None] - bound)
            costs = rejection if margins is None else np.maximum(margins(x), rejection)
            run.tell(np.where(np.isnan(costs) & (rejection > 0), rejection, costs))
        with _checks.without_warnings():
            result = run.result()
        return self._corrected(result, bound)

    def _corrected(self, result: Result, bound: float) -> _Mean:
        fault = "" if result.ok else result.message
        if result.status == Status.NAN_COSTS and np.isnan(list(self._known.values())).any():
            raise ValueError(
                "log_likelihood is NaN at samples that matter, or raises there. Return -inf where "
                "a sample cannot give the observations."
            )
        if not np.isfinite(result.log_probability):
            return _Mean(-math.inf, math.inf, fault, np.nan_to_num(self.largest, neginf=0))
        failures = stored(result)
        logs = np.array([self._known[_name_of(x[:-1])] for x in failures.x])
        counted = np.log(failures.weights + 1e-300) + np.fmax(logs - bound, 0)
        log_factor, weights = np.logaddexp.reduce(counted), special.softmax(counted)
        logs = np.nan_to_num(logs, nan=bound)
        better = float(np.quantile(logs, _QUANTILE, weights=weights, method="inverted_cdf"))
        repeats = correlation_factor(result, failures.weights)
        cov = math.sqrt(
            float(result.cov) ** 2 + repeats * np.sum((weights - failures.weights) ** 2)
        )
        if not fault and repeats * np.sum(weights**2) * LEAST_EFFECTIVE_SIZE > 1:
            fault = str(Status.TOO_FEW_FAILURES)
        log_value = float(result.log_probability) + bound + log_factor
        return _Mean(log_value, cov, fault, better)


def _name_of(x: np.ndarray) -> int:
    return hash(x.astype(float).tobytes())
