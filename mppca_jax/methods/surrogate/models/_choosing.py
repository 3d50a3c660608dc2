"""Which samples a Gaussian process has simulated: to find hidden modes, and to learn."""

import numpy as np
import scipy
from jaxtyping import Float, Int

from ....gaussian_process import CAUTION, Candidates, Model
from ._corrected import SCALES, search_index

_FARTHEST = 7.5  # the reliability index of 3e-14
_SHORTLIST, _POOL = 400, 1024


def searching(
    model: Model, probability: float, rng: np.random.Generator, size: int, planned: int
) -> Float[np.ndarray, "size dim"]:
    """Samples that the model calls safe, each as far as can be from all before it.

    They lie in a ball so wide that a half-space with a tenth of the probability would hold four of
    `planned` samples on its surface. Any beyond those planned keep to smaller balls too, for modes
    that do not reach so far.
    """
    dim, index = model.x.shape[1], min(-scipy.special.ndtri(min(probability, 0.1) / 10), _FARTHEST)
    reach = -scipy.special.ndtri(np.clip(4 / planned, 0.1, 0.2))
    widest, narrowest = (index * max(share * np.sqrt(dim) / reach, 1.3) for share in (1, 0.35))
    x = rng.standard_normal((max(_POOL, 4 * size), dim))
    if size == 0:
        return x[:0]
    radii = widest * np.sqrt((np.arange(len(x)) + 1) / len(x))
    x *= (radii / np.linalg.norm(x, axis=1))[:, None]
    gaps = scipy.spatial.distance.cdist(x, model.x).min(axis=1)
    heed, chosen = np.where(model.predict(x).score > 0, 1, 0.3), []
    for limit in rng.uniform(widest if size == planned else narrowest, widest, size):
        chosen.append(x[np.argmax(heed * gaps * (radii <= limit))])
        gaps = np.minimum(gaps, np.linalg.norm(x - chosen[-1], axis=1))
    return np.reshape(chosen, (size, dim))


def widely(
    model: Model, probability: float, rng: np.random.Generator, size: int
) -> Float[np.ndarray, "at_most_size dim"]:
    """Samples of a widened prior that the model calls safe, for a search of hundreds."""
    if size == 0:
        return model.x[:0]
    scales = search_index(probability) * rng.uniform(*SCALES, (4 * size, 1))
    x = scales * rng.standard_normal((4 * size, model.x.shape[1]))
    return x[model.predict(x).score > CAUTION][:size]


def enriching(
    model: Model, candidates: Candidates, rng: np.random.Generator, size: int
) -> Int[np.ndarray, " size"]:
    """The candidates that would remove most misjudged probability, each given those before it."""
    scores, masses = np.abs(candidates.prediction.score), candidates.masses
    # A model that is sure everywhere is asked where it would first be wrong.
    band = candidates.less_sure() <= 0.1 * candidates.probability
    widening = max(CAUTION, np.max(scores, where=band, initial=0))
    stakes = np.log(masses) + scipy.special.log_ndtr(-scores / widening)
    rows = np.argsort(-stakes - rng.gumbel(size=len(stakes)))[: max(_SHORTLIST, 2 * size)]
    if size == 0:
        return rows[:0]
    stakes, scores = scipy.special.softmax(stakes[rows]), scores[rows] / widening
    stakes = np.maximum(stakes, 0.5 / len(rows) * (stakes > 1e-3 / len(rows)))
    covariance = model.correlation(candidates.x[rows], candidates.prediction.column[rows])
    chosen: list[int] = []
    for _ in range(size):
        variances = np.maximum(np.diag(covariance), 1e-6)
        left = scipy.special.log_ndtr(-scores / np.sqrt(variances)) - scipy.special.log_ndtr(
            -scores
        )
        gains = (stakes * np.exp(left) / np.sqrt(variances)) @ covariance**2 / variances
        gains[chosen] = -1
        chosen.append(best := int(np.argmax(gains)))
        covariance = covariance - np.outer(covariance[best], covariance[best]) / variances[best]
    return rows[chosen]
