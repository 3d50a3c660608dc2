"""Evaluate a scalar graph on a batch, with one array per node."""

from collections import defaultdict

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ._graph import Node

_WORK = {"wrap": 50, "sin": 20, "cos": 20, "pow": 40, "constant": 0, "input": 0, "parameter": 0}
_NEVER_REPEATED = ("div", "sqrt", "pow", "exp", "log")  # by XLA's own choice
_WORTH_STORING = 45


def _choose_stored(nodes: list[Node], outputs: list[Node]) -> set[Node]:
    """The shared nodes that are cheaper to keep in memory than to compute again.

    XLA's CPU backend makes one loop per stored value, and recomputes everything else inside each
    loop that needs it. A node is stored when the work so repeated passes `_WORTH_STORING`.
    """
    given = set(outputs) | {node for node in nodes if node.op in _NEVER_REPEATED}
    users: dict[Node, set[Node]] = defaultdict(set)
    loops: dict[Node, set[Node]] = defaultdict(set)
    for node in reversed(nodes):
        for arg in node.args:
            users[arg].add(node)
            loops[arg] |= {node} if node in given else loops[node]
    stored = given | {node for node in nodes if node.op == "index"}
    inlined: dict[Node, set[Node]] = {}
    for node in nodes:
        inlined[node] = {node}.union(*(inlined[arg] for arg in node.args if arg not in stored))
        work = sum(_WORK.get(member.op, 1) for member in inlined[node])
        shared = len(users[node]) > 1 and node.dtype.kind == "f"
        if shared and work > 4 and work * (len(loops[node]) - 1) > _WORTH_STORING:
            stored.add(node)
    return stored - given


def evaluate(
    nodes: list[Node], outputs: list[Node], known: dict[Node, Array], one: Array
) -> list[Array]:
    """The values of `outputs`, given those of the inputs and parameters.

    `one` has the batch's shape and holds ones that the compiler cannot see. XLA never repeats a
    division, so dividing by it ends a fusion on every JAX version and changes no value.
    """
    stored = _choose_stored(nodes, outputs) if jax.default_backend() == "cpu" else set()
    values: dict = dict(known)
    for node in nodes:
        args = [values[arg] for arg in node.args]
        if node.op == "constant":
            values[node] = jnp.full(one.shape, node.payload, node.dtype)
        elif node.op == "opaque":
            values[node] = jax.vmap(node.payload, out_axes=-1, axis_size=one.size)(*args)
        elif node.op == "element":
            values[node] = args[0][node.payload[0]][node.payload[1]]
        elif node.op not in ("input", "parameter"):
            values[node] = node.payload(*args)
        if node in stored:
            values[node] = values[node] / one.astype(node.dtype)
    return [values[node] for node in outputs]
