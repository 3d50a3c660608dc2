"""A graph of scalar operations that folds constants and shares equal subexpressions."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

_FOLDABLE: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "max": np.maximum,
    "min": np.minimum,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "convert_element_type": lambda value: value,
}


@dataclasses.dataclass(eq=False)
class Node:
    """One scalar per sample. `payload` is a constant's value, or how to compute the node.

    `tag` tells apart operations of one name.
    """

    op: str
    dtype: np.dtype
    args: tuple["Node", ...] = ()
    payload: Any = None
    tag: Any = None

    def equals(self, value: float) -> bool:
        return self.op == "constant" and self.payload == value


def _folds_to(dtype: Any, node: Node) -> bool:
    """NumPy and XLA differ on complex numbers, and on floats beyond an integer's range."""
    if node.op != "constant" or node.dtype.kind == "c":
        return False
    if np.dtype(dtype).kind not in "iu" or node.dtype.kind in "biu":
        return True
    return np.iinfo(dtype).min <= float(node.payload) <= np.iinfo(dtype).max


class Graph:
    """Nodes in the order of their creation, which is a valid order of evaluation."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._known: dict[Any, Node] = {}

    def add(
        self, op: str, dtype: Any, args: tuple[Node, ...] = (), payload: Any = None, tag: Any = None
    ) -> Node:
        """Return the node with this op, arguments and tag, making it if it is new."""
        identity = (op, np.dtype(dtype), args, tag)
        if identity not in self._known:
            self._known[identity] = Node(op, np.dtype(dtype), args, payload, tag)
            self.nodes.append(self._known[identity])
        return self._known[identity]

    def constant(self, value: Any, dtype: Any) -> Node:
        value = np.asarray(value).astype(dtype)
        return self.add("constant", dtype, payload=value, tag=value.tobytes())

    def apply(
        self, op: str, function: Callable[..., Any], dtype: Any, *args: Node, tag: Any = None
    ) -> Node:
        """An elementwise operation, simplified where that cannot change its value."""
        if op in _FOLDABLE and all(_folds_to(dtype, arg) for arg in args):
            with np.errstate(all="ignore"):
                return self.constant(_FOLDABLE[op](*(arg.payload for arg in args)), dtype)
        if op == "select_n" and args[0].op == "constant":
            return args[1 + int(args[0].payload)]
        if op == "select_n" and len(set(args[1:])) == 1:
            return args[1]
        if op == "convert_element_type" and args[0].dtype == dtype:
            return args[0]
        neutral = {"add": 0, "sub": 0, "mul": 1, "div": 1}.get(op)
        if neutral is not None and args[1].equals(neutral):
            return args[0]
        if neutral is not None and op in ("add", "mul") and args[0].equals(neutral):
            return args[1]
        return self.add(op, dtype, args, function, tag)

    def needed_for(self, outputs: list[Node]) -> list[Node]:
        """The nodes that `outputs` depend on, in order of evaluation."""
        needed = set(outputs)
        for node in reversed(self.nodes):
            if node in needed:
                needed.update(node.args)
        return [node for node in self.nodes if node in needed]
