"""`Inputs`: named marginals joined by a Gaussian copula."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .. import _checks
from .._names import Layout, labels
from .._numerics import matmul
from ..compilation import in_float64
from . import _copula, _openturns, _ranges, _rosenblatt, _scipy
from ._categories import labelled
from ._conditional import Conditioning
from ._entries import Entry, entries_of
from ._fields import Expansion
from ._marginals import Custom, Discrete, Normal
from ._named import Derived, Named, named


class Inputs(eqx.Module):
    """Random inputs in their own units, as a transform of `dim` independent standard normals.

    Args:
        marginals: a dict, and the cost gets a dict; or a list, and it gets a vector. Each entry is
            a SciPy distribution (old or new style, continuous or discrete, scalar or array-valued),
            an OpenTURNS marginal, one from `mj.inputs`, a constant, or a JAX function of one
            standard normal number. An OpenTURNS joint distribution may stand for them all, and the
            cost then gets a vector.
        correlation: a matrix over the random inputs in order, with constants left out and arrays
            flattened; or a dict such as `{("load", "wind"): 0.5}`. Dependence is a Gaussian copula.
        correlation_kind: "copula" is the correlation of the underlying normal variables. "pearson"
            (Nataf) and "spearman" are those of the inputs themselves, and are converted.

    Example:
        ```python
        inputs = mj.Inputs({"load": stats.gumbel_r(10, 2), "wind": stats.norm(np.zeros(3))})
        print(inputs.dim, inputs.sample(key, 5)["load"])
        ```
    """

    transform: Callable[[Array], Any] | None
    cholesky: Float[Array, "dim dim"] | None
    dim: int = eqx.field(static=True)
    # The name and shape of each random entry, in the order of the standard normals.
    variables: Layout = eqx.field(static=True)
    # The entries that were stated as integers, and those that are `measured`, by name.
    _counts: tuple[str, ...] | None = eqx.field(static=True, repr=False)
    _measured: tuple[str, ...] = eqx.field(static=True, repr=False)

    def __init__(
        self,
        marginals: Mapping[str, Any] | Sequence[Any] | Any,
        correlation: Any = None,
        *,
        correlation_kind: Literal["copula", "pearson", "spearman"] = "copula",
    ) -> None:
        _checks.one_of("correlation_kind", correlation_kind, ["copula", "pearson", "spearman"])
        self._counts, self._measured = None, ()
        if isinstance(marginals, _Whole):
            self.transform, self.dim, self.cholesky = marginals.function, marginals.dim, None
            self.variables = (("x", (self.dim,)),)
            return
        if not _openturns.is_distribution(marginals):
            as_vector, entries = isinstance(marginals, list | tuple), entries_of(marginals)
            parts = _joined(entries, correlation, correlation_kind, as_vector)
            self._counts = tuple(entry.name for entry in entries if entry.is_count)
            self._measured = tuple(entry.name for entry in entries if entry.is_measured)
        elif correlation is None:
            parts = _of_openturns(marginals)
        else:
            raise ValueError("A joint distribution has its own copula; give no correlation.")
        self.transform, self.cholesky, self.variables = parts
        self.dim = sum(math.prod(shape) for _, shape in self.variables)

    @classmethod
    def from_transform(cls, function: Callable[[Array], Any] | None, dim: int) -> Self:
        """Inputs that a JAX function makes from a vector of `dim` standard normals."""
        if function is not None and not callable(function):
            raise TypeError(f"function must be callable; got {function!r}.")
        return cls(_Whole(function, _checks.count("dim", dim)))  # pyright: ignore[reportArgumentType]

    def __call__(self, u: Float[Array, " dim"]) -> Any:
        """One sample in the user's variables, from independent standard normals."""
        u = jnp.asarray(u, float)
        if u.shape != (self.dim,):
            raise ValueError(
                f"u must have shape ({self.dim},); got {u.shape}. Use jax.vmap for a batch."
            )
        held = on_device(self)
        z = u if held.cholesky is None else matmul(held.cholesky.astype(u.dtype), u)
        return z if held.transform is None else held.transform(z)

    def sample(self, key: PRNGKeyArray, num_samples: int) -> Any:
        """Independent samples in the user's variables, along a first axis."""
        return jax.vmap(self)(jax.random.normal(_checks.random_key(key), (num_samples, self.dim)))


