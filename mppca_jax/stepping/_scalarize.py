"""Turn a jaxpr over small arrays into a graph of scalar operations.

Each array becomes a NumPy array of graph nodes, so slicing and stacking cost nothing at run time.
An operation with no rule here becomes an opaque node, which `jax.vmap` evaluates.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .. import _checks
from ..tracing import called, walk
from . import _elementary
from ._graph import Graph, Node

MAX_ELEMENTS = 512

_ELEMENTWISE = frozenset(
    """abs acos add and asin atan atan2 ceil clamp convert_element_type cos cosh div eq erf erfc exp
    expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow
    rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor
    """.split()  # noqa: SIM905
)
# Operations that only move numbers, and which of their operands hold those.
_MOVES = {
    "gather": (0,),
    "scatter": (0, 2),
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
    "pad": (0, 1),
    "rev": (0,),
}
_CALLS = frozenset({"jit", "closed_call"})
_REDUCTIONS = {
    "reduce_sum": ("add", lax.add),
    "reduce_max": ("max", lax.max),
    "reduce_min": ("min", lax.min),
    "reduce_and": ("and", lax.bitwise_and),
    "reduce_or": ("or", lax.bitwise_or),
}


class UnsuitableError(Exception):
    """The function has large arrays, random keys or side effects: plain `vmap` must run it."""


def map_nodes(function: Callable[..., Node], *arrays: Any) -> np.ndarray:
    """Apply `function` elementwise, with broadcasting, giving an array of nodes."""
    with np.errstate(all="ignore"):  # a constant may overflow, as it would in XLA
        return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


def scalarize(graph: Graph, closed: Any, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Evaluate a closed jaxpr on arrays of nodes."""
    if closed.jaxpr.effects:
        raise UnsuitableError

    def apply(_: int, equation: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
        for variable in equation.outvars:
            require_small(variable.aval)
        if equation.primitive.name in _CALLS:
            results = scalarize(graph, called(equation), operands)
        elif equation.primitive.name in ("split", "unstack"):
            sizes = equation.params.get("sizes") or [1] * len(equation.outvars)
            results = np.split(operands[0], np.cumsum(sizes)[:-1], equation.params["axis"])
        else:
            result = _by_rule(graph, equation, operands)
            results = _opaque(graph, equation, operands) if result is None else [result]
        return [
            np.asarray(result, dtype=object).reshape(variable.aval.shape)
            for variable, result in zip(equation.outvars, results, strict=True)
        ]

    return walk(closed, arguments, apply, functools.partial(_lift, graph))


def require_small(aval: Any) -> None:
    if not 0 < aval.size <= MAX_ELEMENTS or jnp.issubdtype(aval.dtype, jax.dtypes.extended):
        raise UnsuitableError


def _lift(graph: Graph, value: Any, aval: Any) -> np.ndarray:
    require_small(aval)
    if isinstance(value, jax.core.Tracer):  # pyright: ignore[reportAttributeAccessIssue]
        flat = jnp.ravel(value)
        nodes = [
            graph.add("parameter", aval.dtype, payload=flat[i], tag=object())
            for i in range(aval.size)
        ]
        return np.array(nodes, dtype=object).reshape(aval.shape)
    return map_nodes(lambda item: graph.constant(item, aval.dtype), np.asarray(value))


def _by_rule(graph: Graph, equation: Any, operands: list[np.ndarray]) -> Any:
    """The nodes of the equation's one result, or None if no rule covers it."""
    name, params = equation.primitive.name, equation.params
    if name == "iota":
        aval = equation.outvars[0].aval
        return _lift(graph, np.indices(aval.shape)[params["dimension"]], aval)
    if equation.primitive.multiple_results or not operands:
        return None
    first, aval = operands[0], equation.outvars[0].aval
    if name in _ELEMENTWISE and params.get("out_dtype") is None:
        return map_nodes(functools.partial(_elementwise, graph, equation), *operands)
    if name in _REDUCTIONS:
        combine = functools.partial(graph.apply, *_REDUCTIONS[name], aval.dtype)
        moved = np.moveaxis(first, params["axes"], range(len(params["axes"])))
        rows = moved.reshape(-1, aval.size)
        return functools.reduce(lambda left, right: map_nodes(combine, left, right), rows)
    match name:
        case "squeeze" | "copy":
            return first
        case "reshape" if params["dimensions"] is None:
            return first
        case "transpose":
            return first.transpose(params["permutation"])
        case "concatenate":
            return np.concatenate(operands, params["dimension"])
        case "stack":
            return np.stack(operands, params["axis"])
        case "slice":
            strides = params["strides"] or (1,) * first.ndim
            return first[
                tuple(map(slice, params["start_indices"], params["limit_indices"], strides))
            ]
        case "broadcast_in_dim":
            shape, axes = np.ones(aval.ndim, int), list(params["broadcast_dimensions"])
            shape[axes] = first.shape
            return np.broadcast_to(first.transpose(np.argsort(axes)).reshape(shape), aval.shape)
        case "dot_general":
            return _dot(graph, equation, *operands)
        case "dynamic_slice" if all(node.op == "constant" for node in first.flat):
            return _look_up(graph, first, [start.item() for start in operands[1:]], aval.shape)
    moves = name in _MOVES and params.get("update_jaxpr") is None
    return _moved(equation, operands) if moves else None


def _moved(equation: Any, operands: list[np.ndarray]) -> np.ndarray | None:
    """If the indices are constants, apply the operation to numbers that stand for the nodes."""
    nodes: list[Node] = []
    arguments, params = [], equation.params
    for place, (operand, atom) in enumerate(zip(operands, equation.invars, strict=True)):
        if place in _MOVES[equation.primitive.name]:
            values, dtype = len(nodes) + np.arange(operand.size), np.int32
            nodes += operand.flat
        elif all(node.op == "constant" for node in operand.flat):
            values, dtype = [node.payload for node in operand.flat], atom.aval.dtype
        else:
            return None
        arguments.append(np.array(values, dtype).reshape(operand.shape))
    if "fill_value" in params:
        params = params | {"fill_value": -1}
    with _checks.outside_traces():
        chosen = np.asarray(equation.primitive.bind(*arguments, **params))
    return None if np.any(chosen < 0) else np.array(nodes, dtype=object)[chosen]


def _elementwise(graph: Graph, equation: Any, *args: Node) -> Node:
    name, dtype = equation.primitive.name, equation.outvars[0].aval.dtype
    if name in ("sin", "cos") and dtype == np.float32:
        angle = graph.apply("wrap", _elementary.wrapped, dtype, *args)
        return graph.apply(name, getattr(_elementary, name), dtype, angle)
    fixed = name == "pow" and args[1].op == "constant" and np.isfinite(args[1].payload)
    if fixed and dtype == np.float32 and args[1].payload % 1:
        exponent = float(args[1].payload)
        function = functools.partial(_elementary.power, exponent)
        return graph.apply(name, function, dtype, args[0], tag=exponent)
    function = functools.partial(equation.primitive.bind, **equation.params)
    return graph.apply(name, function, dtype, *args, tag=repr(equation.params))


def _dot(graph: Graph, equation: Any, left: np.ndarray, right: np.ndarray) -> Any:
    (left_axes, right_axes), (batch_axes, _) = equation.params["dimension_numbers"]
    dtype = equation.outvars[0].aval.dtype
    if batch_axes or len(left_axes) != 1 or any(v.aval.dtype != dtype for v in equation.invars):
        return None
    rows = np.moveaxis(left, left_axes[0], -1).reshape(-1, left.shape[left_axes[0]])
    columns = np.moveaxis(right, right_axes[0], -1).reshape(-1, rows.shape[1])
    if rows.size * len(columns) > MAX_ELEMENTS:
        return None

    times, plus = ("mul", lax.mul), ("add", lax.add)
    if dtype == np.bool_:
        times, plus = _REDUCTIONS["reduce_and"], _REDUCTIONS["reduce_or"]

    def inner(row: np.ndarray, column: np.ndarray) -> Node:
        terms = [graph.apply(*times, dtype, a, b) for a, b in zip(row, column, strict=True)]
        return functools.reduce(functools.partial(graph.apply, *plus, dtype), terms)

    return [inner(row, column) for row in rows for column in columns]


def _look_up(graph: Graph, nodes: np.ndarray, starts: list[Node], shape: tuple) -> list[Node]:
    """A dynamic slice of a constant table: one flat index, clamped as XLA does, and plain loads."""
    table = np.array([node.payload for node in nodes.flat])
    strides = [math.prod(nodes.shape[axis + 1 :]) for axis in range(nodes.ndim)]

    # A float, since only floats can be kept in memory for all the loads that share them.
    def flat_index(*starts: jax.Array) -> Any:
        return sum(
            jnp.clip(start.astype(jnp.float32), 0, length - size) * stride
            for start, length, size, stride in zip(starts, nodes.shape, shape, strides, strict=True)
        )

    def load(offset: int, index: jax.Array) -> jax.Array:
        at = jnp.asarray(table[offset:]).at[index.astype(jnp.int32)]
        return at.get(mode="promise_in_bounds", wrap_negative_indices=False)

    index = graph.apply("index", flat_index, np.float32, *starts, tag=(nodes.shape, shape))
    offsets = [int(np.dot(position, strides)) for position in np.ndindex(shape)]
    return [
        graph.apply(
            "load", functools.partial(load, at), table.dtype, index, tag=table[at:].tobytes()
        )
        for at in offsets
    ]


def _opaque(graph: Graph, equation: Any, operands: list[np.ndarray]) -> list[Any]:
    """Rebuild the operands as arrays, apply the primitive itself, and split its results."""
    primitive = equation.primitive
    if "call_jaxpr" in equation.params:
        # custom_jvp and custom_vjp: rebuilding them would take JAX's internals, and dropping the
        # custom rule would change gradients.
        raise UnsuitableError

    def one_sample(*scalars: jax.Array) -> list[jax.Array]:
        remaining = iter(scalars)
        arrays = [
            jnp.stack([next(remaining) for _ in range(operand.size)]).reshape(operand.shape)
            for operand in operands
        ]
        results = primitive.bind(*arrays, **equation.params)
        return [r.ravel() for r in (results if primitive.multiple_results else [results])]

    args = tuple(node for operand in operands for node in operand.flat)
    call = graph.add("opaque", object, args, one_sample, tag=object())
    return [
        [
            graph.add("element", variable.aval.dtype, (call,), (which, i), tag=(which, i))
            for i in range(variable.aval.size)
        ]
        for which, variable in enumerate(equation.outvars)
    ]
