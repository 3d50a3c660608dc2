"""How the probability changes with each input's mean and spread, by the score function.

A change to a marginal moves the normal score z of each fixed value x at some rate v(z). Under a
Gaussian copula with correlation R, the log-density then changes by v'(z) - v(z) (R^-1 z), and the
log-probability of failure by the mean of that over the failures (Rubinstein 1986).
"""

import contextlib
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special, stats

from .._names import labels
from .._result import Result
from ..inputs import Inputs, as_inputs, by_moments, continuous_marginals
from ._stored import correlation_factor, population, warn_unless_ok

_GRID = np.arange(-12 * 64, 12 * 64 + 1) / 64
_MASSES = stats.norm.pdf(_GRID) / 64
_STEP = 1e-5
# A bound's layer holds this share of the failures, but is at most a standard deviation deep.
_LAYER = 0.4


class Sensitivity(NamedTuple):
    """The derivatives of the probability for one input, each with its standard error.

    Attributes:
        mean: the input's own mean; `std` is its standard deviation.
        by_mean: the derivative by its mean, with its standard deviation held.
        by_std: the derivative by its standard deviation, with its mean held.
        family: the family that it stays in; or "shifted" if it is moved and stretched.

    Example:
        ```python
        slopes = mj.analysis.sensitivities(result, 2)["x[0]"]
        print(slopes.by_mean, slopes.by_mean_error)
        ```
    """

    mean: float
    std: float
    by_mean: float
    by_mean_error: float
    by_std: float
    by_std_error: float
    family: str


def sensitivities(result: Result, inputs: int | Inputs) -> dict[str, Sensitivity]:
    """By name, how the probability changes with each input's mean and spread. No simulation is run.

    A lognormal, Weibull, Fréchet, gamma or beta input stays one, as with `by_moments`. Any other is
    moved and stretched, bounds and all. The copula is held. Left out are inputs that are discrete,
    conditional or fields, and those without a finite variance.

    Args:
        result: an estimate for a cost of inputs.
        inputs: those of that estimate.

    Returns:
        The derivatives, by the name of each input.

    Example:
        ```python
        for name, slopes in mj.analysis.sensitivities(result, 2).items():
            print(name, slopes.by_mean, slopes.by_std)
        ```
    """
    warn_unless_ok(result)
    inputs, failures = as_inputs(inputs), population(result)
    if failures.x.shape[1] != inputs.dim:
        raise ValueError(
            f"The result has dimension {failures.x.shape[1]}, but inputs has {inputs.dim}."
        )
    z = pull = failures.x
    if inputs.cholesky is not None:
        factor = np.asarray(inputs.cholesky, float)
        if np.diag(factor).min() < 1e-6:
            raise ValueError(
                "The correlation is singular, so no input can change alone; give the inputs that "
                "determine the others."
            )
        z, pull = z @ factor.T, linalg.solve_triangular(factor.T, z.T).T
    weights, found, families = failures.weights, {}, {}
    repeats, names = correlation_factor(result, weights), labels(result._variables)
    for index, x in continuous_marginals(inputs, _GRID).items():
        if (key := x.tobytes()) not in families:
            families[key] = _Marginal.of(x)
        if (marginal := families[key]) is None:
            continue
        figures = []
        for rate in marginal.rates(z[:, index], weights):
            cell = np.clip(np.searchsorted(_GRID, z[:, index]) - 1, 0, len(_GRID) - 2)
            score = 64 * np.diff(rate)[cell] - np.interp(z[:, index], _GRID, rate) * pull[:, index]
            mean = weights @ score
            variance = repeats * np.sum((weights * (score - mean)) ** 2)
            # A surrogate's error may lie in any of the failures.
            size = mean**2 if failures.slots else weights @ score**2
            figures += [mean, np.sqrt(variance + size * float(result.cov) ** 2)]
        figures = (float(result.probability) * np.array(figures)).tolist()
        found[names[index]] = Sensitivity(marginal.mean, marginal.std, *figures, marginal.family)  # pyright: ignore[reportCallIssue]
    return found