class _Whole(eqx.Module):
    function: Callable[[Array], Any] | None
    dim: int


def _joined(
    entries: list[Entry], correlation: Any, kind: str, as_vector: bool
) -> tuple[Any, Any, Layout]:
    """The transform, the copula's factor and the variables."""
    random = [entry for entry in entries if entry.is_random]
    variables = tuple((entry.name, entry.shape) for entry in random)
    names = labels(variables)
    if correlation is None:
        return named(entries, np.zeros(len(names), bool), as_vector), None, variables
    matrix = _copula.as_matrix(correlation, names)
    tied = np.count_nonzero(matrix, axis=1) > 1
    bare = [isinstance(e.marginal, Normal) for e in random for _ in range(math.prod(e.shape))]
    for index in np.flatnonzero(tied & bare):
        raise ValueError(
            f"correlation ties {names[index]}, but a field, a seed or a conditional input cannot "
            "be correlated."
        )
    laid_out, factor = named(entries, tied, as_vector), _copula.cholesky(matrix, "correlation")
    if kind != "copula":
        matrix = _copula_for(laid_out, matrix, kind, names)
        description = f"The copula for this {kind} correlation"
        factor = _copula.cholesky(matrix, description, _copula.TOLERANCE)
    return laid_out, factor, variables


def _of_openturns(joint: Any) -> tuple[Any, Any, Layout]:
    """Tables where the copula is Gaussian, and otherwise its own conditional quantiles."""
    names = _openturns.names_of(joint)
    marginals = {name: joint.getMarginal(index) for index, name in enumerate(names)}
    if (matrix := _openturns.gaussian_correlation(joint)) is not None and len(names) > 1:
        factor = _copula.cholesky(matrix, "Its copula's correlation")
        if not _rosenblatt.agrees(
            joint, lambda z: _rosenblatt.with_marginals(marginals.values(), z @ factor.T)
        ):
            matrix = None
    if matrix is None:
        return _rosenblatt.Rosenblatt.of(joint), None, tuple((name, ()) for name in names)
    random = [not _openturns.is_constant(marginal) for marginal in marginals.values()]
    matrix = matrix[np.ix_(random, random)]
    independent = np.count_nonzero(matrix) == len(matrix)
    return _joined(entries_of(marginals), None if independent else matrix, "copula", as_vector=True)


def as_inputs(inputs: Any) -> Inputs:
    if isinstance(inputs, Inputs):
        return inputs
    if _openturns.is_distribution(inputs):
        return Inputs(inputs)
    if isinstance(inputs, Mapping | list | tuple) or _scipy.is_distribution(inputs):
        raise TypeError(
            "inputs must be a dimension or an mj.Inputs; wrap the marginals as mj.Inputs({...})."
        )
    return Inputs.from_transform(None, _checks.count("inputs (the dimension)", inputs))


def steps_of(inputs: Inputs) -> tuple[Any, ...]:
    # `eqx.tree_at` hands over an empty tuple of steps as a leaf, so ask the static names.
    named = inputs.transform
    return named.steps if isinstance(named, Derived) and named.stepped else ()


def functions_of(inputs: Inputs) -> list[Any]:
    """The user's own functions among the inputs."""
    if isinstance(inputs.transform, Named):
        blocks, steps = inputs.transform.blocks, steps_of(inputs)
        own = [block.function for block, _ in blocks if isinstance(block, Custom)]
        return own + [step.law for step in steps if isinstance(step, Conditioning)]
    return [] if inputs.transform is None else [inputs.transform]


def with_functions(inputs: Inputs, functions: Sequence[Any]) -> Inputs:
    return eqx.tree_at(functions_of, inputs, list(functions)) if functions else inputs


def with_unique_factors(inputs: Inputs) -> Inputs:
    """For comparing: with F F^T in place of each factor F, which LAPACK may choose in many ways."""

    def factors(inputs: Inputs) -> list[Any]:
        fields = [step.modes for step in steps_of(inputs) if isinstance(step, Expansion)]
        return fields + [inputs.cholesky] * (inputs.cholesky is not None)

    def product(factor: Any) -> np.ndarray:
        factor = np.asarray(factor, float)
        return factor @ (factor.T @ np.cos(np.arange(len(factor))[:, None] ** 2 + np.arange(8)))

    return eqx.tree_at(factors, inputs, replace_fn=product) if factors(inputs) else inputs


