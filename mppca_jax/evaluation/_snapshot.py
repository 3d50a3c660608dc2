"""Trace a JAX function afresh at each call, and know its compiled programs by that trace.

`jit` knows a function by its identity. A user who changes a global or an attribute and calls
`estimate` again never asked for `jit`, and would get the old system's probability.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun

from ..inputs import Inputs, Law, Named, each, functions_of, on_device, with_functions
from ..tracing import NATIVE_PRIMITIVE, Digest, as_of, digest_of, primitives_of
from ._margins import CostError
from ._traced import many_samples, one_sample


@dataclasses.dataclass(frozen=True)
class _Code:
    """All of a function but its arrays. To `jit` it equals any other that traced the same.

    Attributes:
        program: None if it cannot be traced. The run then traces it again, and explains the fault.
    """

    digest: Digest
    structure: Any = dataclasses.field(compare=False)
    fixed: list[Any] = dataclasses.field(compare=False)
    moment: object = dataclasses.field(compare=False)
    program: Any = dataclasses.field(compare=False, repr=False)

    def __hash__(self) -> int:
        return hash(self.digest.text)


class Snapshot(eqx.Module):
    """A function as it was at one call. New values of a module's arrays compile nothing."""

    arrays: list[Any]
    code: _Code = eqx.field(static=True)

    @property
    def function(self) -> Any:
        return jax.tree.unflatten(self.code.structure, eqx.combine(self.arrays, self.code.fixed))

    @property
    def batch(self) -> Any:
        batch = getattr(self.function, "batch", None)
        return functools.partial(self._called, batch) if callable(batch) else batch

    def __call__(self, value: Any) -> Any:
        return self._called(self.function, value)

    def in_effect(self) -> Any:
        """A context in which to trace the function, or parts of it."""
        return as_of(self.code.moment)

    def _called(self, function: Any, value: Any) -> Any:
        with self.in_effect():
            return function(value)


def as_it_is_now(cost: Any, inputs: Inputs, singly: bool = False) -> Snapshot:
    """With a module's floats as arrays, unless the cost needs them in Python, say for a shape.

    Args:
        singly: it will be called on one sample, and not by its `batch` method.
    """
    inputs = on_device(inputs)

    def margins(cost: Any, values: Any) -> Any:
        if singly:
            return one_sample(cost, jax.tree.map(lambda leaf: leaf[0], values))
        return many_samples(cost, values, names := []), repr(names)

    def values() -> Any:
        return jax.eval_shape(lambda x: each(inputs, x), _like(1, inputs.dim))

    if any(isinstance(leaf, float) for leaf in jax.tree.leaves(cost)):
        lifted = jax.tree.map(lambda a: jnp.asarray(a) if isinstance(a, float) else a, cost)
        if (found := snapshot_of(lifted, margins, values, "The cost")).code.program is not None:
            return found
    return snapshot_of(cost, margins, values, "The cost")


def inputs_as_they_are(inputs: Inputs) -> Inputs:
    z = _like() if isinstance(inputs.transform, Named) else _like(inputs.dim)

    def snapshot(function: Any) -> Any:
        if isinstance(function, Law):  # it is called anew for each batch
            return function
        function = function.function if isinstance(function, Snapshot) else function
        return snapshot_of(function, lambda f, z: f(z), lambda: z, "A function among the inputs")

    return with_functions(inputs, [snapshot(function) for function in functions_of(inputs)])


def _like(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(float))


# The latest programs that were seen to trace the same twice.
_steady: dict[str, None] = {}
_MOST_STEADY = 256


def snapshot_of(
    function: Any, use: Callable[[Any, Any], Any], like: Callable[[], Any], name: str
) -> Snapshot:
    """`use(function, x)` does all that will be done with it, for an x of the shapes `like()`."""
    leaves, structure = jax.tree.flatten(function)
    arrays, fixed = eqx.partition(leaves, eqx.is_array)

    def traced(moment: object) -> tuple[Any, Digest]:
        labels = []

        def results(arrays: list[Any], x: Any) -> list[Any]:
            found = use(jax.tree.unflatten(structure, eqx.combine(arrays, fixed)), x)
            for path, leaf in jax.tree.leaves_with_path(found):
                labels.append((jax.tree_util.keystr(path), isinstance(leaf, str) and leaf))
            return [leaf for leaf in jax.tree.leaves(found) if not isinstance(leaf, str)]

        with as_of(moment):
            program = jax.make_jaxpr(results)(arrays, like())
            return program, digest_of(program, labels, _own_derivatives(program))

    try:
        program, digest = traced(moment := object())
    except Exception:
        return Snapshot(arrays, _Code(Digest("", [object()]), structure, fixed, object(), None))
    if digest.text not in _steady and traced(object())[1].text != digest.text:
        raise CostError(
            f"{name} computes something else each time that it is traced, as it does if it draws "
            "from NumPy's or Python's generator. JAX would freeze one draw for all samples. Make "
            "the noise one more input, or pass mj.blackbox(cost) to run it as plain Python."
        )
    _steady[digest.text] = None
    for oldest in list(_steady)[:-_MOST_STEADY]:
        _steady.pop(oldest, None)
    return Snapshot(arrays, _Code(digest, structure, fixed, moment, program))


def _own_derivatives(program: Any) -> Any:
    """The program of the gradient, if that comes from rules which the function does not show."""

    def gradient(*arguments: Any) -> Any:
        values, pull = jax.vjp(jaxpr_as_fun(program), *arguments)
        return pull(values)

    names = primitives_of(program)
    if names & {"custom_jvp_call", "custom_vjp_call"} and NATIVE_PRIMITIVE not in names:
        with contextlib.suppress(Exception):
            return jax.make_jaxpr(gradient)(*program.in_avals)
    return None
