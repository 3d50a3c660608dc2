"""The correlation of a Gaussian copula, from the kinds of correlation that users have."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import scipy

GRID = np.arange(-9 * 256, 9 * 256 + 1) / 256
EDGES = (GRID[1:] + GRID[:-1]) / 2
_TERMS = 100
TOLERANCE = 1e-4
_ANGLES, _EXACT_STEPS = 2000, 32
# The z at which a variable steps, and its values between them.
Steps = tuple[np.ndarray, np.ndarray]


def as_matrix(correlation: Any, labels: Sequence[str]) -> np.ndarray:
    """A checked matrix, from a matrix or from a mapping of pairs of names."""
    size = len(labels)
    if isinstance(correlation, Mapping):
        matrix = np.eye(size)
        for pair, value in correlation.items():
            if not (
                isinstance(pair, tuple) and len(pair) == 2 and all(name in labels for name in pair)
            ):
                raise ValueError(
                    f"correlation has the key {pair!r}; each key must be a pair of the random "
                    f"inputs' names: {', '.join(labels[:20])}."
                )
            i, j = map(labels.index, pair)
            if i == j or matrix[i, j] not in (0, value):
                raise ValueError(f"correlation gives the pair {pair!r} two different values.")
            matrix[i, j] = matrix[j, i] = value
    else:
        try:
            matrix = np.array(correlation, float)
        except (TypeError, ValueError) as error:
            raise ValueError(f"correlation must be a square matrix of numbers: {error}") from None
    if matrix.shape != (size, size):
        raise ValueError(
            f"correlation must have shape ({size}, {size}), one row per random input with "
            f"constants left out; got {matrix.shape}."
        )
    if not np.all(np.abs(matrix) <= 1 + 1e-6) or not np.allclose(np.diag(matrix), 1):
        raise ValueError(
            "correlation must have 1 on its diagonal and entries from -1 to 1; is it a covariance?"
        )
    if not np.allclose(matrix, matrix.T, atol=1e-6):
        raise ValueError("correlation must be symmetric.")
    return matrix


def square_root(matrix: np.ndarray, description: str, tolerance: float = 1e-6) -> np.ndarray:
    """Columns F with F F^T = a correlation matrix: one for each eigenvalue above rounding.

    Args:
        tolerance: the error in each entry, which may explain an eigenvalue below 0.
    """
    from threadpoolctl import threadpool_limits

    # Equal eigenvalues leave their vectors open, and the choice would vary with BLAS's threads.
    with threadpool_limits(1, "blas"):
        values, vectors = np.linalg.eigh(matrix)
    if values[0] < -tolerance * np.sqrt(len(matrix)):
        raise ValueError(
            f"{description} is not positive definite: its least eigenvalue is {values[0]:.3g}. "
            "No variables can have all of these correlations; weaken the strongest."
        )
    kept = values > max(-values[0], np.finfo(float).eps * np.sqrt(len(matrix)) * values[-1])
    columns = _signed((vectors[:, kept] * np.sqrt(values[kept]))[:, ::-1])
    lengths = np.linalg.norm(columns, axis=1, keepdims=True)
    return columns * np.sqrt(np.diag(matrix))[:, None] / np.where(lengths > 0, lengths, 1)


def principal_columns(factor: np.ndarray) -> np.ndarray:
    """Orthogonal columns with the same F F^T, the longest first."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, "blas"):
        vectors, lengths, _ = np.linalg.svd(factor, full_matrices=False)
    return _signed(vectors * lengths) * factor.any(axis=1, keepdims=True)


def _signed(columns: np.ndarray) -> np.ndarray:
    """An eigenvector's sign is LAPACK's choice, and a checkpoint must not depend on it."""
    return columns * np.where(np.sqrt(np.arange(1, len(columns) + 1)) @ columns < 0, -1, 1)


def cholesky(matrix: np.ndarray, description: str, tolerance: float = 1e-6) -> np.ndarray:
    """A lower triangular factor, also of a matrix that is singular up to rounding."""
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        factor = np.linalg.qr(square_root(matrix, description, tolerance).T).R.T
        factor *= np.where(np.diag(factor) < 0, -1, 1)
        return np.pad(factor, ((0, 0), (0, len(matrix) - factor.shape[1])))


