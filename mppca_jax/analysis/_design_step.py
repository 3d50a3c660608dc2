"""One step of a design: the reliability index near a design, and the best design under it."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from .._result import FEW_MARGINS, Result
from ._stored import least_margins, population

# The failures that stand for the boundary, and the iterations that the budget is planned for.
_SAMPLES, _ITERATIONS = (2, 64), 8
# They come from this share of each margin's failures, nearest to 0.
_SHALLOW = 0.3
# Finite differences, in units of a parameter's range: well above float32's rounding.
_DIFFERENCES = 2e-3, 0.1, 0.5
# A unit of reliability index outweighs this many ranges of the objective.
_PENALTY = 20.0
# A design whose index falls this far short of the aim misses it.
_SHORT = 0.01
# Nearer to certainty than this, an estimate cannot tell the reliability index.
_MOST_LIKELY = 0.99
# The probability of this index still fits in 64 bits.
_FURTHEST = 30.0


class Bounds:
    """Maps the unit cube to parameters, in the form in which their bounds were given."""

    def __init__(self, bounds: Any) -> None:
        self._names = list(bounds) if isinstance(bounds, Mapping) else None
        try:
            pairs = np.array(list(bounds.values()) if self._names else bounds, float)
        except (TypeError, ValueError):
            pairs = np.zeros(0)
        usable = pairs.size and pairs.ndim in (1 + bool(self._names), 2) and pairs.shape[-1] == 2
        if not (usable and np.isfinite(pairs).all() and np.all(np.diff(pairs) > 0)):
            raise ValueError(
                "bounds must be a dict or a list of pairs (low, high), each finite and with low "
                f"below high; got {bounds!r}."
            )
        self._pairs, self.size = pairs, pairs.size // 2

    def __call__(self, point: np.ndarray) -> Any:
        low, high = self._pairs.T
        values = np.clip(low + point * (high - low), low, high)
        if self._names:
            return dict(zip(self._names, values.tolist(), strict=True))
        return values if self._pairs.ndim == 2 else float(values[0])


class _SpentError(Exception):
    """The evaluations for this step are used up."""


class _Boundary(NamedTuple):
    """One margin's failures at one design, each of which stands for a flat boundary."""

    point: np.ndarray
    index: float
    x: np.ndarray  # nearest to the boundary; any first few are a fair sample
    slope: float


def _boundaries(result: Result, point: np.ndarray) -> dict[int | None, _Boundary]:
    """By margin; or under None, for the least of a series."""
    failures, found = population(result), {}
    depths, chances = -least_margins(result, failures), np.asarray(result.margin_probabilities)
    groups = {int(m): failures.margin == m for m in np.unique(failures.margin)}
    for margin, inside in groups.items() if len(chances) <= FEW_MARGINS else [(None, ...)]:
        own, chance = (
            failures.weights[inside],
            result.probability if margin is None else chances[margin],
        )
        if not (own.sum() > 0 and chance > 0):
            continue
        index = -special.ndtri(min(float(chance), _MOST_LIKELY))
        near, median = np.quantile(
            depths[inside], [_SHALLOW, 0.5], weights=own, method="inverted_cdf"
        )
        # The median depth is this many slopes, so the margin's units do not matter.
        unit = -special.ndtri(special.ndtr(-index) / 2) - index
        kept = own * (depths[inside] <= near)
        rows = np.random.default_rng(0).choice(len(own), _SAMPLES[1], p=kept / kept.sum())
        found[margin] = _Boundary(point, index, failures.x[inside][rows], max(median / unit, 1e-30))
    return found


