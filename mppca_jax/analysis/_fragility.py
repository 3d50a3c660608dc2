"""The probability of failure against one input."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from scipy import interpolate, special

from .. import _checks
from .._result import Result, UnreliableEstimateWarning
from ..inputs import Inputs, as_inputs, exact_values, held
from ._answers import Answer, warned, with_error
from ._simulating import LEAST_BUDGET, by_surrogate, estimate_after, require_cost

# The first value has no proposal to start from, so it gets at least this share of the budget.
_FIRST_SHARE = 0.125
# The hazard's normal scores, and the mass of each.
_SCORES = np.linspace(-9, 9, 3601)
_MASSES = special.softmax(-(_SCORES**2) / 2)
# A probability of 0 or 1 is interpolated as one of this reliability index.
_FURTHEST = 12.0
# More of an integral than this may not come from beyond the values.
_MOST_EXTRAPOLATED = 0.05


@dataclasses.dataclass(frozen=True, repr=False)
class Fragility(Answer):
    """A fragility curve. Its arrays are in the order of `values`.

    Attributes:
        name: the input that was held.
        values: where it was held.
        probability: of failure at each value.
        std_error: the standard error of each.
        ok: whether every value's estimate is `ok`.
        message: which are not, and why.
        num_evaluations: of all values together.
        results: each value's own `Result`.

    Example:
        ```python
        curve = mj.analysis.fragility(
            lambda x: 4 - x.sum(), 2, "x[0]", [0, 1], key=key, max_evaluations=200
        )
        probability, std_error = curve.integrate(stats.uniform(0, 1))
        ```
    """

    name: str
    values: np.ndarray
    probability: np.ndarray
    std_error: np.ndarray
    ok: bool
    message: str
    num_evaluations: int
    results: tuple[Result, ...]

    def integrate(self, hazard: Any) -> tuple[float, float]:
        """The probability of failure and its standard error, if the held input follows `hazard`.

        The reliability index is interpolated between the values, and goes on straight beyond them.
        The error takes in both guesses. There is a warning if over 5% comes from beyond the values.

        Args:
            hazard: the distribution of the input, as `Inputs` takes it.
        """
        values, first = np.unique(self.values, return_index=True)
        if len(values) < 2:
            raise ValueError("Integrating needs a curve of at least two values.")
        if not self.ok:
            _checks.warn(self.message, UnreliableEstimateWarning)
        if (marginal := Inputs({"hazard": hazard})).dim != 1:
            raise ValueError(f"hazard must be the distribution of one number; got {marginal.dim}.")
        at = exact_values(marginal, _SCORES[:, None])["hazard"].ravel()
        beyond = (at < values[0]) | (at > values[-1])

        def parts(probability: np.ndarray, smooth: bool = True) -> np.ndarray:
            index = special.ndtri(probability.clip(0, 1)).clip(-_FURTHEST, _FURTHEST)
            curve = interpolate.make_interp_spline(values, index, k=1)(at)
            if smooth:
                curve[~beyond] = interpolate.PchipInterpolator(values, index)(at[~beyond])
            return _MASSES * special.ndtr(curve)

        probability = self.probability[first]
        total, outside = parts(probability).sum(), parts(probability)[beyond].sum()
        errors = [
            parts(probability + step).sum() - total for step in np.diag(self.std_error[first])
        ]
        errors += [parts(probability, smooth=False).sum() - total, outside / 2]
        if outside > _MOST_EXTRAPOLATED * total:
            _checks.warn(
                f"{outside / total:.0%} of this probability comes from outside the curve's values, "
                f"{values[0]:g} to {values[-1]:g}, and is extrapolated. Add values there.",
                UnreliableEstimateWarning,
            )
        return float(total), float(np.linalg.norm(errors))

    def _rows(self) -> list[tuple[str, ...]]:
        cells = zip(self.values, self.probability, self.std_error, self.results, strict=True)
        rows = [(f"{v:g}", with_error(p, error), r.status.name) for v, p, error, r in cells]
        return [(self.name, "probability", "status"), *rows]


def fragility(
    cost: Callable[[Any], Any],
    inputs: int | Inputs,
    name: str,
    values: Any,
    *,
    key: PRNGKeyArray,
    max_evaluations: int,
) -> Fragility:
    """The probability of failure with one input held at each of `values`.

    Each value gets an estimate of its own, with all of the usual checks. It starts from the
    proposal of the value before, which saves the way down to failure. With up to 10 inputs and
    under 2,000 evaluations for each value, each uses the surrogate instead.

    Args:
        cost: a JAX function or a black box, as for `estimate`.
        inputs: they must include the one to hold, as a distribution or as a constant. Inputs that
            are correlated with it, or conditional on it, follow it.
        name: such as "level", "wind[3]", or "x[0]" for inputs without names.
        values: where to hold it.
        key: a JAX random key.
        max_evaluations: for all values together.

    Returns:
        The curve.

    Example:
        ```python
        inputs = mj.Inputs({"level": 0.0, "crest": stats.norm(5, 0.5)})
        curve = mj.analysis.fragility(
            lambda x: x["crest"] - x["level"], inputs, "level", [3, 4], key=key, max_evaluations=200
        )
        print(curve)
        ```
    """
    require_cost(cost)
    values, budget = np.array(values, float), _checks.count("max_evaluations", max_evaluations)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise ValueError(f"values must be a list of finite numbers; got {values!r}.")
    inputs = as_inputs(inputs)
    cases = [held(inputs, name, value) for value in values]
    first = share = budget // len(values)
    if share < LEAST_BUDGET:
        raise ValueError(
            f"max_evaluations={budget} is too small: each value needs at least {LEAST_BUDGET}."
        )
    if not (few_runs := by_surrogate(inputs.dim, share)) and len(values) * _FIRST_SHARE > 1:
        first = int(_FIRST_SHARE * budget)
        share = (budget - first) // (len(values) - 1)
    found, last, keys = {}, None, jax.random.split(_checks.random_key(key), len(values))
    for index in np.argsort(values):
        limit = first if last is None else share
        found[index] = last = estimate_after(last, cost, cases[index], keys[index], limit, few_runs)
    results = tuple(found[index] for index in range(len(values)))
    faulty = [(value, r) for value, r in zip(values, results, strict=True) if not r.ok]
    spent = sum(int(result.num_evaluations) for result in results)
    message = f"OK: every value passed every check, in {spent:,} evaluations."
    if faulty:
        where = ", ".join(f"{value:g}" for value, _ in faulty)
        message = f"Not ok where {name} is {where}. At the first of these, {faulty[0][1].message}"
    figures = (
        np.array([getattr(r, n) for r in results], float) for n in ("probability", "std_error")
    )
    return warned(Fragility(name, values, *figures, not faulty, message, spent, results))  # pyright: ignore[reportCallIssue]
