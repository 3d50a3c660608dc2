"""A fit that leaves the standard normal only as far as the data prove.

Maximum likelihood learns noise: an error e in a mean multiplies the second moment of the
importance weights by exp(|e|^2), and |e|^2 is about dim / n. docs/method.md gives the reasoning.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .. import _random
from .._numerics import divide, effective_size, einsum, matmul, normalize, relative_weights
from . import _clustering, _linalg, _subspace
from ._mppca import MPPCA
from ._shrinkage import shrunk
from ._user import Model

# Finding the clusters.
# Two unit clusters one standard deviation apart are this wide together, and need no splitting.
_LEAST_WIDE = 1.3
# The search for them keeps this many wide directions at most, which bounds its time.
_MOST_WIDE = 12
# Samples of different margins are set this far apart, which is beyond where clusters merge.
_LABEL_DISTANCE = 4.0
# The variance that a merger may add.
_REACH = 1.0
# Log-weights are capped this many mean deviations above their mean, a deviation being at most as
# much.
_HEAVY = 1.5

# Variances.
# So few samples prove none; and the noise variance leaves 1 only by this many standard errors.
_TOO_FEW, _PROOF = 3, 2
# Below 0.5 the weights' variance is infinite, and no defensive component widens this direction.
_LEAST_NOISE_VARIANCE = 0.55
# A narrow direction is widened to 1.3 v + 0.03 of the widest, since its orientation is not exact.
_NARROW_FACTOR, _NARROW_OFFSET, _LEAST_WIDEST = 1.3, 0.03, 1e-5
# Beyond a plane the prior's variance is about 1 / (mean^2 + 2). This share of that is a closed
# region.
_CLOSED = 0.3


class Fit(NamedTuple):
    model: Model
    memberships: Float[Array, "components n"]  # of every sample, weighted or not
    sizes: Float[Array, " components"]  # the effective number of samples behind each component
    errors: Float[Array, " components"]  # the expected squared error of each mean


def fit(
    key: PRNGKeyArray,
    x: Float[Array, "n dim"],
    log_weights: Float[Array, " n"],
    previous: MPPCA,
    *,
    scores: Float[Array, "m n"] | None = None,
    thin: Array | bool = True,
    repeats: Array | float = 1.0,
) -> Fit:
    """Fit as many components and directions as the data support, up to the shape of `previous`.

    Args:
        previous: a model fitted to other samples. Its means are shrunk toward, and so its
            evidence is kept.
        scores: functions of the samples, if the weighted ones are those where some score is at
            most 0. No cluster mixes two scores.
        thin: whether a component may be narrow along its own mean.
        repeats: how many of the samples are worth one independent sample.
    """
    subspace_key, seed_key = _random.split(key)
    member, even = jnp.isfinite(log_weights), _evened(log_weights)
    size = effective_size(even) / repeats
    used = previous.weights > 0
    old_means = jnp.where(used[:, None], previous.means, 0)
    known = _subspace.orthonormal_rows(jnp.concatenate([old_means, _subspace.axes(x, even, size)]))
    hints = jnp.where(used[:, None, None], previous.basis.mT, 0).reshape(-1, previous.dim)
    num_wide = max(min(2 * previous.num_components // 3, _MOST_WIDE), previous.rank, 2)
    space = _subspace.informative(subspace_key, x, even, known, hints, num_wide, size)

    points = matmul(space, x.T)
    given = jnp.any(old_means != 0, axis=1)
    nearby = _cluster(seed_key, points, scores, even, size, matmul(old_means, space.T), given)
    responsibilities = jnp.where(member, nearby, 0)

    weights = responsibilities * relative_weights(log_weights)
    shares = _capped(weights, jnp.sum(responsibilities, axis=1, keepdims=True))
    sizes = effective_size(shares) / repeats
    raw_means = matmul(shares, x)
    spread = matmul(shares, jnp.sum(x**2, axis=1)) - jnp.sum(raw_means**2, axis=1)
    basis, variances, noise = _shape(space, points, shares, sizes, spread, previous.rank, thin)
    error = noise / jnp.maximum(sizes, 1)
    anchors = raw_means - _subspace.without(raw_means, known)
    free = previous.dim - jnp.sum(known**2)
    means, errors = shrunk(raw_means, anchors, free, error)
    model = MPPCA(normalize(jnp.sum(weights, axis=1)), means, basis, variances, noise)
    return Fit(model, nearby, sizes, errors)


def _evened(log_weights: Float[Array, " n"]) -> Float[Array, " n"]:
    """Weights for finding structure, under which one heavy sample cannot pass for a cluster.

    Half is spread evenly, so that every mode that is being sampled stays in view. Half leans
    toward the heavy samples, which are those that the last proposal covered worst.
    """
    uniform = normalize(jnp.isfinite(log_weights).astype(log_weights.dtype))
    finite = jnp.where(uniform > 0, log_weights, 0)
    typical = jnp.sum(uniform * finite)
    cap = typical + _HEAVY * jnp.minimum(jnp.sum(uniform * jnp.abs(finite - typical)), _HEAVY)
    return (uniform + normalize(jnp.exp(jnp.minimum(log_weights - cap, 0)))) / 2


def _cluster(
    key: PRNGKeyArray,
    points: Array,
    scores: Array | None,
    weights: Array,
    size: Array,
    centres: Array,
    given: Array,
) -> Float[Array, "components n"]:
    """Soft memberships in as many clusters as are far enough apart to need a component each."""
    # Clusters can differ only along directions in which the samples are wider than noise.
    offsets = points - matmul(points, weights)[:, None]
    values, vectors = _linalg.eigh(matmul(offsets * weights, offsets.T))
    wide = values > jnp.maximum(_subspace.noise_edges(jnp.sum(values > 1e-3), size)[1], _LEAST_WIDE)
    vectors = jnp.where(wide, vectors, 0)
    points, centres = matmul(vectors.T, points), matmul(centres, vectors)

    if scores is not None and len(scores) > 1:
        # Which score is lowest becomes a coordinate, so that no cluster mixes two of them.
        labels = _LABEL_DISTANCE * jax.nn.one_hot(
            jnp.argmin(scores, axis=0), len(scores), axis=0, dtype=points.dtype
        )
        owned = normalize(_clustering.nearest(points, centres) * weights)
        points = jnp.concatenate([points, labels])
        centres = jnp.concatenate([centres, matmul(owned, labels.T)], axis=1)

    def regroup(carry: tuple[Array, Array], key: PRNGKeyArray) -> tuple[tuple[Array, Array], None]:
        centres = _clustering.seed(key, points, weights, carry[0], carry[1] > 0, candidates=3)
        centres, mass = _clustering.lloyd(points, weights, centres, steps=2)
        return _clustering.merge(
            centres, mass * size, _REACH, 2 * jnp.sum(wide, dtype=points.dtype)
        ), None

    # The second round reuses the slots that merging freed.
    (centres, sizes), _ = lax.scan(
        regroup, (centres, given.astype(points.dtype)), _random.split(key)
    )
    closeness = _clustering.closeness(points, centres) + jnp.log(sizes)[:, None]
    return normalize(relative_weights(closeness, axis=0), axis=0)


def _capped(weights: Float[Array, "k n"], counts: Float[Array, "k 1"]) -> Float[Array, "k n"]:
    """Rows that sum to 1, with no weight much above 1/sqrt(count) (Ionides 2008)."""
    weights, limit = normalize(weights), lax.rsqrt(jnp.maximum(counts, 1))
    cap = limit
    for _ in range(2):
        cap = limit * jnp.sum(jnp.minimum(weights, cap), axis=1, keepdims=True)
    return normalize(jnp.minimum(weights, cap))


def _shape(
    space: Array,
    points: Array,
    shares: Array,
    sizes: Array,
    spread: Array,
    rank: int,
    thin: Array | bool,
) -> tuple[Array, Array, Array]:
    """Each component's basis, variances and noise variance, from its covariance inside `space`."""
    width, dim = space.shape
    identity = jnp.eye(width, dtype=space.dtype)
    centres = matmul(shares, points.T)
    offsets = points - centres[..., None]
    covariance = matmul((shares[:, None] * offsets).reshape(-1, points.shape[1]), points.T)
    covariance = covariance.reshape(-1, width, width)
    present = jnp.sum(space**2, axis=1) > 0.5
    inside = jnp.sum(present, dtype=space.dtype)

    outside = dim - inside
    noise = divide(spread - jnp.trace(covariance, axis1=1, axis2=2), outside)
    noise = noise * divide(sizes, sizes - 1)
    proven = (noise - 1) ** 2 * sizes * outside > 2 * _PROOF**2
    noise = jnp.where(proven & (sizes > _TOO_FEW), jnp.maximum(noise, _LEAST_NOISE_VARIANCE), 1)

    radial = divide(centres, jnp.linalg.norm(centres, axis=1, keepdims=True))
    depth = einsum("kr,krs,ks->k", radial, covariance, radial)
    thin |= depth * (jnp.sum(centres**2, axis=1) + 2) < _CLOSED
    lacking = jnp.maximum(noise - depth, 0)
    covariance += jnp.where(thin, 0, lacking)[:, None, None] * radial[:, None] * radial[..., None]
    values, vectors = _linalg.eigh(
        covariance + jnp.where(present, 0, identity) * noise[:, None, None]
    )
    values = values / noise[:, None]
    low, high = _subspace.noise_edges(inside, sizes[:, None])
    proven = ((values < low) & (low > 0) | (values > high)) & (sizes[:, None] > _TOO_FEW)
    widest = jnp.where(outside > 0, 1, jnp.clip(values[:, -1:], _LEAST_WIDEST, 1))
    narrow = jnp.minimum(_NARROW_FACTOR * jnp.maximum(values, 0) + _NARROW_OFFSET * widest, 1)
    values = jnp.where(proven, jnp.where(values < 1, narrow, values), 1)

    # Keep the directions that differ most from the noise, by their Kullback-Leibler divergence.
    order = jnp.argsort(jnp.log(values) - values, axis=1)[:, :rank]
    values = jnp.take_along_axis(values, order, axis=1)
    basis = einsum("rd,krl->kdl", space, jnp.take_along_axis(vectors, order[:, None], axis=2))
    return jnp.where(values[:, None] == 1, 0, basis), values * noise[:, None], noise
