"""The score: a small network that says how much a particle's next step matters."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .. import _random
from .._numerics import matmul

_WIDTH = 32
# An integer may be a label, such as a mode of operation, so each of its values has a row of
# weights. Values that differ by a multiple of `_LABELS` share one.
_LABELS, _MOST_LABELLED = 64, 8
_MOST_MARGINS = 8
# The network's outputs are of order 1, and log-probabilities span tens.
_GAIN = 4.0
_LEAST_LOG = -69.0  # of a chance, which float32 can then still divide by
_LARGEST = 1e18  # its square is finite


class Features(NamedTuple):
    """What the score sees of particles. The first of the `numbers` is the least margin."""

    numbers: Float[Array, "... numbers"]
    labels: Int[Array, "... labels"]


def features_of(seen: Any, margins: Float[Array, "n margins"]) -> Features:
    count = len(margins)
    leaves = [
        leaf.reshape(count, -1)
        for leaf in jax.tree.leaves(seen)
        if leaf.size and not jnp.issubdtype(leaf.dtype, jax.dtypes.extended)
    ]
    own = [margins] if 1 < margins.shape[1] <= _MOST_MARGINS else []
    columns = [jnp.min(margins, axis=1, keepdims=True), *own, *leaves]
    numbers = jnp.concatenate([jnp.real(column).astype(float) for column in columns], axis=1)
    whole = [leaf.astype(jnp.int32) for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.integer)]
    labels = jnp.concatenate([jnp.zeros((count, 0), jnp.int32), *whole], axis=1)
    numbers = jnp.where(jnp.abs(numbers) < _LARGEST, numbers, 0)
    return Features(numbers, labels[:, :_MOST_LABELLED] % _LABELS)


def _activation(x: Array) -> Array:
    """SiLU with a ramp for its sigmoid, which would take half of a run's time on a CPU."""
    return x * jnp.clip(x / 4 + 0.5, 0, 1)


class Network(eqx.Module):
    """The trained part of a score."""

    matrices: tuple[Array, ...]
    biases: tuple[Array, ...]
    embedding: Float[Array, "labels values width"]

    def __call__(self, numbers: Float[Array, "n numbers"], labels: Int[Array, "n labels"]) -> Array:
        first, second, last = (
            lambda x, matrix=matrix, bias=bias: matmul(x, matrix) + bias[None]
            for matrix, bias in zip(self.matrices, self.biases, strict=True)
        )
        hidden = first(numbers)
        for table, label in zip(self.embedding, labels.T, strict=True):
            if jax.default_backend() == "cpu":
                hidden += table[label]
            else:  # a look-up's gradient is a scatter-add, which has no fixed order on a GPU
                hidden += matmul(jax.nn.one_hot(label, _LABELS, dtype=table.dtype), table)
        return last(_activation(second(_activation(hidden))))


class Score(eqx.Module):
    """The chance h to fail from a state, and the relative deviation of h over the next step.

    The estimate's variance is least if a particle's share of the effort is its weight times the
    product of the two (Aristoff and Zuckerman 2020).

    Attributes:
        centre: with `scale`, it standardises the numbers.
        is_trained: false until a pass has met a failure.
    """

    network: Network
    centre: Float[Array, " numbers"]
    scale: Float[Array, " numbers"]
    is_trained: Bool[Array, ""]
    num_steps: int = eqx.field(static=True)

    @classmethod
    def untrained(cls, key: PRNGKeyArray, like: Features, num_steps: int) -> Self:
        size = like.numbers.shape[-1]
        # One draw serves both hidden layers and their biases. The last layer starts at 0.
        drawn = 2 * _random.uniform(key, (size + 2 + _WIDTH + 2, _WIDTH)) - 1
        first, second = drawn[: size + 3] / (size + 2) ** 0.5, drawn[size + 3 :] / _WIDTH**0.5
        network = Network(
            (first[1:], second[1:], jnp.zeros((_WIDTH, 2))),
            (first[0], second[0], jnp.zeros(2)),
            jnp.zeros((like.labels.shape[-1], _LABELS, _WIDTH)),
        )
        return cls(network, jnp.zeros(size), jnp.ones(size), jnp.bool_(False), num_steps)

    def standardised_for(self, numbers: Float[Array, "n numbers"], counted: Array) -> Self:
        centre = jnp.mean(numbers, axis=0, where=counted[:, None])
        spread = jnp.mean(jnp.abs(numbers - centre[None]), axis=0, where=counted[:, None])
        varies = spread > 1e-5 * jnp.abs(centre)
        return replace(self, centre=centre, scale=jnp.where(varies, spread, jnp.inf))

    def __call__(self, features: Features, steps_done: Array) -> tuple[Array, Array]:
        """The logs of the chance and of its relative deviation, for a batch of particles."""
        numbers = (features.numbers - self.centre[None]) / self.scale[None]
        left = jnp.maximum(self.num_steps - steps_done, 1).astype(float)
        left = jnp.broadcast_to(left, len(numbers)) / self.num_steps
        # Far from what it was trained on, a number still has an order but no longer a size.
        numbers = numbers * jax.lax.rsqrt(1 + jnp.abs(numbers) / 4)
        inputs = jnp.column_stack([numbers, 4 * left - 2, jnp.log(left) + 1])
        odds, deviation = self.network(inputs, features.labels).T
        log_chance = jnp.maximum(jax.nn.log_sigmoid(_GAIN * (odds - 2)), _LEAST_LOG)
        return log_chance, jnp.clip(deviation - 1, -5, 5)
