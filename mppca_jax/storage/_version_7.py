"""Checkpoints of versions 1 to 7 know their cost only by a digest of its names and numbers."""

import dataclasses
import functools
import hashlib
import inspect
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..evaluation import Program, Snapshot
from ..inputs import Inputs
from ..keys import Keyed


def describe(value: Any) -> str:
    return hashlib.sha256(repr(_parts(value, 2)).encode()).hexdigest()


def _parts(value: Any, depth: int) -> Any:
    value = value.function if isinstance(value, Snapshot) else value
    value = value.simulate if isinstance(value, Keyed) else value  # its names hold line numbers
    if isinstance(value, bool | int | float | str | None):
        return value
    if eqx.is_array(value) and not jnp.issubdtype(value.dtype, jax.dtypes.extended):
        # Six digits, since tables made by other library versions differ in their last bits.
        return [f"{number:.6g}" for number in np.asarray(value).ravel()[:: value.size // 5000 + 1]]
    if isinstance(value, tuple):
        return [_parts(item, depth) for item in value]
    if isinstance(value, Program):
        return "Program", [*_parts((value.files.names, value.read), depth), "_Setting"]
    if isinstance(value, Inputs):
        fields = value.transform, value.cholesky, value.dim, value.variables
        return "Inputs", _parts(fields, depth)
    if isinstance(value, functools.partial):
        return _parts((value.func, value.args, tuple(sorted(value.keywords.items()))), depth)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = tuple(getattr(value, field.name) for field in dataclasses.fields(value))
        return type(value).__name__, _parts(fields, depth)
    if not inspect.isfunction(value := inspect.unwrap(value) if callable(value) else value):
        return type(value).__name__
    if depth == 0:
        return value.__qualname__
    # Lists and dicts that it refers to, and global integers, are more often counters than settings.
    used = inspect.getclosurevars(value)
    shared = [item for item in used.globals.values() if isinstance(item, float)]
    numbers = sorted({item for item in value.__code__.co_consts if isinstance(item, float)})
    captured = [item for _, item in sorted(used.nonlocals.items())]
    return value.__qualname__, _parts(
        (*numbers, *sorted(shared), *captured, value.__defaults__), depth - 1
    )
