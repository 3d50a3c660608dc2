"""`Inputs`: named marginals joined by a Gaussian copula."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .. import _checks
from .._numerics import matmul
from . import _copula, _scipy
from ._marginals import Continuous, Custom, Discrete


class Named(eqx.Module):
    """Marginal maps applied to their columns, and the results laid out by name or as a vector."""

    blocks: tuple[tuple[Continuous | Discrete | Custom, Int[Array, " n"]], ...]
    constants: tuple[Array | None, ...]
    # For each entry: its name, its shape, and whether it takes whole numbers.
    layout: tuple[tuple[str, tuple[int, ...], bool], ...] = eqx.field(static=True)
    as_vector: bool = eqx.field(static=True)

    def random_values(self, z: Float[Array, " dim"]) -> Float[Array, " dim"]:
        order = jnp.argsort(jnp.concatenate([columns for _, columns in self.blocks]))
        return jnp.concatenate([block(z[columns]) for block, columns in self.blocks])[order]

    def __call__(self, z: Float[Array, " dim"]) -> Any:
        flat, values, start = self.random_values(z), {}, 0
        if self.as_vector and all(constant is None for constant in self.constants):
            return flat
        for (name, shape, whole), constant in zip(self.layout, self.constants, strict=True):
            if constant is None:
                value = flat[start : start + math.prod(shape)].reshape(shape)
                values[name], start = value.astype(int) if whole else value, start + value.size
            else:
                values[name] = constant
        if self.as_vector:
            return jnp.concatenate([value.astype(z.dtype).ravel() for value in values.values()])
        return values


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
        named = _tabulated(marginals)
        entries = zip(named.layout, named.constants, strict=True)
        self.variables = tuple(
            (name, shape) for (name, shape, _), constant in entries if constant is None
        )
        self.transform, self.dim = named, sum(math.prod(shape) for _, shape in self.variables)
        self.cholesky = None
        if correlation is not None:
            names = labels(self.variables)
            matrix = _copula.as_matrix(correlation, names)
            factor = _copula.cholesky(matrix, "correlation")
            if correlation_kind != "copula":
                with jax.ensure_compile_time_eval():
                    grid = jnp.tile(jnp.asarray(_copula.GRID)[:, None], (1, self.dim))
                    values = np.asarray(jax.vmap(named.random_values)(grid), float)
                matrix = _copula.to_copula(matrix, values, correlation_kind, names)
                factor = _copula.cholesky(
                    matrix, f"The copula for this {correlation_kind} correlation"
                )
            self.cholesky = jnp.asarray(factor)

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
        z = u if self.cholesky is None else matmul(self.cholesky.astype(u.dtype), u)
        return z if self.transform is None else self.transform(z)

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


def _tabulated(marginals: Any) -> Named:
    as_vector = isinstance(marginals, list | tuple)
    if not (as_vector or isinstance(marginals, Mapping)):
        raise TypeError(f"marginals must be a dict or a list of distributions; got {marginals!r}.")
    entries = {f"x[{i}]": value for i, value in enumerate(marginals)} if as_vector else marginals
    # An object that is used many times is tabulated once.
    made: dict[int, tuple[Any, tuple[int, ...], list[int]]] = {}
    layout, constants, dim = [], [], 0
    for name, value in entries.items():
        if not isinstance(name, str):
            raise TypeError(f"The names of inputs must be strings; got {name!r}.")
        try:
            if id(value) not in made:
                made[id(value)] = (*_marginal(value), [])
        except (TypeError, ValueError) as error:
            raise type(error)(f"Input {name!r} cannot be used: {error}.") from None
        marginal, shape, columns = made[id(value)]
        fixed = isinstance(marginal, jax.Array)
        whole = isinstance(marginal, tuple) and bool(np.all(marginal[0] % 1 == 0))
        layout.append((name, shape, whole))
        constants.append(marginal if fixed else None)
        if not fixed:
            columns.extend(range(dim, dim + math.prod(shape)))
            dim += math.prod(shape)
    if dim == 0:
        raise ValueError("marginals must hold at least one random input.")
    return Named(_blocks(list(made.values())), tuple(constants), tuple(layout), as_vector)


def _marginal(value: Any) -> tuple[Any, tuple[int, ...]]:
    """A table, a discrete table, a `Custom` or a constant; and its shape."""
    if _scipy.is_unfrozen(value):
        name = getattr(value, "name", None) or value.__name__
        raise TypeError(
            f"the distribution is not frozen; give it its parameters, as in {name}(...)"
        )
    if _scipy.is_distribution(value):
        tabulate = _scipy.discrete_table if _scipy.is_discrete(value) else _scipy.continuous_table
        return tabulate(value), _scipy.shape_of(value)
    if callable(value):
        try:
            shape = jax.eval_shape(value, jnp.zeros(())).shape
        except jax.errors.JAXTypeError:
            raise TypeError("JAX cannot trace it; write it with jax.numpy") from None
        if shape != ():
            raise ValueError(
                "a function must map one number to one number; see Inputs.from_transform"
            )
        return Custom(value), ()
    if not isinstance(value, jax.Array) and np.asarray(value).dtype.kind not in "biuf":
        raise TypeError(
            f"expected a univariate SciPy distribution, a number or a function; got {value!r}. "
            "For dependent inputs, give their marginals and a correlation"
        )
    return jnp.asarray(value), np.shape(value)


def _blocks(made: list[tuple[Any, tuple[int, ...], list[int]]]) -> tuple:
    """One block for all continuous variables, and one for each other distinct marginal."""
    blocks, tables, rows, continuous = [], [], [], []
    for marginal, shape, columns in made:
        own_rows = np.arange(len(columns)) % math.prod(shape)
        if isinstance(marginal, np.ndarray):
            rows.extend(len(tables) + own_rows)
            tables.extend(marginal)
            continuous.extend(columns)
        elif isinstance(marginal, tuple):
            blocks.append(
                (Discrete(*map(jnp.asarray, (*marginal, own_rows))), jnp.asarray(columns))
            )
        elif isinstance(marginal, Custom):
            blocks.append((marginal, jnp.asarray(columns)))
    if tables:
        distinct, renumbered = np.unique(tables, axis=0, return_inverse=True)
        precision, middle = jnp.finfo(jnp.zeros(()).dtype), len(_scipy.GRID) // 2
        low, high = (distinct[:, middle + side * _scipy.STEPS_PER_UNIT] for side in (-1, 1))
        if np.any(high - low < 200 * precision.eps * np.abs(high)):
            warnings.warn(
                f"An input varies too little about its mean for {precision.dtype} to resolve. Give "
                "its deviation from the mean instead, or enable jax_enable_x64.",
                stacklevel=5,
            )
        distinct = np.clip(distinct, float(precision.min) / 8, float(precision.max) / 8)
        block = Continuous(jnp.asarray(distinct), jnp.asarray(renumbered.ravel()[rows]))
        blocks.append((block, jnp.asarray(continuous)))
    return tuple(blocks)
