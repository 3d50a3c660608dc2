"""JAX's samplers as functions of standard normal scores.

A score z stands for the random bits that spell Phi(z), so all samplers keep the relation that they
have when given one key. Each runs as JAX wrote it, which keeps the layout that `vmap` gave it,
except where its own arithmetic would lose a tail or a gradient.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import log_ndtr, ndtr, ndtri
from jaxtyping import Array

from .._random import scrambled
from ..inputs import HIDDEN
from ..tracing import bound, called, library_name, primitives_of, walk

# The scores of an equation `random_bits`, given its key, and `unused` if they are only to be noted.
Draw = Callable[..., Array]
_LAYOUTS = ("transpose", "reshape", "broadcast_in_dim", "squeeze")
_FARTHEST = 12.5  # beyond it a tail leaves float32
# A tail's leading bits that survive rounding in float32, with room to spare.
_SOUND_BITS = 14


def _log_cdf(z: Array) -> Array:
    """JAX's own loses the digits of an upper tail before z = 5."""
    return jnp.where(z > 0, jnp.log1p(-ndtr(-jnp.where(z > 0, z, 0))), log_ndtr(z))


_QUANTILES: dict[str, Callable[[Array], Array]] = {
    "_normal_real": lambda z: z,
    "_exponential": lambda z: -_log_cdf(-z),
    "_gumbel": lambda z: -jnp.log(-_log_cdf(jnp.minimum(z, _FARTHEST))),
    "_logistic": lambda z: _log_cdf(z) - _log_cdf(-z),
    "_laplace": lambda z: jnp.sign(z) * (math.log(2) + _log_cdf(-jnp.abs(z))),
}
_OTHERS = ("_uniform", "_bernoulli", "_truncated_normal", "_randint")


def is_sampler(eqn: Any) -> bool:
    return eqn.primitive.name == "random_bits" or library_name(eqn) in (*_QUANTILES, *_OTHERS)


def bits_of(z: Array, dtype: Any) -> Array:
    """The bits of Phi(z). Those that rounding would leave uneven come from a hash of z."""
    width, z = 8 * np.dtype(dtype).itemsize, lax.stop_gradient(z)
    word = np.dtype(f"uint{max(width, 32)}")
    size = 8 * word.itemsize
    tail = jnp.minimum(ndtr(-jnp.abs(z)) * 2.0**size, 2.0 ** (size - 1) * (1 - 2.0**-24))
    tail = tail.astype(word)
    tail ^= lax.shift_right_logical(_hash(z, word), lax.clz(tail) + _SOUND_BITS)
    return (jnp.where(z > 0, ~tail, tail) >> (size - width)).astype(dtype)


def _streams(eqn: Any, z: Array) -> list[Array]:
    """The results of `random_bits`. Any word after the first holds further digits of one number."""
    words = [bits_of(z, eqn.outvars[0].aval.dtype)]
    for number in range(1, len(eqn.outvars)):
        words.append(
            words[-1] * np.array(2 * number + 1, words[0].dtype) ^ _hash(z, words[0].dtype)
        )
    return words


def _hash(z: Array, word: Any) -> Array:
    z = lax.stop_gradient(z)
    filling = scrambled(z.astype(jnp.float32).view(jnp.uint32)).astype(word)
    if np.dtype(word).itemsize == 8:
        filling = filling << 32 | scrambled(z.view(word).astype(jnp.uint32)).astype(word)
    return filling


def is_choice(eqn: Any) -> bool:
    """Whether it is the look-up of `jax.random.choice`, in chances that `vmap` has not stacked."""
    if eqn.params.get("name") != "searchsorted" or eqn.invars[0].aval.ndim != 1:
        return False
    frames = getattr(eqn.source_info.traceback, "frames", ())
    return any(f.function_name == "choice" and "random" in f.file_name for f in frames)


def chosen(eqn: Any, sums: Array, target: Array) -> Array:
    """That look-up, with the rare values first. Between common ones no search would find them."""
    chances = jnp.diff(jnp.asarray(sums), prepend=0)
    hidden = HIDDEN * chances < jnp.minimum(lax.cummax(chances), lax.cummax(chances, reverse=True))
    order = jnp.argsort(jnp.where(hidden, chances, jnp.inf))
    (index,) = bound(eqn, [jnp.cumsum(chances[order]), target])
    return order.at[index].get(mode="clip").astype(index.dtype)


class _Value(NamedTuple):
    value: Any
    score: Array | None = None  # of the draw that each element comes from
    is_mantissa: bool = False  # a uniform number on [1, 2)


def sample(eqn: Any, operands: Sequence[Any], draw: Draw, plain_integers: bool) -> list[Any]:
    """The results of a sampler's equation.

    Args:
        plain_integers: leave `randint` its remainders, which do not rise with the score.
    """
    if eqn.primitive.name == "random_bits":
        return _streams(eqn, draw(eqn, operands[0]))
    name, program = eqn.params["name"], eqn.params["jaxpr"]
    if name == "_randint":
        return _integers(program, operands, draw, plain_integers)
    # The modes of high precision join two uniform numbers, and rely on their coarse steps.
    smooth = primitives_of(program).isdisjoint({"unstack", "slice"})
    # Under differentiation it has further results.
    (value, z, _), *rest = _Pass(draw, smooth).apply(0, eqn, list(map(_Value, operands)))
    if smooth and name in _QUANTILES and z is not None and value.dtype.itemsize >= 4:
        value = _QUANTILES[name](z).astype(value.dtype)
    return [value, *(other.value for other in rest)]


