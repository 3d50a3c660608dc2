"""Gaussian process regression (Rasmussen and Williams 2006, chapters 2 and 5).

The kernel is a sum, and the likelihood decides how much of each term a cost needs: a constant,
cubics in single inputs, products of two inputs, Matern 5/2 with a length per input, and noise. The
polynomials are what lets a few hundred samples serve a hundred inputs.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float

# Parameters are logarithms: six variances, relative to the constant's; the warp; the lengths.
_PRODUCTS, _MATERN, _NOISE, _WARP, _LENGTHS = 3, 4, 5, 6, slice(7, None)
_START = (0.0, -3.0, -6.0, -3.0, -1.0, -9.0, 2.0)
_BOUNDS = [(-20.0, 6.0)] * 6 + [(-6.0, 10.0)]
_JITTER = 1e-11  # of the largest variance, which keeps the factorisation sound
_ITERATIONS = 50
_CLEARLY = 0.15  # of a typical margin: about half a standard deviation of the inputs


class Kernel(NamedTuple):
    """A covariance, in units of the constant term's variance.

    Attributes:
        variances: those of degrees 1 to 3, the products, the Matern term and the noise.
        metric: the Matern term's axes, each over its length.
    """

    variances: Float[np.ndarray, " 6"]
    metric: Float[np.ndarray, "dim dim"]

    def __call__(self, a: np.ndarray, b: np.ndarray) -> Float[np.ndarray, "a b"]:
        """The covariances, without the noise."""
        weights = np.repeat(self.variances[:3], a.shape[1])
        total = np.hstack(_hermite(a)) @ (weights * np.hstack(_hermite(b))).T + 1
        total += self.variances[_PRODUCTS] * _products(a, b)
        return total + self.variances[_MATERN] * _matern(a @ self.metric, b @ self.metric)[0]

    def diagonal(self, x: np.ndarray) -> Float[np.ndarray, " n"]:
        """The variances, with the noise."""
        terms = [*(np.sum(term**2, axis=1) for term in _hermite(x)), np.mean(x**2, axis=1) ** 2]
        return 1 + self.variances[:4] @ np.array(terms) + self.variances[_MATERN:].sum()

    def slopes(self, a: np.ndarray, b: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The gradient of sum_j weights[i, j] k(a[i], b[j]) at each a[i]."""
        dim = a.shape[1]
        derivatives = 1, np.sqrt(2) * a, np.sqrt(1.5) * (a**2 - 1)
        terms = zip(self.variances, derivatives, _hermite(b), strict=False)
        total = sum(v * derivative * (weights @ term) for v, derivative, term in terms) / dim**0.5
        total += 2 * self.variances[_PRODUCTS] * (weights * (a @ b.T)) @ b / dim**2
        pull = self.variances[_MATERN] * weights * _matern(a @ self.metric, b @ self.metric)[1]
        return (
            total + (pull @ b - pull.sum(axis=1, keepdims=True) * a) @ self.metric @ self.metric.T
        )


def _hermite(x: np.ndarray) -> tuple[np.ndarray, ...]:
    """Degrees 1 to 3 of each input, scaled so that each degree has variance 1 under the prior."""
    square, scale = x * x, x.shape[1] ** -0.5
    return scale * x, scale / 2**0.5 * (square - 1), scale / 6**0.5 * x * (square - 3)


def _products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.square(a / a.shape[1] @ b.T)


