"""Endless random finite Markov chains, each with its exact probability of failure.

A chain's states lie on levels, and it fails on reaching the last. Most moves lead down, and a few
rare ones skip levels. The states are numbered at random. In half of the chains the margin is only
pass or fail, so that the way up has to be learnt from the states' numbers alone.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import mppca_jax as mj

STATES, STEPS = 48, 40


class Step(eqx.Module):
    successors: jax.Array
    log_chances: jax.Array

    def __call__(self, state, key):
        return self.successors[state, jax.random.categorical(key, self.log_chances[state])]


class Table(eqx.Module):
    values: jax.Array

    def __call__(self, state):
        return self.values[state]


class Start(eqx.Module):
    state: jax.Array

    def __call__(self, key):
        return self.state


def _moves(rng, levels):
    """Each state's five successors, and their chances."""
    top = levels.max()

    def log_uniform(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high), STATES))

    rises = np.column_stack([np.tile([-2, -1, 0, 1], (STATES, 1)), rng.integers(2, 5, STATES)])
    wanted = np.clip(levels[:, None] + rises, 0, top)
    successors = np.vectorize(lambda level: rng.choice(np.flatnonzero(levels == level)))(wanted)
    up = log_uniform(0.02, 0.25)
    skip = log_uniform(1e-3, 2e-2) * (rng.random(STATES) < 0.15)
    rest = rng.dirichlet([1, 3, 2], STATES) * (1 - up - skip)[:, None]
    return successors, np.column_stack([rest, up, skip])


def chain(seed):
    """A process, and its probability, which is from 1e-10 to 1e-3."""
    rng = np.random.default_rng(seed)
    while True:
        levels = rng.permutation(np.arange(STATES) % rng.integers(6, 14))
        (successors, chances), fails = _moves(rng, levels), levels == levels.max()
        first, exact = np.argmin(levels), fails.astype(float)
        for _ in range(STEPS):
            exact = np.where(fails, 1, np.sum(chances * exact[successors], axis=1))
        if 1e-10 < exact[first] < 1e-3:
            break
    margins = levels.max() - levels if rng.random() < 0.5 else 1 - 2 * fails
    step = Step(jnp.asarray(successors), jnp.log(jnp.asarray(chances, float)))
    margin = Table(jnp.asarray(margins, float))
    return mj.process(Start(jnp.asarray(first)), step, margin, STEPS), exact[first]
