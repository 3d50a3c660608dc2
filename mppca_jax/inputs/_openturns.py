"""OpenTURNS' distributions, read through their own methods so that nothing here imports it."""

import dataclasses
from typing import Any

import numpy as np
import scipy
from jaxtyping import Array, Float

from . import _masses, _quantiles
from ._on_host import on_host

# Its conditional quantiles take probabilities, which have no digits left beyond this z.
_LIMIT = 7.6


def is_distribution(value: Any) -> bool:
    return hasattr(value, "computeQuantile") and hasattr(value, "getCopula")


class _AsSciPy:
    """The methods that `_quantiles.tabulate` calls."""

    def __init__(self, distribution: Any) -> None:
        self._own = distribution

    def _quantiles(self, tails: np.ndarray, upper: bool) -> np.ndarray:
        try:
            values = self._own.computeQuantile(np.ravel(tails).tolist(), upper)
        except TypeError as error:  # how it reports any fault
            raise ValueError(error) from None
        return np.reshape(values, np.shape(tails))

    def ppf(self, tails: np.ndarray) -> np.ndarray:
        return self._quantiles(tails, False)

    def isf(self, tails: np.ndarray) -> np.ndarray:
        return self._quantiles(tails, True)

    def median(self) -> float:
        return self._own.computeQuantile(0.5)[0]

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        known = np.isfinite(x)
        values = self._own.computeLogPDF(np.where(known, x, self.median()).reshape(-1, 1))
        return np.where(known, np.maximum(np.reshape(values, x.shape), -1e4), np.nan)

    def support(self) -> tuple[float, float]:
        span = self._own.getRange()
        return (
            span.getLowerBound()[0] if span.getFiniteLowerBound()[0] else -np.inf,
            span.getUpperBound()[0] if span.getFiniteUpperBound()[0] else np.inf,
        )


def is_constant(distribution: Any) -> bool:
    return distribution.isDiscrete() and distribution.getSupport().getSize() == 1


def marginal(distribution: Any) -> Any:
    """A table, or a constant."""
    if distribution.getDimension() != 1:
        raise ValueError("it is a joint distribution; give it alone, as mj.Inputs(distribution)")
    if not distribution.isDiscrete():
        return _quantiles.tabulate(_AsSciPy(distribution))
    values, masses = np.ravel(distribution.getSupport()), np.array(distribution.getProbabilities())
    if is_constant(distribution):
        return np.array(values[0])
    order = np.argsort(values)
    return _masses.Table(_masses.whole_if_small(values[order])[None], masses[order][None])


def names_of(joint: Any) -> list[str]:
    names = list(joint.getDescription())
    distinct = len(set(names) - {""}) == joint.getDimension()
    return names if distinct else [f"x[{i}]" for i in range(joint.getDimension())]


def gaussian_correlation(joint: Any) -> np.ndarray | None:
    """The correlation of its copula, if that is Gaussian."""
    size = joint.getDimension()
    if size == 1 or joint.hasIndependentCopula():
        return np.eye(size)
    copula = joint.getCopula()
    own = copula.getImplementation() if hasattr(copula, "getImplementation") else copula
    if own.getClassName() == "MinCopula":  # whose conditional quantiles are wrong in 1.28
        return np.ones((size, size))
    return np.array(copula.getShapeMatrix()) if own.getClassName() == "NormalCopula" else None


class _Held:
    """Keeps a checkpoint's description from looking into the object."""

    def __init__(self, joint: Any) -> None:
        self.joint = joint


@dataclasses.dataclass(frozen=True, eq=False)
class Rosenblatt:
    """Each variable's quantile given those before it, on the host."""

    held: _Held
    fingerprint: np.ndarray  # some values, by which a checkpoint knows the distribution

    @classmethod
    def of(cls, joint: Any) -> "Rosenblatt":
        size, held = joint.getDimension(), _Held(type(joint)(joint))
        z = np.sin(np.arange(1, 4 * size + 1)).reshape(4, size)
        return cls(held, cls(held, z).of_rows(z))

    def of_rows(self, z: np.ndarray) -> np.ndarray:
        quantile = self.held.joint.computeSequentialConditionalQuantile
        return np.array(
            [quantile(q) for q in scipy.special.ndtr(np.clip(z, -_LIMIT, _LIMIT)).tolist()]
        )

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, " dim"]:
        return on_host(self.of_rows, len(z), tuple(range(len(z))), z)
