"""A rollout as a graph of scalar operations, and its evaluation by XLA."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ._emit import evaluate
from ._graph import Graph, Node
from ._scalarize import require_small, scalarize

# Bytes per array advanced together on a CPU. Up to this size XLA runs a step's many small loops
# in order on one thread, which is faster than handing them between threads.
_CPU_CHUNK_BYTES = 512


@dataclasses.dataclass(frozen=True, eq=False)
class Loop:
    """It takes the inputs, and tables with a row per sample: the states, then any parameters.

    Attributes:
        inputs: the nodes of one row of inputs.
        columns: the table and column of each parameter, and of each component that matters.
        updates: the next value of each such component.
        records: what is observed, as the nodes of each array. Each gives (batch, time, nodes).
    """

    graph: Graph
    inputs: list[Node]
    columns: dict[Node, tuple[int, int]]
    updates: dict[Node, Node]
    records: list[list[Node]]
    substeps: int

    @property
    def recorded(self) -> list[Node]:
        return [node for record in self.records for node in record]

    def with_xla(self, inputs: Array, *tables: Array) -> list[Array]:
        size = _CPU_CHUNK_BYTES // tables[0].dtype.itemsize
        count = -(-len(inputs) // size)
        if count <= 1 or jax.default_backend() != "cpu":
            return self._advance(inputs, *tables)

        def chunks(array: Array) -> Array:
            padding = [(0, count * size - len(array))] + [(0, 0)] * (array.ndim - 1)
            return jnp.pad(array, padding, mode="edge").reshape(count, size, *array.shape[1:])

        paths = lax.map(lambda chunk: self._advance(*chunk), list(map(chunks, (inputs, *tables))))
        return [path.reshape(count * size, *path.shape[2:])[: len(inputs)] for path in paths]

    def _advance(self, inputs: Array, *tables: Array) -> list[Array]:
        first = tables[0][:, 0]
        one = ((first == first) | (first != first)).astype(jnp.float32)
        given = {node: tables[table][:, column] for node, (table, column) in self.columns.items()}
        updates = list(self.updates.values())

        def run(outputs: list[Node], state: list[Array], row: list[Array]) -> list[Array]:
            known = given | dict(zip([*self.updates, *self.inputs], [*state, *row], strict=True))
            return evaluate(self.graph.needed_for(outputs), outputs, known, one)

        def block(state: list[Array], now: Array) -> tuple[list[Array], list[Array]]:
            row = list(now)
            state = lax.fori_loop(0, self.substeps, lambda _, s: run(updates, s, row), state)
            values = iter(run(self.recorded, state, row))
            return state, [jnp.stack([next(values) for _ in record]) for record in self.records]

        start = [given[node] for node in self.updates]
        return [
            jnp.moveaxis(p, -1, 0) for p in lax.scan(block, start, jnp.moveaxis(inputs, 0, -1))[1]
        ]


def traced(
    step: Callable, observe: Callable, states: Array, inputs: Array, substeps: int
) -> tuple[Loop, list[Array], Any]:
    """The loop, its tables, and the shapes of one observation."""
    graph = Graph()
    specs = [jax.ShapeDtypeStruct(array.shape[-1:], array.dtype) for array in (states, inputs)]
    for spec in specs:
        require_small(spec)
    state_nodes, input_nodes = (
        np.array([graph.add("input", spec.dtype, tag=object()) for _ in range(spec.size)])
        for spec in specs
    )
    # JAX would trace `step` itself only once, and miss a global that has changed since.
    program = jax.make_jaxpr(lambda *arguments: step(*arguments))(*specs)
    if [(aval.shape, aval.dtype) for aval in program.out_avals] != [(specs[0].shape, states.dtype)]:
        raise ValueError(f"step must return one array like its state; got {program.out_avals}.")
    (stepped,) = scalarize(graph, program, [state_nodes, input_nodes])
    watched, shapes = jax.make_jaxpr(lambda state: observe(state), return_shape=True)(specs[0])
    records = [list(leaf.flat) for leaf in scalarize(graph, watched, [state_nodes])]

    live: list[int] = []
    while True:
        needed = graph.needed_for(
            [node for record in records for node in record] + [*stepped[live]]
        )
        wanted = [index for index, node in enumerate(state_nodes) if node in set(needed)]
        if wanted == live:
            break
        live = wanted

    columns, tables = {state_nodes[index]: (0, index) for index in live}, [states]
    parameters = [node for node in needed if node.op == "parameter"]
    for dtype in dict.fromkeys(node.dtype for node in parameters):
        alike = [node for node in parameters if node.dtype == dtype]
        columns |= {node: (len(tables), column) for column, node in enumerate(alike)}
        row = jnp.stack([node.payload for node in alike])
        tables.append(jnp.broadcast_to(row, (len(states), len(row))))
    for node in graph.nodes:
        if node.op == "parameter":
            node.payload = None  # the loop outlives this trace
    updates = dict(zip(state_nodes[live], stepped[live], strict=True))
    return Loop(graph, list(input_nodes), columns, updates, records, substeps), tables, shapes
