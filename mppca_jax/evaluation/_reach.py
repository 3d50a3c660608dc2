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
_PLAIN = bool | int | float | complex | str | bytes | np.generic | None
_LIBRARIES = (
    str(Path(__file__).parents[1]),
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
)


def within_reach(root: Any) -> dict[str, str]:
    """A mark for each value, by the path that leads to it. Installed libraries are not entered."""
    found, reaches_code = {}, False
    for path, value, _ in _visited(root):
        if _is_users_function(value):
            found[path], reaches_code = str(hash(value.__code__)), True
        elif (mark := _mark(value)) is not None:
            found[path] = mark
    return found if reaches_code else {}


def globals_within_reach(root: Any) -> dict[tuple[str, tuple[str, ...], str], Any]:
    """What the user's code reads from its modules and classes: by module, class and name."""
    found = {}
    for _, value, names in _visited(root):
        if _is_users_function(value):
            module, path, held = value.__globals__.get("__name__"), (), value.__globals__
            names = _names(value.__code__, "LOAD_GLOBAL")
        elif inspect.ismodule(value) and _is_users(value.__name__):
            module, path, held = value.__name__, (), vars(value)
        elif inspect.isclass(value) and _is_users(value.__module__):
            module, path, held = value.__module__, tuple(value.__qualname__.split(".")), vars(value)
            names = [n for n in held if n[0] != "_" and not hasattr(held[n], "__get__")]
        else:
            continue
        for name in held.keys() & set(names):
            defined = inspect.ismodule(held[name]) or getattr(held[name], "__name__", None) == name
            if not (defined or name.startswith("__")):
                found[module, path, name] = held[name]
    return found


def _visited(root: Any) -> Iterator[tuple[str, Any, frozenset[str]]]:
    """Each value with its path, and the names in the function that reads it."""
    seen: dict[int, Any] = {}

    def visit(value: Any, path: str, names: frozenset[str], depth: int) -> Iterator[Any]:
        if _is_data(value):
            yield path, value, names
        elif depth and (id(value) not in seen or inspect.ismodule(value)):
            seen[id(value)] = value
            names = frozenset(_names(value.__code__)) if _is_users_function(value) else names
            yield path, value, names
            for name, part in _parts(value, names):
                yield from visit(part, f"{path}/{name}", names, depth - 1)

    return visit(root, "", frozenset(), _DEPTH)


def _is_users_function(value: Any) -> bool:
    return inspect.isfunction(value) and _is_users(value.__module__)


def _is_data(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_data, value))
    return isinstance(value, _PLAIN | np.ndarray | jax.Array)


def _mark(value: Any) -> str | None:
    """For data, a text that changes with it."""
    if not _is_data(value):
        return None
    if isinstance(value, _PLAIN):
        return repr(value)
    if isinstance(value, jax.Array) and (
        _checks.is_traced(value) or value.is_deleted() or not value.is_fully_addressable
    ):
        return str(id(value))
    if isinstance(value, np.ndarray | jax.Array):
        if jax.numpy.issubdtype(value.dtype, jax.dtypes.prng_key):
            return repr(value)
        return f"{value.shape}{hashlib.sha256(np.asarray(value).tobytes()).hexdigest()}"
    return repr([_mark(item) for item in value])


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
    if _is_users_function(value):
        used, read = {}, set(_names(value.__code__, "LOAD_GLOBAL"))
        for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # not assigned yet
                used[name] = cell.cell_contents
        shared = [
            (name, value.__globals__[name]) for name in sorted(read & value.__globals__.keys())
        ]
        imported = set(_names(value.__code__, "IMPORT_NAME")) & sys.modules.keys()
        shared += [(name, sys.modules[name]) for name in sorted(imported)]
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
