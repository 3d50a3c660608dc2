"""Group a result's failures into distinct modes."""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import distance

from .._result import Result
from ..proposals._subspace import noise_edges
from ._stored import Stored, correlation_factor, population, stored

_MAX_CELLS = 24
_LEAST_CELL = 15
# Two cells are one mode unless the density between them falls below this share of the lower peak.
_VALLEY = 0.4
_EDGE_MARGIN = 1.3


@dataclasses.dataclass(frozen=True)
class Mode:
    """One way to fail.

    Attributes:
        share: its part of the failure probability, with standard error `share_error`.
        margin: the index of the margin that it violates.
        typical: a simulated failure near its middle, in the user's variables; or None if only a
            surrogate predicts this mode.
        rank: in how many directions its failures provably differ from the prior.
        centre: its mean, in standard normal space.
    """

    share: float
    share_error: float
    probability: float
    margin: int
    rank: int
    typical: Any = dataclasses.field(repr=False)
    centre: np.ndarray = dataclasses.field(repr=False)
    _typical_normal: np.ndarray = dataclasses.field(repr=False)


def failure_modes(result: Result) -> list[Mode]:
    """The modes, likeliest first. No simulation is run.

    Failures of different margins are different modes. Within a margin, modes are the groups
    with a valley of low density between them. After a surrogate's run, they are groups of the
    failures that it predicts.
    """
    failures, simulated = population(result), stored(result)
    labels, repeats = mode_labels(result, failures), correlation_factor(result, failures.weights)
    simulated_labels, modes = labels, []
    if failures.slots is None:
        simulated_labels = labels[distance.cdist(simulated.x, failures.x).argmin(axis=1)]
    for label in range(labels.max() + 1):
        inside = labels == label
        x, share = failures.x[inside], failures.weights[inside].sum()
        weights = failures.weights[inside] / share
        centre = weights @ x
        variance = repeats * np.sum((failures.weights * (inside - share)) ** 2)
        if failures.slots is None:  # the surrogate's error may lie in any one mode
            variance += (float(result.cov) * max(share, 1 - share)) ** 2 * (share < 1 - 1e-9)
        modes.append(
            Mode(
                share=float(share),
                share_error=float(np.sqrt(variance)),
                probability=float(share * result.probability),
                margin=int(failures.margin[inside][0]),
                rank=_rank(x, weights, repeats),
                typical=_typical(result, simulated, simulated_labels == label, centre),
                centre=centre,
                _typical_normal=x[_nearest(x, centre)],
            )
        )
    return modes


def _nearest(x: np.ndarray, centre: np.ndarray) -> int:
    """Nearest along the centre's own direction too: the other directions are mostly noise."""
    along = (x - centre) @ centre / max(np.linalg.norm(centre), 1)
    return int(np.argmin(np.sum((x - centre) ** 2, axis=1) + x.shape[1] * along**2))


def _typical(result: Result, simulated: Stored, inside: np.ndarray, centre: np.ndarray) -> Any:
    if not (inside.any() and simulated.slots):
        return None
    slot = tuple(index[inside][_nearest(simulated.x[inside], centre)] for index in simulated.slots)
    return jax.tree.map(lambda leaf: np.asarray(leaf[slot]), result._stored_values())


def mode_labels(result: Result, failures: Stored) -> np.ndarray:
    """The index of each stored failure's mode, numbered from the likeliest."""
    labels = np.zeros(len(failures.x), int)
    repeats = min(correlation_factor(result, failures.weights), 5)
    for margin in np.unique(failures.margin):
        inside = failures.margin == margin
        labels[inside] = labels.max() + 1 + _split(failures.x[inside], repeats)
    labels = np.unique(labels, return_inverse=True)[1]
    return np.argsort(np.argsort(-np.bincount(labels, failures.weights)))[labels]


def _edges(dim: int, size: float) -> tuple[float, float]:
    low, high = noise_edges(dim, jnp.asarray(size, float), _EDGE_MARGIN)
    return float(low), float(high)


def _split(x: np.ndarray, repeats: float) -> np.ndarray:
    """Cut the samples into many cells, and join the cells that no valley separates.

    Weights are left out, since the proposal gives a small mode more than its share of samples.
    """
    from sklearn.cluster import KMeans  # slow to import

    x = x - x.mean(axis=0)
    values, vectors = np.linalg.eigh(x.T @ x / len(x))
    bulk = np.median(values) if len(values) > 20 and len(x) > 2 * len(values) else 1
    wide = values > _edges(len(values), len(x) / repeats)[1] * max(bulk, 1)
    points = x @ (vectors if len(values) <= 3 else vectors[:, wide])
    count = (
        min(_MAX_CELLS, len(np.unique(points, axis=0)) // (2 * _LEAST_CELL)) if points.size else 0
    )
    if count < 2:
        return np.zeros(len(x), int)
    cells = KMeans(count, random_state=0).fit(points)
    centres, cell = cells.cluster_centers_, cells.predict(points)
    sizes, joined = np.bincount(cell, minlength=count), np.zeros((count, count), bool)
    for i, j in itertools.combinations(range(count), 2):
        step = centres[j] - centres[i]
        position = (points[(cell == i) | (cell == j)] - centres[i]) @ step / (step @ step)
        first, middle, last = (np.sum(np.abs(position - at) < 0.2) for at in (0, 0.5, 1))
        joined[i, j] = middle >= _VALLEY * min(first, last) and middle > 2
    groups = connected_components(joined, directed=False)[1]
    # A few stragglers are no evidence of a mode; they go to the nearest group that is one.
    real = np.bincount(groups, sizes)[groups] >= max(_LEAST_CELL * repeats, 0.004 * len(x))
    if not real.any():
        return np.zeros(len(x), int)
    gaps = np.linalg.norm(centres[:, None] - centres[real], axis=2)
    return groups[real][gaps.argmin(axis=1)][cell]


def _rank(x: np.ndarray, weights: np.ndarray, repeats: float) -> int:
    """The mean's direction if it is shifted, plus the other eigenvalues beyond those of noise."""
    # Uncapped, one heavy sample would be an eigenvector of its own.
    weights = np.minimum(weights, np.quantile(weights, 0.95))
    weights = weights / weights.sum()
    size, dim = 1 / np.sum(weights**2) / repeats, x.shape[1]
    mean = weights @ x
    shifted = mean @ mean > (dim + 5 * np.sqrt(2 * dim) + 5) / size + 0.05
    offsets = x - mean
    if shifted:
        offsets = offsets @ np.linalg.svd(mean[None])[2][1:].T
    if offsets.shape[1] == 0:
        return int(shifted)
    values = np.linalg.eigvalsh((offsets.T * weights) @ offsets)
    low, high = _edges(dim, size)
    return int(shifted) + int(np.sum((values < low) & (low > 0) | (values > high)))
