"""What a surrogate's run holds, in arrays of fixed size. The model is fitted anew from it."""

from typing import Any, NamedTuple

import numpy as np

from ...diagnostics import Status
from ...gaussian_process import NUM_COMPONENTS, Mixture
from .._records import Predicted

NUM_KEPT = 8192


class Samples(NamedTuple):
    """Rows up to `count` are simulated, and those up to `chosen` wait their turn.

    Attributes:
        log_weights: log(prior / density), for the density that drew a sample. One that was placed
            far out stands for the half-space beyond it, which tells only whether a NaN matters.
    """

    x: Any
    margins: Any
    log_weights: Any
    count: Any
    chosen: Any


class Forecast(NamedTuple):
    """What the model said before any check. Columns are any margin, and then each.

    Attributes:
        first: the row of the first check, or 0 while the model still learns.
        errors: the standard errors of `probabilities` that come from the candidates' sampling.
        fails: for each check, whether it is to fail; `scores` tell how surely.
        spread: the standard deviation of one check's correction, as far as it can be foreseen.
        hidden: the probability that may lie in hidden modes.
    """

    first: Any
    probabilities: Any
    errors: Any
    fails: Any
    scores: Any
    spread: Any
    hidden: Any


class Verdict(NamedTuple):
    """The estimate so far.

    Attributes:
        shares: for each simulated failure, the share of the predicted ones that it is nearest to.
        trace: the probability after each batch.
    """

    probabilities: Any
    errors: Any
    status: Any
    shares: Any
    trace: Any


class State(NamedTuple):
    """It is `stale` from a batch's costs until they have been thought about."""

    samples: Samples
    forecast: Forecast
    proposal: Mixture
    population: Predicted
    verdict: Verdict
    stale: Any
    done: Any

    @classmethod
    def empty(cls, batches: int, size: int, dim: int, num_margins: int) -> "State":
        rows, columns, zero = batches * size, num_margins + 1, np.zeros((), int)
        each, per_row, none = np.zeros(columns), np.zeros(rows), np.zeros(())
        prior = np.eye(1, NUM_COMPONENTS)[0], np.zeros((NUM_COMPONENTS, dim))
        return cls(
            Samples(np.zeros((rows, dim)), np.ones((rows, num_margins)), per_row, zero, zero),
            Forecast(zero, each, each, np.zeros((rows, columns), bool), per_row, none, none),
            Mixture(*prior, np.ones(NUM_COMPONENTS)),
            Predicted(
                np.zeros((NUM_KEPT, dim)),
                np.full(NUM_KEPT, -np.inf),
                np.zeros(NUM_KEPT, int),
                np.ones((NUM_KEPT, 3)),
            ),
            Verdict(each, each, zero + Status.NOT_CONVERGED.value, per_row, np.zeros(batches)),
            stale=np.False_,
            done=np.False_,
        )
