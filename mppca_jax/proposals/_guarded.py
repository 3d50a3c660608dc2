"""A fit that leaves the standard normal only as far as the data prove.

Maximum likelihood learns noise: an error e in a mean multiplies the second moment of the
importance weights by exp(|e|^2), and |e|^2 is about dim / n. docs/method.md gives the reasoning.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._numerics import divide, effective_size, einsum, matmul, normalize, relative_weights
from . import _clustering, _subspace
from ._mppca import MPPCA

# One Gaussian of unit variance serves two clusters whose squared distance is below this.
_MERGE_DISTANCE = 4.0
# Below 0.5 the weights' variance is infinite, and no twin widens this direction.
_LEAST_NOISE_VARIANCE = 0.55
# A narrow direction is widened to 1.3 v + 0.03, since its fitted orientation is not exact.
_NARROW_FACTOR, _NARROW_OFFSET = 1.3, 0.03


class Fit(NamedTuple):
    model: MPPCA
    responsibilities: Float[Array, "components n"]
    sizes: Float[Array, " components"]  # the effective number of samples behind each component


def fit(
    key: PRNGKeyArray,
    x: Float[Array, "n dim"],
    log_weights: Float[Array, " n"],
    previous: MPPCA,
    *,
    thin: Array | bool = True,
    repeats: Array | float = 1.0,
) -> Fit:
    """Fit as many components and directions as the data support, up to the shape of `previous`.

    Args:
        previous: a model fitted to other samples. Its means are shrunk toward, and so its
            evidence is kept.
        thin: whether a component may be narrow along its own mean.
        repeats: how many of the samples are worth one independent sample.
    """
    subspace_key, seed_key = jax.random.split(key)
    used = previous.weights > 0
    old_means = jnp.where(used[:, None], previous.means, 0)
    known = _subspace.orthonormal_rows(old_means)
    hints = jnp.where(used[:, None, None], previous.basis.mT, 0).reshape(-1, previous.dim)

    # Structure is sought with nearly even weights: one heavy sample would pass for a cluster.
    member = jnp.isfinite(log_weights)
    typical = divide(jnp.sum(jnp.where(member, log_weights, 0)), jnp.sum(member, dtype=x.dtype))
    even = normalize(jnp.exp(jnp.minimum(log_weights - typical, 0)))
    size = effective_size(even) / repeats
    num_wide = max(previous.num_components - 2, previous.rank, 2)
    space = _subspace.informative(subspace_key, x, even, known, hints, num_wide, size)
    points = matmul(space, x.T)
    shifted = used & jnp.any(old_means != 0, axis=1)
    responsibilities = _cluster(seed_key, points, even, size, matmul(old_means, space.T), shifted)
    responsibilities = jnp.where(member, responsibilities, 0)

    weights = responsibilities * relative_weights(log_weights)
    shares = _capped(weights, jnp.sum(responsibilities, axis=1, keepdims=True))
    sizes = effective_size(shares) / repeats
    raw_means = matmul(shares, x)
    spread = matmul(shares, jnp.sum(x**2, axis=1)) - jnp.sum(raw_means**2, axis=1)
    basis, variances, noise = _shape(space, points, shares, sizes, spread, previous.rank, thin)
    means = _shrunk(raw_means, known, divide(noise, sizes))
    model = MPPCA(normalize(jnp.sum(weights, axis=1)), means, basis, variances, noise)
    return Fit(model, responsibilities, sizes)


def _cluster(
    key: PRNGKeyArray, points: Array, weights: Array, size: Array, centres: Array, given: Array
) -> Float[Array, "components n"]:
    """Soft memberships in as many clusters as are far enough apart to need a component each."""
    centres = _clustering.seed(key, points, weights, centres, given)
    centres, mass = _clustering.lloyd(points, weights, centres, steps=4)
    rank = jnp.sum(jnp.any(points != 0, axis=1), dtype=points.dtype)
    centres, sizes = _clustering.merge(centres, mass * size, _MERGE_DISTANCE, 2 * rank)
    scores = _clustering.closeness(points, centres) + jnp.log(sizes)[:, None]
    return normalize(relative_weights(scores, axis=0), axis=0)


def _capped(weights: Float[Array, "k n"], counts: Float[Array, "k 1"]) -> Float[Array, "k n"]:
    """Rows that sum to 1, with no weight much above 1/sqrt(count) (Ionides 2008)."""
    weights, limit = normalize(weights), lax.rsqrt(jnp.maximum(counts, 1))
    cap = limit
    for _ in range(2):
        cap = limit * jnp.sum(jnp.minimum(weights, cap), axis=1, keepdims=True)
    return normalize(jnp.minimum(weights, cap))


def _shrunk(means: Array, known: Array, error: Float[Array, " k"]) -> Array:
    """James-Stein shrinkage toward the span of `known`; `error` is each coordinate's variance."""
    novel = _subspace.without(means, known)
    free = jnp.maximum(means.shape[1] - jnp.sum(known**2) - 2, 0)
    noise_share = jnp.minimum(divide(free * error, jnp.sum(novel**2, axis=1)), 1)
    return means - noise_share[:, None] * novel


def _shape(
    space: Array, points: Array, shares: Array, sizes: Array, spread: Array, rank: int, thin: Array | bool
) -> tuple[Array, Array, Array]:
    """Each component's basis, variances and noise variance, from its covariance inside `space`."""
    width, dim = space.shape
    identity = jnp.eye(width, dtype=space.dtype)
    centres = matmul(shares, points.T)
    products = (points[:, None] * points).reshape(width**2, -1)
    covariance = matmul(shares, products.T).reshape(-1, width, width) - centres[:, None] * centres[..., None]
    present = jnp.sum(space**2, axis=1) > 0.5
    inside = jnp.sum(present, dtype=space.dtype)

    outside = dim - inside
    noise = divide(spread - jnp.trace(covariance, axis1=1, axis2=2), outside)
    noise = noise * divide(sizes, sizes - 1)
    proven = (noise - 1) ** 2 * sizes * outside > 2 * 2**2
    noise = jnp.where(proven & (sizes > 3), jnp.maximum(noise, _LEAST_NOISE_VARIANCE), 1)

    radial = divide(centres, jnp.linalg.norm(centres, axis=1, keepdims=True))
    lacking = jnp.maximum(noise - einsum("kr,krs,ks->k", radial, covariance, radial), 0)
    covariance += jnp.where(thin, 0, lacking)[:, None, None] * radial[:, None] * radial[..., None]
    values, vectors = jnp.linalg.eigh(covariance + jnp.where(present, 0, identity) * noise[:, None, None])
    values = values / noise[:, None]
    low, high = _subspace.noise_edges(inside, sizes[:, None])
    proven = ((values < low) & (low > 0) | (values > high)) & (sizes[:, None] > 3)
    narrow = jnp.minimum(_NARROW_FACTOR * jnp.maximum(values, 0) + _NARROW_OFFSET, 1)
    values = jnp.where(proven, jnp.where(values < 1, narrow, values), 1)

    # Keep the directions that differ most from the noise, by their Kullback-Leibler divergence.
    order = jnp.argsort(jnp.log(values) - values, axis=1)[:, :rank]
    values = jnp.take_along_axis(values, order, axis=1)
    basis = einsum("rd,krl->kdl", space, jnp.take_along_axis(vectors, order[:, None], axis=2))
    return jnp.where(values[:, None] == 1, 0, basis), values * noise[:, None], noise
