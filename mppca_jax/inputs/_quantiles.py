"""Tabulate a continuous SciPy distribution against a standard normal variable z."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from ._scipy import on_columns, quantile_functions, shape_of

STEPS_PER_UNIT = 128
LIMIT = 16
GRID = np.arange(-LIMIT * STEPS_PER_UNIT, LIMIT * STEPS_PER_UNIT + 1) / STEPS_PER_UNIT
# Quantiles that agree with the density for this many steps in a row have not lost their digits.
_STRETCH = 32
# Gaps and kinks are looked for within this z, and closed in on by halving a step this often.
_ROUGH_WITHIN, _HALVINGS = 7.5, 24


class Table(NamedTuple):
    """Quantiles, with one row per element of the distribution: at `knots`, or else on `GRID`."""

    values: np.ndarray
    knots: np.ndarray | None = None


def _quantiles(function: Any, tails: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Quantiles at falling tail probabilities; NaN from where SciPy's root finder gives up."""
    values = np.full((len(tails), int(np.prod(shape))), np.nan)
    for start in range(0, len(tails), 256):
        try:
            values[start : start + 256] = on_columns(
                function, tails[start : start + 256, None], shape
            )
        except (ValueError, RuntimeError, OverflowError):
            break
    return values


def tabulate(distribution: Any) -> Table:
    shape, (lower, upper) = shape_of(distribution), quantile_functions(distribution)
    z = GRID[GRID >= 0]
    halves = []
    for function, bound, sign in zip((lower, upper), distribution.support(), (-1, 1), strict=True):
        half = sign * _quantiles(function, scipy.special.ndtr(-z), shape)
        bound = sign * np.broadcast_to(bound, shape).ravel()

        def log_density(values: np.ndarray, sign: int = sign) -> np.ndarray:
            return on_columns(distribution.logpdf, sign * values, shape)

        if np.any(np.isinf(bound)):
            _repair_tails(half, z, log_density, np.isinf(bound))
        half = np.where(np.isfinite(half), np.minimum(half, bound), -np.inf)
        halves.append(sign * np.maximum.accumulate(half, axis=0))
    table = np.concatenate([halves[0][:0:-1], halves[1]]).T
    if not np.all(np.isfinite(table)):
        raise ValueError("SciPy gives no quantiles for it")
    if not any(len(_rough_cells(row)) for row in table):
        return Table(table)

    def quantile(z: np.ndarray, element: int) -> np.ndarray:
        sides = (
            _quantiles(side, scipy.special.ndtr(-np.abs(z)), shape)[:, element]
            for side in (lower, upper)
        )
        return np.where(z < 0, *sides)

    rows = [_refined(row, functools.partial(quantile, element=i)) for i, row in enumerate(table)]
    points = np.stack(
        [np.pad(row, ((0, max(map(len, rows)) - len(row)), (0, 0)), "edge") for row in rows]
    )
    return Table(points[..., 1], points[..., 0])


def _repair_tails(half: np.ndarray, z: np.ndarray, log_density: Any, unbounded: np.ndarray) -> None:
    """Recompute, from the density, the part of a rising tail where the quantiles contradict it.

    Many SciPy distributions find an upper quantile from 1 - q, which has no digits left by z = 8.
    Lost digits never come back, so a contradiction that ends, as at a gap or a kink, is no fault.
    """
    with np.errstate(all="ignore"):
        steps = np.log(np.diff(half, axis=0) * STEPS_PER_UNIT)
        implied = scipy.stats.norm.logpdf(z[1:-1, None]) - (steps[1:] + steps[:-1]) / 2
        mismatch = implied - log_density(half)[1:-1]
        # The difference quotient has a smooth error of its own; lost digits show as jitter.
        wrong = ~((np.abs(mismatch[1:]) < 0.05) & (np.abs(np.diff(mismatch, axis=0)) < 1e-4))
    wrong &= (z[2:-1, None] > 3) & unbounded
    faults = np.cumsum(wrong, axis=0)
    stretches = faults[_STRETCH:] == faults[:-_STRETCH]
    wrong[: len(stretches)] &= ~np.logical_or.accumulate(stretches[::-1], axis=0)[::-1]
    if not wrong.any():
        return
    first = np.where(wrong.any(axis=0), np.argmax(wrong, axis=0), 2) - _STRETCH // 2
    first = np.maximum(first, 1)
    columns = np.arange(half.shape[1])
    start, scale = half[first, columns], half[first, columns] - half[first - 1, columns]
    t = np.linspace(0, 80, 20_001)[:, None]
    x = start + 10 * scale * np.expm1(t)
    integrand = np.nan_to_num(log_density(x) + t, nan=-1e4, neginf=-1e4, posinf=-1e4)
    # Exact between points where the integrand is exponential in t.
    drop = np.abs(np.diff(integrand, axis=0))
    pieces = np.maximum(integrand[1:], integrand[:-1]) + np.log(scipy.special.exprel(-drop))
    log_tail = np.logaddexp.accumulate(pieces[::-1], axis=0)[::-1]
    # The density is no guide unless it has the tail's mass. An angle's repeats for ever.
    with np.errstate(all="ignore"):
        excess = log_tail[0] + np.log(10 * scale * t[1]) - scipy.special.log_ndtr(-z[first])
    for column in np.flatnonzero(wrong.any(axis=0) & (np.abs(excess) < 1)):
        wanted = scipy.special.log_ndtr(-z[first[column] :])
        fall = log_tail[0, column] - log_tail[:, column]
        half[first[column] :, column] = np.interp(wanted[0] - wanted, fall, x[:-1, column])


def _rough_cells(row: np.ndarray) -> np.ndarray:
    """The steps of `GRID` near which the quantile jumps or bends sharply."""
    steps = np.diff(row)
    with np.errstate(all="ignore"):
        noise = 1e-11 * np.abs(row[1:]) + 1e-6 * steps[len(steps) // 2 + STEPS_PER_UNIT]
        logs = np.log(np.where(steps > noise, steps, np.nan))
        sharp = (np.abs(np.diff(logs, 2)) > 0.1) & (np.abs(GRID[1:-2]) < _ROUGH_WITHIN)
    return np.flatnonzero(np.convolve(sharp, np.ones(3)))


def _refined(row: np.ndarray, quantile: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Pairs of z and its quantile: those of `GRID`, and more wherever a line would not do."""
    points, cells = np.stack([GRID, row], axis=1), _rough_cells(row)
    found, low, high = [points], points[cells], points[cells + 1]
    tolerance = 1e-4 * np.minimum(np.diff(row)[cells - 1], np.diff(row)[cells + 1])
    for _ in range(_HALVINGS):
        if not len(low):
            break
        z, line = ((low + high) / 2).T
        value = np.clip(quantile(z), low[:, 1], high[:, 1])
        bent = np.abs(value - line) > tolerance + 0.01 * (high - low)[:, 1]
        middle = np.stack([z, value], axis=1)[bent]
        found.append(middle)
        low, high = np.concatenate([low[bent], middle]), np.concatenate([middle, high[bent]])
        tolerance = np.tile(tolerance[bent], 2)
    points = np.concatenate(found)
    return points[np.argsort(points[:, 0])]
