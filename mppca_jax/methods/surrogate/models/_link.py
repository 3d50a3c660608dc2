"""From a guide's distance to the true margin, by sparse regression near one mode's boundary.

The terms are those of a polynomial, chosen one by one while each gains more than chance would
(orthogonal matching pursuit, as in the sparse polynomial chaos of Blatman and Sudret 2011).
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

MOST_AXES = 6
_CUBED_AXES = 2
# In standard deviations of the inputs: the scatter before any simulation, and its bounds.
_UNKNOWN, _SCATTERS = 0.35, (0.005, 0.5)
_ROWS_PER_TERM, _MOST_TERMS, _LEAST_ROWS = 4, 48, 6
# Samples further than this from the middle one are left out, and margins beyond so many times their
# median size count as no larger.
_WINDOW, _LARGEST = 1.5, 8
_CLEARLY = 4  # standard deviations
# With more margins than this, only their least is a way to fail.
FEW_MARGINS = 8


class _Terms(NamedTuple):
    """Each is the product of three columns of `_factors`, whose first is 1."""

    columns: np.ndarray
    prices: np.ndarray  # twice the logarithm of the number of its like

    @classmethod
    def of(cls, dim: int, num_axes: int) -> "_Terms":
        axes, inputs = range(3, 3 + num_axes), range(3 + num_axes, 3 + num_axes + dim)
        choices = itertools.combinations_with_replacement
        kinds = [
            [(1, 1, 0), (2, 0, 0), (1, 1, 1)],
            [(axis, 0, 0) for axis in axes],
            [(*pair, 0) for pair in choices([1, *axes], 2)][1:],
            list(choices(axes[:_CUBED_AXES], 3)),
            [(index, other, 0) for index in inputs for other in (0, index)],
        ]
        prices = [2 * np.log(len(kind)) + 3 for kind in kinds for _ in kind]
        return cls(np.array([term for kind in kinds for term in kind]), np.array(prices))


def _factors(x: np.ndarray, distance: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """1, the distance, the squared radius, the places along the axes, and the inputs."""
    radius = (np.einsum("ij,ij->i", x, x) - x.shape[1]) / (2 * x.shape[1]) ** 0.5
    return np.c_[np.ones(len(x)), distance, radius, x @ axes, x]


class Link(NamedTuple):
    """Distances are in standard deviations of the inputs, and at most 0 in failure.

    Attributes:
        shift: the guide's distance at the true boundary, on average.
        scatter: the standard deviation of the true distance about the corrected one.
        slope: the margin's rise over a unit of distance, or 0 if that is unknown.
        margins: which of the cost's margins fail in this mode.
        span: the guide's distances that the regression has seen, less the shift.
        reach: the most by which it may bring a sample nearer to failure than the guide has it.
    """

    shift: float = 0.0
    scatter: float = _UNKNOWN
    slope: float = 0.0
    margins: Bool[np.ndarray, " margins"] | None = None
    span: tuple[float, float] = (0.0, 0.0)
    reach: float = 0.0
    axes: np.ndarray | None = None
    terms: np.ndarray | None = None
    coefficients: np.ndarray | None = None

    def distance(self, x: Float[np.ndarray, "n dim"], guessed: np.ndarray) -> np.ndarray:
        """The guide's distance, corrected. Beyond the span the polynomial goes on as a line."""
        guessed = guessed - self.shift
        if self.terms is None or self.axes is None or self.coefficients is None:
            return guessed
        seen = np.clip(guessed, *self.span)
        table = _factors(x, seen, self.axes)[:, self.terms].prod(axis=2)
        corrected = table @ self.coefficients + np.clip(self.coefficients[1], 0, 2) * (
            guessed - seen
        )
        return np.maximum(corrected, guessed - self.reach)


