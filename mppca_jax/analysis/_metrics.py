"""The paper's measures of how well generated failures match real ones."""

import math
from typing import Any

import numpy as np

_NEIGHBOURS, _DRAW_SIZE, _DRAWS = 5, 1000, 25
_BINS = 40
_Z_CRITICAL = 1.959964  # two-sided, at 0.05


def relative_error(estimate: Any, reference: float) -> Any:
    """The error of an estimate, as a share of the true value.

    Args:
        estimate: a number or an array.
        reference: the true value.

    Returns:
        (estimate - reference) / reference.

    Example:
        ```python
        print(mj.analysis.relative_error(result.probability, 1.58e-3))
        ```
    """
    return (estimate - reference) / reference


def average_nll(x: Any) -> float:
    """The mean of -log p(x) under the standard normal; NaN for fewer than 1,000 samples.

    Args:
        x: a row of standard normals for each sample.

    Returns:
        That mean.

    Example:
        ```python
        print(mj.analysis.average_nll(result.sample_failures(key, 1000)))
        ```
    """
    x = np.asarray(x, float)
    if len(x) < _DRAW_SIZE:
        return math.nan
    return float(0.5 * (np.mean(np.sum(x**2, axis=1)) + x.shape[1] * math.log(2 * math.pi)))


def squared_distances(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    distances = left @ (-2 * right.T)
    distances += np.sum(right**2, axis=1)
    distances += np.sum(left**2, axis=1)[:, None]
    return distances


class ReferenceSet:
    """Real failures, as from plain Monte Carlo, against which generated ones are scored.

    A score is NaN if there are fewer than 1,000 generated samples.

    Args:
        real: at least 1,000 inputs, or their trajectories of shape (n, time) or (n, time, channel).
            Each channel is scaled by its spread over the real samples, so units do not matter.
        seed: fixes the bins and the draws.

    Example:
        ```python
        x = np.random.default_rng(0).normal(size=(1_000_000, 2))
        real = mj.analysis.ReferenceSet(x[np.any(x >= [3, 3.5], axis=1)])
        generated = result.sample_failures(key, 2000)
        print(real.coverage(generated), real.ndb(generated))
        ```
    """

    def __init__(self, real: Any, *, seed: int = 0) -> None:
        from sklearn.cluster import KMeans  # slow to import, and needed only here

        real = np.asarray(real, float)
        if real.ndim < 2 or len(real) < _DRAW_SIZE:
            raise ValueError(
                f"real must hold at least {_DRAW_SIZE} samples in rows; got shape {real.shape}."
            )
        self._centre, self._seed = real.mean(axis=0), seed
        spread = (real - self._centre).std(axis=(0, 1))
        self._scale = np.where(spread > 0, spread, 1)
        self._real = self._features(real)
        self._bins = KMeans(_BINS, random_state=seed).fit(self._real).cluster_centers_
        self._draws = np.random.default_rng(seed).integers(len(real), size=(_DRAWS, _DRAW_SIZE))
        self._radii = [
            np.partition(squared_distances(sample, sample), _NEIGHBOURS, axis=1)[:, _NEIGHBOURS]
            for sample in self._real[self._draws]
        ]

    def _features(self, samples: Any) -> np.ndarray:
        samples = np.asarray(samples, float)
        if samples.shape[1:] != self._centre.shape:
            raise ValueError(
                f"Each sample must have shape {self._centre.shape}; got {samples.shape[1:]}."
            )
        return (
            ((samples - self._centre) / self._scale)
            .reshape(-1, self._centre.size)
            .astype(np.float32)
        )

    def coverage(self, generated: Any) -> float:
        """The share of real samples whose 5-nearest-neighbour ball holds a generated sample.

        It is the mean over 25 draws of 1,000 of each, with replacement (Naeem et al. 2020).
        """
        generated = self._features(generated)
        if len(generated) < _DRAW_SIZE:
            return math.nan
        draws = np.random.default_rng(self._seed + 1).integers(
            len(generated), size=self._draws.shape
        )
        covered = [
            squared_distances(self._real[real], generated[fake]).min(axis=1) < radii
            for real, fake, radii in zip(self._draws, draws, self._radii, strict=True)
        ]
        return float(np.mean(covered))

    def ndb(self, generated: Any) -> float:
        """NDB/C: the share of 40 k-means bins whose two proportions differ in a pooled z-test.

        See Richardson and Weiss (2018). A perfect sampler scores about 0.05.
        """
        sets = self._real, self._features(generated)
        if len(sets[1]) < _DRAW_SIZE:
            return math.nan
        real, fake = (
            np.bincount(squared_distances(s, self._bins).argmin(axis=1), minlength=_BINS)
            for s in sets
        )
        pooled = (real + fake) / (real.sum() + fake.sum())
        error = np.sqrt(pooled * (1 - pooled) * (1 / real.sum() + 1 / fake.sum()))
        return float(np.mean(np.abs(real / real.sum() - fake / fake.sum()) > _Z_CRITICAL * error))
