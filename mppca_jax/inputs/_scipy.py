"""Tabulate SciPy distributions, old style or new, against a standard normal variable z."""

import warnings
from typing import Any

import numpy as np
from scipy import special, stats

STEPS_PER_UNIT = 128
LIMIT = 16
GRID = np.arange(-LIMIT * STEPS_PER_UNIT, LIMIT * STEPS_PER_UNIT + 1) / STEPS_PER_UNIT
_MAX_SUPPORT = 2**21


def is_unfrozen(value: Any) -> bool:
    if isinstance(value, stats.rv_histogram) or hasattr(value, "xk"):
        return False  # defined by their data, these have no parameters to freeze
    return isinstance(value, stats.rv_continuous | stats.rv_discrete) or (
        isinstance(value, type) and hasattr(value, "icdf")
    )


def is_distribution(value: Any) -> bool:
    return hasattr(value, "support") and (hasattr(value, "ppf") or hasattr(value, "icdf"))


def is_discrete(distribution: Any) -> bool:
    if hasattr(distribution, "ppf"):
        return hasattr(distribution, "pmf")
    return any(cls.__name__ == "DiscreteDistribution" for cls in type(distribution).__mro__)


def shape_of(distribution: Any) -> tuple[int, ...]:
    median = np.asarray(distribution.median(), float)
    if not np.all(np.isfinite(median)):
        raise ValueError("its parameters are not valid: SciPy gives no median for it")
    return median.shape


def _on_columns(function: Any, columns: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Apply a distribution's method to an (n, 1) or (n, size) array, giving (n, size)."""
    arguments = np.broadcast_to(columns, (len(columns), int(np.prod(shape))))
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        values = function(arguments.reshape(len(columns), *shape))
    return np.asarray(values, float).reshape(arguments.shape)


def _quantiles(function: Any, tails: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Quantiles at falling tail probabilities; NaN from where SciPy's root finder gives up."""
    values = np.full((len(tails), int(np.prod(shape))), np.nan)
    for start in range(0, len(tails), 256):
        try:
            values[start : start + 256] = _on_columns(
                function, tails[start : start + 256, None], shape
            )
        except (ValueError, RuntimeError, OverflowError):
            break
    return values


def continuous_table(distribution: Any) -> np.ndarray:
    """The quantile at Phi(z) for each z of `GRID`: one row per element of the distribution."""
    shape, old_style = shape_of(distribution), hasattr(distribution, "ppf")
    lower = distribution.ppf if old_style else distribution.icdf
    upper = distribution.isf if old_style else distribution.iccdf
    z = GRID[GRID >= 0]
    halves = []
    for function, bound, sign in zip((lower, upper), distribution.support(), (-1, 1), strict=True):
        half = sign * _quantiles(function, special.ndtr(-z), shape)
        bound = sign * np.broadcast_to(bound, shape).ravel()

        def log_density(values: np.ndarray, sign: int = sign) -> np.ndarray:
            return _on_columns(distribution.logpdf, sign * values, shape)

        if np.any(np.isinf(bound)):
            _repair_tails(half, z, log_density, np.isinf(bound))
        half = np.where(np.isfinite(half), np.minimum(half, bound), -np.inf)
        halves.append(sign * np.maximum.accumulate(half, axis=0))
    table = np.concatenate([halves[0][:0:-1], halves[1]]).T
    if not np.all(np.isfinite(table)):
        raise ValueError("SciPy gives no quantiles for it")
    return table


def _repair_tails(half: np.ndarray, z: np.ndarray, log_density: Any, unbounded: np.ndarray) -> None:
    """Recompute, from the density, the part of a rising tail where the quantiles contradict it.

    Many SciPy distributions find an upper quantile from 1 - q, which has no digits left by z = 8.
    """
    with np.errstate(all="ignore"):
        steps = np.log(np.diff(half, axis=0) * STEPS_PER_UNIT)
        implied = stats.norm.logpdf(z[1:-1, None]) - (steps[1:] + steps[:-1]) / 2
        mismatch = implied - log_density(half)[1:-1]
        # The difference quotient has a smooth error of its own; lost digits show as jitter.
        wrong = ~((np.abs(mismatch[1:]) < 0.05) & (np.abs(np.diff(mismatch, axis=0)) < 1e-4))
    wrong &= (z[2:-1, None] > 3) & unbounded
    if not wrong.any():
        return
    first = np.where(wrong.any(axis=0), np.argmax(wrong, axis=0), 2) - STEPS_PER_UNIT // 2
    first = np.maximum(first, 1)
    columns = np.arange(half.shape[1])
    start, scale = half[first, columns], half[first, columns] - half[first - 1, columns]
    t = np.linspace(0, 80, 20_001)[:, None]
    x = start + 10 * scale * np.expm1(t)
    integrand = np.nan_to_num(log_density(x) + t, nan=-1e4, neginf=-1e4, posinf=-1e4)
    # Exact between points where the integrand is exponential in t.
    drop = np.abs(np.diff(integrand, axis=0))
    pieces = np.maximum(integrand[1:], integrand[:-1]) + np.log(special.exprel(-drop))
    log_tail = np.logaddexp.accumulate(pieces[::-1], axis=0)[::-1]
    for column in np.flatnonzero(wrong.any(axis=0)):
        wanted = special.log_ndtr(-z[first[column] :])
        fall = log_tail[0, column] - log_tail[:, column]
        half[first[column] :, column] = np.interp(wanted[0] - wanted, fall, x[:-1, column])


def discrete_table(distribution: Any) -> tuple[np.ndarray, np.ndarray]:
    """The values, and the z above which each is passed: one row per element."""
    shape = shape_of(distribution)
    listed = getattr(distribution, "dist", distribution)
    low, high = (np.broadcast_to(bound, shape).ravel() for bound in distribution.support())
    if hasattr(listed, "xk"):
        values = listed.xk[:, None] + (low - listed.xk[0])
        masses = np.broadcast_to(listed.pk[:, None], values.shape)
    else:
        median, reach = np.ravel(distribution.median()), 16
        while True:
            start = np.maximum(median - reach, low)
            values = (
                start
                + np.arange(int(np.max(np.minimum(median + reach, high) - start)) + 1)[:, None]
            )
            masses = _on_columns(distribution.pmf, values, shape)
            ends = np.where(np.stack([start <= low, values[-1] >= high]), 0, masses[[0, -1]])
            if ends.max() < 1e-40 or (values.size > _MAX_SUPPORT and ends.max() * reach < 1e-15):
                break
            if values.size > _MAX_SUPPORT:
                raise ValueError(
                    f"it spreads over more than {_MAX_SUPPORT:,} values; use a continuous "
                    "distribution and round it in the cost"
                )
            reach *= 2
    below, above = np.cumsum(masses, axis=0)[:-1], np.cumsum(masses[::-1], axis=0)[-2::-1]
    edges = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))
    return values.T.astype(float), edges.T
