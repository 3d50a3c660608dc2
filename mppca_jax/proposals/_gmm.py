"""Gaussian mixtures with full covariances: the paper's baseline."""

from typing import Any, Self

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from .. import _checks
from .._numerics import matmul
from . import _linalg, _mixture


class GMM(_mixture.Mixture):
    """A mixture with full covariances, held as their lower Cholesky factors.

    Attributes:
        weights: of the components. They sum to 1.
        means: a row for each component.
        cholesky: a factor for each component.

    Example:
        ```python
        model = mj.GMM(jnp.ones(1), jnp.zeros((1, 2)), jnp.eye(2)[None])
        print(model.log_prob(jnp.zeros(2)), model.covariances)
        ```
    """

    weights: Float[Array, " components"]
    means: Float[Array, "components dim"]
    cholesky: Float[Array, "components dim dim"]

    def __check_init__(self) -> None:
        components, dim = self.means.shape
        _checks.shapes(self, weights=(components,), cholesky=(components, dim, dim))

    @property
    def covariances(self) -> Float[Array, "components dim dim"]:
        return matmul(self.cholesky, self.cholesky.mT)

    @classmethod
    def fit(
        cls,
        x: Float[Array, "n dim"],
        weights: Float[Array, " n"] | None = None,
        *,
        key: PRNGKeyArray,
        num_components: int,
        max_iterations: int = 200,
        tolerance: float = 1e-6,
    ) -> Self:
        """The maximum-likelihood model, by weighted EM from a k-means start.

        EM stops when the log-likelihood changes by less than `tolerance` of itself.
        """
        x, weights = _mixture.checked_data(x, weights)
        shape = (_checks.count("num_components", num_components),)
        iterations = _checks.count("max_iterations", max_iterations)
        _checks.fits_in_memory(
            4 * shape[0] * x.shape[1] ** 2 * x.dtype.itemsize, "Use MPPCA, or fewer components."
        )
        return _mixture.fit(
            isotropic, x, weights, _checks.random_key(key), shape, iterations, tolerance
        )

    def _colour(self, noise: Array, component: Array) -> Array:
        def fill(k: Array, x: Array) -> Array:
            coloured = self.means[k] + matmul(noise, self.cholesky[k].T)
            return jnp.where((component == k)[:, None], coloured, x)

        return lax.fori_loop(0, self.num_components, fill, noise)

    def _expect(self, x: Array, lengths: Array) -> tuple[Array, Any]:
        def log_density(component: tuple[Array, Array]) -> Array:
            mean, cholesky = component
            inverse = solve_triangular(cholesky, jnp.eye(self.dim, dtype=x.dtype), lower=True)
            distances = jnp.sum(matmul(x - mean, inverse.T) ** 2, axis=1)
            log_scale = jnp.sum(jnp.log(jnp.diagonal(cholesky)))
            return -0.5 * (distances + self.dim * _mixture.LOG_TWO_PI) - log_scale

        return jnp.log(self.weights)[:, None] + lax.map(
            log_density, (self.means, self.cholesky)
        ), None

    def _maximize(self, x: Array, shares: Array, reused: Any, floor: Array) -> Self:
        def moments(share: Array) -> tuple[Array, Array]:
            mean = matmul(share, x)
            scaled = jnp.sqrt(share)[:, None] * (x - mean)
            covariance = matmul(scaled.T, scaled)
            # Enough on the diagonal for Cholesky to succeed with fewer samples than dimensions.
            ridge = 8 * self.dim * jnp.finfo(x.dtype).eps * jnp.diagonal(covariance) + floor
            return mean, _linalg.cholesky(covariance + jnp.diag(ridge))

        return type(self)(self.weights, *lax.map(moments, shares))


def isotropic(_key: PRNGKeyArray | None, means: Array, variance: Any) -> GMM:
    """Equal components, each with covariance `variance` x I."""
    components, dim = means.shape
    cholesky = jnp.sqrt(variance) * jnp.eye(dim, dtype=means.dtype)
    weights = jnp.full(components, 1 / components, means.dtype)
    return GMM(weights, means, jnp.tile(cholesky, (components, 1, 1)))
