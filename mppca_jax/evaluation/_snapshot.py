"""Keep a compiled function from outliving the values that it reads, or from freezing its noise.

`jit` knows a function by its identity. A user who changes a global or an attribute and calls
`estimate` again never asked for `jit`, and would get the old system's probability.
"""

import functools
import hashlib
import re
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from .. import _checks
from ..inputs import Inputs, Law, Named, each, functions_of, on_device, with_functions
from ..tracing import bare, is_key, live_equations
from ._margins import CostError
from ._reach import within_reach
from ._traced import many_samples

# JAX traces an inner `jit`, or the body of a `scan`, once for each value of this context. So it is
# set to a digest of all that the function can read.
_reach = jax.make_user_context()
# The marks of the latest functions that were seen to trace the same twice, each with that digest.
_steady: dict[str, str] = {}
_MOST_MARKS = 256
# For a class of pytree, the values that tracing it changes: logs, not settings.
_logs: weakref.WeakKeyDictionary[type, set[str]] = weakref.WeakKeyDictionary()


class _ByIdentity:
    """Any callable, hashable or not, as a static argument."""

    def __init__(self, function: Any) -> None:
        self.function = function
        self._identity = (
            id(getattr(function, "__self__", function)),
            getattr(function, "__func__", None),
        )

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self._identity == other._identity


class Snapshot(eqx.Module):
    """A function, which `jit` takes for another only if both still compute the same."""

    held: Any
    mark: str | None = eqx.field(static=True)

    @property
    def function(self) -> Any:
        return self.held.function if isinstance(self.held, _ByIdentity) else self.held

    @property
    def batch(self) -> Any:
        batch = getattr(self.function, "batch", None)
        return functools.partial(self._called, batch) if callable(batch) else batch

    def __call__(self, value: Any) -> Any:
        return self._called(self.function, value)

    def in_effect(self) -> Any:
        """A context in which to trace the function, or parts of it."""
        return _reach(_steady.get(self.mark or "", self.mark))

    def _called(self, function: Any, value: Any) -> Any:
        with self.in_effect():
            return function(value)


def as_it_is_now(cost: Any, inputs: Inputs) -> Snapshot:
    inputs = on_device(inputs)

    def trace() -> ClosedJaxpr:
        values = jax.eval_shape(lambda x: each(inputs, x), _like((1, inputs.dim)))
        return jax.make_jaxpr(lambda values: many_samples(cost, values))(values)

    return snapshot_of(cost, trace, "The cost")


def inputs_as_they_are(inputs: Inputs) -> Inputs:
    argument = _like(() if isinstance(inputs.transform, Named) else (inputs.dim,))

    def snapshot(function: Any) -> Any:
        if isinstance(function, Law):  # it is called anew for each batch
            return function
        function = function.function if isinstance(function, Snapshot) else function
        return snapshot_of(
            function,
            lambda: jax.make_jaxpr(lambda z: function(z))(argument),
            "A function among the inputs",
        )

    return with_functions(inputs, [snapshot(function) for function in functions_of(inputs)])


def _like(shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(float))


def snapshot_of(function: Any, trace: Callable[[], ClosedJaxpr], name: str) -> Snapshot:
    """A plain function is marked by its program, and a pytree by what its code can read.

    So an Equinox module is not traced again for new values of its arrays.
    """
    is_tree = not jax.tree_util.all_leaves([function])
    held, before = function if is_tree else _ByIdentity(function), {}
    if is_tree:
        before = _settings(function)
        if not before:
            return Snapshot(held, None)
        if _digest(before) in _steady:
            return Snapshot(held, _digest(before))
    reach = _digest(before if is_tree else within_reach(function))

    def traced() -> ClosedJaxpr:
        with _reach(reach):
            return trace()

    try:
        program = traced()
    except Exception:  # the run traces it again, and explains the fault
        return Snapshot(held, _digest(before))
    numbers = _digest(*_numbers(program))
    tracers = [id(constant) for constant in program.consts if _checks.is_traced(constant)]
    mark = _digest(re.sub(r"0x[0-9a-f]+", "", str(program)), numbers, tracers)
    if mark not in _steady and _digest(*_numbers(traced())) != numbers:
        raise CostError(
            f"{name} computes something else each time that it is traced, as it does if it draws "
            "from NumPy's or Python's generator. JAX would freeze one draw for all samples. Make "
            "the noise one more input, or pass mj.blackbox(cost) to run it as plain Python."
        )
    if is_tree:
        changed = dict(before.items() ^ _settings(function).items())
        _logs.setdefault(type(function), set()).update(changed)
        mark = _digest(_settings(function))
    _steady.setdefault(mark, reach)
    for oldest in list(_steady)[:-_MOST_MARKS]:
        _steady.pop(oldest, None)
    return Snapshot(held, mark)


def _settings(tree: Any) -> dict[str, str]:
    found = within_reach(eqx.filter(tree, eqx.is_array, inverse=True))
    return {path: mark for path, mark in found.items() if path not in _logs.get(type(tree), ())}


def _numbers(program: Any) -> Iterator[bytes]:
    """The constants that a program's result depends on, which its text shows only in part.

    Others may change freely, as the serial numbers of `checkify`'s checks do.
    """
    jaxpr, live = bare(program), live_equations(program)
    atoms = [*jaxpr.outvars, *(atom for eqn in live for atom in eqn.invars)]
    needed = set(map(id, atoms))
    held = zip(jaxpr.constvars, getattr(program, "consts", ()), strict=False)
    values = [value for variable, value in held if id(variable) in needed]
    values += [atom.val for atom in atoms if isinstance(atom, Literal)]
    for value in (value for value in values if not _checks.is_traced(value)):
        holds_keys = isinstance(value, jax.Array) and is_key(value)
        with _checks.outside_traces():
            data = np.asarray(jax.random.key_data(value) if holds_keys else value).tobytes()
        yield data
    for eqn in live:
        yield repr(eqn.params.get("start_indices")).encode()
        # `jaxprs_in_params` would drop the constants that an inner `jit` closes over.
        for held in eqn.params.values():
            for inner in held if isinstance(held, tuple) else (held,):
                if isinstance(inner, ClosedJaxpr | Jaxpr):
                    yield from _numbers(inner)


def _digest(*parts: Any) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part if isinstance(part, bytes) else repr(part).encode())
    return digest.hexdigest()
