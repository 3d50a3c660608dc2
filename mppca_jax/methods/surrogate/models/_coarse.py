"""The user's coarse model, known only at the samples of its survey."""

import numpy as np
import scipy
from jaxtyping import Float

from .._state import Surveyed
from ._guessed import Guessed

# Centres whose cosine is above this are one mode. Less likely modes than this go with others.
_SAME_MODE, _LEAST_SHARE, _MOST_MODES = 0.7, 0.003, 6
# The axes come from the samples this near to the boundary, in standard deviations.
_BAND, _NUM_AXES = 2.0, 2
_LEAST_FAILURES = 30


class Coarse:
    """A sample's distance is the reliability index of its coarse margin's level, within its mode.

    Attributes:
        near: the samples around its failures.
        far: those of a widened prior.
    """

    @classmethod
    def of(cls, surveyed: Surveyed) -> "Coarse | None":
        """None if the coarse model has no failure to show."""
        normals = _distinct(np.asarray(surveyed.centres, float), np.asarray(surveyed.shares, float))
        fails = np.any((surveyed.costs <= 0) & np.isfinite(surveyed.log_weights))
        return cls(surveyed, normals) if fails and len(normals) else None

    def __init__(self, surveyed: Surveyed, normals: Float[np.ndarray, "modes dim"]) -> None:
        x, log_weights, costs = (np.asarray(table, float) for table in surveyed[:3])
        is_near = np.isfinite(log_weights)
        masses = np.exp(np.maximum(log_weights, -600)) / is_near.sum()
        along = x @ normals.T
        mode, distance = np.argmax(along, axis=1), np.empty(len(x))
        indices = np.empty(len(normals))
        for index in range(len(normals)):
            rows = np.flatnonzero(mode == index)
            # Equal margins, as of a pass-or-fail model, are ordered by their places.
            rows = rows[np.lexsort((-along[rows, index], costs[rows]))]
            failing = masses[rows] @ (costs[rows] <= 0)
            below = np.cumsum(masses[rows]) - masses[rows] / 2
            levels = scipy.special.ndtri(np.clip(np.r_[failing, below], 1e-30, 0.999))
            indices[index], distance[rows] = -levels[0], levels[1:] - levels[0]
            distance[rows] = _no_safer_than_its_place(
                distance[rows], along[rows, index], is_near[rows]
            )
        self.centres = np.maximum(indices, 0)[:, None] * normals
        every = Guessed(x, masses, mode, distance)
        self.near, self.far = every.take(is_near), every.take(~is_near)
        self.axes = [self._bends(index) for index in range(len(normals))]

    def _bends(self, mode: int) -> Float[np.ndarray, "dim axes"]:
        """The way that the normal turns with depth, the principal Hessian directions (Li 1992),
        and the normal. A finer mesh mostly differs where the model is least linear.
        """
        x, _, modes, distance = self.near
        rows = (modes == mode) & (np.abs(distance) < _BAND)
        x, distance = x[rows] - self.centres[mode], distance[rows]
        if len(x) < 3 * x.shape[1] + 3:
            return self.centres[mode, :, None]
        x, distance = x - x.mean(axis=0), distance - distance.mean()
        normal = np.linalg.solve(x.T @ x + 1e-6 * np.eye(x.shape[1]), x.T @ distance)
        hessian = x.T * (distance - x @ normal) @ x
        sizes, axes = np.linalg.eigh(hessian)
        axes = np.c_[hessian @ normal, axes[:, np.argsort(-np.abs(sizes))[:_NUM_AXES]], normal]
        return axes / (np.linalg.norm(axes, axis=0) + 1e-300)


def _no_safer_than_its_place(
    distance: np.ndarray, along: np.ndarray, is_near: np.ndarray
) -> np.ndarray:
    """Just outside a steep mode, the least margin is another mode's, and tells nothing.

    So a safe sample is taken to be no further away than the failures' own plane allows.
    """
    if np.sum(failed := is_near & (distance <= 0)) < _LEAST_FAILURES:
        return distance
    heights = (along + distance)[failed]
    highest = np.quantile(heights, 0.99) + heights.std()
    return np.minimum(distance, np.maximum(highest - along, np.minimum(distance, 0.01)))


def _distinct(centres: np.ndarray, shares: np.ndarray) -> Float[np.ndarray, "modes dim"]:
    """A direction for each group of like centres, the likeliest first."""
    normals = centres / (np.linalg.norm(centres, axis=1, keepdims=True) + 1e-300)
    left, found = shares * centres.any(axis=1), []
    while left.sum() > _LEAST_SHARE * shares.sum() and len(found) < _MOST_MODES:
        like = normals @ normals[np.argmax(left)] > _SAME_MODE
        found.append((mean := (left * like) @ normals) / np.linalg.norm(mean))
        left = left * ~like
    return np.array(found).reshape(-1, centres.shape[1])
