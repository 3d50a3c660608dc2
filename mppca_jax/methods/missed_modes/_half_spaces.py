"""Failures that the model only memorises, and the hidden modes that they may be the edge of.

A Gaussian process can take a few far failures for local dips, and stay sure that nothing fails
between them and the origin. So each such outlier is also read as a sample of a half-space
that fails. Any half-space that holds it and no safe simulation will do, and Metropolis chains
sample those.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from ...gaussian_process import Candidates, Model

_MOST_OUTLIERS, _CHAINS, _TANGENTS = 8, 64, 64
_MAIN = 0.2  # of the probability
# A half-space is this much likelier for each further outlier that it explains.
_EXPLAINS = np.log(10)


class Hidden(NamedTuple):
    """Half-spaces normal . x > offset, and the probability in each that the model holds safe.

    Attributes:
        unexplained: whether the cost jumps to an outlier. Its mode may then be of any shape and
            size.
    """

    normals: Float[np.ndarray, "outliers chains dim"]
    offsets: Float[np.ndarray, "outliers chains"]
    masses: Float[np.ndarray, "outliers chains"]
    unexplained: bool = False

    @property
    def by_outlier(self) -> Float[np.ndarray, " outliers"]:
        """What 19 in 20 of an outlier's half-spaces stay below."""
        return np.quantile(self.masses, 0.95, axis=1) if len(self.masses) else np.zeros(0)

    @property
    def probability(self) -> float:
        return float(np.max(self.by_outlier, initial=0))

    def allowance(self, found: float) -> float:
        """What may be missing from a probability of `found`."""
        return max(self.probability, found * self.unexplained)

    def tests(self, rng: np.random.Generator, size: int, least: float) -> np.ndarray:
        """Samples that each lie in a good half of one outlier's half-spaces with over `least`."""
        order, points = np.argsort(-self.by_outlier)[: np.sum(self.by_outlier > least)], []
        for outlier in np.resize(order, size):
            matter = self.masses[outlier] > least
            normals, offsets = self.normals[outlier, matter], self.offsets[outlier, matter]
            direction = rng.permutation(normals)[:3].sum(axis=0)
            direction /= np.linalg.norm(direction)
            radii = offsets / np.maximum(normals @ direction, len(direction) ** -0.5)
            points.append(np.quantile(radii, 0.6) * direction)
        return np.reshape(points, (size, self.normals.shape[2]))


def hidden_half_spaces(model: Model, candidates: Candidates, rng: np.random.Generator) -> Hidden:
    outside, safe = _outside(model, candidates, rng), model.x[~model.failed]
    outliers, dim = np.flatnonzero(model.surprising[outside])[:_MOST_OUTLIERS], model.x.shape[1]
    if not (count := len(outliers)) or not len(safe):
        return Hidden(np.zeros((0, _CHAINS, dim)), np.zeros((0, _CHAINS)), np.zeros((0, _CHAINS)))
    normals, offsets, fit = _half_spaces(model.x[outside], np.repeat(outliers, _CHAINS), safe, rng)
    # Four samples of the prior within each half-space tell how much of it is new.
    inside = scipy.special.log_ndtr(-offsets)
    depths = -scipy.special.ndtri_exp(inside + np.log(1 - rng.random((4, len(offsets)))))
    noise = rng.standard_normal((4, *normals.shape))
    x = noise + (depths - np.sum(noise * normals, axis=2))[..., None] * normals
    new = np.mean(model.predict(x.reshape(-1, dim)).score.reshape(4, -1) > 1, axis=0)
    masses = np.exp(inside) * new * fit
    offsets, masses = offsets.reshape(count, -1), masses.reshape(count, -1)
    unexplained = bool(model.astonishing[outside].any())
    return Hidden(normals.reshape(count, -1, dim), offsets, masses, unexplained)


def _outside(model: Model, candidates: Candidates, rng: np.random.Generator) -> np.ndarray:
    """The rows of the failures that lie in no main mode, nearest first."""
    failures = np.flatnonzero(model.failed)
    failures = failures[np.argsort(np.sum(model.x[failures] ** 2, axis=1))]
    if probability := candidates.probability:
        masses = candidates.masses * (candidates.prediction.score <= 0)
        rows = rng.choice(len(masses), _TANGENTS, p=masses / probability)
        typical = candidates.x[rows]
        values, slopes = model.tangents(typical, candidates.prediction.column[rows])
        beyond = values + model.x[failures] @ slopes.T - np.sum(typical * slopes, axis=1)
        return failures[np.mean(beyond < 0.5 * np.linalg.norm(slopes, axis=1), axis=1) < _MAIN]
    return failures


def _half_spaces(
    failures: np.ndarray, own: np.ndarray, safe: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A normal and an offset for each chain, and whether it holds its `own` failure at all."""
    chains, dim = np.arange(len(own)), failures.shape[1]

    def judge(normals: np.ndarray) -> np.ndarray:
        low, along = np.max(normals @ safe.T, axis=1), normals @ failures.T
        inside, room = along > low[:, None], along[chains, own] - low
        gap = np.min(along, axis=1, where=inside, initial=np.inf) - low
        fit = np.where(room > 0, np.log(gap) + _EXPLAINS * inside.sum(axis=1), 30 * room - 30)
        return np.c_[fit, low, np.where(room > 0, gap, 0)]

    # A random walk seldom finds the half-space that holds many, so chains start from such groups.
    closeness = rng.normal(_unit(failures[own]) @ _unit(failures).T, 0.2)
    groups = closeness > rng.uniform(-0.5, 1, (len(own), 1))
    groups[chains, own] = True
    normals = _separators(failures, groups, own, safe)
    fits = judge(normals)[:, 0].reshape(-1, 1, _CHAINS)
    picks = np.argmax(fits + rng.gumbel(size=(len(fits), _CHAINS, _CHAINS)), axis=2)
    normals = normals[chains - chains % _CHAINS + picks.ravel()]
    current = judge(normals)
    for _ in range(min(20 * dim, 200)):
        steps = np.exp(rng.uniform(-3, 0, (len(own), 1))) / np.sqrt(dim)
        moved = _unit(normals + steps * rng.standard_normal(normals.shape))
        judged = judge(moved)
        taken = judged[:, 0] - current[:, 0] > -rng.exponential(size=len(own))
        normals[taken], current[taken] = moved[taken], judged[taken]
    _, low, gap = current.T
    return normals, low + gap * rng.random(len(own)), gap > 0


def _separators(
    failures: np.ndarray, groups: np.ndarray, own: np.ndarray, safe: np.ndarray
) -> np.ndarray:
    """The shortest way from the safe samples' hull to each group's, by Gilbert's (1966) steps."""
    ways = failures[own] - safe.mean(axis=0)
    for _ in range(100):
        nearest = np.argmin(np.where(groups, ways @ failures.T, np.inf), axis=1)
        steps = failures[nearest] - safe[np.argmax(ways @ safe.T, axis=1)] - ways
        lengths = -np.sum(ways * steps, axis=1) / (np.sum(steps**2, axis=1) + 1e-100)
        ways += np.clip(lengths, 0, 1)[:, None] * steps
    return _unit(ways)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-100)
