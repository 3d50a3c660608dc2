"""Mixtures of probabilistic principal component analysers (Tipping and Bishop 1999)."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .. import _checks, _random
from .._numerics import divide, einsum, matmul, when
from . import _linalg, _mixture

# With more components than this, no array has an entry for each component and sample.
_MANY, _BLOCK = 128, 32


class MPPCA(_mixture.Mixture):
    """A mixture whose covariances are s^2 I + U diag(v - s^2) U^T. No d x d matrix is formed.

    Classic MPPCA, s^2 I + W W^T, is the case where every v is at least s^2. A smaller v makes the
    component narrow in that direction.

    Attributes:
        weights: of the components. They sum to 1.
        means: a row for each component.
        basis: U. Its columns are orthonormal; a column whose v equals s^2 has no effect.
        variances: v, the variance along each column.
        noise_variance: s^2, the variance in every other direction.

    Example:
        ```python
        x = jax.random.normal(key, (500, 4))
        model = mj.MPPCA.fit(x, key=key, num_components=2, rank=1)
        print(model.log_prob(model.sample(key, 3)))
        ```
    """

    weights: Float[Array, " components"]
    means: Float[Array, "components dim"]
    basis: Float[Array, "components dim rank"]
    variances: Float[Array, "components rank"]
    noise_variance: Float[Array, " components"]
    is_replicated: ClassVar[bool] = True

    def __check_init__(self) -> None:
        components, dim, rank = self.basis.shape
        _checks.shapes(
            self,
            weights=(components,),
            means=(components, dim),
            variances=(components, rank),
            noise_variance=(components,),
        )

    @property
    def rank(self) -> int:
        return self.basis.shape[-1]

    @property
    def loadings(self) -> Float[Array, "components dim rank"]:
        """W, which describes the wide directions; a narrow direction has a zero column."""
        excess = jnp.maximum(self.variances - self.noise_variance[..., None], 0)
        return self.basis * jnp.sqrt(excess)[..., None, :]

    @classmethod
    def fit(
        cls,
        x: Float[Array, "n dim"],
        weights: Float[Array, " n"] | None = None,
        *,
        key: PRNGKeyArray,
        num_components: int,
        rank: int,
        max_iterations: int = 200,
        tolerance: float = 1e-6,
    ) -> Self:
        """The maximum-likelihood model, by weighted EM from a k-means start.

        EM stops when the log-likelihood changes by less than `tolerance` of itself.
        """
        x, weights = _mixture.checked_data(x, weights)
        shape = _checks.count("num_components", num_components), _checks.count("rank", rank, 0)
        if rank > x.shape[1]:
            raise ValueError(f"rank must be at most the dimension, {x.shape[1]}; got {rank}.")
        iterations = _checks.count("max_iterations", max_iterations)
        return _mixture.fit(
            _start, x, weights, _checks.random_key(key), shape, iterations, tolerance
        )

    def _log_density(self, x: Array) -> Array:
        """With many components, as from planes, by blocks and skipping those of no weight."""
        if self.num_components <= _MANY:
            return super()._log_density(x)
        padding = -self.num_components % _BLOCK

        def in_blocks(field: Array) -> Array:
            padded = jnp.pad(field, [(0, padding)] + [(0, 0)] * (field.ndim - 1), mode="edge")
            return padded.reshape(len(padded) // _BLOCK, _BLOCK, *field.shape[1:])

        def add(total: Array, block: Self) -> tuple[Array, None]:
            def added(total: Array) -> Array:
                return jnp.logaddexp(total, block._log_density(x))

            return when(jnp.any(block.weights > 0), added, total), None

        weights = jnp.pad(self.weights, (0, padding)).reshape(-1, _BLOCK)
        blocks = eqx.tree_at(lambda model: model.weights, jax.tree.map(in_blocks, self), weights)
        return lax.scan(add, jnp.full(len(x), -jnp.inf, x.dtype), blocks)[0]

    def _colour(self, noise: Array, component: Array) -> Array:
        if self.num_components > _MANY:
            scale = jnp.sqrt(self.noise_variance[component, None])
            x = self.means[component] + scale * noise
            for column in range(self.rank):
                direction = self.basis[component, :, column]
                stretch = jnp.sqrt(self.variances[component, column, None]) - scale
                x += stretch * jnp.sum(direction * noise, axis=1, keepdims=True) * direction
            return x
        return colour(
            self, noise, component, self.variances[component], self.noise_variance[component]
        )

    def _expect(self, x: Array, lengths: Array) -> tuple[Array, Any]:
        distances, coordinates = centred(self, lengths, project(self, x))
        # |x|^2 - 2 x.m + |m|^2 cancels when a mean is far from 0 for its spread.
        far = jnp.any(jnp.sum(self.means**2, axis=1) > (1e3 + self.dim) * self.noise_variance)
        distances = when(
            far, lambda _: lax.map(lambda m: jnp.sum((x - m) ** 2, 1), self.means), distances
        )
        log_densities = log_density(self, distances, coordinates, self.variances)
        return jnp.log(self.weights)[:, None] + log_densities, (distances, coordinates)

    def _maximize(self, x: Array, shares: Array, reused: Any, floor: Array) -> Self:
        """One subspace iteration on each component's covariance S, through S U alone.

        The Nystrom approximation S U (U^T S U)^-1 U^T S lies below S and its eigenvalues lie above
        those of U^T S U, so its closed-form PPCA cannot lower the likelihood. It settles in far
        fewer steps than the textbook update of W, and W = 0 is not a fixed point.
        """
        distances, coordinates = reused
        factors = shares[:, None] * jnp.where(_is_mean(self), 1, coordinates)
        flat, shape = factors.reshape(-1, len(x)), (*factors.shape[:2], -1)
        sums, totals = matmul(flat, x).reshape(shape), jnp.sum(flat, axis=1).reshape(shape)
        means = sums[:, 0]
        trace = jnp.sum(shares * distances, axis=1) - jnp.sum((means - self.means) ** 2, axis=1)
        epsilon = jnp.finfo(x.dtype).eps
        basis, values = self.basis, self.variances
        if self.rank:
            product = (sums - totals * means[:, None])[:, 1:]
            ritz, rotation = _linalg.eigh(einsum("kld,kdm->klm", product, self.basis))
            usable = ritz > 10 * epsilon * ritz[:, -1:]
            scale = divide(1, jnp.sqrt(jnp.where(usable, ritz, 0)))
            factor = einsum("kld,klm->kdm", product, rotation * scale[:, None])
            basis, singular, _ = _linalg.svd(factor)
            values = singular**2
        # The noise variance is the mean of what is left after the eigenvalues that exceed it.
        explained = jnp.pad(jnp.cumsum(values, axis=1), ((0, 0), (1, 0)))[:, : self.dim]
        left = self.dim - jnp.arange(explained.shape[1], dtype=x.dtype)
        noise = jnp.min((trace[:, None] - explained) / left, axis=1)
        noise = jnp.maximum(noise, jnp.maximum(jnp.mean(floor), 4 * epsilon * trace))
        return type(self)(self.weights, means, basis, jnp.maximum(values, noise[:, None]), noise)


def _start(key: PRNGKeyArray, means: Array, variance: Array, rank: int) -> MPPCA:
    basis = _random.normal(key, (*means.shape, rank), means.dtype)
    noise = jnp.full(len(means), variance)
    return MPPCA(
        jnp.full_like(noise, 1 / len(means)),
        means,
        _linalg.qr(basis)[0] if rank else basis,
        jnp.full((len(means), rank), variance),
        noise,
    )


def standard_normal(num_components: int, dim: int, rank: int) -> MPPCA:
    """N(0, I) in the first component; the others have weight 0."""
    return MPPCA(
        jnp.zeros(num_components).at[0].set(1),
        jnp.zeros((num_components, dim)),
        jnp.zeros((num_components, dim, rank)),
        jnp.ones((num_components, rank)),
        jnp.ones(num_components),
    )


def _directions(model: MPPCA) -> Float[Array, "components 1+rank dim"]:
    return jnp.concatenate([model.means[:, None], model.basis.mT], axis=1)


def _is_mean(model: MPPCA) -> Bool[Array, "1+rank 1"]:
    return (jnp.arange(1 + model.rank) == 0)[:, None]


def project(model: MPPCA, x: Array) -> Float[Array, "components 1+rank n"]:
    """m^T x and U^T x for every component, as one matrix product."""
    directions = _directions(model)
    return matmul(directions.reshape(-1, model.dim), x.T).reshape(*directions.shape[:2], len(x))


def centred(
    model: MPPCA, lengths: Array, products: Array, reach: Array | float = 1
) -> tuple[Array, Array]:
    """|x - c m|^2 and [m U]^T (x - c m) from |x|^2 and `project`, where c is `reach`."""
    offsets = reach * jnp.sum(_directions(model) * model.means[:, None], axis=2, keepdims=True)
    distances = lengths + reach * (offsets[:, 0] - 2 * products[:, 0])
    return distances, products - offsets


def log_density(model: MPPCA, distances: Array, coordinates: Array, variances: Array) -> Array:
    """Each component's log-density from the output of `centred`, with the given `variances`."""
    noise = model.noise_variance[:, None]
    log_determinant = (model.dim - model.rank) * jnp.log(noise)
    log_determinant += jnp.sum(jnp.log(variances), axis=1, keepdims=True)
    excess = 1 / variances - 1 / noise
    # Unrolled, so that it fuses with its neighbours in one pass over the samples.
    along = sum(excess[:, i, None] * coordinates[:, 1 + i] ** 2 for i in range(model.rank))
    return -0.5 * (distances / noise + along + log_determinant + model.dim * _mixture.LOG_TWO_PI)


def colour(
    model: MPPCA,
    noise: Float[Array, "n dim"],
    component: Array,
    variances: Float[Array, "n rank"],
    noise_variance: Float[Array, " n"],
    reach: Array | float = 1,
) -> Float[Array, "n dim"]:
    """c m + s z + U (sqrt(v) - s) U^T z, by two products and with no matrix per sample.

    c is `reach`. A row whose `component` is out of range gets s z alone.
    """
    flat, along = _directions(model).reshape(-1, model.dim), project(model, noise)
    scale = jnp.sqrt(noise_variance)
    stretch = jnp.pad(jnp.sqrt(variances.T) - scale, ((1, 0), (0, 0)))
    member = component == jnp.arange(model.num_components)[:, None, None]
    factors = jnp.where(member, jnp.where(_is_mean(model), reach, stretch * along), 0)
    return scale[:, None] * noise + matmul(factors.reshape(len(flat), len(noise)).T, flat)
