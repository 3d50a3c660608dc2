"""Estimate the chance of each cell of each input from few samples, by pooling like inputs.

There are far more chances than samples. So a coarse model comes first, and each finer one keeps
only what stands out from its noise:

1. a Gaussian for each input with many values, smooth along its group;
2. a factor for each cell, which a whole group shares;
3. a chance for each value of each discrete input.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...._numerics import divide, matmul, normalize, sums_by
from ....inputs import FEW_CELLS, Parts
from ....proposals import bounds, chance_between

# A deviance above this is seldom chance, even among hundreds.
_STANDS_OUT = 9.0
# Means are taken over so many neighbours on each side, and then over the whole group.
_REACHES = 1, 4, 13, 40
# Neighbouring details share their noise, which so often adds up to more than one degree for each.
_DEGREE = 1.3
# A Gaussian's variance is kept within these. A narrower one can give weights of infinite variance.
_VARIANCES = 0.6, 6.0
# A value that no sample has shown keeps this share of its group's chance. The next may show it.
_BACKING = 0.1
# The deviance of a Poisson count has a mean of about 1, but only half that at this expected count.
_HALF_A_DEGREE = 0.1


def log_ratios_for(
    parts: Parts, x: Float[Array, "n dim"], cells: Int[Array, "n dim"], counts: Float[Array, "n k"]
) -> Float[Array, "dim cells k"]:
    """log(chance / the prior's chance) for `k` components, where each sample `counts` so much."""
    (dim, num_cells), sizes = bounds(parts.edges)[0].shape, jnp.sum(counts, axis=0)
    prior = chance_between(*bounds(parts.edges))[..., None]
    chances = jnp.broadcast_to(prior, (dim, num_cells, len(sizes)))
    if num_cells > FEW_CELLS:
        chances = jnp.where(parts.has_many[:, None, None], _gaussians(parts, x, counts), prior)
    places = (jnp.arange(dim) * num_cells + cells).ravel()
    seen = sums_by(places, jnp.repeat(counts, dim, axis=0), dim * num_cells).reshape(chances.shape)

    def pooled(table: Array) -> Array:
        return _over_groups(parts, table)

    expected = pooled(sizes * chances)
    corrected = _together(pooled(seen), expected)
    # What a cell gains goes to all inputs alike, also to those that no sample has shown there.
    gains = jnp.maximum(corrected - expected, 0) * divide(prior, sizes * pooled(prior).clip(1e-30))
    chances = chances * divide(jnp.minimum(corrected, expected), expected) + gains
    chances = _summing_to_one(parts, prior, chances)
    least = jnp.maximum(jnp.minimum(prior, chances) / 2, _BACKING * chances)
    own = divide(_one_by_one(parts, seen, sizes * chances), sizes)
    own = _summing_to_one(parts, prior, jnp.maximum(own, least))
    chances = jnp.where(parts.is_discrete[:, None, None], own, chances)
    # A little of the prior bounds each factor of a weight. It spoils under one input of a sample.
    kept = 1 / (dim + 10)
    ratios = (1 - kept) * divide(chances, jnp.maximum(prior, 1e-30)) + kept
    return jnp.log(ratios / _over_cells(ratios * prior))


def smoothed(parts: Parts, rows: Float[Array, "dim k"], noise: Array) -> Float[Array, "dim k"]:
    """Split each column into details of every width within each group, and shrink each detail.

    `noise` is the variance of an entry.
    """
    places, sizes = jnp.arange(len(rows)), _over_groups(parts, jnp.ones(len(rows)))
    reaches = jnp.array([0, *_REACHES, len(rows)])[:, None]
    starts = jnp.maximum(places - reaches, parts.groups)
    stops = jnp.minimum(places + reaches + 1, parts.groups + sizes.astype(int))
    sums = jnp.pad(jnp.cumsum(rows, axis=0), ((1, 0), (0, 0)))
    inverse = 1 / (stops - starts).astype(float)[..., None]
    means = (sums[stops] - sums[starts]) * inverse
    details, variances = (-jnp.diff(table, axis=0, append=0.0) for table in (means, inverse))
    deviances, degrees = (
        divide(details**2, variances * noise),
        _DEGREE * (variances > 0).astype(float),
    )

    def pooled(table: Array) -> Array:
        return _over_groups(parts, table.swapaxes(0, 1)).swapaxes(0, 1)

    return jnp.sum(_kept(deviances, degrees, pooled) * details, axis=0)


def _gaussians(parts: Parts, x: Array, counts: Array) -> Float[Array, "dim cells k"]:
    noise, shares = 1 / jnp.maximum(jnp.sum(counts, axis=0), 1e-3), normalize(counts, axis=0)
    first, second = matmul(x.T, shares), matmul(x.T**2, shares)
    means = smoothed(parts, first, noise)
    excess = smoothed(parts, second - means * (2 * first - means) - 1, 3 * noise)
    deviations = jnp.sqrt(jnp.clip(1 + excess, *_VARIANCES))
    low, high = (
        (ends[..., None] - means[:, None]) / deviations[:, None] for ends in bounds(parts.edges)
    )
    return chance_between(low, high)


def _together(seen: Array, expected: Array) -> Float[Array, "dim cells k"]:
    """Expected counts, moved toward those that were seen as far as the difference is no chance."""
    degrees = 1.1 * expected / (expected + _HALF_A_DEGREE)
    return expected + _kept(_deviances(seen, expected), degrees, _over_cells) * (seen - expected)


def _one_by_one(parts: Parts, seen: Array, expected: Array) -> Float[Array, "dim cells k"]:
    """The same for single inputs, whose rates are taken to scatter as a gamma law in each group.

    Where a few parts take all the counts, that law is wide, and so the others get hardly any.
    """
    excess, squares = (
        _over_groups(parts, t) for t in ((seen - expected) ** 2 - expected, expected**2)
    )
    scatter = expected * divide(jnp.maximum(excess, 0), squares.clip(1e-20))
    kept = jnp.maximum(scatter / (1 + scatter), _standing_out(_deviances(seen, expected)))
    return expected + kept * (seen - expected)


def _deviances(seen: Array, expected: Array) -> Array:
    logs = jnp.log(jnp.maximum(seen, 1e-30)) - jnp.log(jnp.maximum(expected, 1e-30))
    return 2 * (seen * logs - seen + expected)


def _standing_out(deviances: Array) -> Array:
    """The non-negative garrote (Breiman 1995)."""
    return divide(jnp.maximum(deviances - _STANDS_OUT, 0), deviances)


def _kept(deviances: Array, degrees: Array, total: Callable[[Array], Array]) -> Array:
    """The share of a difference to keep, alone or by the James-Stein factor of its `total`."""
    together = total(jnp.minimum(deviances, _STANDS_OUT))
    return jnp.maximum(_standing_out(deviances), divide(together - total(degrees), together))


def _summing_to_one(parts: Parts, prior: Array, chances: Array) -> Array:
    """A discrete input's usual value takes what its others leave, since they show a change best."""
    usual = parts.is_discrete[:, None, None] & (prior > 0.5)
    rest = jnp.sum(jnp.where(usual, 0, chances), axis=1, keepdims=True)
    return normalize(jnp.where(usual, jnp.maximum(1 - rest, 0), chances), axis=1)


def _over_groups(parts: Parts, table: Float[Array, "dim ..."]) -> Float[Array, "dim ..."]:
    """For each input, the sum of the rows of its group."""
    return sums_by(parts.groups, table, len(table))[parts.groups]


def _over_cells(table: Float[Array, "dim cells k"]) -> Float[Array, "dim 1 k"]:
    return jnp.sum(table, axis=1, keepdims=True)
