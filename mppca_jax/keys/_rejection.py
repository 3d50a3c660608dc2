"""Gamma and Poisson draws by inversion. JAX makes them by rejection, which no score can steer.

JAX's beta, Student t, chi-square and Dirichlet draws are built on its gamma.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxprs_in_params
from jax.scipy.special import gammainc, gammaincc, gammaln, ndtr
from jaxtyping import Array

from ..tracing import library_name, primitives_of

_FARTHEST = 11.0  # beyond it a Newton step could leave float32
_NEWTON_STEPS = 8
# Below e to this power, the gamma distribution function is its first term.
_LOG_SMALL = -20.0


def _is_large(parameter: Array) -> Array:
    """From here on an expansion about the normal is more exact than the incomplete gamma."""
    return parameter > (500 if parameter.dtype.itemsize < 8 else 1e6)


def is_by_rejection(eqn: Any) -> bool:
    if library_name(eqn) == "_poisson":  # only newer versions of JAX have a primitive for it
        return "random_poisson" not in primitives_of(eqn.params["jaxpr"])
    return eqn.primitive.name in ("random_gamma", "random_poisson")


def has_plain_layout(eqn: Any) -> bool:
    """Whether the keys' axes surely come first. Under `vmap`, a Poisson's may lie anywhere."""
    if eqn.primitive.name != "jit":
        return True
    keys, rates, result = (atom.aval.shape for atom in (*eqn.invars[-2:], eqn.outvars[0]))
    shape = _shape_drawn(eqn)
    in_order = len(keys) <= 1 and shape is not None and result == keys + shape
    return in_order and (rates == shape or (rates == result and keys[0] not in shape))


def _shape_drawn(eqn: Any) -> tuple[int, ...] | None:
    if eqn.primitive.name == "random_bits":
        return tuple(eqn.params["shape"])
    inner = (_shape_drawn(e) for program in jaxprs_in_params(eqn.params) for e in program.eqns)
    return next((shape for shape in inner if shape is not None), None)


def inverted(eqn: Any, parameter: Any, z: Array) -> Array:
    """The result of a draw's equation, at these scores."""
    parameter = jnp.broadcast_to(parameter, z.shape).astype(z.dtype)
    z, dtype = jnp.clip(z, -_FARTHEST, _FARTHEST), eqn.outvars[0].aval.dtype
    if eqn.primitive.name != "random_gamma":
        return poisson_quantile(*lax.stop_gradient((parameter, z))).astype(dtype)
    logarithm = log_gamma_quantile(parameter, z)
    return (logarithm if eqn.params["log_space"] else jnp.exp(logarithm)).astype(dtype)


def log_gamma_quantile(shape: Array, z: Array) -> Array:
    """Newton's method on the log of the nearer tail, which is concave in the log of the value."""
    upper, log_tail = z > 0, jnp.log(ndtr(-jnp.where(z > 0, z, -z)))
    small = (jnp.where(upper, jnp.log1p(-ndtr(-z)), log_tail) + gammaln(shape + 1)) / shape
    # Wilson and Hilferty (1931).
    root = jnp.maximum(1 - 1 / (9 * shape) + z / (3 * jnp.sqrt(shape)), 1e-30)
    normal = jnp.log(shape) + 3 * jnp.log(root)
    settled = (small < _LOG_SMALL) | _is_large(shape)
    guess = jnp.where(small < _LOG_SMALL, small, jnp.maximum(normal, small))
    shape = jnp.where(settled, 1, shape)

    def improved(y: Array, shape: Array, log_tail: Array) -> Array:
        x = jnp.exp(y)
        tail = jnp.where(upper, gammaincc(shape, x), gammainc(shape, x))
        own = jnp.log(jnp.maximum(tail, jnp.finfo(y.dtype).tiny))
        inverse_slope = lax.stop_gradient(jnp.exp(own - shape * y + x + gammaln(shape)))
        return y + jnp.clip(jnp.where(upper, 1, -1) * (own - log_tail) * inverse_slope, -2, 2)

    first, *given = lax.stop_gradient((jnp.where(settled, 0, guess), shape, log_tail))
    near = lax.fori_loop(0, _NEWTON_STEPS, lambda _, y: improved(y, *given), first)
    # The derivative of one more step is that of the root.
    return jnp.where(settled, guess, improved(near, shape, log_tail))


def poisson_quantile(rate: Array, z: Array) -> Array:
    """By bisection, or for a large rate by the expansion of Giles (2016)."""
    large, tail = _is_large(rate), ndtr(-jnp.abs(z))
    expansion = rate + jnp.sqrt(rate) * z + (2 + z**2) / 6 - (2 * z + z**3) / (72 * jnp.sqrt(rate))
    own = jnp.where(large | ~(rate > 0), 1, rate)

    def halved(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.floor((ends[0] + ends[1]) / 2)
        enough = jnp.where(
            z > 0, gammainc(middle + 1, own) <= tail, gammaincc(middle + 1, own) >= tail
        )
        enough |= ends[0] >= ends[1]
        return jnp.where(enough, ends[0], middle + 1), jnp.where(enough, middle, ends[1])

    most = jnp.ceil(own + jnp.sqrt(own) * jnp.maximum(z, 0) + z**2 / 6 + 2)
    count = lax.while_loop(lambda ends: jnp.any(ends[0] < ends[1]), halved, (0 * most, most))[0]
    count = jnp.where(large, jnp.floor(expansion), count)
    return jnp.where(rate > 0, count, jnp.where(rate == 0, 0, -1))
