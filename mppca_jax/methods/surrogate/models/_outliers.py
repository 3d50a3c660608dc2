"""Failures that the model does not explain, and the samples that follow them.

A Gaussian process can take a few far failures for local dips, and stay sure that nothing fails
between them and the origin. Such an outlier may belong to a mode of any size. So it is followed
toward the origin until the model foretells what is met there, or until it proves to be a dead end
too far out to matter. A run that ends with an outlier is not trusted.
"""

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from ....gaussian_process import Candidates, Model

# A failure lies in some mode, or in a main one, if it is beyond these shares of so many tangents.
_ANY, _MAIN, _TANGENTS = 0.02, 0.2, 128
# The shortest move stays within a small mode, and the longest halves the way to the origin.
_CORRELATIONS = 0.5, 0.97
# An outlier is a dead end once this many moves for each input were safe. They are told from other
# samples by their cosine with it.
_IN_VAIN, _SAME_WAY = 2, 0.8


def outliers(
    model: Model, candidates: Candidates, minor: float, rng: np.random.Generator
) -> Float[np.ndarray, "outliers dim"]:
    """The failures outside the main modes that the other samples do not foretell, nearest first.

    A dead end is left out if the half-space beyond it has less than the probability `minor`.
    """
    shares, radii = _shares_beyond(model, candidates, rng), np.linalg.norm(model.x, axis=1)
    # The failures in one dip, and the safe moves around them, foretell each other. So those
    # outside every mode are left out together.
    outside = model.failed & (shares < _ANY)
    dips = outside | _safe_moves(model, np.flatnonzero(outside)).any(axis=0)
    rows = np.flatnonzero(model.surprising(dips) & (shares < _MAIN))
    rows = rows[np.argsort(radii[rows])]
    dead_end = _safe_moves(model, rows).sum(axis=1) >= _IN_VAIN * model.x.shape[1]
    return model.x[rows[~(dead_end & (scipy.special.ndtr(-radii[rows]) < minor))]]


def _safe_moves(model: Model, rows: Int[np.ndarray, " rows"]) -> Bool[np.ndarray, "rows n"]:
    """For each of these samples, the later ones that lie its way, are nearer, and did not fail."""
    radii = np.linalg.norm(model.x, axis=1)
    same_way = model.x[rows] @ model.x.T > _SAME_WAY * np.outer(radii[rows], radii)
    later, nearer = np.arange(len(radii)) > rows[:, None], radii < radii[rows, None]
    return same_way & later & nearer & ~model.failed


def _shares_beyond(
    model: Model, candidates: Candidates, rng: np.random.Generator
) -> Float[np.ndarray, " n"]:
    """For each sample, the share of the tangents at typical failures that it lies beyond."""
    if not candidates.probability:
        return np.zeros(len(model.x))
    masses = candidates.masses * (candidates.prediction.score <= 0)
    rows = rng.choice(len(masses), _TANGENTS, p=masses / candidates.probability)
    typical = candidates.x[rows]
    values, slopes = model.tangents(typical, candidates.prediction.column[rows])
    beyond = values + model.x @ slopes.T - np.sum(typical * slopes, axis=1)
    return np.mean(beyond < 0.5 * np.linalg.norm(slopes, axis=1), axis=1)


def following(
    failures: Float[np.ndarray, "outliers dim"], rng: np.random.Generator, size: int
) -> Float[np.ndarray, "size dim"]:
    """pCN moves from each failure in turn, which lead toward the prior."""
    x = np.resize(failures, (size, failures.shape[1]))
    widest, narrowest = np.arccos(_CORRELATIONS)
    kept = np.cos(rng.uniform(narrowest, widest, (size, 1)))
    return kept * x + np.sqrt(1 - kept**2) * rng.standard_normal(x.shape)
