"""Simulate chosen samples, or make one estimate of several, for a JAX cost or a black box."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from .. import _checks
from .._result import Result
from ..estimator import estimate, is_process
from ..evaluation import (
    BlackBox,
    Workers,
    as_it_is_now,
    assembled,
    compiled_evaluate,
    count_margins,
    for_inputs,
)
from ..inputs import Inputs, exact_values, on_device
from ..methods import CrossEntropy, Surrogate
from ..proposals import MPPCA

# With more inputs, a short run is seldom right, by the surrogate or by sampling.
FEW_INPUTS = 10
# What the surrogate needs for so many inputs.
LEAST_BUDGET = 40
_ENOUGH_FROM_A_WARM_START = 2000


def require_cost(cost: Any) -> None:
    if not callable(cost):
        raise TypeError(f"cost must be a function; got {cost!r}.")
    if is_process(cost):
        raise TypeError("This analysis needs a cost of inputs, and a process has none.")
    if _checks.is_tracing():
        raise ValueError("This analysis makes several runs from Python; call it outside jit.")


@contextlib.contextmanager
def simulator(cost: Any, inputs: Inputs) -> Iterator[Callable[[np.ndarray], np.ndarray]]:
    """A function from rows of standard normals to their rows of margins."""
    if not isinstance(cost, BlackBox):
        narrow = on_device(inputs)
        count_margins(cost := as_it_is_now(cost, narrow), narrow)  # which explains a faulty cost
        yield lambda x: np.asarray(compiled_evaluate(cost, narrow, jnp.asarray(x, float)), float)
        return
    width = 1

    def margins(x: np.ndarray) -> np.ndarray:
        nonlocal width
        found: dict[int, np.ndarray] = {}
        for rows, values, _ in workers.evaluate(exact_values(inputs, x), np.arange(len(x))):
            found |= zip(rows, values, strict=True)
            width = max(width, values.shape[1])
        return assembled([found[row] for row in range(len(x))], width)

    with Workers(for_inputs(cost, inputs)) as workers:
        yield margins


def by_surrogate(dim: int, budget: int) -> bool:
    return dim <= FEW_INPUTS and 4 * dim <= budget < _ENOUGH_FROM_A_WARM_START


def estimate_after(
    earlier: Result | None, cost: Any, inputs: Inputs, key: Any, budget: int, surrogate: bool
) -> Result:
    """By the surrogate, or by sampling from the proposal of a like estimate. It does not warn."""
    method, warm = Surrogate() if surrogate else CrossEntropy(), None
    if not surrogate and earlier is not None and 0 < earlier.probability < 1:
        warm = earlier.proposal if isinstance(earlier.proposal, MPPCA) else None
    with _checks.without_warnings():
        return estimate(
            cost, inputs, key=key, method=method, max_evaluations=budget, warm_start=warm
        )