def to_copula(
    matrix: np.ndarray, steps: Sequence[Steps], kind: str, labels: Sequence[str]
) -> np.ndarray:
    """The copula's correlation that gives these Pearson (Nataf) or Spearman correlations.

    By Mehler's formula, variables with Hermite coefficients a and b have correlation
    sum_k a_k b_k r^k when their normals have correlation r. If both have jumps, the series is too
    slow near r = 1, and the pair is integrated instead.
    """
    rows, columns = np.nonzero(np.triu(matrix, 1))
    jumps, coefficients = {}, np.zeros((1 + _TERMS, len(matrix)))
    shared = np.array(list(_hermite(EDGES)))
    for index in map(int, np.union1d(rows, columns)):
        edges, rises = jumps[index] = _standardised(steps[index], kind, labels[index])
        terms = shared if edges is EDGES else _hermite(edges)
        coefficients[1:, index] = [term @ rises for term in terms]
    series, wanted = coefficients[:, rows] * coefficients[:, columns], matrix[rows, columns]

    def achieved(r: np.ndarray) -> np.ndarray:
        return np.polynomial.polynomial.polyval(r, series, tensor=False)

    direction = np.where(series[1] < 0, -1.0, 1.0)  # a user's transform may be falling
    low, high = -direction, direction
    least, most = achieved(low), achieved(high)
    for _ in range(40):
        middle = (low + high) / 2
        short = achieved(middle) < wanted
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    rest = np.sqrt(np.maximum(1 - np.sum(coefficients**2, axis=0), 0))
    for pair in np.flatnonzero(rest[rows] * rest[columns] * np.abs(low) ** _TERMS > TOLERANCE):
        normal, own = _integrated(jumps[rows[pair]], jumps[columns[pair]])
        order = slice(None, None, int(direction[pair]))
        low[pair] = np.interp(wanted[pair], own[order], normal[order])
        least[pair], most[pair] = own.min(), own.max()
    for pair in np.flatnonzero((wanted < least) | (wanted > most)):
        raise ValueError(
            f"{labels[rows[pair]]} and {labels[columns[pair]]} cannot have a {kind} correlation of "
            f"{wanted[pair]:g}: their distributions allow {least[pair]:.3f} to {most[pair]:.3f}."
        )
    converted = np.eye(len(matrix))
    converted[rows, columns] = converted[columns, rows] = low
    return converted


def _standardised(steps: Steps, kind: str, label: str) -> Steps:
    """The edges, and the rise at each in standard deviations of the variable or of its rank."""
    edges, values = steps
    bounds = np.concatenate([[-np.inf], edges, [np.inf]])
    masses = np.where(
        bounds[1:] < 0, np.diff(scipy.special.ndtr(bounds)), -np.diff(scipy.special.ndtr(-bounds))
    )
    if kind == "spearman":
        _, groups = np.unique(values, return_inverse=True)
        totals = np.bincount(groups, masses)
        values = (np.cumsum(totals) - totals / 2)[groups]
    with np.errstate(all="ignore"):
        squares = masses * (values - masses @ values) ** 2
    if not np.sum(squares[(bounds[:-1] > 8) | (bounds[1:] < -8)]) < 1e-3 * np.sum(squares):
        raise ValueError(
            f"{label} has no finite, positive variance, so its Pearson correlation is undefined; "
            "give a Spearman correlation."
        )
    rises, near = np.diff(values) / np.sqrt(np.sum(squares)), np.abs(edges) < GRID[-1]
    return (edges, rises) if near.all() else (edges[near], rises[near])


def _hermite(edges: np.ndarray) -> Iterator[np.ndarray]:
    """The Hermite coefficients of a unit step at each edge, from the first on."""
    before, term = np.zeros_like(edges), scipy.stats.norm.pdf(edges)
    for k in range(1, _TERMS + 1):
        yield term / np.sqrt(k)
        before, term = term, (edges * term - np.sqrt(k - 1) * before) / np.sqrt(k)


def _integrated(first: Steps, second: Steps) -> tuple[np.ndarray, np.ndarray]:
    """Correlations of the normals, and those of two staircases at each (Plackett 1954)."""
    (x, rises), (y, other_rises) = _coarse(*first), _coarse(*second)
    angles = np.linspace(-np.pi / 2, np.pi / 2, _ANGLES + 1)
    squares, products = (x[:, None] ** 2 + y**2) / 2, np.outer(x, y)
    slopes = [
        rises @ np.exp((products * np.sin(angle) - squares) / np.cos(angle) ** 2) @ other_rises
        for angle in (angles[1:] + angles[:-1]) / 2
    ]
    total = np.cumsum([0, *slopes]) / (2 * _ANGLES)
    return np.sin(angles), total - total[_ANGLES // 2]


def _coarse(edges: np.ndarray, rises: np.ndarray) -> Steps:
    """The largest steps as they are, and the rest pooled with their neighbours."""
    sizes, bins = np.abs(rises), np.floor(16 * edges)
    largest = np.argsort(-sizes * scipy.stats.norm.pdf(edges))[:_EXACT_STEPS]
    bins[largest] = 1000 + np.arange(len(largest))
    groups = np.unique(bins, return_inverse=True)[1]
    totals = np.bincount(groups, sizes)
    places = np.bincount(groups, sizes * edges)[totals > 0] / totals[totals > 0]
    return places, np.bincount(groups, rises)[totals > 0]
