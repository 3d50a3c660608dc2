"""Evaluate and differentiate a JAX cost on a batch, in chunks and over a mesh."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int

from .. import _checks
from .._names import Layout
from ..compilation import bounded_jit
from ..inputs import Inputs
from ..tracing import NATIVE_PRIMITIVE, primitives_of
from ._margins import CostError, check_margins, check_part
from ._trees import arrays_of, is_named, is_tree
from ._unfolding import unfolded

_AXIS = "samples"
_FEW_ROWS = 2
_CPU_GRADIENT_BYTES = 2**29


def flat_mesh(mesh: Any) -> Mesh | None:
    """The mesh's devices along one axis, over which the compiler chooses the shardings."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, as from jax.make_mesh; got {mesh!r}.")
    return None if mesh is None else Mesh(np.ravel(mesh.devices), (_AXIS,))


def sharded(x: Array, mesh: Mesh | None, axis: int = 0) -> Array:
    if mesh is None:
        return x
    return lax.with_sharding_constraint(
        x, NamedSharding(mesh, PartitionSpec(*[None] * axis, _AXIS))
    )


def replicated(tree: Any, mesh: Mesh | None) -> Any:
    return tree if mesh is None else eqx.filter_shard(tree, NamedSharding(mesh, PartitionSpec()))


def _flat(margins: Any, axes: int, names: list[Layout] | None = None) -> Array:
    """A pytree's arrays side by side, after their first `axes`. Its layout is added to `names`."""
    if not (is_named(margins) if axes else is_tree(margins)):
        if isinstance(margins, str | None):
            raise CostError(
                "The cost must return a number or a vector of margins; got a "
                f"{type(margins).__name__}."
            )
        return jnp.asarray(margins)
    parts = []
    for name, part in arrays_of(margins):
        check_part(name, object if isinstance(part, str | None) else jnp.asarray(part).dtype)
        parts.append((name, jnp.asarray(part, float)))
    check_margins((sum(part.size for _, part in parts),), float)
    if names is not None:
        names.append(tuple((name, part.shape[axes:]) for name, part in parts))
    return jnp.concatenate([part.reshape(*part.shape[:axes], -1) for _, part in parts], axis=-1)


def one_sample(cost: Callable, value: Any) -> Array:
    return _flat(cost(value), 0)


def many_samples(cost: Any, values: Any, names: list[Layout] | None = None) -> Array:
    if callable(getattr(cost, "batch", None)):
        return _flat(cost.batch(values), 1, names)
    return jax.vmap(lambda value: _flat(cost(value), 0, names))(values)


class Unfolded(eqx.Module):
    """A scalar cost as the margins whose least it is."""

    cost: Any

    def batch(self, values: Any) -> Array:
        parts = unfolded(lambda values: many_samples(self.cost, values), values)
        return parts.reshape(len(parts), -1).T


def _chunk(cost: Any, inputs: Inputs, x: Array, names: list[Layout] | None = None) -> Array:
    return many_samples(cost, jax.vmap(inputs)(x), names)


def count_margins(cost: Any, inputs: Inputs, names: list[Layout] | None = None) -> int:
    return _traced(cost, inputs, names)[0]


def _traced(cost: Any, inputs: Inputs, names: list[Layout] | None) -> tuple[int, Any]:
    """The cost's number of margins and its program; or an error that explains what is wrong."""
    rows = 3 + (inputs.dim == 3)
    x = jax.ShapeDtypeStruct((rows, inputs.dim), jnp.zeros(()).dtype)
    try:
        program = jax.make_jaxpr(lambda x: _chunk(cost, inputs, x, names))(x)
    except CostError:
        raise
    except Exception as error:
        if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError) or "racer" in str(
            error
        ):
            raise CostError(
                "JAX cannot trace the cost: it uses NumPy, math or a Python `if` on its input. "
                "Write it with jax.numpy, or pass mj.blackbox(cost) to run it as plain Python."
            ) from error
        if _takes_a_batch(cost, inputs, x):
            raise CostError(
                "The cost seems to expect a batch, but it is called with one sample and vectorised "
                "for you. Write it for one sample, or pass mj.blackbox(cost, batched=True)."
            ) from error
        error.add_note(
            "Raised while tracing the cost. If it is not written in JAX, pass mj.blackbox(cost)."
        )
        raise
    (margins,) = program.out_avals
    if margins.shape[:1] != (rows,):
        raise CostError(
            f"cost.batch must return one row per sample; got {margins.shape} for {rows} samples."
        )
    check_margins(margins.shape[1:], margins.dtype)
    return margins.size // rows, program