def fitted(
    x: Float[np.ndarray, "n dim"],
    guessed: Float[np.ndarray, " n"],
    margins: Float[np.ndarray, "n margins"],
    axes: Float[np.ndarray, "dim axes"],
) -> Link:
    failing = np.any(margins <= 0, axis=0)
    near = np.abs(guessed - (np.median(guessed) if len(x) else 0)) < _WINDOW
    x, guessed, margins = x[near], guessed[near], margins[near]
    if len(x) < _LEAST_ROWS:
        return Link(margins=failing if failing.any() else None)
    own = failing if failing.any() and len(failing) <= FEW_MARGINS else np.ones_like(failing)
    y = margins[:, own].min(axis=1)
    has_both_sides = np.any(y > 0) and np.any(y <= 0)
    x, guessed, y = (table[~_are_capped(guessed, y)] for table in (x, guessed, y))
    sizes = np.abs(y[np.isfinite(y) & (y != 0)])
    unit = float(np.median(sizes)) if len(sizes) else 1.0
    y = np.clip(y / unit, -_LARGEST, _LARGEST)
    slope, level = np.polyfit(guessed, y, 1) if np.ptp(guessed) else (0.0, 0.0)
    # The boundary is sought no further than a step beyond the samples.
    ends = guessed.min() - 1, guessed.max() + 1
    if slope * np.ptp(guessed) <= 1e-6:
        shift = ends[0] if np.all(y > 0) else ends[1] if np.all(y <= 0) else np.median(guessed)
        return Link(float(shift), _SCATTERS[1], margins=own)
    shift = float(np.clip(-level / slope, *ends))
    if not has_both_sides:
        return Link(shift, _SCATTERS[1], slope * unit, own)

    axes, guessed = axes[:, :MOST_AXES], guessed - shift
    factors, terms = _factors(x, guessed, axes), _Terms.of(x.shape[1], axes.shape[1])
    weights = 1 / np.sqrt(1 + y**2 / 4)  # the boundary matters most
    table = factors[:, terms.columns].prod(axis=2) * weights[:, None]
    chosen, errors = _pursued(factors[:, :2] * weights[:, None], table, y * weights, terms.prices)
    columns = np.r_[[(0, 0, 0), (1, 0, 0)], terms.columns[chosen]]
    table = factors[:, columns].prod(axis=2) * weights[:, None]
    coefficients = np.linalg.lstsq(table, y * weights)[0] / slope
    scatter = np.sqrt(errors @ errors / (weights @ weights)) / slope
    span = float(guessed.min()), float(guessed.max())
    scatter = float(np.clip(scatter * (1 + 3 / len(y)), *_SCATTERS))
    reach = max(_WINDOW / 2, 2 * _CLEARLY * float(np.std(y / slope - guessed)))
    return Link(shift, scatter, slope * unit, own, span, reach, axes, columns, coefficients)


def _are_capped(guessed: np.ndarray, y: np.ndarray) -> Bool[np.ndarray, " n"]:
    """Just outside a steep mode, the least margin is another mode's. Such samples lie far below
    the line of the failures, and tell only that they are safe.
    """
    failed = (y <= 0) & np.isfinite(y)
    if failed.sum() < _LEAST_ROWS or not np.ptp(guessed[failed]):
        return np.zeros(len(y), bool)
    line = np.polyval(np.polyfit(guessed[failed], y[failed], 1), guessed)
    return (y > 0) & (y < 0.8 * line - _CLEARLY * np.std((y - line)[failed]))


def _pursued(
    first: np.ndarray, table: np.ndarray, y: np.ndarray, prices: np.ndarray
) -> tuple[list[int], np.ndarray]:
    """The columns of `table` to add to `first`, and the error at each row if it is left out."""
    basis, chosen = np.linalg.qr(first)[0], []
    floors = 1e-8 * np.einsum("ij,ij->j", table, table) + 1e-300
    table, rest = table - basis @ (basis.T @ table), y - basis @ (basis.T @ y)
    leverages = np.sum(basis**2, axis=1)
    while len(chosen) + 2 < min(len(y) / _ROWS_PER_TERM, _MOST_TERMS):
        lengths = np.maximum(np.einsum("ij,ij->j", table, table), floors)
        explained = np.minimum(
            (rest @ table) ** 2 / lengths / (rest @ rest + 1e-7 * y @ y), 1 - 1e-12
        )
        gains = -(len(y) - len(chosen) - 3) * np.log1p(-explained) - prices
        if gains[best := int(np.argmax(gains))] <= 0:
            break
        new = table[:, best] / np.sqrt(lengths[best])
        table, rest = table - np.outer(new, new @ table), rest - new * (new @ rest)
        leverages += new**2
        chosen.append(best)
    return chosen, rest / np.maximum(1 - leverages, 0.05)
