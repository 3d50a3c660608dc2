"""Float32 sine and cosine as polynomials, which XLA vectorises on a CPU.

The absolute error is under 3e-7 for |x| < 1e4, and about the spacing of floats at x beyond that.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array

# pi in three parts; the first two have so few bits that their multiples are exact (Cody and Waite).
_PI_PARTS = (3.140625, 9.67502593994140625e-4, math.pi - 3.140625 - 9.67502593994140625e-4)
_SINE = [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 6)]
_COSINE = [(-1) ** n / math.factorial(2 * n) for n in range(1, 7)]


def _reduce(x: Array) -> tuple[Array, Array]:
    """r in [-pi/2, pi/2] and (-1)^n, where x = r + n pi."""
    turns = jnp.floor(x * (1 / math.pi) + 0.5)
    for part in _PI_PARTS:
        x = x - turns * part
    return x, 1 - 2 * (turns - 2 * jnp.floor(0.5 * turns))


def _series(coefficients: list[float], square: Array) -> Array:
    total = coefficients[-1] * square
    for coefficient in reversed(coefficients[:-1]):
        total = (total + coefficient) * square
    return total


def sin(x: Array) -> Array:
    rest, sign = _reduce(x)
    return sign * (rest + rest * _series(_SINE, rest * rest))


def cos(x: Array) -> Array:
    rest, sign = _reduce(x)
    return sign * (1 + _series(_COSINE, rest * rest))
