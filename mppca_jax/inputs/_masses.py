"""Tabulate a discrete SciPy distribution against a standard normal variable z."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from ._scipy import on_columns, shape_of

_MAX_SUPPORT = 2**21
# A value is hidden if there is one this many times likelier on each side of it.
HIDDEN = 10


class Table(NamedTuple):
    """The values and their chances, with one row per element of the distribution.

    Attributes:
        is_real: the values were stated as floats, even if they are whole.
    """

    values: np.ndarray
    masses: np.ndarray
    is_real: bool = False
    is_measured: bool = False

    @property
    def is_whole(self) -> bool:
        return self.values.dtype.kind in "iu"

    @property
    def edges(self) -> np.ndarray:
        """The z above which each value is passed."""
        below = np.cumsum(self.masses, axis=1)[:, :-1]
        above = np.cumsum(self.masses[:, ::-1], axis=1)[:, -2::-1]
        return np.where(below < 0.5, scipy.special.ndtri(below), -scipy.special.ndtri(above))

    @property
    def hidden(self) -> np.ndarray:
        """The values that take a thin slab of z, where no search would find them."""
        before = np.maximum.accumulate(self.masses, axis=1)
        after = np.maximum.accumulate(self.masses[:, ::-1], axis=1)[:, ::-1]
        return (self.masses > 0) & (HIDDEN * self.masses < np.minimum(before, after))

    def with_rare_values_outside(self) -> "Table":
        """The same distribution, with each hidden value as far out in a tail as it is rare."""
        if not (hidden := self.hidden).any():
            return self
        kept = np.where(hidden, 0, self.masses)
        # The tail that ends in the likelier value has less of its own to be disturbed.
        upper = kept[:, -1:] >= kept[:, :1]
        beyond = np.where(upper, np.cumsum(kept[:, ::-1], axis=1)[:, ::-1], np.cumsum(kept, axis=1))
        depth = np.where(hidden, self.masses * (1 + 1e-9), beyond)
        order = np.argsort(np.where(upper, -depth, depth), axis=1, kind="stable")
        values, masses = (np.take_along_axis(part, order, axis=1) for part in self[:2])
        return self._replace(values=values, masses=masses)


def hiding_no_rare_value(chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the chances in the order of their scores, and the scores between them."""
    table = Table(np.arange(len(chances))[None], chances[None]).with_rare_values_outside()
    return table.values[0], table.edges[0]


def tabulate(distribution: Any) -> Table:
    shape, (bare, shift) = shape_of(distribution), _unshifted(distribution)
    if hasattr(listed := getattr(bare, "dist", bare), "xk"):
        values, masses = listed.xk[None], listed.pk[None]
    else:
        values, masses = _likely_values(bare)
    own = shape_of(bare)
    values, masses = (
        np.broadcast_to(part.reshape(*own, -1), (*shape, part.shape[1])).reshape(-1, part.shape[1])
        for part in (values, masses)
    )
    if not np.allclose(masses.sum(axis=1), 1, atol=1e-4):
        raise ValueError(f"its chances add up to {masses.sum(axis=1).min():.6g}")
    shift = np.broadcast_to(shift, shape).reshape(-1, 1)
    if values.dtype.kind in "iu" and np.all(shift % 1 == 0):
        return Table(values.astype(np.int64) + shift.astype(np.int64), masses)
    return Table(whole_if_small(values.astype(float) + shift), masses, is_real=True)


def whole_if_small(values: np.ndarray) -> np.ndarray:
    """Large floats such as 2e11 are whole only by accident, and would overflow as integers."""
    whole = np.all(values % 1 == 0) and np.abs(values).max() < 2**31
    return values.astype(np.int64) if whole else values


def _unshifted(distribution: Any) -> tuple[Any, Any]:
    """Without its `loc`, which SciPy subtracts with a rounding that loses values; and that."""
    if not hasattr(distribution, "dist"):
        return distribution, 0
    family, count, options = distribution.dist, distribution.dist.numargs, dict(distribution.kwds)
    shift = distribution.args[count] if len(distribution.args) > count else options.pop("loc", 0)
    return family(*distribution.args[:count], **options), shift


def _likely_values(distribution: Any) -> tuple[np.ndarray, np.ndarray]:
    shape, median, reach = shape_of(distribution), np.ravel(distribution.median()), 16
    low, high = (np.broadcast_to(bound, shape).ravel() for bound in distribution.support())
    while True:
        start = np.maximum(median - reach, low)
        count = int(np.max(np.minimum(median + reach, high) - start)) + 1
        values = start + np.arange(count)[:, None]
        masses = on_columns(distribution.pmf, values, shape)
        ends = np.where(np.stack([start <= low, values[-1] >= high]), 0, masses[[0, -1]])
        # Beyond a valley there can be more.
        whole = np.all(masses.sum(axis=0) > 1 - 1e-9) or np.all(
            (start <= low) & (values[-1] >= high)
        )
        large = values.size > _MAX_SUPPORT
        if (ends.max() < 1e-40 and whole) or (large and ends.max() * reach < 1e-15):
            return values.T.astype(np.int64), masses.T
        if large:
            raise ValueError(
                f"it spreads over more than {_MAX_SUPPORT:,} values; use a continuous "
                "distribution and round it in the cost"
            )
        reach *= 2
