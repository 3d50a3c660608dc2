"""The correlation of a Gaussian copula, from the kinds of correlation that users have."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

GRID = np.arange(-9 * 256, 9 * 256 + 1) / 256
_TERMS = 100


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


def cholesky(matrix: np.ndarray, description: str) -> np.ndarray:
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"{description} is not positive definite: its least eigenvalue is "
            f"{np.linalg.eigvalsh(matrix)[0]:.3g}. Weaken the strongest correlations, or "
            "compute an "
            "input that others determine inside the cost."
        ) from None


def to_copula(
    matrix: np.ndarray, values: np.ndarray, kind: str, labels: Sequence[str]
) -> np.ndarray:
    """The copula's correlation that gives these Pearson (Nataf) or Spearman correlations.

    `values` holds each variable on `GRID`. By Mehler's formula, variables with Hermite
    coefficients a and b have correlation sum_k a_k b_k r^k when their normals have correlation r.
    """
    density = stats.norm.pdf(GRID) / stats.norm.pdf(GRID).sum()
    if kind == "spearman":
        values = np.stack([_mid_ranks(column, density) for column in values.T], axis=1)
    values = values - density @ values
    variance = density @ values**2
    rows, columns = np.nonzero(np.triu(matrix, 1))
    far = (density * (np.abs(GRID) > 8)) @ values**2
    for index in np.union1d(rows, columns):
        if not far[index] < 1e-3 * variance[index]:
            raise ValueError(
                f"{labels[index]} has no finite, positive variance, so its Pearson correlation is "
                "undefined; give a Spearman correlation."
            )
    hermite = [np.ones_like(GRID), GRID]
    for k in range(1, _TERMS):
        hermite.append((GRID * hermite[k] - np.sqrt(k) * hermite[k - 1]) / np.sqrt(k + 1))
    coefficients = (
        np.array(hermite) @ (density[:, None] * values) / np.sqrt(np.maximum(variance, 1e-300))
    )
    series, wanted = coefficients[:, rows] * coefficients[:, columns], matrix[rows, columns]

    def achieved(r: np.ndarray) -> np.ndarray:
        return np.polynomial.polynomial.polyval(r, series, tensor=False)

    direction = np.where(series[1] < 0, -1.0, 1.0)  # a user's transform may be falling
    low, high = -direction, direction
    for pair in np.flatnonzero((wanted < achieved(low)) | (wanted > achieved(high))):
        raise ValueError(
            f"{labels[rows[pair]]} and {labels[columns[pair]]} cannot have a {kind} correlation of "
            f"{wanted[pair]:g}: their distributions allow {achieved(low)[pair]:.3f} to "
            f"{achieved(high)[pair]:.3f}."
        )
    for _ in range(40):
        middle = (low + high) / 2
        short = achieved(middle) < wanted
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    converted = np.eye(len(matrix))
    converted[rows, columns] = converted[columns, rows] = low
    return converted


def _mid_ranks(values: np.ndarray, density: np.ndarray) -> np.ndarray:
    _, groups = np.unique(values, return_inverse=True)
    masses = np.bincount(groups, density)
    return (np.cumsum(masses) - masses / 2)[groups]
