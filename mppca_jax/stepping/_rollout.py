"""The batched time loop around a scalarised step."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from . import _native
from ._loop import traced
from ._scalarize import UnsuitableError


def rollout(
    step: Callable[[Array, Array], Array],
    states: Float[Array, "batch state"],
    inputs: Float[Array, "batch time input"],
    *,
    substeps: int = 1,
    observe: Callable[[Array], Any] | None = None,
) -> Any:
    """Advance a batch of simulations, several times faster on a CPU than `vmap` of a `scan`.

    The step is traced once and broken into operations on single numbers. Components that `observe`
    never depends on are dropped. On a CPU the rest becomes vectorised native code, which uses every
    core. XLA runs it on other devices, for gradients, and if an operation has no scalar rule. A
    step with large arrays, random keys, custom derivatives or side effects runs through `vmap`.

    Args:
        step: `step(state, input) -> state` for one sample; both arguments are vectors.
        states: the initial states.
        inputs: one row of inputs per sample and time.
        substeps: the steps taken with each row of `inputs`.
        observe: what to record of the state after each row, as an array or any pytree of
            them; by default, all of it. Each array gains the axes (batch, time).

    Returns:
        What `observe` gave, for each sample and time.

    Example:
        ```python
        def step(state, force):
            angle, rate = state
            return state + 0.01 * jnp.array([rate, force[0] - jnp.sin(angle)])

        forces = jax.random.normal(key, (1000, 50, 1))
        paths = mj.stepping.rollout(step, jnp.zeros((1000, 2)), forces, substeps=10)
        ```
    """
    states, inputs = jnp.asarray(states), jnp.asarray(inputs)
    if states.ndim != 2 or inputs.ndim != 3 or len(states) != len(inputs):
        raise ValueError(
            "states must have shape (batch, state) and inputs (batch, time, input); "
            f"got {states.shape} and {inputs.shape}."
        )
    if substeps < 1:
        raise ValueError(f"substeps must be at least 1; got {substeps}.")
    observe = observe or (lambda state: state)
    try:
        loop, tables, shapes = traced(step, observe, states, inputs, substeps)
    except UnsuitableError:
        return jax.vmap(lambda s, u: plain_rollout(step, s, u, substeps, observe))(states, inputs)
    paths = iter(_native.run(loop, inputs, tables))
    return jax.tree.map(lambda like: next(paths).reshape(*inputs.shape[:2], *like.shape), shapes)


def plain_rollout(
    step: Callable[[Array, Array], Array],
    state: Float[Array, " state"],
    inputs: Float[Array, "time input"],
    substeps: int,
    observe: Callable[[Array], Any],
) -> Any:
    """What `rollout` computes, for one sample and with no transformation."""

    def block(state: Array, row: Array) -> tuple[Array, Any]:
        state = lax.fori_loop(0, substeps, lambda _, state: step(state, row), state)
        return state, observe(state)

    return lax.scan(block, state, inputs)[1]
