"""NumPy's distributions as rising functions of a standard normal score, exact in both tails.

Each function has the name, the parameters and the defaults of its method of `Generator`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special
from scipy.special import log_ndtr, ndtr

_BELOW_ONE, _WIDE, _LARGEST_COUNT = 1 - 2.0**-53, 1e6, 2.0**63 - 1024


def _by_tail(z: Any, lower: Callable[[Any], Any], upper: Callable[[Any], Any]) -> Any:
    """`lower` takes the probability below a value, and `upper` that above it."""
    if np.ndim(z) == 0:
        return upper(ndtr(-z)) if z > 0 else lower(ndtr(z))
    tail = ndtr(-np.abs(z))
    return np.where(z > 0, upper(tail), lower(tail))


def _discrete(name: str, z: Any, moments: tuple[Any, Any, Any], *parameters: Any) -> Any:
    """`moments` are the mean, the variance and the third cumulant over the variance."""
    from scipy import stats

    family, (mean, variance, skew) = getattr(stats, name), moments
    # SciPy fails for a wide one, where the Cornish-Fisher expansion is exact to a fraction of 1.
    wide = (variance > _WIDE * np.maximum(skew**2, 1)) | (variance == 0)
    near = np.round(mean + np.sqrt(variance) * z + (variance > 0) * skew * (z**2 - 1) / 6)
    parameters = tuple(np.where(wide, 1, parameter) for parameter in parameters)
    # SciPy's upper tails end at the rounding of 1.
    exact = _by_tail(
        z,
        lambda p: family.ppf(p, *parameters),
        lambda q: family.isf(np.maximum(q, 1e-15), *parameters),
    )
    return np.where(wide, near, exact)


def random(z: Any) -> Any:
    return np.minimum(ndtr(z), _BELOW_ONE)


def uniform(z: Any, low: Any = 0.0, high: Any = 1.0) -> Any:
    return low + (high - low) * random(z)


def integers(z: Any, low: Any, high: Any = None, endpoint: bool = False) -> Any:
    low, high = map(np.trunc, (0, low) if high is None else (low, high))
    span = high - low + endpoint
    return (low + np.minimum(np.floor(span * random(z)), span - 1)).astype(np.int64)


def standard_normal(z: Any) -> Any:
    return z


def normal(z: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
    return loc + scale * z


def lognormal(z: Any, mean: Any = 0.0, sigma: Any = 1.0) -> Any:
    return np.exp(mean + sigma * z)


def standard_exponential(z: Any) -> Any:
    return -log_ndtr(-z)


def exponential(z: Any, scale: Any = 1.0) -> Any:
    return scale * standard_exponential(z)


def weibull(z: Any, a: Any) -> Any:
    return np.where(a == 0, 0, standard_exponential(z) ** (1 / a))


def rayleigh(z: Any, scale: Any = 1.0) -> Any:
    return scale * np.sqrt(2 * standard_exponential(z))


def pareto(z: Any, a: Any) -> Any:
    return np.expm1(standard_exponential(z) / a)


def power(z: Any, a: Any) -> Any:
    return np.exp(log_ndtr(z) / a)


def gumbel(z: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
    return loc - scale * np.log(-log_ndtr(z))


def logistic(z: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
    return loc + scale * (log_ndtr(z) - log_ndtr(-z))


def laplace(z: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
    return loc - scale * np.sign(z) * (np.log(2) + log_ndtr(-np.abs(z)))


def triangular(z: Any, left: Any, mode: Any, right: Any) -> Any:
    width, below = right - left, ndtr(z)
    rising = left + np.sqrt(below * width * (mode - left))
    falling = right - np.sqrt(ndtr(-z) * width * (right - mode))
    return np.where(below * width < mode - left, rising, falling)


def standard_gamma(z: Any, shape: Any) -> Any:
    value = _by_tail(
        z, lambda p: special.gammaincinv(shape, p), lambda q: special.gammainccinv(shape, q)
    )
    return np.where(shape == 0, 0, value)


def gamma(z: Any, shape: Any, scale: Any = 1.0) -> Any:
    return scale * standard_gamma(z, shape)


def chisquare(z: Any, df: Any) -> Any:
    return 2 * standard_gamma(z, df / 2)


def beta(z: Any, a: Any, b: Any) -> Any:
    return _by_tail(
        z, lambda p: special.betaincinv(a, b, p), lambda q: special.betainccinv(a, b, q)
    )


def standard_t(z: Any, df: Any) -> Any:
    return -np.sign(z) * special.stdtrit(df, ndtr(-np.abs(z)))


def standard_cauchy(z: Any) -> Any:
    return standard_t(z, 1)


def geometric(z: Any, p: Any) -> Any:
    return np.clip(np.ceil(log_ndtr(-z) / np.log1p(-p)), 1, _LARGEST_COUNT)


def poisson(z: Any, lam: Any = 1.0) -> Any:
    return _discrete("poisson", z, (lam, lam, 1), lam)


def binomial(z: Any, n: Any, p: Any) -> Any:
    return _discrete(
        "binom", z, (np.trunc(n) * p, np.trunc(n) * p * (1 - p), 1 - 2 * p), np.trunc(n), p
    )


def negative_binomial(z: Any, n: Any, p: Any) -> Any:
    return _discrete("nbinom", z, (n * (1 - p) / p, n * (1 - p) / p**2, (2 - p) / p), n, p)
