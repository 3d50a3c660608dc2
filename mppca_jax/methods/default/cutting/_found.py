"""The table of the cut sets that were found, likeliest first."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .... import _random
from ....proposals import CUT_SET_BLOCK, CutSets
from ..._settings import Settings

# The most members of a cut set, of discrete parts and of others. Larger ones come in crowds.
_MOST_DISCRETE, MOST_CONTINUOUS = 10, 5
_MOST_SETS = 4096
# A cut set that is less likely than this is of no use to a probability of 1e-12.
_LEAST_MASS = 1e-15


def no_cut_sets(run: Settings) -> CutSets:
    """Discrete parts have many sets that are cheap to find, and exact thresholds."""
    plan, discrete = run.plan, run.plan.mostly_discrete
    blocks = -(-min(plan.batch_size * (2 if discrete else 1), _MOST_SETS) // CUT_SET_BLOCK)
    most = min(_MOST_DISCRETE if discrete else MOST_CONTINUOUS, plan.dim)
    return CutSets.none(blocks * CUT_SET_BLOCK, most, with_layers=not discrete)


def merged(old: CutSets, new: CutSets) -> CutSets:
    """The likeliest of both, with each set only once."""
    both, slots = jax.tree.map(lambda *tables: jnp.concatenate(tables), old, new), len(old.members)
    names, places = _names(both), jnp.arange(len(both.members))
    repeats = jnp.any((names[slots:, None] == names) & (places < places[slots:, None]), axis=1)
    kept = ~jnp.pad(repeats, (slots, 0)) & (both.log_masses > math.log(_LEAST_MASS))
    order = lax.top_k(jnp.where(kept, both.log_masses, -jnp.inf), slots)[1]
    both = replace(both, thresholds=jnp.where(kept[:, None], both.thresholds, 0))
    return jax.tree.map(lambda table: table[order], both)


def _names(sets: CutSets) -> Array:
    """A hash of the members and their sides, and of the values of the discrete ones."""
    sides = jnp.where(sets.is_step, sets.thresholds, jnp.sign(sets.thresholds))
    words = _random.scrambled(sides.astype(jnp.float32).view(jnp.uint32))
    words = _random.scrambled(words + sets.members.astype(jnp.uint32))
    return jnp.sum(words, axis=1, where=sets.thresholds != 0, dtype=jnp.uint32)
