"""What the simulations so far say of the margins anywhere."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ._process import Process

# More margins than this share one kernel.
_MOST_APART = 8
# Failures nearer to 0 than this, in a margin's unit, may be equal by rounding alone.
_ROUNDING = 0.1
_CHUNK = 2**17  # numbers in one block of covariances, which then stays in the cache


class Prediction(NamedTuple):
    """For each sample, of the column that is likeliest to fail.

    Attributes:
        score: the mean in standard deviations. The sample is predicted to fail if it is at most 0.
        fails: whether each margin is predicted to fail.
        costs: the least margin, and the same two standard deviations lower and higher.
    """

    score: Float[np.ndarray, " n"]
    column: Int[np.ndarray, " n"]
    fails: Bool[np.ndarray, "n margins"]
    costs: Float[np.ndarray, "n 3"]


class Model:
    """Gaussian processes for the margins, whose -inf stands for NaN too.

    A margin's finite values are one column. Where it is -inf would be a cliff among them, so that
    is a pass-or-fail column of its own. Where it is +inf it is as safe as at its safest.

    Attributes:
        jumps: for each margin, the gap that its values leave around 0, in its unit and at most 1.
            It is 1 if some samples are safe and several failures have the same value.
    """

    def __init__(
        self, x: Float[np.ndarray, "n dim"], margins: Float[np.ndarray, "n m"], num_first: int
    ) -> None:
        """The first `num_first` rows set each margin's unit, since later ones crowd at 0."""
        self.x, self.failed, self.num_margins = x, np.any(margins <= 0, axis=1), margins.shape[1]
        sizes = np.ma.masked_invalid(np.where(margins == 0, np.nan, np.abs(margins)))[:num_first]
        self._units = np.ma.filled(np.ma.median(sizes, axis=0), 1.0)
        values, cliffs = margins / self._units, np.isneginf(margins)
        # 0 fails, so in a cost of whole steps the boundary lies between it and the next one up.
        values = np.where(values == 0, -np.min(values, axis=0, where=values > 0, initial=1), values)
        highest = np.max(values, axis=0, where=np.isfinite(values), initial=1)
        values = np.clip(np.where(np.isposinf(values), highest, values), -1e30, 1e30)
        above = np.min(values, axis=0, where=values > 0, initial=np.inf)
        gaps = above - np.max(values, axis=0, where=values <= 0, initial=-np.inf)
        gaps = np.where(np.isfinite(gaps), np.minimum(gaps, 1), 0)
        # A smooth mode closes the gap, but one that jumps beside it leaves failures of one value.
        ordered = np.sort(np.where(cliffs, np.nan, values), axis=0)
        plateaus = -np.min(ordered[1:], axis=0, where=ordered[1:] == ordered[:-1], initial=0)
        gaps = np.maximum(gaps, (plateaus > _ROUNDING) & np.isfinite(above))
        # Of many margins, most have no sample near their own 0.
        self.jumps = gaps if self.num_margins <= _MOST_APART else np.full_like(gaps, gaps.min())
        shape = (-1, 1) if self.num_margins <= _MOST_APART else (1, -1)
        groups = np.arange(self.num_margins).reshape(shape)
        self._processes: list[Process] = []
        self._rows: list[np.ndarray] = []  # those that each process is fitted to
        self._foretold_cliffs = np.zeros(len(x), bool)
        for group in groups:
            self._add(np.where(cliffs, -1, values)[:, group], np.any(~cliffs[:, group], axis=1))
        self._owners = np.repeat(np.arange(len(groups)), groups.shape[1])
        self._cliffs = np.zeros(self.num_margins, bool)
        # A simulator often breaks down beyond the boundary, and that needs no column.
        if (broken := cliffs.any(axis=1)).any():
            explained = self._foretold_cliffs = broken & (self.predict(x).score <= 0)
            if (rest := broken & ~explained).any():
                self._cliffs = cliffs[rest].any(axis=0)
                self._owners = np.r_[self._owners, len(groups)]
                self._add(1 - 2.0 * rest[:, None], ~explained)

    def _add(self, values: np.ndarray, known: np.ndarray) -> None:
        """Fit columns to the rows where they are `known`, unless those are too few."""
        rows = known if known.sum() > 2 else np.ones_like(known)
        self._processes.append(Process.fit(self.x[rows], values[rows]))
        self._rows.append(rows)

    def surprising(self, group: Bool[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
        """The failures that no column foretells from the other rows, or from outside `group`."""
        found = self.failed & ~self._foretold_cliffs
        for process, rows in zip(self._processes, self._rows, strict=True):
            found[rows] &= ~np.any((process.y <= 0) & ~process.surprising(group[rows]), axis=1)
        return found

    @property
    def num_columns(self) -> int:
        return len(self._owners)

    def predict(self, x: Float[np.ndarray, "n dim"]) -> Prediction:
        size = max(_CHUNK // max(len(self.x), self.num_margins), 256)
        parts = [self._predict(x[start : start + size]) for start in range(0, len(x), size)]
        return Prediction(*map(np.concatenate, zip(*parts, strict=True)))

    def _predict(self, x: np.ndarray) -> Prediction:
        scores, bounds = [], []
        for process in self._processes:
            mean, deviation = process.predict(x)
            scores.append(mean / deviation)
            bounds.append(process.unwarped(mean + np.multiply.outer([0, -2, 2], deviation)))
        scores, bounds, count = np.hstack(scores), np.concatenate(bounds, axis=2), self.num_margins
        over = np.any(bounds[..., count:] <= 0, axis=2)
        costs = np.where(over, -np.inf, np.min(bounds[..., :count] * self._units, axis=2))
        fails = (scores[:, :count] <= 0) | over[0][:, None] & self._cliffs
        return Prediction(scores.min(axis=1), scores.argmin(axis=1), fails, costs.T)

    def tangents(self, x: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value and gradient of one column at each row, in that column's own units."""
        values, slopes = np.empty(len(x)), np.empty_like(x)
        for index, process in enumerate(self._processes):
            rows, first = self._owners[columns] == index, np.argmax(self._owners == index)
            values[rows], slopes[rows] = process.tangents(x[rows], columns[rows] - first)
        return values, slopes

    def correlation(self, x: np.ndarray, columns: np.ndarray) -> Float[np.ndarray, "n n"]:
        """Between the errors of one column at each row. Separate processes are independent."""
        matrix = np.zeros((len(x), len(x)))
        for index, process in enumerate(self._processes):
            rows = np.flatnonzero(self._owners[columns] == index)
            matrix[np.ix_(rows, rows)] = process.correlation(x[rows])
        return matrix
