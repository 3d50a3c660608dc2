"""The cheapest design that is reliable enough.

Each round estimates the probability at one design, and keeps a few failures near its boundary. How
their margins change with the design tells how the reliability index does, exactly to first order.
The next design is the best one under that approximation, within a trust region.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray
from scipy import special

from .. import _checks
from .._result import Result
from ..evaluation import BlackBox, Program
from ..inputs import Inputs, as_inputs
from ._answers import Answer, warned, with_error
from ._design_step import Bounds, LocalIndex, best_step
from ._simulating import (
    LEAST_BUDGET,
    by_surrogate,
    estimate_after,
    require_cost,
    simulator,
)

# The rounds share the budget, but for the last estimate's part. A large budget buys more of them.
_ROUNDS, _LAST_SHARE = (4, 6), 0.25
# Of a round, the most that goes to choosing the next design.
_STEP_SHARE = 0.35
# Steps are in units of each parameter's range. The first may reach any design from the middle.
_FIRST_RADIUS, _SETTLED = 0.5, 0.05
# The rounds aim below the target by so many standard errors, so that the last estimate meets it:
# after sampling, and after a surrogate, whose error bar is mostly an allowance for the unseen.
_CAUTION = 2.5, 0.5
# The limits on that distance, in logs.
_LEAST_CAUTION, _MOST_CAUTION = 0.03, 0.3


@dataclasses.dataclass(frozen=True, repr=False)
class Design(Answer):
    """The best design that was found.

    Attributes:
        parameters: in the form of the bounds: a dict, a vector or one number.
        objective: its value there.
        result: an estimate there, from samples that had no part in the choice.
        ok: whether that estimate is `ok`, and at most the target.
        message: in words, whether the target is met, and whether the search had settled.
        num_evaluations: of the whole search, with that estimate.

    Example:
        ```python
        best = mj.analysis.design(
            lambda p: p, lambda p, x: p - x[0], 2, (2, 6), target=1e-4, key=key, max_evaluations=500
        )
        print(best.ok, best.parameters, best.result.probability)
        ```
    """

    parameters: Any
    objective: float
    result: Result
    ok: bool
    message: str
    num_evaluations: int

    def _rows(self) -> list[tuple[str, ...]]:
        named = self.parameters
        if not isinstance(named, dict):
            named = {f"parameter {i}": value for i, value in enumerate(np.ravel(named))}
        estimate = with_error(float(self.result.probability), float(self.result.std_error))
        figures = *(f"{value:.5g}" for value in (*named.values(), self.objective)), estimate
        headings = *map(str, named), "objective", "probability", "evaluations"
        return [headings, (*figures, f"{self.num_evaluations:,}")]


def design(
    objective: Callable[[Any], Any],
    cost: Callable[[Any, Any], Any],
    inputs: int | Inputs,
    bounds: Any,
    *,
    target: float,
    key: PRNGKeyArray,
    max_evaluations: int,
) -> Design:
    """Minimise `objective` over the designs whose probability of failure is at most `target`.

    The search is local. It starts in the middle of the bounds, and needs margins that change
    smoothly with the parameters. It aims a few standard errors below the target, and ends with an
    independent estimate at its answer.

    Args:
        objective: `objective(parameters)`, such as a weight or a price. It should be quick, since
            its calls are not counted.
        cost: `cost(parameters, sample)`, a JAX function or a black box.
        inputs: the random inputs. To design an input's mean, add a parameter to it in the cost.
        bounds: a dict of pairs (low, high), and the parameters are a dict; or a list of pairs, and
            they are a vector; or one pair, for one number.
        target: the largest probability of failure that is allowed.
        key: a JAX random key.
        max_evaluations: for the whole search.

    Returns:
        The best design, with an estimate there.

    Example:
        ```python
        best = mj.analysis.design(
            lambda p: p, lambda p, x: p - x[0], 2, (2, 6), target=1e-4, key=key, max_evaluations=500
        )
        print(best)  # a parameter of about 3.73
        ```
    """
    require_cost(cost)
    if not callable(objective):
        raise TypeError(f"objective must be a function of the parameters; got {objective!r}.")
    if isinstance(cost, BlackBox) and isinstance(cost.function, Program):
        raise TypeError("An external program takes no parameters; call it from an mj.blackbox.")
    box, inputs, target = Bounds(bounds), as_inputs(inputs), _checks.between("target", target, 0, 1)
    budget = _checks.count("max_evaluations", max_evaluations)
    rounds = _ROUNDS[budget >= 1000 * (box.size + 1)]
    each = int((1 - _LAST_SHARE) * budget / rounds)
    for_step = min(int(_STEP_SHARE * each), LocalIndex.most_evaluations(box.size))
    if each - for_step < LEAST_BUDGET or for_step < LocalIndex.least_evaluations(box.size):
        raise ValueError(
            f"max_evaluations={budget} is too small: a design needs at least 400, and 150 for each "
            "parameter."
        )
    keys, few_runs = (
        jax.random.split(_checks.random_key(key), rounds + 1),
        by_surrogate(inputs.dim, each),
    )

    def cost_at(point: np.ndarray) -> Any:
        if isinstance(cost, BlackBox):
            gradient = cost.gradient and functools.partial(cost.gradient, box(point))
            function = functools.partial(cost.function, box(point))
            return dataclasses.replace(cost, function=function, gradient=gradient)
        return eqx.Partial(cost, jax.tree.map(lambda value: jnp.asarray(value, float), box(point)))

    def margins_at(point: np.ndarray, x: np.ndarray) -> np.ndarray:
        with simulator(cost_at(point), inputs) as simulate:
            return simulate(x)

    def price(point: np.ndarray) -> float:
        if not math.isfinite(value := float(objective(box(point)))):
            raise ValueError(f"objective must be finite; got {value} at {box(point)}.")
        return value

    point, step, radius = np.full(box.size, 0.5), np.zeros(box.size), _FIRST_RADIUS
    result, spent, reachable = None, 0, True
    price(point)
    index = LocalIndex(margins_at, for_step)
    for key in keys[1:]:
        result = estimate_after(result, cost_at(point), inputs, key, each - for_step, few_runs)
        caution = np.clip(_CAUTION[few_runs] * float(result.cov), _LEAST_CAUTION, _MOST_CAUTION)
        index.move_to(point, result)
        before, aim = step, -special.ndtri(target * math.exp(-caution))
        step, reachable = best_step(price, index, aim, point, radius)
        point, spent = point + step, spent + int(result.num_evaluations)
        if step @ before < 0:  # it turned back, so the step before was too long
            radius = min(radius, np.abs(before).max()) / 2
        if np.abs(step).max() < _SETTLED / 10 and result.ok:
            break

    spent += index.num_evaluations
    left = budget - spent
    result = estimate_after(
        None, cost_at(point), inputs, keys[0], left, by_surrogate(inputs.dim, left)
    )
    ok, message = _verdict(result, target, reachable, np.abs(step).max() < _SETTLED)
    spent += int(result.num_evaluations)
    return warned(Design(box(point), price(point), result, ok, message, spent))


def _verdict(result: Result, target: float, reachable: bool, settled: bool) -> tuple[bool, str]:
    found = float(result.probability)
    if found > target and settled and not reachable:
        return False, (
            f"No design that the search found within the bounds meets the target of {target:.3g}. "
            f"This is the safest, at {found:.3g}. Widen the bounds."
        )
    if not result.ok:
        return False, f"The estimate at this design is not ok. {result.message}"
    if found > target:
        return False, (
            f"This design does not meet the target of {target:.3g}: its probability is "
            f"{found:.3g}. Raise max_evaluations, or narrow the bounds around it."
        )
    message = f"OK: this design meets the target of {target:.3g}."
    if not settled:
        message += " The search had not settled, so narrower bounds may show a cheaper one."
    return True, message
