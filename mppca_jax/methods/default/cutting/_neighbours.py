"""Guess cut sets from those that are known. A right guess costs one evaluation, and no bisection.

Systems are made of like parts side by side, so a member can often be swapped for another part that
appears in like cut sets, or that was stated next to it. A whole subsystem often has copies too.
"""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from .... import _random
from ...._numerics import by_rows, pick, relative_weights
from ....inputs import Parts
from ....proposals import CutSets
from ._reduction import Reduction
from ._scouts import off_the_median

# So many guesses are made for each row, since many are known already.
_GUESSES = 8
# A part that shares a set with the old member is this much less likely to stand in for it.
_AS_A_PARTNER = 0.05
# This share of the new parts lie within so many places of the old one.
_NEXT_TO_IT, _PLACES = 0.15, 3
# This share of the guesses move the whole set along the inputs.
_SHIFTED = 0.1


def neighbours(
    parts: Parts,
    known: CutSets,
    together: Bool[Array, "dim dim"],
    key: PRNGKeyArray,
    like: Reduction,
) -> tuple[Reduction, Bool[Array, " rows"]]:
    """A guess for each row of `like`, and whether it is new.

    `together` marks the pairs of parts that share a cut set.
    """
    (size, dim), members, thresholds = like.broken.shape, known.members, known.thresholds
    uniform, rows = _random.uniform(key, (5, size * _GUESSES)), jnp.arange(size * _GUESSES)
    # The guesses of a row are all of one kind, or the kind that is seldom known would take over.
    kinds = jnp.repeat(uniform[4, :size], _GUESSES)
    chosen = pick(relative_weights(known.log_masses / 2), uniform[0])
    present, own = thresholds[chosen] != 0, members[chosen]
    place = (uniform[1] * jnp.sum(present, axis=1, dtype=float)).astype(int)

    # The best stand-in shares sets with all the other members, and none with the one it replaces.
    rest = (present & (jnp.arange(own.shape[1]) != place[:, None]))[..., None]
    sharing = jnp.sum(together[own] & rest, axis=1, dtype=float) ** 4
    sharing *= jnp.where(together[own[rows, place]], _AS_A_PARTNER, 1)
    is_member = jnp.any((own[..., None] == jnp.arange(dim)) & present[..., None], axis=1)
    sums = jnp.cumsum(jnp.where(is_member, 0, sharing), axis=1)
    shared = jnp.argmax(sums > uniform[2, :, None] * sums[:, -1:], axis=1)
    beside = own[rows, place] + jnp.round((2 * uniform[3] - 1) * (_PLACES + 0.5)).astype(int)
    part = jnp.where((kinds < _NEXT_TO_IT) | (sums[:, -1] == 0), beside % dim, shared)

    scores = thresholds[chosen] + 1e-3 * jnp.sign(thresholds[chosen])
    shifts = kinds > 1 - _SHIFTED
    shifted = (own + (uniform[3, :, None] * dim).astype(int)) % dim
    columns = jnp.where(present, by_rows(shifts, shifted, own.at[rows, place].set(part)), dim)
    broken = jnp.zeros((len(rows), dim)).at[rows[:, None], columns].set(scores, mode="drop")
    broken = jnp.where(parts.is_discrete & (broken != 0), off_the_median(parts, broken), 0)
    is_new = known.used[0] & ~known.hold(broken) & (shifts | ~is_member[rows, part])
    first = jnp.arange(size) * _GUESSES + jnp.argmax(is_new.reshape(size, -1), axis=1)
    guesses = replace(
        like,
        broken=broken[first],
        needed=broken[first] != 0,
        turns=0 * like.turns,
        failing=0 * like.failing,
    )
    return guesses, is_new[first]
