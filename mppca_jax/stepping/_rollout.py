"""The batched time loop around a scalarised step."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ._emit import evaluate
from ._graph import Graph, Node
from ._scalarize import UnsuitableError, require_small, scalarize

# Bytes per array advanced together on a CPU. Up to this size XLA runs a step's many small loops
# in order on one thread, which is faster than handing them between threads.
_CPU_CHUNK_BYTES = 512


def rollout(
    step: Callable[[Array, Array], Array],
    states: Float[Array, "batch state"],
    inputs: Float[Array, "batch time input"],
    *,
    substeps: int = 1,
    observe: Callable[[Array], Any] | None = None,
) -> Any:
    """Advance a batch of simulations, several times faster on a CPU than `vmap` of a `scan`.

    The step is traced once and evaluated with each component of the state as its own array.
    Components that `observe` never depends on are dropped. An operation with no scalar rule runs
    through `vmap`, and so does the whole step if it has large arrays, random keys, custom
    derivatives or side effects.

    Args:
        step: `step(state, input) -> state` for one sample; both arguments are vectors.
        states: the initial states.
        inputs: one row of inputs per sample and time.
        substeps: the steps taken with each row of `inputs`.
        observe: what to record of the state after each row, as an array or any pytree of
            them; by default, all of it. Each array gains the axes (batch, time).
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
        advance = _scalar_loop(step, observe, states, inputs, substeps)
    except UnsuitableError:
        return jax.vmap(lambda s, u: plain_rollout(step, s, u, substeps, observe))(states, inputs)
    count = -(-len(states) * states.dtype.itemsize // _CPU_CHUNK_BYTES)
    if count <= 1 or jax.default_backend() != "cpu":
        return advance(states, inputs)
    size = _CPU_CHUNK_BYTES // states.dtype.itemsize

    def chunks(array: Array) -> Array:
        padding = [(0, count * size - len(array))] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding, mode="edge").reshape(count, size, *array.shape[1:])

    records = lax.map(lambda chunk: advance(*chunk), (chunks(states), chunks(inputs)))
    return jax.tree.map(
        lambda leaf: leaf.reshape(count * size, *leaf.shape[2:])[: len(states)], records
    )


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


def _scalar_loop(
    step: Callable, observe: Callable, states: Array, inputs: Array, substeps: int
) -> Callable[[Array, Array], Any]:
    graph = Graph()
    specs = [jax.ShapeDtypeStruct(array.shape[-1:], array.dtype) for array in (states, inputs)]
    for spec in specs:
        require_small(spec)
    state_nodes, input_nodes = (
        np.array([graph.add("input", spec.dtype, tag=object()) for _ in range(spec.size)])
        for spec in specs
    )
    # JAX would trace `step` itself only once, and miss a global that has changed since.
    traced = jax.make_jaxpr(lambda *arguments: step(*arguments))(*specs)
    if [(aval.shape, aval.dtype) for aval in traced.out_avals] != [(specs[0].shape, states.dtype)]:
        raise ValueError(f"step must return one array like its state; got {traced.out_avals}.")
    (stepped,) = scalarize(graph, traced, [state_nodes, input_nodes])
    watched, shapes = jax.make_jaxpr(lambda state: observe(state), return_shape=True)(specs[0])
    observed = scalarize(graph, watched, [state_nodes])
    records: list[Node] = [node for leaf in observed for node in leaf.flat]

    live: list[int] = []
    while True:
        needed = set(graph.needed_for(records + list(stepped[live])))
        wanted = [index for index, node in enumerate(state_nodes) if node in needed]
        if wanted == live:
            break
        live = wanted
    carried, updates = list(state_nodes[live]), list(stepped[live])

    def advance(states: Array, inputs: Array) -> Any:
        first = states[:, 0]
        one = ((first == first) | (first != first)).astype(jnp.float32)

        def run(outputs: list[Node], state: list[Array], row: list[Array]) -> list[Array]:
            known = dict(zip([*carried, *input_nodes], [*state, *row], strict=True))
            return evaluate(graph.needed_for(outputs), outputs, known, one)

        def block(state: list[Array], given: Array) -> tuple[list[Array], list[Array]]:
            row = list(given)
            state = lax.fori_loop(0, substeps, lambda _, state: run(updates, state, row), state)
            values = iter(run(records, state, row))
            return state, [jnp.stack([next(values) for _ in leaf.flat]) for leaf in observed]

        _, history = lax.scan(block, [states[:, i] for i in live], jnp.moveaxis(inputs, 0, -1))
        leaves = [
            jnp.moveaxis(path, -1, 0).reshape(*inputs.shape[:2], *leaf.shape)
            for path, leaf in zip(history, observed, strict=True)
        ]
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    return advance
