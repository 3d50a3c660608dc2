"""Small array helpers that every layer shares."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, Int

Tree = TypeVar("Tree")
# Up to this many values, comparing all pairs beats a search.
_FEW = 72


def matmul(left: Any, right: Any) -> Array:
    """A full-precision product. A GPU's default, TF32, would ruin the log-weights."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def einsum(subscripts: str, *operands: Array) -> Array:
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)


def divide(numerator: Any, denominator: Array) -> Array:
    """The quotient, or 0 where the denominator is not positive."""
    positive = denominator > 0
    return jnp.where(positive, numerator / jnp.where(positive, denominator, 1), 0)


def relative_weights(log_weights: Array, axis: int = -1) -> Array:
    """Weights scaled so that the largest is 1; all 0 if none has any weight."""
    largest = jnp.max(log_weights, axis, keepdims=True)
    return jnp.exp(log_weights - jnp.where(jnp.isfinite(largest), largest, 0))


def normalize(weights: Array, axis: int = -1) -> Array:
    return divide(weights, jnp.sum(weights, axis, keepdims=True))


def effective_size(weights: Array, axis: int = -1) -> Array:
    """Kish's effective sample size, (sum w)^2 / sum w^2."""
    return divide(jnp.sum(weights, axis) ** 2, jnp.sum(weights**2, axis))


def trimmed(log_weights: Array) -> Array:
    """Along the last axis, with the three heaviest cut to the fourth."""
    cap = lax.top_k(log_weights, min(4, log_weights.shape[-1]))[0][..., -1:]
    return jnp.minimum(log_weights, jnp.where(cap > -jnp.inf, cap, jnp.inf))


def bulk_size(log_weights: Array) -> Array:
    """The effective size of the `trimmed` weights."""
    return effective_size(relative_weights(trimmed(log_weights)))


def pick(weights: Float[Array, " n"], uniforms: Float[Array, " m"]) -> Int[Array, " m"]:
    """Indices drawn by weight, by inverting the cumulative sum at `uniforms` in [0, 1]."""
    size = weights.size
    cumulative = (
        matmul(np.tri(size, dtype=weights.dtype), weights) if size <= _FEW else jnp.cumsum(weights)
    )
    # A parallel cumulative sum need not be flat across zero weights, so those are left out.
    cumulative = jnp.where(weights > 0, cumulative, 0)
    targets = jnp.minimum(uniforms, 1 - jnp.finfo(uniforms.dtype).eps) * jnp.max(cumulative)
    if min(size, uniforms.size) <= _FEW:
        return jnp.argmax(cumulative[:, None] > targets, axis=0)
    return jnp.minimum(jnp.searchsorted(lax.cummax(cumulative), targets, side="right"), size - 1)


def sums_by(groups: Int[Array, " n"], values: Float[Array, "n ..."], count: int) -> Array:
    """The sum of the rows in each of `count` groups, rounded the same way in every run.

    A GPU would scatter them in whatever order its threads arrive, so there they are sorted first.
    """
    if jax.default_backend() == "cpu":
        return jnp.zeros((count, *values.shape[1:]), values.dtype).at[groups].add(values)

    def only(rows: Array, values: Array) -> Array:
        return by_rows(rows, values, jnp.zeros_like(values))

    def joined(left: tuple[Array, Array], right: tuple[Array, Array]) -> tuple[Array, Array]:
        return right[0], right[1] + only(left[0] == right[0], left[1])

    order, names = jnp.argsort(groups), jnp.arange(count, dtype=groups.dtype)
    groups, sums = lax.associative_scan(joined, (groups[order], values[order]))
    last = jnp.searchsorted(groups, names, side="right", method="scan_unrolled") - 1
    return only(groups[last] == names, sums[last])


def argmin(rows: Float[Array, "n k"]) -> Int[Array, " n"]:
    """Along each row, by two plain minima: XLA's CPU argmin is several times slower."""
    columns = jnp.arange(rows.shape[1], dtype=rows.dtype)
    beaten = rows > jnp.min(rows, axis=1, keepdims=True)
    return jnp.min(jnp.where(beaten, jnp.inf, columns), axis=1).astype(int)


def sort(values: Float[Array, "... n"]) -> Float[Array, "... n"]:
    """Sort finite floats by their bits: XLA's CPU sort is several times faster on integers."""
    integer = jnp.dtype(f"int{8 * values.dtype.itemsize}")

    def flip(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ jnp.iinfo(integer).max, bits)

    return flip(jnp.sort(flip(values.view(integer)), stable=False)).view(values.dtype)


def select(condition: Bool[Array, ""], if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def by_rows(chosen: Bool[Array, " n"], if_true: Tree, if_false: Tree) -> Tree:
    """`select`, for each row of the leaves."""

    def rows(a: Array, b: Array) -> Array:
        return jnp.where(jnp.expand_dims(chosen, range(1, a.ndim)), a, b)

    return jax.tree.map(rows, if_true, if_false)


def over_blocks(
    tables: Any, count: Array, size: int, visit: Callable[[Any, Array, Tree], Tree], start: Tree
) -> Tree:
    """Fold `visit(block, its first row, value)` over the first `count` rows, `size` at a time.

    So the empty rows of a table cost nothing. Its length must be a multiple of `size`.
    """

    def one(index: Array, value: Tree) -> Tree:
        block = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, index * size, size), tables)
        return visit(block, index * size, value)

    return lax.fori_loop(0, -(-count // size), one, start)


@custom_vmap
def _any_in_batch(condition: Array) -> Array:
    return jnp.any(condition)


@_any_in_batch.def_vmap
def _any_in_batch_rule(_size: int, _batched: Any, condition: Array) -> tuple[Array, bool]:
    return _any_in_batch(condition), False


def when(condition: Bool[Array, ""], function: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """`function(tree)` if `condition`, else `tree`.

    Under `vmap` a plain `cond` runs both branches. This stays a branch, which is skipped when no
    member of the batch needs it.
    """

    def taken(tree: Tree) -> Tree:
        return _select_in_batch(condition, function(tree), tree)

    return lax.cond(_any_in_batch(condition), taken, lambda tree: tree, tree)


def repeat_while(
    condition: Callable[[Tree], Array], function: Callable[[Tree], Tree], tree: Tree
) -> Tree:
    """A `while_loop` that, under `vmap`, does not copy the parts that `function` leaves alone."""

    def turn(tree: Tree) -> Tree:
        return _select_in_batch(condition(tree), function(tree), tree)

    return lax.while_loop(lambda tree: _any_in_batch(condition(tree)), turn, tree)


def _select_in_batch(condition: Array, new: Tree, old: Tree) -> Tree:
    # Outside `vmap` the mask is the constant True, and the compiler removes the selects.
    return select(_true_unless_batched(condition), new, old)


@custom_vmap
def _true_unless_batched(condition: Array) -> Array:
    return jnp.ones_like(condition)


@_true_unless_batched.def_vmap
def _true_unless_batched_rule(_size: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    return condition, batched[0]
