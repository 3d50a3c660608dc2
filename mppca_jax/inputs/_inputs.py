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
from .._compiling import in_float64
from .._numerics import matmul
from . import _copula, _ranges, _scipy
from ._marginals import Custom, Discrete
from ._named import Named, entries_of, named


class Inputs(eqx.Module):
    """Random inputs in their own units, as a transform of `dim` independent standard normals.

    Args:
        marginals: a dict, and the cost gets a dict; or a list, and it gets a vector. Each entry is
            a SciPy distribution (old or new style, continuous or discrete, scalar or array-valued),
            a constant, or a JAX function of one standard normal number.
        correlation: a matrix over the random inputs in order, with constants left out and arrays
            flattened; or a dict such as `{("load", "wind"): 0.5}`. Dependence is a Gaussian copula.
        correlation_kind: "copula" is the correlation of the underlying normal variables. "pearson"
            (Nataf) and "spearman" are those of the inputs themselves, and are converted.
    """

    transform: Callable[[Array], Any] | None
    cholesky: Float[Array, "dim dim"] | None
    dim: int = eqx.field(static=True)
    # The name and shape of each random entry, in the order of the standard normals.
    variables: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)

    def __init__(
        self,
        marginals: Mapping[str, Any] | Sequence[Any],
        correlation: Any = None,
        *,
        correlation_kind: Literal["copula", "pearson", "spearman"] = "copula",
    ) -> None:
        _checks.one_of("correlation_kind", correlation_kind, ["copula", "pearson", "spearman"])
        if isinstance(marginals, _Whole):
            self.transform, self.dim, self.cholesky = marginals.function, marginals.dim, None
            self.variables = (("x", (self.dim,)),)
            return
        entries = entries_of(marginals)
        self.variables = tuple((entry.name, entry.shape) for entry in entries if entry.is_random)
        self.dim, names = (
            sum(math.prod(shape) for _, shape in self.variables),
            labels(self.variables),
        )
        matrix = None if correlation is None else _copula.as_matrix(correlation, names)
        tied = np.zeros(self.dim, bool) if matrix is None else np.count_nonzero(matrix, axis=1) > 1
        self.transform = laid_out = named(entries, tied, isinstance(marginals, list | tuple))
        factor: Any = None if matrix is None else _copula.cholesky(matrix, "correlation")
        if matrix is not None and correlation_kind != "copula":
            matrix = _copula_for(laid_out, matrix, correlation_kind, names)
            factor = _copula.cholesky(matrix, f"The copula for this {correlation_kind} correlation")
        self.cholesky = factor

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


def as_inputs(inputs: Any) -> Inputs:
    if isinstance(inputs, Inputs):
        return inputs
    if isinstance(inputs, Mapping | list | tuple) or _scipy.is_distribution(inputs):
        raise TypeError(
            "inputs must be a dimension or an mj.Inputs; wrap the marginals as mj.Inputs({...})."
        )
    return Inputs.from_transform(None, _checks.count("inputs (the dimension)", inputs))


def labels(variables: Sequence[tuple[str, tuple[int, ...]]]) -> list[str]:
    """A name for each standard normal, such as "load" or "wind[3]"."""
    return [
        f"{name}[{','.join(map(str, index))}]" if index else name
        for name, shape in variables
        for index in np.ndindex(shape)
    ]


def functions_of(inputs: Inputs) -> list[Any]:
    """The user's own functions among the inputs."""
    if isinstance(inputs.transform, Named):
        return [block.function for block, _ in inputs.transform.blocks if isinstance(block, Custom)]
    return [] if inputs.transform is None else [inputs.transform]


def with_functions(inputs: Inputs, functions: Sequence[Any]) -> Inputs:
    return eqx.tree_at(functions_of, inputs, list(functions)) if functions else inputs


def on_device(inputs: Inputs) -> Inputs:
    """With JAX arrays in place of the exact tables, or an error if those cannot hold them."""
    if not any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(inputs)):
        return inputs
    if isinstance(inputs.transform, Named):
        _ranges.require_range(inputs.transform)
    return jax.tree.map(_ranges.narrowed, inputs)


def each(inputs: Inputs, x: Float[Array, "n dim"]) -> Any:
    return jax.vmap(inputs)(x)


def exact_values(inputs: Inputs, x: Any) -> Any:
    """Samples in the user's variables, as NumPy arrays of 64 bits whatever JAX's setting."""
    if inputs.transform is None:
        return np.array(x, float)
    if (values := in_float64(each, inputs, np.asarray(x, float))) is None:
        values = each(inputs, jnp.asarray(x))
    wide = {"f": np.float64, "i": np.int64}
    return jax.tree.map(lambda leaf: np.asarray(leaf, wide.get(leaf.dtype.kind)), values)


def _on_grid(named: Named, z: Array) -> Array:
    dim = sum(len(columns) for _, columns in named.blocks)
    return jax.vmap(lambda z: named.random_values(jnp.full(dim, z)))(z)


def _copula_for(named: Named, matrix: np.ndarray, kind: str, names: list[str]) -> np.ndarray:
    if (values := in_float64(_on_grid, named, _copula.GRID)) is None:
        with jax.ensure_compile_time_eval():
            values = _on_grid(jax.tree.map(_ranges.narrowed, named), jnp.asarray(_copula.GRID))
    steps = [(_copula.EDGES, column) for column in np.asarray(values, float).T]
    for block, columns in named.blocks:
        if isinstance(block, Discrete):
            for row, column in zip(block.rows, columns, strict=True):
                steps[column] = np.asarray(block.edges[row]), np.asarray(block.values[row], float)
    return _copula.to_copula(matrix, steps, kind, names)