def _takes_a_batch(cost: Any, inputs: Inputs, x: jax.ShapeDtypeStruct) -> bool:
    try:
        return (
            jax.eval_shape(lambda x: one_sample(cost, jax.vmap(inputs)(x)), x).shape[:1]
            == x.shape[:1]
        )
    except Exception:
        return False


@bounded_jit
def inspect(
    cost: Any, inputs: Inputs, gradients: bool, parts: range
) -> tuple[int, bool, bool, Layout]:
    """The number of margins, whether `gradients` can be had, whether it is unfolded, and any names.

    A scalar cost is unfolded if that gives a number of margins within `parts`.
    """
    names: list[Layout] = [()]
    (count, program), unfolds = _traced(cost, inputs, names), False
    if count == 1 and parts:
        with contextlib.suppress(Exception):  # it runs as it is, whatever it holds
            if (found := count_margins(Unfolded(cost), inputs)) in parts:
                cost, count, unfolds = Unfolded(cost), found, True
    # A native rollout's gradient comes from XLA, and takes as long as about 30 of its values.
    gradients = gradients and NATIVE_PRIMITIVE not in primitives_of(program)
    return count, gradients and _gradients_at_once(cost, inputs) > 0, unfolds, names[-1]


def _gradients_at_once(cost: Any, inputs: Inputs) -> int:
    """How many gradients fit in memory together: 0 if one does not, or if there is none."""

    def backward(x: Array) -> tuple[Any, Any]:
        margins, pull = jax.vjp(lambda x: _chunk(cost, inputs, x).astype(x.dtype), x)
        return jax.tree.leaves(pull), pull(margins)

    def kept_bytes(rows: int) -> int:
        x = jax.ShapeDtypeStruct((rows, inputs.dim), jnp.zeros(()).dtype)
        return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.eval_shape(backward, x)[0])

    try:
        few = kept_bytes(_FEW_ROWS)
    except Exception:  # a while_loop, a callback, or any operation without a derivative
        return 0
    if few > _checks.memory_limit() / 4:
        return 0
    room = _CPU_GRADIENT_BYTES if jax.default_backend() == "cpu" else _checks.memory_limit() / 8
    return max(int(_FEW_ROWS * room / max(few, 1)), _FEW_ROWS)


def _chunk_size(size: int, most: float = math.inf) -> int:
    """A divisor of `size`, so that nothing is padded: cache-sized on a CPU, large elsewhere."""
    wanted = 1024 if jax.default_backend() == "cpu" else 65_536
    divisors = [size // count for count in range(1, size + 1) if size % count == 0]
    fitting = [divisor for divisor in divisors if divisor <= most]
    large = [divisor for divisor in fitting if divisor >= 32] or fitting[:1]
    return next((divisor for divisor in large if divisor <= wanted), large[-1])


def _by_chunks(
    function: Callable[..., Array], given: Any, rows: tuple, mesh: Mesh | None, most: float
) -> Array:
    """`function(*given, *rows)` on chunks of the rows. Each device of a mesh takes its own."""
    arrays, rest = eqx.partition(given, eqx.is_array)

    def local(arrays: Any, rows: tuple) -> Array:
        count = len(rows[0])
        chunks = [part.reshape(-1, _chunk_size(count, most), *part.shape[1:]) for part in rows]
        values = lax.map(lambda chunk: function(*eqx.combine(arrays, rest), *chunk), chunks)
        return values.reshape(count, -1).astype(rows[0].dtype)

    if mesh is None:
        return local(arrays, rows)
    split = PartitionSpec(_AXIS)
    each = jax.shard_map(
        local, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )
    return each(arrays, rows)


def evaluate(
    cost: Any, inputs: Inputs, x: Float[Array, "n dim"], mesh: Mesh | None = None
) -> Float[Array, "n margins"]:
    """The margins of each row of `x`."""
    return _by_chunks(_chunk, (cost, inputs), (x,), mesh, math.inf)


def slopes(
    cost: Any,
    inputs: Inputs,
    x: Float[Array, "n dim"],
    margin: Int[Array, " n"],
    mesh: Mesh | None = None,
) -> Float[Array, "n dim"]:
    """The gradient at each row of `x` of that row's `margin`, in standard normal space."""

    def chunk(cost: Any, inputs: Inputs, x: Array, margin: Array) -> Array:
        margins, pull = jax.vjp(
            lambda x: _chunk(cost, inputs, x).reshape(len(x), -1).astype(x.dtype), x
        )
        return pull(jax.nn.one_hot(margin, margins.shape[1], dtype=x.dtype))[0]

    return _by_chunks(chunk, (cost, inputs), (x, margin), mesh, _gradients_at_once(cost, inputs))


compiled_evaluate, compiled_slopes = bounded_jit(evaluate), bounded_jit(slopes)
