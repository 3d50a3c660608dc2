"""What a surrogate's run holds, in arrays of fixed size. The model is fitted anew from it."""

from typing import Any, NamedTuple

import numpy as np

from ...diagnostics import Status
from ...gaussian_process import NUM_COMPONENTS, Mixture
from .._protocol import GRADIENT_PRICE
from .._records import Predicted

NUM_KEPT = 8192
LEAST_PROBABILITY = 1e-30  # which float32 still holds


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


class Gradients(NamedTuple):
    """Of one margin at each row. Rows up to `count` are in, and those up to `chosen` wait."""

    x: Any
    margin: Any
    slopes: Any
    count: Any
    chosen: Any

    @classmethod
    def empty(cls, rows: int, dim: int) -> "Gradients":
        table, zero = np.zeros((rows, dim)), np.zeros((), int)
        return cls(table, np.zeros(rows, int), table, zero, zero)


class Surveyed(NamedTuple):
    """What is known of a coarse model.

    Attributes:
        log_weights: log(prior / density); -inf for the wide samples, which are only for a search.
        costs: each sample's least margin.
        centres: the means of the Gaussians that its own estimate learnt, with their `shares`.
    """

    x: Any
    log_weights: Any
    costs: Any
    centres: Any
    shares: Any
    num_evaluations: Any


class Forecast(NamedTuple):
    """What the model said before any check. Columns are any margin, and then each.

    Attributes:
        first: the row of the first check, or 0 while the model still learns.
        errors: the standard errors of `probabilities` that come from the candidates' sampling.
        fails: for each check, whether it is to fail.
        scores: how surely, if the model is a Gaussian process; else 0.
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
    gradients: Gradients | None = None
    surveyed: Surveyed | None = None

    @property
    def spent(self) -> Any:
        gradients = 0 if self.gradients is None else self.gradients.count
        return self.samples.count + GRADIENT_PRICE * gradients

    def with_waiting(self, x: np.ndarray, log_weights: np.ndarray) -> "State":
        samples = self.samples
        rows = slice(samples.count, samples.count + len(x))
        samples.x[rows], samples.log_weights[rows] = x, log_weights
        return self._replace(samples=samples._replace(chosen=rows.stop))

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
