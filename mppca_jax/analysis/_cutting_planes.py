"""Design points where the boundary is not smooth: at a corner, or with discrete inputs.

A discrete input is constant within a cell of its normal score, so it shows no slope. Each cell has
its own nearest failure, and the search moves from cell to cell while that comes nearer.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np
from scipy import optimize

from ..inputs import Inputs, discrete_edges

_MOST_PLANES, _MOST_MOVES = 25, 40
# The neighbours that look nearest are searched, up to this many for each move.
_TRIES = 3
# Up to this many discrete inputs, two are also moved at once.
_FEW = 6
# So far inside its cell, a point stays there in float32.
_INSIDE = 1e-4
# No cell is tried beyond this normal score.
_FARTHEST = 9
# A guess that moves by less than this many tolerances has settled.
_SETTLED = 20


class Margin(Protocol):
    """One margin in standard normal space.

    Attributes:
        tolerance: how near to the boundary a point can be brought, in standard deviations.
    """

    tolerance: float

    def values(self, x: np.ndarray) -> np.ndarray: ...

    def tangent(self, u: np.ndarray) -> tuple[float, np.ndarray]: ...


class Cells:
    """The discrete inputs. A cell is a number of edges passed for each."""

    def __init__(self, inputs: Inputs) -> None:
        edges = discrete_edges(inputs)
        factor = np.eye(inputs.dim) if inputs.cholesky is None else inputs.cholesky
        factor, discrete = np.asarray(factor, float), np.isin(np.arange(inputs.dim), list(edges))
        inverse = factor if inputs.cholesky is None else np.linalg.pinv(factor, 1e-6)
        self.edges = [np.r_[-np.inf, edges[column], np.inf] for column in sorted(edges)]
        # Rows that read the normal scores, and rows that move one score and no other.
        self._scores, self._moves = factor[discrete], inverse.T[discrete]
        self.other_scores, self.other_moves = factor[~discrete], inverse.T[~discrete]

    def of(self, u: np.ndarray) -> np.ndarray:
        pairs = zip(self.edges, self._scores @ u, strict=True)
        return np.array([np.searchsorted(edges, z) - 1 for edges, z in pairs], int)

    def _bounds(self, cell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pairs = [edges[k : k + 2] for edges, k in zip(self.edges, cell, strict=True)]
        low, high = np.reshape(pairs, (-1, 2)).T
        with np.errstate(invalid="ignore"):  # a value with no chance may lie at infinity
            inside = np.minimum(_INSIDE, (high - low) / 4)
        return low + inside, high - inside

    def walls(self, cell: np.ndarray) -> np.ndarray:
        """Rows (normal, offset), with the cell where normal @ u >= offset."""
        low, high = self._bounds(cell)
        rows = np.r_[np.c_[self._scores, low], -np.c_[self._scores, high]]
        return rows[np.isfinite(rows[:, -1])]

    def moved(self, u: np.ndarray, cell: np.ndarray) -> np.ndarray:
        z = self._scores @ u
        return u + (np.clip(z, *self._bounds(cell)) - z) @ self._moves

    def around(self, cell: np.ndarray) -> Iterator[np.ndarray]:
        """Cells 1, 2, 4, ... steps away in one input, and one step away in two."""
        axes, sizes = np.eye(len(cell), dtype=int), np.array([len(e) - 1 for e in self.edges])
        steps = [
            sign * 2**power * axis
            for axis, size in zip(axes, sizes.tolist(), strict=True)
            for power, sign in itertools.product(range(size.bit_length()), (-1, 1))
        ]
        for first, second in itertools.combinations(axes, 2) if len(cell) <= _FEW else ():
            steps += [a * first + b * second for a, b in itertools.product((-1, 1), repeat=2)]
        for other in (cell + step for step in steps):
            if np.all((other >= 0) & (other < sizes)):
                low, high = self._bounds(other)
                if np.all((low < high) & (low < _FARTHEST) & (high > -_FARTHEST)):
                    yield other


class _Found(NamedTuple):
    point: np.ndarray
    gradient: np.ndarray

    @property
    def distance(self) -> float:
        return float(np.linalg.norm(self.point))


def search(margin: Margin, cells: Cells, start: np.ndarray, sign: float) -> np.ndarray | None:
    """The nearest point with `sign` * margin <= 0 that is found from `start`, if any."""
    best = _within(margin, cells.walls(cell := cells.of(start)), start, sign)
    tried = {cell.tobytes()}
    for _ in range(_MOST_MOVES):
        others = [other for other in cells.around(cell) if other.tobytes() not in tried]
        if best is None or not others:
            break
        points = np.array([cells.moved(best.point, other) for other in others])
        expected = [
            _expected(_plane(point, value, best.gradient), value, cells.walls(other))
            for point, value, other in zip(
                points, sign * margin.values(points), others, strict=True
            )
        ]
        for row in (row for row in np.argsort(expected)[:_TRIES] if expected[row] < best.distance):
            tried.add(others[row].tobytes())
            found = _within(margin, cells.walls(others[row]), points[row], sign)
            if found and found.distance < best.distance:
                best, cell = found, others[row]
                break
        else:
            break
    return None if best is None else best.point


def _plane(u: np.ndarray, value: float, gradient: np.ndarray) -> np.ndarray:
    """The tangent as one row like a wall's, or no row if there is no slope."""
    row = np.r_[-gradient, value - gradient @ u][None]
    return row / np.linalg.norm(gradient) if gradient.any() else row[:0]


def _expected(plane: np.ndarray, value: float, walls: np.ndarray) -> float:
    possible = np.isfinite(value) and (len(plane) or value <= 0)
    point = _nearest(np.r_[plane, walls])[0] if possible else None
    return np.inf if point is None else float(np.linalg.norm(point))


def _within(margin: Margin, walls: np.ndarray, u: np.ndarray, sign: float) -> _Found | None:
    """Each guess is the nearest point beyond all tangents so far (Kelley's cutting planes)."""
    planes = walls[:0]
    for _ in range(_MOST_PLANES):
        value, gradient = margin.tangent(u)
        value, gradient = sign * value, sign * gradient
        near = margin.tolerance * np.linalg.norm(gradient)
        if not np.isfinite(value + near) or (value > 0 and not near):
            return None
        # Where failure bulges toward the origin, earlier tangents cut off its nearest part.
        planes = np.r_[planes if value > near else planes[:0], _plane(u, value, gradient)]
        guess, touching = _nearest(np.r_[planes, walls])
        if guess is None:
            return None
        value, faces = sign * margin.values(guess[None])[0], touching[: len(planes)].sum()
        settled = faces > 1 or np.linalg.norm(guess - u) < _SETTLED * margin.tolerance
        if (abs(value) <= near and settled) or (value <= 0 and not faces):
            return _Found(guess, gradient)
        u = guess
    return None


def _nearest(rows: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
    """The shortest u beyond all rows, and those that it touches (Lawson and Hanson 1974)."""
    target = np.eye(rows.shape[1])[-1]
    weights = optimize.nnls(rows.T, target)[0] if len(rows) else np.zeros(0)
    rest = weights @ rows - target
    return (-rest[:-1] / rest[-1] if rest[-1] < -1e-6 else None), weights > 0
