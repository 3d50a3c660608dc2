"""The values that a user's code can read: its globals, its closures and their attributes."""

import contextlib
import dis
import functools
import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, SimpleNamespace
from typing import Any

import jax
import numpy as np

from .. import _checks

_DEPTH = 12
_LIBRARIES = (
    str(Path(__file__).parents[1]),
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
)


def within_reach(root: Any) -> dict[str, str]:
    """A mark for each value, by the path that leads to it. Installed libraries are not entered."""
    found: dict[str, str] = {}
    seen: dict[int, Any] = {}

    def visit(value: Any, path: str, names: frozenset[str], depth: int) -> None:
        if (mark := _mark(value)) is not None:
            found[path] = mark
        elif depth and (id(value) not in seen or inspect.ismodule(value)):
            seen[id(value)] = value
            if inspect.isfunction(value) and _is_users(value.__module__):
                found[path], names = str(hash(value.__code__)), frozenset(_names(value.__code__))
            for name, part in _parts(value, names):
                visit(part, f"{path}/{name}", names, depth - 1)

    visit(root, "", frozenset(), _DEPTH)
    return (
        found
        if any(inspect.isfunction(v) and _is_users(v.__module__) for v in seen.values())
        else {}
    )


def _mark(value: Any) -> str | None:
    """For data, a text that changes with it."""
    if isinstance(value, bool | int | float | complex | str | bytes | np.generic | None):
        return repr(value)
    if isinstance(value, jax.Array) and (
        _checks.is_traced(value) or value.is_deleted() or not value.is_fully_addressable
    ):
        return str(id(value))
    if isinstance(value, np.ndarray | jax.Array):
        if jax.numpy.issubdtype(value.dtype, jax.dtypes.prng_key):
            return repr(value)
        return f"{value.shape}{hashlib.sha256(np.asarray(value).tobytes()).hexdigest()}"
    if isinstance(value, list | tuple):
        marks = [_mark(item) for item in value]
        return None if None in marks else repr(marks)
    return None


def _parts(value: Any, names: frozenset[str]) -> list[tuple[Any, Any]]:
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple):
        return [*enumerate(value), ("class", type(value))]
    if isinstance(value, functools.partial):
        return list(enumerate((value.func, value.args, value.keywords)))
    if isinstance(value, property):
        return [("get", value.fget)]
    if inspect.ismodule(value):
        own = vars(value) if _is_users(value.__name__) else {}
        return [(name, own[name]) for name in sorted(names & own.keys())]
    if inspect.isclass(value):
        members = [vars(base) for base in value.__mro__ if _is_users(base.__module__)]
        return [
            (name, member)
            for own in reversed(members)
            for name, member in own.items()
            if name == "__call__" or not name.startswith("__")
        ]
    if inspect.isfunction(value) and _is_users(value.__module__):
        used, read = {}, set(_names(value.__code__, "LOAD_GLOBAL"))
        for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # not assigned yet
                used[name] = cell.cell_contents
        shared = [
            (name, value.__globals__[name]) for name in sorted(read & value.__globals__.keys())
        ]
        return [*used.items(), *shared, ("defaults", (value.__defaults__, value.__kwdefaults__))]
    links = ("__func__", "__self__", "__wrapped__")
    parts = [(link, getattr(value, link)) for link in links if link in dir(value)]
    if (
        _is_users(type(value).__module__)
        or not jax.tree_util.all_leaves([value])
        or isinstance(value, SimpleNamespace)
    ):
        parts += [*getattr(value, "__dict__", {}).items(), ("class", type(value))]
    return parts


def _names(code: CodeType, operation: str = "LOAD_") -> Iterator[str]:
    """The names in the instructions that start with `operation`, nested functions included."""
    for instruction in dis.get_instructions(code):
        if isinstance(instruction.argval, CodeType):
            yield from _names(instruction.argval, operation)
        elif instruction.opname.startswith(operation) and instruction.argval in code.co_names:
            yield instruction.argval


def _is_users(module: str | None) -> bool:
    if module == "__main__" or module not in sys.modules:
        return True
    file = getattr(sys.modules[module], "__file__", None)
    return file is not None and not file.startswith(_LIBRARIES)
