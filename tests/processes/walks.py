"""A queue's length as a process, whose probability is a power of a matrix."""

import jax
import jax.numpy as jnp
import numpy as np

import mppca_jax as mj

STEPS, UP, LIMIT = 24, 0.3, 9
OPTIONS = {"key": jax.random.key(0), "max_evaluations": 6000, "method": mj.Splitting()}


def first_passages(limit=LIMIT, leaves=0.0):
    """The chance to fail at each step. A queue that stays empty ends with the chance `leaves`."""
    moves = UP * np.eye(limit, k=1) + (1 - UP) * np.eye(limit, k=-1)
    moves[0, 0] = (1 - UP) * (1 - leaves)
    return np.array([UP * np.linalg.matrix_power(moves, t)[0, -1] for t in range(STEPS)])


TRUTH = first_passages().sum()


def step(length, key):
    return jnp.maximum(length + jnp.where(jax.random.bernoulli(key, UP), 1, -1), 0)


def plain_step(length, rng):
    return max(length + (1 if rng.random() < UP else -1), 0)


def start(_):
    return 0


def margin(length):
    return LIMIT - length


QUEUE = mj.process(start, step, margin, STEPS)
PLAIN_QUEUE = mj.process(start, plain_step, margin, STEPS)
