"""Importance sampling on the model, which costs no simulation."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from ._model import Model, Prediction

MOST_CENTRES = 48
# The prior and two widenings of it, where a model that is wrong far from its boundary is caught.
_WIDE_VARIANCES, _WIDE_SHARE = np.array([1.0, 4.0, 9.0]), 0.04
NUM_COMPONENTS = 3 * MOST_CENTRES + len(_WIDE_VARIANCES)
_STARTS, _DESCENT_STEPS, _FARTHEST = 64, 20, 12.0
_ROUNDS, _ROUND_SIZE, _NEW_CENTRES = 3, 2048, 4
# A Gaussian process is often surer than it should be, so its deviations are widened by this.
CAUTION = 1.5


class Mixture(NamedTuple):
    """Gaussians whose covariances are multiples of the identity."""

    weights: Float[np.ndarray, " components"]
    means: Float[np.ndarray, "components dim"]
    variances: Float[np.ndarray, " components"]

    def sample(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """By a scrambled Sobol sequence, so `size` is a power of 2."""
        dim = self.means.shape[1]
        uniform = scipy.stats.qmc.Sobol(dim + 1, rng=rng).random(size) + 2.0**-31
        chosen = np.searchsorted(np.cumsum(self.weights)[:-1], uniform[:, 0])
        noise = scipy.special.ndtri(uniform[:, 1:])
        return self.means[chosen] + np.sqrt(self.variances[chosen, None]) * noise

    def weigh(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """log(prior / mixture) for each row, and each component's share in that row."""
        lengths, dim = np.sum(x * x, axis=1, keepdims=True), x.shape[1]
        squares = lengths - 2 * x @ self.means.T + np.sum(self.means**2, axis=1)
        joint = (lengths - squares / self.variances - dim * np.log(self.variances)) / 2
        top = joint.max(axis=1, keepdims=True)
        shares = np.exp(np.maximum(joint - top, -100)) * self.weights
        total = shares.sum(axis=1, keepdims=True)
        return -(top + np.log(total))[:, 0], shares / total


class Candidates(NamedTuple):
    """Samples with their predictions. The `masses` of any event sum to its probability."""

    x: Float[np.ndarray, "n dim"]
    masses: Float[np.ndarray, " n"]
    prediction: Prediction

    @property
    def probability(self) -> float:
        return float(self.masses @ (self.prediction.score <= 0))

    def error_chances(self, widening: float) -> Float[np.ndarray, " n"]:
        """The chance that each prediction has the wrong sign, with wider deviations."""
        return scipy.special.ndtr(-np.abs(self.prediction.score) / widening)

    def less_sure(self) -> Float[np.ndarray, " n"]:
        """For each candidate, the probability of those whose sign is less sure than its own."""
        order, nearer = np.argsort(np.abs(self.prediction.score)), np.empty(len(self.x))
        nearer[order] = np.cumsum(self.masses[order])
        return nearer


def draw_candidates(
    model: Model, mixture: Mixture, rng: np.random.Generator, size: int
) -> Candidates:
    x = mixture.sample(rng, size)
    log_weights = np.concatenate([mixture.weigh(part)[0] for part in np.split(x, -(-size // 2048))])
    return Candidates(x, np.exp(np.maximum(log_weights, -600)) / size, model.predict(x))


def fit_proposal(model: Model, rng: np.random.Generator) -> Mixture:
    """For what may fail: population Monte Carlo (Cappe et al. 2008) from the design points."""
    centres = _design_points(model, rng)
    weights, variances = np.ones(len(centres)), np.ones(len(centres))
    for turn in range(_ROUNDS):
        mixture, count, dim = _defended(weights, centres, variances), *centres.shape
        x = mixture.sample(rng, _ROUND_SIZE)
        log_weights, shares = mixture.weigh(x)
        wanted = log_weights + scipy.special.log_ndtr(-model.predict(x).score / CAUTION)
        wanted = scipy.special.softmax(wanted)
        own = wanted[:, None] * shares[:, : 3 * count].reshape(len(x), 3, count).sum(axis=1)
        weights = own.sum(axis=0) + 1e-100
        own = own / weights + 1e-100
        # A mean's error is dim over the effective size, so it moves only as far as that allows.
        sizes = 1 / np.maximum(np.sum(own**2, axis=0), 1 / len(x))
        means = own.T @ x
        spreads = (np.sum(x * x, axis=1) @ own - np.sum(means**2, axis=1)) / dim
        centres = centres + (sizes / (sizes + dim))[:, None] * (means - centres)
        variances = np.maximum((sizes * spreads + 3 * variances) / (sizes + 3), 1e-8)
        kept = np.argsort(-weights)[: MOST_CENTRES - _NEW_CENTRES]
        kept = kept[weights[kept] >= 1e-4 * weights.max()]
        weights, centres, variances = weights[kept], centres[kept], variances[kept]
        if turn < _ROUNDS - 1:  # the heaviest samples are those that no centre covers
            new = np.argsort(-wanted)[:_NEW_CENTRES]
            weights, centres = np.r_[weights, wanted[new]], np.r_[centres, x[new]]
            variances = np.r_[variances, np.ones(len(new))]
    return _defended(weights, centres, variances)


def _defended(weights: np.ndarray, centres: np.ndarray, variances: np.ndarray) -> Mixture:
    """Each centre with its own variance, with the prior's, and halfway to the origin."""
    weights = 0.85 * weights / weights.sum() + 0.15 / len(weights)
    weights, ones = weights * (1 - _WIDE_SHARE * len(_WIDE_VARIANCES)), np.ones(len(weights))
    return Mixture(
        np.r_[0.45 * weights, 0.45 * weights, 0.1 * weights, 0 * _WIDE_VARIANCES + _WIDE_SHARE],
        np.r_[centres, centres, centres / 2, np.zeros((len(_WIDE_VARIANCES), centres.shape[1]))],
        np.r_[variances, ones, ones, _WIDE_VARIANCES],
    )


def _design_points(model: Model, rng: np.random.Generator) -> np.ndarray:
    """Distinct points where a column is 0 and faces the origin, and the nearest known failures."""
    failures = model.x[model.failed]
    failures = failures[np.argsort(np.sum(failures**2, axis=1))]
    wide = 2 * rng.standard_normal((_STARTS, model.x.shape[1]))
    x = np.r_[wide, rng.permutation(failures)[:_STARTS]]
    columns = model.predict(x).column
    if model.num_columns <= _STARTS:
        columns[: model.num_columns] = np.arange(model.num_columns)
    for _ in range(_DESCENT_STEPS):  # Hasofer, Lind, Rackwitz and Fiessler's steps, damped
        values, slopes = model.tangents(x, columns)
        lengths = np.linalg.norm(slopes, axis=1) + 1e-100
        offsets = np.clip((np.sum(slopes * x, axis=1) - values) / lengths, -_FARTHEST, _FARTHEST)
        x = x + 0.4 * (slopes * (offsets / lengths)[:, None] - x)
    x = x[np.argsort(np.sum(x**2, axis=1))]
    return np.r_[_distinct(x, MOST_CENTRES - 8), _distinct(failures, 8)]


def _distinct(x: np.ndarray, most: int) -> np.ndarray:
    kept = x[:0]
    while len(x) and len(kept) < most:
        kept, x = np.r_[kept, x[:1]], x[np.sum((x - x[0]) ** 2, axis=1) > 1]
    return kept
