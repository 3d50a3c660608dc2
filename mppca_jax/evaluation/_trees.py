"""Margins given as a dict or any other pytree: its arrays, in JAX's order, and their names."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax


def is_named(value: Any) -> bool:
    """Whether it is a container other than a plain list or tuple."""
    if type(value) in (list, tuple, float) or value is None or hasattr(value, "dtype"):
        return False
    return _is_record(value) or not jax.tree_util.all_leaves([value])


def is_tree(value: Any) -> bool:
    """Whether one sample's margins are anything but a number, an array or a sequence of numbers."""
    if type(value) in (list, tuple):
        return not all(type(item) is float or _is_number(item) for item in value)
    return is_named(value)


def _is_number(value: Any) -> bool:
    return not (type(value) in (list, tuple) or is_named(value) or getattr(value, "ndim", 0))


def _is_record(value: Any) -> bool:
    return isinstance(value, Mapping) or dataclasses.is_dataclass(value)


def arrays_of(tree: Any, lists_are_rows: bool = False, name: str = "") -> list[tuple[str, Any]]:
    """Each array with its name, such as "deck.stress". A sequence of numbers is one array."""
    if not (is_named(tree) if lists_are_rows else is_tree(tree)):
        return [(name, tree)]
    if jax.tree_util.all_leaves([tree]):  # a mapping or a dataclass that JAX does not know
        tree = dict(tree) if isinstance(tree, Mapping) else dict(vars(tree))
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    return [
        found
        for path, child in children
        for found in arrays_of(
            child, lists_are_rows, name + "." * bool(name) + jax.tree_util.keystr(path, simple=True)
        )
    ]