def _matern(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The correlation at each distance r, and minus its derivative over r."""
    squares = (-10 * a) @ b.T
    squares += 5 * np.sum(a * a, axis=1)[:, None]
    squares += 5 * np.sum(b * b, axis=1)
    distances = np.sqrt(np.abs(squares))
    decay = np.exp(-distances)
    distances += 1
    distances *= decay
    return distances + squares * decay / 3, 5 / 3 * distances


class Process:
    """The posterior of several columns that share a kernel, each with a variance of its own.

    It models `warp * asinh(y / warp)`, which keeps the sign and tames a cost that grows fast.
    """

    def __init__(self, x: np.ndarray, y: np.ndarray, kernel: Kernel, warp: float) -> None:
        self.x, self.kernel, self.y, self._warp = x, kernel, y, warp
        factor = _factor(kernel(x, x), kernel.variances[_NOISE])
        inverse = scipy.linalg.solve_triangular(factor, np.eye(len(x)), lower=True)
        whitened = inverse @ self.warped(y)
        self._whitener, self._weights = inverse.T, inverse.T @ whitened
        self._scales = np.sqrt(np.mean(whitened**2, axis=0) + 1e-30)

    @classmethod
    def fit(cls, x: Float[np.ndarray, "n dim"], y: Float[np.ndarray, "n columns"]) -> "Process":
        """With the most probable kernel and warp. The columns should be of about size 1.

        The Matern term's axes are the inputs, or the principal axes of that first fit's gradients
        if they gain more than a unit of log-probability for each.
        """
        dim = x.shape[1]
        grams = np.array([*(term @ term.T for term in _hermite(x)), _products(x, x)])
        typical = np.log(3 * dim**0.5)

        def along(axes: np.ndarray) -> tuple[float, Process]:
            found = scipy.optimize.minimize(
                _surprise,
                np.r_[_START, np.full(dim, typical)],
                args=(x @ axes, y, grams, typical),
                jac=True,
                method="L-BFGS-B",
                bounds=_BOUNDS + [(-2.0, 7.0)] * dim,
                options={"maxfun": _ITERATIONS, "ftol": 1e-5},
            )
            values = np.exp(found.x)
            kernel = Kernel(values[:_WARP], axes / values[_LENGTHS])
            return found.fun, cls(x, y, kernel, values[_WARP])

        surprise, plain = along(np.eye(dim))
        slopes = plain.tangents(x, np.arange(len(x)) % y.shape[1])[1]
        other, turned = along(np.linalg.eigh(slopes.T @ slopes)[1])
        return turned if other < surprise - dim else plain

    def warped(self, y: np.ndarray) -> np.ndarray:
        return self._warp * np.arcsinh(y / self._warp)

    def unwarped(self, values: np.ndarray) -> np.ndarray:
        return self._warp * np.sinh(np.clip(values / self._warp, -50, 50))

    def predict(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The warped mean and the standard deviation of a new simulation, by row and column."""
        cross, prior = self.kernel(x, self.x), self.kernel.diagonal(x)
        whitened = cross @ self._whitener
        variances = np.maximum(prior - np.einsum("ij,ij->i", whitened, whitened), _JITTER * prior)
        return cross @ self._weights, np.sqrt(variances)[:, None] * self._scales

    def surprising(self, group: Bool[np.ndarray, " n"]) -> Bool[np.ndarray, "n columns"]:
        """Where y fails, and the other rows have it clearly safer and not surely failing.

        Each row is left out alone, and those of `group` together (Dubrule 1983).
        """
        variances = 1 / np.sum(self._whitener**2, axis=1)
        residuals, rows = variances[:, None] * self._weights, self._whitener[group]
        covariance = np.linalg.pinv(rows @ rows.T, hermitian=True)
        variances[group], residuals[group] = np.diag(covariance), covariance @ self._weights[group]
        left_out = self.warped(self.y) - residuals
        unsure = left_out > -2 * np.sqrt(variances)[:, None] * self._scales
        return (self.y <= 0) & (self.unwarped(left_out) > self.y + _CLEARLY) & unsure

    def tangents(self, x: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The warped mean of one column for each row, and its gradient."""
        weights = self._weights.T[columns]
        values = np.sum(self.kernel(x, self.x) * weights, axis=1)
        return values, self.kernel.slopes(x, self.x, weights)

    def correlation(self, x: np.ndarray) -> Float[np.ndarray, "n n"]:
        """Between the errors of the predictions at these rows."""
        whitened, prior = self.kernel(x, self.x) @ self._whitener, self.kernel.diagonal(x)
        covariance = self.kernel(x, x) - whitened @ whitened.T
        variances = np.maximum(prior - np.sum(whitened**2, axis=1), _JITTER * prior)
        np.fill_diagonal(covariance, variances)
        return np.clip(covariance / np.sqrt(np.outer(variances, variances)), -1, 1)


def _factor(covariance: np.ndarray, noise: float) -> np.ndarray:
    """The lower Cholesky factor, after adding the noise in place."""
    diagonal = np.einsum("ii->i", covariance)
    diagonal += noise + _JITTER * diagonal.max()
    try:
        return scipy.linalg.cholesky(covariance, lower=True, check_finite=False)
    except scipy.linalg.LinAlgError:  # rounding in the distances, where samples repeat
        diagonal += _JITTER**0.5 * diagonal.max()
        return scipy.linalg.cholesky(covariance, lower=True, check_finite=False)


def _surprise(
    parameters: np.ndarray, x: np.ndarray, y: np.ndarray, grams: np.ndarray, typical: float
) -> tuple[float, np.ndarray]:
    """Minus the log-posterior of the parameters, by column, and its gradient."""
    values, (size, columns) = np.exp(parameters), y.shape
    scaled, warp = x / values[_LENGTHS], values[_WARP]
    matern, decay = _matern(scaled, scaled)
    covariance = np.tensordot(values[:4], grams, 1) + values[_MATERN] * matern + 1
    factor = _factor(covariance, values[_NOISE])
    inverse = scipy.linalg.lapack.dpotri(factor, lower=1)[0]  # pyright: ignore[reportAttributeAccessIssue]
    inverse += np.tril(inverse, -1).T
    warped, stretch = warp * np.arcsinh(y / warp), 1 + (y / warp) ** 2
    weights = scipy.linalg.cho_solve((factor, True), warped, check_finite=False)
    variances = np.mean(warped * weights, axis=0) + 1e-30
    value = np.sum(np.log(np.diag(factor))) + np.mean(np.log(variances * stretch)) * size / 2

    residual = (inverse - (weights / (variances * columns)) @ weights.T) / 2
    gradient = np.empty_like(parameters)
    gradient[:4] = values[:4] * np.tensordot(grams, residual, 2)
    gradient[_MATERN] = values[_MATERN] * np.vdot(matern, residual)
    gradient[_NOISE] = values[_NOISE] * np.trace(residual)
    moved = weights / variances * (warped - y / np.sqrt(stretch)) - (1 - 1 / stretch)
    gradient[_WARP] = moved.sum() / columns
    pull = values[_MATERN] * decay * residual
    gradient[_LENGTHS] = 2 * (pull.sum(axis=1) @ scaled**2 - np.sum(scaled * (pull @ scaled), 0))

    # The log-lengths are 1 apart a priori, and their mean is within 1 of the typical one.
    offsets = parameters[_LENGTHS] - parameters[_LENGTHS].mean()
    shift = parameters[_LENGTHS].mean() - typical
    gradient[_LENGTHS] += offsets + shift / len(offsets)
    return value + (offsets @ offsets + shift**2) / 2, gradient
