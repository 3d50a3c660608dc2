"""Take a saved proposal apart into components and planes, in the fixed shapes of a new run."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..._numerics import divide, matmul, normalize, select
from ...proposals import MPPCA
from .learning import Tangents

# Directions with this cosine differ only by rounding in float32.
_PARALLEL = 0.9999


def _directions(saved: MPPCA) -> tuple[Array, Array]:
    lengths = jnp.linalg.norm(saved.means, axis=1)
    return divide(saved.means, lengths[:, None]), lengths


def _is_plane(saved: MPPCA) -> Bool[Array, " components"]:
    """Which components differ from the prior only along their own mean, their first direction."""
    if saved.rank == 0:
        return jnp.zeros(saved.num_components, bool)
    along = jnp.sum(_directions(saved)[0] * saved.basis[..., 0], axis=1) > _PARALLEL
    return along & (saved.noise_variance == 1) & jnp.all(saved.basis[..., 1:] == 0, axis=(1, 2))


def components(saved: MPPCA, like: MPPCA, skip_planes: bool, widen: bool) -> MPPCA:
    """The heaviest components of `saved` in the shape of `like`, or `like` if there is none.

    Of those in one direction, such as a component and its defensive one, the heaviest stands for
    all.

    Args:
        widen: make none narrower than the noise, since the failures may have moved.
    """
    saved = jax.tree.map(lambda field: jnp.asarray(field, float), saved)
    is_prior = jnp.all(saved.means == 0, axis=1) & jnp.all(saved.variances == 1, axis=1)
    skipped = (is_prior & (saved.noise_variance == 1)) | (skip_planes & _is_plane(saved))
    count = min(4 * like.num_components, saved.num_components)
    weights, order = lax.top_k(jnp.where(skipped, 0, saved.weights), count)
    directions = _directions(saved)[0][order]
    same = matmul(directions, directions.T) > _PARALLEL
    same |= jnp.all(saved.means[order, None] == saved.means[order], axis=2)
    first = jnp.argmax(same, axis=1) == jnp.arange(count)
    weights = jnp.where(first, jnp.sum(jnp.where(same, weights, 0), axis=1), 0)
    weights, kept = lax.top_k(weights, min(like.num_components, count))
    order, count, rank = order[kept], len(kept), min(like.rank, saved.rank)
    noise = like.noise_variance.at[:count].set(saved.noise_variance[order])
    variances = (
        jnp.tile(noise[:, None], like.rank).at[:count, :rank].set(saved.variances[order, :rank])
    )
    model = MPPCA(
        jnp.zeros_like(like.weights).at[:count].set(normalize(weights)),
        like.means.at[:count].set(saved.means[order]),
        like.basis.at[:count, :, :rank].set(saved.basis[order, :, :rank]),
        jnp.maximum(variances, noise[:, None]) if widen else variances,
        noise,
    )
    return select(weights[0] > 0, model, like)


def planes(saved: MPPCA, empty: Tangents) -> tuple[Tangents, Array]:
    """The planes of `saved`, each known by its widest layer, and their share of it."""
    saved = jax.tree.map(lambda field: jnp.asarray(field, float), saved)
    is_plane, count = _is_plane(saved), min(empty.most, saved.num_components)
    widest = is_plane & jnp.all(saved.variances == 1, axis=1)
    weights, order = lax.top_k(jnp.where(widest, saved.weights, 0), count)
    normals, lengths = _directions(saved)
    offsets = empty.planes.offsets.at[:count].set(lengths[order])
    found = replace(
        empty.planes,
        weights=empty.planes.weights.at[:count].set(normalize(weights)),
        normals=empty.planes.normals.at[:count].set(normals[order]),
        offsets=offsets,
    )
    share = jnp.where(weights[0] > 0, jnp.sum(jnp.where(is_plane, saved.weights, 0)), 0)
    return replace(empty, planes=found, origins=replace(empty.origins, offsets=offsets)), share
