"""Share the samples among fitted components and planes, by the second moment on earlier failures.

For a proposal q, that is P E[p / q | failure], and it is convex in the shares. It is lowered by
multiplicative steps, held back toward a first guess so that a mode with no such failure is not
starved.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float

from ...._numerics import divide, matmul, normalize, relative_weights, sort
from ....proposals import PROFILE, Planes, block, layer_log_ratios, layers, with_block
from ...missed_modes import UNCOVERED, coverage
from .._reservoir import Reservoir
from ._tangents import Tangents

# Each step takes the densities of all planes twice, and further ones only fit the noise.
_STEPS = 5
# The first guess counts as a quarter of the failures, and as this many effective ones more.
_TRUST, _TRUSTED_FAILURES, _PROFILE_TRUST = 0.25, 20, 0.1
# A design point may be a corner's or one of many along a curve, so its plane's layers start wide,
# with the trust of so many failures.
WIDE_PROFILE, _FOLLOWED_TRUST = (0.1, 0.3, 0.6), 30
# The part of the guess that is spread evenly over the modes, which protects the small ones.
_EVEN = 0.1
# Planes are neighbours from this cosine on, and count e times less for each `_NEAR` below 1.
_NEIGHBOURS, _NEAR = 0.3, 1 / 3
# The planes move by this much of a Newton step, and by no more than the width of their middle
# layer.
_DAMPING, _LONGEST_RETREAT = 0.7, 0.4
# The offset of a plane that stops short is only a bound, and counts where no other is near.
_BOUND_TRUST = 1e-4
# Within 0.01, Phi(x) is the logistic function of this times x (Haley 1952).
_LOGISTIC = 1.7
# Added to the variance between two planes, which is 0 where they are parallel.
_LEAST_VARIANCE = 0.02


def guessed_shares(tangents: Tangents) -> Planes:
    """The planes with weights and offsets, before any sample has tested them.

    Where the boundary bends, one tangent's offset is mostly noise, so a plane that no second sample
    has confirmed takes the mean of its neighbours'. A plane then claims Phi(-offset), divided among
    those that overlap it (Au and Beck 2001). None claims more than the median plane, since a
    tangent that misleads is often the nearest of all.
    """
    planes, used, origins = tangents.planes, tangents.used, tangents.origins
    found = origins.offsets
    # An offset counts for less the further its tangent was followed. One that stops short is only
    # a bound, and of those the furthest counts most.
    bounds = _BOUND_TRUST * jnp.exp(
        jnp.maximum(2 * (found - jnp.max(jnp.where(used, found, 0))), -40)
    )
    trust = jnp.where(used, jnp.where(origins.short, bounds, 1 / (1 + origins.steps**2) ** 2), 0)
    depths = found + 1 / jnp.maximum(found, 1)

    def visit(index: Array, sums: Array) -> Array:
        cosines, offsets = (
            matmul(block(planes.normals, index), planes.normals.T),
            block(found, index),
        )
        present = block(used, index).astype(cosines.dtype)
        near = jnp.where(cosines > _NEIGHBOURS, jnp.exp((cosines - 1) / _NEAR), 0)
        gaps = (depths * cosines - offsets[:, None]) * lax.rsqrt(1 + _LEAST_VARIANCE - cosines**2)
        inside = jax.nn.sigmoid(_LOGISTIC * gaps)
        pairs = (
            (block(trust, index), near),
            (block(trust, index) * offsets, near),
            (present, inside),
        )
        return sums + jnp.stack([matmul(*pair) for pair in pairs])

    counts, totals, overlaps = planes.over_blocks(visit, jnp.zeros((3, len(used))))
    offsets = jnp.where(
        used & ((origins.owners >= 0) | origins.short), divide(totals, counts), found
    )
    even = jnp.where(used, 1 / jnp.maximum(overlaps, 1), 0)
    median = sort(jnp.where(used, offsets, 1e9))[jnp.sum(used, dtype=int) // 2]
    # A near design point is a corner's or a ball's. Few of its samples fail, so it needs more.
    capped = jnp.maximum(offsets, jnp.where(origins.followed, (offsets + median) / 2, median))
    claims = relative_weights(jnp.where(used, log_ndtr(-capped), -jnp.inf))
    weights = normalize(normalize(even * claims) + _EVEN * normalize(even))
    return replace(planes, weights=weights, offsets=offsets)


def improved_shares(
    guess: tuple[Float[Array, " components"], Planes],
    tangents: Tangents,
    fitted_log_ratios: Float[Array, "components n"],
    prior_share: Array,
    reservoir: Reservoir,
) -> tuple[Float[Array, " components"], Planes]:
    """The components' weights and the planes, after some steps down the second moment.

    The weights of both together sum to 1. The planes may also retreat toward the origin, all
    alike. They never advance, since the failures are fewest just where that would do harm.
    """
    log_probability, masses = reservoir.log_probability, reservoir.shares
    fitted, start = coverage(fitted_log_ratios, log_probability), guess[1]
    floor = prior_share * jnp.exp(log_probability) + 1 / UNCOVERED
    trust = _TRUST + _TRUSTED_FAILURES / reservoir.count
    followed = jnp.sum(jnp.where(tangents.origins.followed, normalize(start.weights), 0))
    # Planes that only one sample gave are the sign of others unseen, which need the wide layers.
    lone = jnp.sum(jnp.where(tangents.origins.owners >= 0, normalize(start.weights), 0))
    profile_trust = (_PROFILE_TRUST + lone / 2) * jnp.array(
        PROFILE
    ) + _FOLLOWED_TRUST / reservoir.count * followed * jnp.array(WIDE_PROFILE)
    profile_trust = jnp.where(start.profile > 0, profile_trust, 0)

    def project(index: Array, along: Array) -> Array:
        products = matmul(block(start.normals, index), reservoir.x.T)
        # Far behind its own plane, a failure counts for nothing there.
        return with_block(
            along, index, jnp.where(tangents.own(index, reservoir.ids), -10, products)
        )

    along = tangents.planes.over_blocks(project, jnp.zeros((len(start.weights), len(masses))))

    def step(_: int, now: tuple[Array, Planes]) -> tuple[Array, Planes]:
        weights, planes = now

        def densities(index: Array) -> list[Array]:
            terms = layer_log_ratios(
                block(along, index), block(planes.offsets, index), planes.profile
            )
            return [coverage(term, log_probability) for term in terms]

        def add(index: Array, total: Array) -> Array:
            return total + matmul(block(planes.weights, index), sum(densities(index)))

        density = tangents.planes.over_blocks(add, matmul(weights, fitted))
        pull = masses / (floor + (1 - prior_share) * density) ** 2

        def collect(index: Array, sums: Array) -> Array:
            """For each plane, the pull on each layer, and the pull along its normal."""
            terms, (means, spreads) = densities(index), layers(block(planes.offsets, index))
            slopes = (block(along, index) - means[..., None]) * spreads[..., None] ** -2
            terms.append(sum(term * slope for term, slope in zip(terms, slopes, strict=True)))  # pyright: ignore[reportArgumentType]
            return with_block(
                sums, index, jnp.stack([matmul(term, pull) for term in terms], axis=1)
            )

        sums = planes.weights[:, None] * tangents.planes.over_blocks(
            collect, jnp.zeros((len(along), 4))
        )
        earned, force = sums[:, :3], jnp.sum(sums[:, 3])
        # Each layer's precision stands for the curvature.
        move = _DAMPING * divide(force, jnp.sum(earned / layers(planes.offsets)[1].T ** 2))
        both = _toward(
            jnp.concatenate([weights, planes.weights]),
            jnp.concatenate([weights * matmul(fitted, pull), jnp.sum(earned, axis=1)]),
            trust * jnp.concatenate([guess[0], start.weights]),
        )
        return both[: len(weights)], replace(
            planes,
            weights=both[len(weights) :],
            offsets=jnp.minimum(
                planes.offsets + jnp.maximum(move, -_LONGEST_RETREAT), start.offsets
            ),
            profile=_toward(planes.profile, jnp.sum(earned, axis=0), profile_trust),
        )

    return lax.fori_loop(0, _STEPS, step, guess)


def _toward(shares: Array, earned: Array, trusted: Array) -> Array:
    """Half a step, in logs, toward the part of the second moment that each share holds down."""
    return normalize(jnp.sqrt(shares * (normalize(earned) + trusted)))