class _Pass:
    """Runs a sampler of floats, and carries the scores along with its values."""

    def __init__(self, draw: Draw, smooth: bool) -> None:
        self._draw, self._smooth, self._ends = draw, smooth, None

    def run(self, program: Any, arguments: list[_Value]) -> list[_Value]:
        return walk(program, arguments, self.apply, lambda v, a: _Value(np.asarray(v, a.dtype)))

    def apply(self, _: int, eqn: Any, operands: list[_Value]) -> list[_Value]:
        name, values = eqn.primitive.name, [operand.value for operand in operands]
        if (inner := called(eqn)) is not None:
            if library_name(eqn) == "_uniform":
                self._ends = inner, values
            return self.run(inner, operands)
        if name == "random_bits":
            z = self._draw(eqn, values[0])
            return [_Value(bits, z) for bits in _streams(eqn, z)]
        results = bound(eqn, values)
        z = next((operand.score for operand in operands if operand.score is not None), None)
        if z is None or not self._smooth or len(results) != 1:
            return list(map(_Value, results))
        (result,) = results
        z = bound(eqn, [z])[0] if name in _LAYOUTS else jnp.broadcast_to(z, result.shape)
        wide = result.dtype in (np.float32, np.float64)
        if name == "sub" and operands[0].is_mantissa and wide:
            result = jnp.minimum(ndtr(z).astype(result.dtype), 1 - jnp.finfo(result.dtype).eps)
        elif _is_scaled_to_uniform(eqn) and self._ends and wide:
            steps = 2.0 ** (jnp.finfo(result.dtype).nmant + 1)
            result = jnp.minimum(ndtr(z).astype(result.dtype) * steps, steps - 1)
        elif name == "erf_inv" and self._ends and wide:
            result = self._erf_inv(z).astype(result.dtype)
        return [_Value(result, z, name == "bitcast_convert_type")]

    def _erf_inv(self, z: Array) -> Array:
        """Of the last uniform number, from its distance to the nearer of -1 and 1."""
        assert self._ends is not None
        low, high = (_end(*self._ends, fraction).astype(z.dtype) for fraction in (0, 1))
        z = jnp.clip(z, -_FARTHEST, _FARTHEST)
        below, above = 1 + low + (high - low) * ndtr(z), 1 - high + (high - low) * ndtr(-z)
        tail = jnp.maximum(jnp.where(below < above, below, above) / 2, jnp.finfo(z.dtype).tiny)
        return jnp.where(below < above, 1, -1) * ndtri(tail) / math.sqrt(2)


def _is_scaled_to_uniform(eqn: Any) -> bool:
    """Without `jax_legacy_random_uniform`, the bits become a float that counts the least steps."""
    if eqn.primitive.name != "convert_element_type":
        return False
    given, result = eqn.invars[0].aval.dtype, eqn.outvars[0].aval.dtype
    return given.kind == "u" and jnp.issubdtype(result, jnp.floating)


def _end(uniform: Any, operands: list[Any], fraction: int) -> Array:
    """What `jax.random.uniform` gives at one end of its range."""

    def apply(_: int, eqn: Any, operands: list[Any]) -> list[Any]:
        aval = eqn.outvars[0].aval
        if eqn.primitive.name in ("random_bits", "bitcast_convert_type"):
            return [jnp.full(aval.shape, 1 + fraction, aval.dtype)]
        if _is_scaled_to_uniform(eqn):
            steps = 2.0 ** (jnp.finfo(aval.dtype).nmant + 1)
            return [jnp.full(aval.shape, fraction * steps, aval.dtype)]
        return bound(eqn, operands)

    return walk(uniform, operands, apply)[0]


def _integers(program: Any, operands: Sequence[Any], draw: Draw, plain: bool) -> list[Any]:
    """JAX takes two words modulo the span. Here the first is 0, and the second is scaled to it."""
    words: list[Any] = []

    def apply(_: int, eqn: Any, operands: list[Any]) -> list[Any]:
        name, aval = eqn.primitive.name, eqn.outvars[0].aval
        if name == "random_bits":
            if not (words or plain):
                words.append(draw(eqn, operands[0], unused=True))
                return [jnp.zeros(aval.shape, aval.dtype)]
            words.append(bits_of(draw(eqn, operands[0]), aval.dtype))
            return words[-1:]
        if plain or not any(operand is word for operand in operands[:1] for word in words):
            return bound(eqn, operands)
        if name == "rem":
            word, span = (jnp.broadcast_to(operand, aval.shape) for operand in operands)
            return [jnp.where(span == 0, word, lax.mulhi(word, span))]
        words.extend(bound(eqn, operands))  # laid out anew for `vmap`
        return words[-1:]

    return walk(program, operands, apply)
