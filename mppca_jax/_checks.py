"""Checks of arguments, with errors that name the argument and the remedy."""

import contextlib
import inspect
import numbers
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PRNGKeyArray

from ._machine import host_memory


def is_traced(tree: Any) -> bool:
    tracer = jax.core.Tracer  # pyright: ignore[reportAttributeAccessIssue]
    return any(isinstance(leaf, tracer) for leaf in jax.tree.leaves(tree))


def outside_traces() -> AbstractContextManager[Any]:
    return jax.core.eval_context()  # pyright: ignore[reportAttributeAccessIssue]


def is_tracing() -> bool:
    """Whether a JAX transformation is under way, so that a closure may hold its tracers."""
    with outside_traces():
        outside = get_opaque_trace_state()
    return get_opaque_trace_state() != outside


def off_the_mesh() -> AbstractContextManager[Any]:
    """Without the mesh of `jax.set_mesh`, whose explicit axes our arrays do not follow."""
    if jax.sharding.get_abstract_mesh().empty or is_tracing():
        return contextlib.nullcontext()
    return jax.set_mesh(None)  # pyright: ignore[reportArgumentType]


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that names the user's line, however deep it arises."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("mppca_jax", "equinox"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


class _OnlyIn(type):
    """The type of a category that takes in every warning of one thread, and none of the others."""

    thread: int

    def __subclasscheck__(cls, _: type) -> bool:
        return cls.thread == threading.get_ident()


@contextlib.contextmanager
def without_warnings() -> Iterator[None]:
    """In this thread. `catch_warnings` in two at once can leave all warnings off for good."""
    category = _OnlyIn("Ignored", (Warning,), {"thread": threading.get_ident()})
    filters: Any = warnings.filters
    filters.insert(0, entry := ("ignore", None, category, None, 0))
    try:
        yield
    finally:
        category.thread = 0  # another thread may have copied the filters
        with contextlib.suppress(ValueError):
            filters.remove(entry)


def count(name: str, value: Any, minimum: int = 1) -> int:
    """`value` as an int. Whole floats such as 1e4 are accepted."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or float(value) % 1 != 0:
        raise TypeError(f"{name} must be a whole number, known before tracing; got {value!r}.")
    whole = int(value)  # pyright: ignore[reportArgumentType]
    if whole < minimum:
        raise ValueError(f"{name} must be at least {minimum}; got {value!r}.")
    return whole


def between(name: str, value: Any, low: float, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, known before tracing; got {value!r}.")
    if not low < float(value) < high:
        raise ValueError(f"{name} must lie strictly between {low:g} and {high:g}; got {value!r}.")
    return float(value)


def one_of(name: str, value: Any, choices: Sequence[Any]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def shapes(owner: Any, **expected: tuple[int, ...]) -> None:
    for name, shape in expected.items():
        if (found := jnp.shape(getattr(owner, name))) != shape:
            raise ValueError(f"{name} must have shape {shape}; got {found}.")


def random_key(key: Any) -> PRNGKeyArray:
    """One typed key, from a typed or a raw one."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        if shape != ():
            raise ValueError(f"key must be one key, not shape {shape}; use jax.vmap for several.")
        if is_traced(key) or not jax.typeof(key).sharding.mesh.explicit_axes:
            return key
        data = jax.device_get(jax.random.key_data(key))  # it was made under `jax.set_mesh`
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(key))
    if dtype == jnp.uint32 and shape == (2,):
        return random_key(jax.random.wrap_key_data(key))
    raise TypeError(f"key must be a JAX random key, such as jax.random.key(0); got {key!r}.")


def memory_limit() -> int:
    """The bytes of memory on one device."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    return statistics.get("bytes_limit") or host_memory()


def fits_in_memory(num_bytes: float, remedy: str) -> None:
    limit = memory_limit()
    if num_bytes > limit:
        raise ValueError(
            f"These settings need about {num_bytes / 2**30:,.1f} GiB of memory, and the limit on "
            f"this device is {limit / 2**30:,.1f} GiB. {remedy}"
        )


def optional_count(name: str, minimum: int = 1) -> Callable[[Any], Any]:
    """A converter for a field that holds a count or None."""
    return lambda value: None if value is None else count(name, value, minimum)


def counter(name: str, minimum: int = 1) -> Callable[[Any], int]:
    """A converter for a field that holds a count."""
    return lambda value: count(name, value, minimum)
