"""The user's coarse model, known only at the samples of its survey."""

import numpy as np
import scipy
from jaxtyping import Float

from .._laboratory import Laboratory
from .._pace import FEW_INPUTS
from .._state import Surveyed
from . import _paraboloids
from ._frozen import Frozen, GivenUpError
from ._guided import Corrected, Guessed

# Shares of the evaluations.
_SEARCH, _LINKS = 0.25, 0.18
# Centres whose cosine is above this are one mode. Less likely modes than this go with others.
_SAME_MODE, _LEAST_SHARE, _MOST_MODES = 0.7, 0.003, 6
# The axes come from the samples this near to the boundary, in standard deviations.
_BAND, _NUM_AXES = 1.0, 3
# Another model needs so many evaluations for each gradient's price, to learn the modes anew.
_RELEARNING = 10


class Coarse:
    """A `Guide`. A sample's distance is the reliability index of its coarse margin's level."""

    def __init__(self, surveyed: Surveyed) -> None:
        x, log_weights, costs, centres, shares = (
            np.asarray(table, float) for table in surveyed[:5]
        )
        self._near = np.isfinite(log_weights)
        masses = np.exp(np.maximum(log_weights, -600)) / self._near.sum()
        normals = _distinct(centres, shares)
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
        self.centres = np.maximum(indices, 0)[:, None] * normals
        self._all = Guessed(x, masses, mode, distance)
        self._axes = [self._bends(index) for index in range(len(normals))]

    def _bends(self, mode: int) -> Float[np.ndarray, "dim axes"]:
        """The normal, and the principal Hessian directions (Li 1992) of what a plane leaves."""
        x, _, modes, distance = self._all
        rows = self._near & (modes == mode) & (np.abs(distance) < _BAND)
        x, distance = x[rows] - self.centres[mode], distance[rows]
        if len(x) < 3 * x.shape[1] + 3:
            return self.centres[mode, :, None]
        x, distance = x - x.mean(axis=0), distance - distance.mean()
        normal = np.linalg.solve(x.T @ x + 1e-6 * np.eye(x.shape[1]), x.T @ distance)
        sizes, axes = np.linalg.eigh(x.T * (distance - x @ normal) @ x)
        normal /= np.linalg.norm(normal) + 1e-300
        return np.c_[axes[:, np.argsort(-np.abs(sizes))[:_NUM_AXES]], normal]

    def axes(self, mode: int) -> Float[np.ndarray, "dim axes"]:
        return self._axes[mode]

    def draw(self, shifts: np.ndarray, rng: np.random.Generator, size: int) -> Guessed:
        return self._all.take(self._near)

    def far(self, scales: np.ndarray, wanted: np.ndarray, rng: np.random.Generator) -> Guessed:
        return self._all.take(~self._near)


def _distinct(centres: np.ndarray, shares: np.ndarray) -> Float[np.ndarray, "modes dim"]:
    """A direction for each group of like centres, the likeliest first."""
    normals = centres / (np.linalg.norm(centres, axis=1, keepdims=True) + 1e-300)
    left, found = shares * centres.any(axis=1), []
    while left.sum() > _LEAST_SHARE * shares.sum() and len(found) < _MOST_MODES:
        like = normals @ normals[np.argmax(left)] > _SAME_MODE
        found.append((mean := (left * like) @ normals) / np.linalg.norm(mean))
        left = left * ~like
    return np.array(found).reshape(-1, centres.shape[1])


def learnt(lab: Laboratory) -> Frozen | None:
    """Fit the links, and search for what the coarse model lacks."""
    surveyed, pace = lab.state.surveyed, lab.pace
    if surveyed is None:
        return None
    near = np.isfinite(surveyed.log_weights)
    if not (
        np.any(surveyed.costs[near] <= 0) and len(_distinct(surveyed.centres, surveyed.shares))
    ):
        return None
    model = Corrected(lab, Coarse(surveyed))
    model.learn(pace.rows(_LINKS / 2))
    lacks_a_mode = bool(model.search(pace.rows(_SEARCH))[2].any())
    if lacks_a_mode:
        has_room = _paraboloids.suits(lab) and lab.left >= _RELEARNING * pace.gradient_price
        if has_room or pace.plan.dim <= FEW_INPUTS:
            return None
        if pace.could_sample(lab.spent):
            raise GivenUpError
    model.learn(pace.rows(_LINKS / 2))
    return model.frozen(lacks_a_mode)
