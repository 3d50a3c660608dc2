"""The usual families of distribution, by their mean and standard deviation."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

_Family = Callable[[np.ndarray, np.ndarray], Any]


def _shifted(name: str) -> _Family:
    """A family of one shape, moved and stretched."""
    family = getattr(scipy.stats, name)

    def make(mean: np.ndarray, std: np.ndarray) -> Any:
        scale = std / family.std()
        return family(mean - scale * family.mean(), scale)

    return make


def _lognormal(mean: np.ndarray, std: np.ndarray) -> Any:
    variance = np.log1p((std / mean) ** 2)
    return scipy.stats.lognorm(np.sqrt(variance), scale=mean * np.exp(-variance / 2))


def _power(cov: np.ndarray, limit: float) -> np.ndarray:
    """The p between 0 and `limit` at which an exponential variable to the p has this `cov`."""
    from scipy.optimize import elementwise

    def excess(p: np.ndarray, cov: np.ndarray) -> np.ndarray:
        exact = scipy.special.gammaln(1 + 2 * p) - 2 * scipy.special.gammaln(1 + p)
        series = p**2 * (scipy.special.zeta(2) - 2 * scipy.special.zeta(3) * p)
        return np.where(np.abs(p) < 1e-4, series, exact) - np.log1p(cov**2)

    return elementwise.find_root(excess, sorted((0, limit)), args=(cov,)).x


def _weibull(mean: np.ndarray, std: np.ndarray) -> Any:
    power = _power(std / mean, 50)
    return scipy.stats.weibull_min(1 / power, scale=mean / scipy.special.gamma(1 + power))


def _frechet(mean: np.ndarray, std: np.ndarray) -> Any:
    power = _power(std / mean, -0.5 + 1e-12)
    return scipy.stats.invweibull(-1 / power, scale=mean / scipy.special.gamma(1 + power))


def _beta(mean: np.ndarray, std: np.ndarray, low: float, high: float) -> Any:
    size = (mean - low) * (high - mean) / std**2 - 1
    if not np.all(size > 0):
        raise ValueError(
            f"No beta distribution from {low:g} to {high:g} has the mean {mean} and the standard "
            f"deviation {std}; check its bounds."
        )
    share = (mean - low) / (high - low)
    return scipy.stats.beta(share * size, (1 - share) * size, low, high - low)


POSITIVE: dict[str, _Family] = {
    "lognormal": _lognormal,
    "weibull": _weibull,
    "frechet": _frechet,
    "gamma": lambda mean, std: scipy.stats.gamma((mean / std) ** 2, scale=std**2 / mean),
}
# With SciPy's names for them.
_SHIFTED = {
    "normal": "norm",
    "gumbel": "gumbel_r",
    "gumbel_min": "gumbel_l",
    "uniform": "uniform",
    "logistic": "logistic",
    "laplace": "laplace",
    "exponential": "expon",
    "rayleigh": "rayleigh",
}
_NAMES = [*_SHIFTED, *POSITIVE, "beta"]
_SPELLINGS = (
    {name.replace("_", ""): name for name in _NAMES}
    | {family.replace("_", ""): name for name, family in _SHIFTED.items()}
    | {"gaussian": "normal", "gumbelmax": "gumbel", "lognorm": "lognormal"}
    | {"weibullmin": "weibull", "invweibull": "frechet", "fréchet": "frechet"}
)


def by_moments(
    family: str,
    mean: Any,
    std: Any = None,
    *,
    cov: Any = None,
    bounds: tuple[float, float] | None = None,
) -> Any:
    """The SciPy distribution of a family with this mean and standard deviation.

    Both are those of the variable itself, never of its logarithm. Arrays give an array of inputs.

    Args:
        family: "normal", "lognormal", "gumbel" (of maxima), "gumbel_min", "weibull", "frechet",
            "gamma", "beta", "uniform", "logistic", "laplace", "exponential" or "rayleigh"; or
            SciPy's name for one. The last two are shifted to fit, or start at 0 if only the mean
            is given.
        mean: the variable's mean.
        std: its standard deviation.
        cov: in place of `std`, its ratio to the size of the mean.
        bounds: a beta distribution's, by default 0 and 1.

    Returns:
        A frozen SciPy distribution.

    Example:
        ```python
        strength = mj.inputs.by_moments("lognormal", mean=2200, cov=0.1)
        ```
    """
    if (name := _SPELLINGS.get(re.sub(r"[\s_-]", "", str(family).lower()))) is None:
        raise ValueError(f"family must be one of {', '.join(_NAMES)}; got {family!r}.")
    if bounds is not None and (name != "beta" or np.shape(bounds) != (2,)):
        raise ValueError(f"bounds is a pair, for the beta family alone; got {bounds!r} for {name}.")
    from_zero = std is None and cov is None and name in ("exponential", "rayleigh")
    if from_zero:
        standard = getattr(scipy.stats, _SHIFTED[name])
        cov = standard.std() / standard.mean()
    if (std is None) == (cov is None):
        raise ValueError("Give the mean and exactly one of std and cov.")
    mean = _numbers("mean", mean)
    std = _numbers("std", std) if cov is None else _numbers("cov", cov) * np.abs(mean)
    if not np.all(std > 0):
        raise ValueError(
            f"The standard deviation must be positive; got {std}. A plain number is a constant."
        )
    if (from_zero or name in POSITIVE) and not np.all(mean > 0):
        raise ValueError(f"The {name} family needs a positive mean; got {mean}.")
    if name == "beta":
        return _beta(mean, std, *_numbers("bounds", (0, 1) if bounds is None else bounds))
    return (POSITIVE.get(name) or _shifted(_SHIFTED[name]))(mean, std)


def _numbers(name: str, value: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or not np.all(np.isfinite(array)):
        raise ValueError(f"{name} must be a finite number, or an array of them; got {value!r}.")
    return array.astype(float)