def on_device(inputs: Inputs) -> Inputs:
    """With JAX arrays in place of the exact tables, or an error if those cannot hold them."""
    if not any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(inputs)):
        return inputs
    if isinstance(inputs.transform, Named):
        _ranges.require_range(inputs.transform)
    return jax.tree.map(_ranges.narrowed, inputs)


def counts_of(inputs: Inputs) -> dict[str, Any]:
    """By the name that a template has for it, which elements of an input are integers."""
    if not isinstance(named := inputs.transform, Named):
        return {}
    counts = inputs._counts
    if counts is None:  # OpenTURNS has only floats, and so whole values must tell
        steps = [(b.values.ravel(), c) for b, c in named.blocks if isinstance(b, Discrete)]
        counts = [inputs.variables[i][0] for v, c in steps if not np.any(v % 1) for i in c]
    marks = {name: np.full(shape, name in counts) for name, shape, _ in named.layout}
    if named.as_vector:
        return {"x": np.concatenate([mark.ravel() for mark in marks.values()])}
    by_their_type = set(getattr(named, "stepped", ())) - set(counts)
    return {name: mark for name, mark in marks.items() if name not in by_their_type}


def each(inputs: Inputs, x: Float[Array, "n dim"]) -> Any:
    return jax.vmap(inputs)(x)


def exact_values(inputs: Inputs, x: Any) -> Any:
    """Samples in the user's variables, as NumPy arrays of 64 bits whatever JAX's setting."""
    if inputs.transform is None:
        return np.array(x, float)
    if (values := in_float64(each, inputs, np.asarray(x, float))) is None:
        values = each(inputs, jnp.asarray(x))
    wide = {"f": np.float64, "i": np.int64}
    return labelled(jax.tree.map(lambda leaf: np.asarray(leaf, wide.get(leaf.dtype.kind)), values))


def _on_grid(named: Named, z: Array) -> Array:
    dim = sum(len(columns) for _, columns in named.blocks)
    return jax.vmap(lambda z: named.random_values(jnp.full(dim, z)))(z)


def marginals_at(named: Named, z: np.ndarray) -> np.ndarray:
    """A column for each standard normal: its marginal's value at each `z`."""
    if (values := in_float64(_on_grid, named, z)) is None:
        with jax.ensure_compile_time_eval():
            values = _on_grid(jax.tree.map(_ranges.narrowed, named), jnp.asarray(z))
    return np.asarray(values, float)


def continuous_marginals(inputs: Inputs, z: np.ndarray) -> dict[int, np.ndarray]:
    """By its position, the values at `z` of each input that has a continuous marginal."""
    if inputs.transform is None:
        return dict.fromkeys(range(inputs.dim), z)
    if not isinstance(inputs.transform, Named):
        raise ValueError(
            "These inputs are not marginals under a Gaussian copula. Give their dimension in their "
            "place, to take the standard normals behind them."
        )
    blocks, values = inputs.transform.blocks, marginals_at(inputs.transform, z)
    kept = [columns for block, columns in blocks if not isinstance(block, Discrete | Normal)]
    return {index: values[:, index] for index in sorted(int(i) for each in kept for i in each)}


def discrete_blocks(inputs: Inputs) -> list[tuple[Discrete, Any]]:
    """Each with the positions of its inputs. It reads no array, so it serves traced inputs too."""
    blocks = inputs.transform.blocks if isinstance(inputs.transform, Named) else ()
    return [(block, columns) for block, columns in blocks if isinstance(block, Discrete)]


def discrete_edges(inputs: Inputs) -> dict[int, np.ndarray]:
    """By its position, the normal scores at which each discrete input steps."""
    return {
        int(column): np.asarray(block.edges[row], float)
        for block, columns in discrete_blocks(inputs)
        for row, column in zip(block.rows, columns, strict=True)
    }


def _copula_for(named: Named, matrix: np.ndarray, kind: str, names: list[str]) -> np.ndarray:
    steps = [(_copula.EDGES, column) for column in marginals_at(named, _copula.GRID).T]
    for block, columns in named.blocks:
        if isinstance(block, Discrete):
            for row, column in zip(block.rows, columns, strict=True):
                steps[column] = np.asarray(block.edges[row]), np.asarray(block.values[row], float)
    return _copula.to_copula(matrix, steps, kind, names)