class LocalIndex:
    """The reliability index near the last estimate's design, from the margins of a few failures.

    A boundary moves by its margin's change over that margin's slope. A margin that no longer fails
    is remembered, so that the search does not go back to where it did.
    """

    def __init__(
        self, margins_at: Callable[[np.ndarray, np.ndarray], np.ndarray], budget: int
    ) -> None:
        self._margins_at, self._budget, self.num_evaluations = margins_at, budget, 0
        self.boundaries: dict[int | None, _Boundary] = {}

    @staticmethod
    def least_evaluations(size: int) -> int:
        return 2 * _SAMPLES[0] * (size + 1)

    @staticmethod
    def most_evaluations(size: int) -> int:
        return 2 * _ITERATIONS * _SAMPLES[1] * (size + 1)

    def move_to(self, point: np.ndarray, result: Result) -> None:
        self._point, self._limit = point, self.num_evaluations + self._budget
        self._known: dict[tuple[int | None, bytes], np.ndarray] = {}
        self._index = None
        if result.probability > 0:
            self.boundaries |= _boundaries(result, point)
            self._index = -special.ndtri(min(float(result.probability), _MOST_LIKELY))
        calls = _ITERATIONS * (len(point) + 1) * max(len(self.boundaries), 1)
        self._count = int(np.clip(self._budget // calls, *_SAMPLES))

    def _values(self, margin: int | None, point: np.ndarray) -> np.ndarray:
        if (name := (margin, point.tobytes())) not in self._known:
            if self.num_evaluations + self._count > self._limit:
                raise _SpentError
            self.num_evaluations += self._count
            rows = self._margins_at(point, self.boundaries[margin].x[: self._count])
            self._known[name] = (
                rows.min(axis=1) if margin is None else rows[:, margin % rows.shape[1]]
            )
        return self._known[name]

    def _of_the_boundaries(self, point: np.ndarray) -> float:
        """As if the margins failed independently."""
        log_safe = 0.0
        for margin, boundary in self.boundaries.items():
            here, there = self._values(margin, boundary.point), self._values(margin, point)
            with np.errstate(invalid="ignore", over="ignore"):
                moves = np.where(np.isfinite(here), (there - here) / boundary.slope, 0)
            indices = np.nan_to_num(boundary.index + moves, nan=-np.inf).clip(-_FURTHEST, _FURTHEST)
            failing, safe = (
                np.logaddexp.reduce(special.log_ndtr(side * indices)) - np.log(len(indices))
                for side in (-1, 1)
            )
            log_safe += safe if safe < failing else np.log1p(-np.exp(failing))
        return float(special.ndtri_exp(log_safe))

    def __call__(self, point: np.ndarray) -> float:
        if self._index is None:
            return self._of_the_boundaries(point)
        return self._index + self._of_the_boundaries(point) - self._of_the_boundaries(self._point)


def best_step(
    price: Callable[[np.ndarray], float],
    index: LocalIndex,
    aim: float,
    point: np.ndarray,
    radius: float,
) -> tuple[np.ndarray, bool]:
    """The step to the cheapest design whose index is `aim`, and whether there is any.

    If there is none, it leads to the safest. Until something fails, it goes toward the cheapest.
    """
    limits = [(max(p - radius, 0), min(p + radius, 1)) for p in point]
    if not index.boundaries:
        return (optimize.minimize(price, point, bounds=limits).x - point) / 2, True
    scale = np.abs(_slope(price, point)).sum() or abs(price(point)) or 1.0
    # The last variable is how far the index falls short of the aim.
    steps, tried = [np.append(point, 0)], {}

    def excess(design: np.ndarray) -> float:
        return tried.setdefault(tuple(design), index(design) - aim)

    with contextlib.suppress(_SpentError):
        steps[0][-1] = max(-excess(point), 0)
        found = optimize.minimize(
            lambda v: price(v[:-1]) / scale + _PENALTY * v[-1],
            steps[0],
            jac=lambda v: np.append(_slope(price, v[:-1]) / scale, _PENALTY),
            method="SLSQP",
            bounds=[*limits, (0, None)],
            constraints={
                "type": "ineq",
                "fun": lambda v: excess(v[:-1]) + v[-1],
                "jac": lambda v: np.append(_slope(excess, v[:-1]), 1),
            },
            callback=lambda v: steps.append(v.copy()),
            options={"ftol": 1e-4, "maxiter": 2 * _ITERATIONS},
        )
        steps.append(found.x)
    # Where the cost rounds a parameter, the optimiser can end just short of the jump that it needs.
    safe = [np.array(design) for design, value in tried.items() if value >= 0]
    if safe and tried.get(tuple(steps[-1][:-1]), 0) < -_SHORT:
        return min(safe, key=price) - point, True
    return steps[-1][:-1] - point, steps[-1][-1] < 1e-3


def _slope(function: Callable[[np.ndarray], float], point: np.ndarray) -> np.ndarray:
    """By differences within the bounds. One of 0 is widened, since the parameter may be rounded."""
    here, slopes = function(point), np.zeros(len(point))
    for index, axis in enumerate(np.eye(len(point))):
        for size in _DIFFERENCES:
            step = size if point[index] + size <= 1 else -size
            if slope := (function(point + step * axis) - here) / step:
                slopes[index] = slope
                break
    return slopes
