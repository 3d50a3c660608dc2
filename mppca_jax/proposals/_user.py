"""A user's own proposal class, mixed with the prior and held as plain arrays."""

import math
import sys
import weakref
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .. import _checks, _random
from .._numerics import normalize
from ._gmm import GMM
from ._mixture import LOG_TWO_PI
from ._mppca import MPPCA

_CALLS = "fit(x, weights, *, key)", "log_prob(x)", "sample(key, shape)"
# The classes that were given as proposals, by name. Local ones cannot be found in their module.
_given: weakref.WeakValueDictionary[str, type] = weakref.WeakValueDictionary()


def _lacking(cls: Any) -> list[str]:
    return [call for call in _CALLS if not callable(getattr(cls, call.partition("(")[0], None))]


def checked_class(cls: type) -> type:
    if lacking := _lacking(cls):
        raise TypeError(f"The proposal class {cls.__name__} lacks {' and '.join(lacking)}.")
    _given[cls.__qualname__] = cls
    return cls


def known_class(module: str, name: str) -> type | None:
    """The proposal class that a file names, if this process has it. Nothing is imported."""
    found = _given.get(name) or getattr(sys.modules.get(module), "__dict__", {}).get(name)
    return found if isinstance(found, type) and not _lacking(found) else None


def _is_array(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def _fitted_shapes(cls: Any, size: int, dim: int) -> Any:
    """An instance as `cls.fit` makes it from `size` samples, with shapes in place of its arrays."""

    def fit() -> Any:
        model = cls.fit(jnp.zeros((size, dim)), jnp.ones(size), key=jax.random.key(0))
        if not isinstance(model, cls) or jax.tree_util.all_leaves([model]):
            raise TypeError("fit must return an instance that is a pytree, such as an eqx.Module.")
        x = model.sample(jax.random.key(0), (size,))
        if (shapes := (x.shape, model.log_prob(x).shape)) != ((size, dim), (size,)):
            raise ValueError(
                f"sample and log_prob must give the shapes {(size, dim)} and {(size,)} here; got "
                f"{shapes[0]} and {shapes[1]}."
            )
        return model

    try:
        return eqx.filter_eval_shape(fit)
    except Exception as error:
        error.add_note(
            f"Raised while tracing the proposal class {cls.__name__}. It needs the class method "
            f"{_CALLS[0]} and the methods {_CALLS[1]} and {_CALLS[2]}, all written in JAX."
        )
        raise


class UserProposal(eqx.Module):
    """A share `prior_share` of the standard normal, which bounds the weights, and else `model`."""

    arrays: list[Array]
    prior_share: Float[Array, ""]
    cls: type = eqx.field(static=True)
    size: int = eqx.field(static=True)  # of the data, on which the shapes of the arrays may depend
    dim: int = eqx.field(static=True)

    @classmethod
    def unfitted(cls, own: type, size: int, dim: int) -> Self:
        """The standard normal alone."""
        shapes = filter(_is_array, jax.tree.leaves(_fitted_shapes(own, size, dim)))
        return cls([jnp.zeros(s.shape, s.dtype) for s in shapes], jnp.ones(()), own, size, dim)

    def refitted(self, x: Array, weights: Array, key: PRNGKeyArray, prior_share: float) -> Self:
        model = self.cls.fit(x, normalize(weights), key=key)
        arrays = [
            jnp.asarray(leaf, leaf.dtype) for leaf in jax.tree.leaves(model) if _is_array(leaf)
        ]
        return type(self)(arrays, jnp.asarray(prior_share, float), self.cls, self.size, self.dim)

    @property
    def model(self) -> Any:
        """The fitted instance of the user's class."""
        shapes, arrays = _fitted_shapes(self.cls, self.size, self.dim), iter(self.arrays)
        return jax.tree.map(lambda leaf: next(arrays) if _is_array(leaf) else leaf, shapes)

    @property
    def num_components(self) -> int:
        return 1

    @property
    def weights(self) -> Float[Array, " 1"]:
        return jnp.ones(1)

    def log_prob(self, x: Float[Array, "*batch dim"]) -> Float[Array, " *batch"]:
        """The log-density, over any leading axes."""
        rows, share = jnp.reshape(jnp.asarray(x, float), (-1, self.dim)), self.prior_share
        prior = -0.5 * (jnp.sum(rows**2, axis=1) + self.dim * LOG_TWO_PI)
        both = jnp.logaddexp(jnp.log(share) + prior, jnp.log1p(-share) + self.model.log_prob(rows))
        return jnp.where(share < 1, both, prior).reshape(jnp.shape(x)[:-1])

    def sample(
        self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()
    ) -> Float[Array, "... dim"]:
        """Independent samples, of shape `(*shape, dim)`."""
        shape = (shape,) if isinstance(shape, int) else tuple(shape)
        size, keys = math.prod(shape), jax.random.split(_checks.random_key(key), 3)
        plain = _random.uniform(keys[0], (size, 1)) < self.prior_share
        x = jnp.where(
            plain, _random.normal(keys[1], (size, self.dim)), self.model.sample(keys[2], (size,))
        )
        return x.reshape(*shape, self.dim)


# Whatever a method can fit.
Model = MPPCA | GMM | UserProposal
