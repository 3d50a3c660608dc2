"""Plain adaptive multilevel splitting on the margin, to set beside the learnt score.

It is the unbiased form of Bréhier et al. (2016). Each round drops the half of the paths that came
least near to failure, ties included, and branches their replacements from the others.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np


@functools.partial(jax.jit, static_argnums=0)
def _continued(process, states, kept, key):
    """The paths, simulated anew after their first `kept` states; and their least margins so far."""

    def one(states, kept, key):
        def advance(state, row):
            moment, old, key = row
            new = process.step(state, key)
            new = jax.tree.map(lambda a, b: jnp.where(moment < kept, a, b), old, new)
            return new, new

        first = process.start(key)
        keys = jax.random.split(jax.random.fold_in(key, 1), process.num_steps)
        states = jax.lax.scan(advance, first, (jnp.arange(process.num_steps), states, keys))[1]
        return states, jax.lax.cummin(jax.vmap(process.margin)(states).astype(float))

    return jax.vmap(one)(states, kept, jax.random.split(key, len(kept)))


def estimate(process, probability, budget, seed):
    """The estimate and its evaluations. The true `probability` only sizes the population."""
    count, steps = int(budget / (1 - 0.3 * np.log2(probability))), process.num_steps
    rng, keys = np.random.default_rng(seed), iter(jax.random.split(jax.random.key(seed), 999))
    like = jax.eval_shape(process.start, jax.random.key(0))
    states = jax.tree.map(lambda a: jnp.zeros((count, steps, *a.shape), a.dtype), like)
    states, least = jax.tree.map(np.array, _continued(process, states, np.zeros(count), next(keys)))
    weight, spent = 1.0, float(count)
    while (level := np.sort(least[:, -1])[count // 2]) > 0:
        dropped = np.flatnonzero(least[:, -1] >= level)
        if len(dropped) == count:
            return 0.0, spent
        # Ties make the number vary, and rounding it up spares compilations.
        size = count // 2 + 1 if len(dropped) <= count // 2 + 1 else count
        parents = rng.choice(np.flatnonzero(least[:, -1] < level), size)
        kept = 1.0 + np.argmax(least[parents] < level, axis=1)
        new = _continued(process, jax.tree.map(lambda a, p=parents: a[p], states), kept, next(keys))
        for table, rows in zip(jax.tree.leaves((states, least)), jax.tree.leaves(new), strict=True):
            table[dropped] = np.asarray(rows)[: len(dropped)]
        weight *= 1 - len(dropped) / count
        spent += np.sum(1 - kept[: len(dropped)] / steps)
    return weight * np.mean(least[:, -1] <= 0), spent
