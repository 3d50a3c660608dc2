"""OpenTURNS' distributions, read through their own methods so that nothing here imports it."""

from typing import Any

import numpy as np
import scipy

from . import _masses, _quantiles


def is_distribution(value: Any) -> bool:
    return hasattr(value, "computeQuantile") and hasattr(value, "getCopula")


def _atoms(distribution: Any) -> list[float]:
    """Those of a mixture that is partly discrete, such as no rain on most days."""
    own = implementation(distribution)
    if own.getClassName() != "Mixture" or own.isDiscrete():
        return []
    return [
        atom
        for part in own.getDistributionCollection()
        for atom in (np.ravel(part.getSupport()).tolist() if part.isDiscrete() else _atoms(part))
    ]


class _AsSciPy:
    """The methods that `_quantiles.tabulate` calls."""

    def __init__(self, distribution: Any) -> None:
        self._own, self._atoms = distribution, _atoms(distribution)

    def _quantiles(self, tails: np.ndarray, upper: bool) -> np.ndarray:
        try:
            values = self._own.computeQuantile(np.ravel(tails).tolist(), upper)
        except TypeError as error:  # how it reports any fault
            raise ValueError(error) from None
        values = np.reshape(values, np.shape(tails))
        for atom in self._atoms:  # its root finder only comes near them
            values = np.where(np.isclose(values, atom, 1e-10, 1e-10), atom, values)
        return values

    def ppf(self, tails: np.ndarray) -> np.ndarray:
        return self._quantiles(tails, False)

    def isf(self, tails: np.ndarray) -> np.ndarray:
        return self._quantiles(tails, True)

    def median(self) -> float:
        return self._own.computeQuantile(0.5)[0]

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        if not self._own.isContinuous():
            return np.full(x.shape, np.nan)
        known = np.isfinite(x)
        values = self._own.computeLogPDF(np.where(known, x, self.median()).reshape(-1, 1))
        return np.where(known, np.maximum(np.reshape(values, x.shape), -1e4), np.nan)

    def support(self) -> tuple[float, float]:
        span = self._own.getRange()
        return (
            span.getLowerBound()[0] if span.getFiniteLowerBound()[0] else -np.inf,
            span.getUpperBound()[0] if span.getFiniteUpperBound()[0] else np.inf,
        )


def implementation(distribution: Any) -> Any:
    return getattr(distribution, "getImplementation", lambda: distribution)()


def quantiles(distribution: Any, z: np.ndarray) -> np.ndarray:
    """Of one variable, at these normal scores."""
    if distribution.isDiscrete():  # its own upper quantiles can be one value too low
        table = _table(distribution)
        return table.values[0, np.searchsorted(table.edges[0], z)].astype(float)
    own, tails = _AsSciPy(distribution), scipy.special.ndtr(-np.abs(z))
    values = np.empty(len(z))
    for side, function in ((z < 0, own.ppf), (z >= 0, own.isf)):
        values[side] = function(tails[side]) if side.any() else ()
    return values


def is_constant(distribution: Any) -> bool:
    return distribution.isDiscrete() and distribution.getSupport().getSize() == 1


def marginal(distribution: Any) -> Any:
    """A table, or a constant."""
    if distribution.getDimension() != 1:
        raise ValueError("it is a joint distribution; give it alone, as mj.Inputs(distribution)")
    if not distribution.isDiscrete():
        return _quantiles.tabulate(_AsSciPy(distribution))
    return (
        np.array(distribution.getSupport()[0, 0])
        if is_constant(distribution)
        else _table(distribution)
    )


def _table(distribution: Any) -> _masses.Table:
    values, masses = np.ravel(distribution.getSupport()), np.array(distribution.getProbabilities())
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
    own = implementation(copula := joint.getCopula())
    if own.getClassName() == "MinCopula":
        return np.ones((size, size))
    return np.array(copula.getShapeMatrix()) if own.getClassName() == "NormalCopula" else None