class _Marginal(NamedTuple):
    x: np.ndarray  # on `_GRID`
    mean: float
    std: float
    family: str
    own_rates: Any

    @classmethod
    def of(cls, x: np.ndarray) -> "_Marginal | None":
        with np.errstate(all="ignore"):
            mean = float(_MASSES @ x)
            squares = _MASSES * (x - mean) ** 2
        steps = np.diff(x[np.abs(_GRID) < 4])
        if not squares[np.abs(_GRID) > 10].sum() < 1e-3 * squares.sum():
            return None
        if not (np.all(steps > 0) or np.all(steps < 0)):  # a function of the user's own
            return None
        std = float(np.sqrt(squares.sum()))
        # A uniform is a beta too, and an exponential a gamma, but each is stated with its bounds.
        for family in ("uniform", "exponential", "normal"):
            if _fits(x, by_moments(family, mean, std)):
                return cls(x, mean, std, "shifted", None)
        for family in ("lognormal", "weibull", "frechet", "gamma", "beta"):
            with contextlib.suppress(ValueError), np.errstate(all="ignore"):
                bounds = _beta_bounds(x, mean, std) if family == "beta" else None
                if _fits(x, by_moments(family, mean, std, bounds=bounds)):
                    return cls(x, mean, std, family, _within(family, x, mean, std, bounds))
        return cls(x, mean, std, "shifted", None)

    def rates(self, z: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
        """For a unit more of the mean, and of the standard deviation."""
        if self.own_rates is not None:
            return self.own_rates
        with np.errstate(all="ignore"):
            rate = np.nan_to_num(-1 / np.gradient(self.x, _GRID), posinf=0, neginf=0)
        # Where the density ends abruptly, no score can follow its bound. The motion then fades
        # out within a layer, by a kernel that gives the same derivative to second order.
        squares, centre = _MASSES * rate**2, len(_GRID) // 2
        for end, far in ((0, centre - 4 * 64), (-1, centre + 4 * 64)):
            if squares[far] > 0.1 * squares[centre]:
                depth = np.abs(self.x - self.x[end])
                seen = np.interp(z, _GRID, depth)
                layer = np.quantile(seen, _LAYER, weights=weights, method="inverted_cdf")
                t = np.minimum(depth / max(min(layer, self.std), 1e-300), 1)
                rate = rate * t * (6 - 9 * t + 4 * t**2)
        return [rate, rate * (self.x - self.mean) / self.std]


def _fits(x: np.ndarray, distribution: Any) -> bool:
    z = np.array([-3, -1.5, 0, 1.5, 3])
    own = np.interp(z, _GRID, x if x[0] < x[-1] else x[::-1])
    return bool(np.abs(distribution.ppf(special.ndtr(z)) - own).max() < 1e-4 * np.ptp(own))


def _beta_bounds(x: np.ndarray, mean: float, std: float) -> tuple[float, float]:
    """Those of the beta with the same skewness and kurtosis (Pearson's type I)."""
    skew, kurtosis = (_MASSES @ ((x - mean) / std) ** power for power in (3, 4))
    size = 3 * (kurtosis - skew**2 - 1) / (1.5 * skew**2 - kurtosis + 3)
    root = np.sqrt((size + 2) ** 2 * skew**2 + 16 * (size + 1))
    bounds = mean + std / 4 * ((size + 2) * skew + np.array([-root, root]))
    ends = np.array([x.min(), x.max()])
    return tuple(np.where(np.abs(bounds - ends) < 1e-6 * std, ends, bounds))


def _within(family: str, x: np.ndarray, mean: float, std: float, bounds: Any) -> list[np.ndarray]:
    def scores(more_mean: float, more_std: float) -> np.ndarray:
        other = by_moments(family, mean + more_mean, std + more_std, bounds=bounds)
        below = other.cdf(x)
        return np.where(below < 0.5, special.ndtri(below), -special.ndtri(other.sf(x)))

    h = _STEP * min(std, abs(mean) or std)
    rates = (scores(a, b) - scores(-a, -b) for a, b in ((h, 0), (0, h)))
    sign = np.sign(x[-1] - x[0])
    return [np.nan_to_num(sign * rate / (2 * h), posinf=0, neginf=0) for rate in rates]
