"""Float32 functions in operations that vectorise on a CPU.

The absolute error of the sine and cosine is under 3e-7 for every finite argument.
"""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# pi in three parts; the first two have so few bits that their multiples are exact (Cody and Waite).
_PI_PARTS = (3.140625, 9.67502593994140625e-4, math.pi - 3.140625 - 9.67502593994140625e-4)
LARGE = 2.0**13
# The bits of 1 / (2 pi), from 32 before the point.
_TURNS = np.array(
    [0, 0x28BE60DB, 0x9391054A, 0x7F09D5F4, 0x7D4D3770, 0x36D8A566, 0x4F10E410], np.uint32
)
_SINE = [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 6)]
_COSINE = [(-1) ** n / math.factorial(2 * n) for n in range(1, 7)]
_EXPONENTIAL = [1 / math.factorial(n) for n in range(1, 8)]
_AREA_TANGENT = [1 / (2 * n + 1) for n in range(1, 5)]
_TANH = [-1 / 3, 2 / 15, -17 / 315, 62 / 2835]
_LOG_2_PARTS = (0.693359375, math.log(2) - 0.693359375)


@jax.custom_jvp
def wrapped(x: Array) -> Array:
    """x, less whole turns if it is large (Payne and Hanek 1983).

    With x = m 2^e, only 64 bits of 1 / (2 pi), from the e-th on, bear on the part of a turn.
    """
    bits = x.view(jnp.uint32)
    start, digits = ((bits >> 23) & 255) - 118, (bits & 0x7FFFFF) | 0x800000
    words = [
        functools.reduce(
            lambda word, index, at=at: jnp.where(start >= 32 * index, _TURNS[index + at], word),
            range(1, 5),
            _TURNS[at],
        )
        for at in range(3)
    ]
    shift = start & 31
    high, low = ((a << shift) | (b >> 1 >> (31 - shift)) for a, b in itertools.pairwise(words))
    carry = digits.view(jnp.int32).astype(x.dtype) * (
        (low >> 8).view(jnp.int32).astype(x.dtype) * 2.0**-24
    )
    part = (digits * high).view(jnp.int32) + carry.astype(jnp.int32)
    # In two pieces, since 2 pi in one float would add a rounding of its own.
    coarse, fine = ((part >> 20).astype(x.dtype), (part & 0xFFFFF).astype(x.dtype))
    angle = coarse * (_PI_PARTS[0] / 2**11) + (
        coarse * (sum(_PI_PARTS[1:]) / 2**11) + fine * (math.pi / 2**31)
    )
    size = jnp.abs(x)
    return jnp.where(
        size < LARGE, x, jnp.where(size < jnp.inf, jnp.where(x < 0, -angle, angle), jnp.nan)
    )


wrapped.defjvps(lambda change, _angle, _x: change)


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
    """Of an angle that is `wrapped`."""
    rest, sign = _reduce(x)
    return sign * (rest + rest * _series(_SINE, rest * rest))


def cos(x: Array) -> Array:
    """Of an angle that is `wrapped`."""
    rest, sign = _reduce(x)
    return sign * (1 + _series(_COSINE, rest * rest))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def power(exponent: float, x: Array) -> Array:
    """For an exponent that is not whole. XLA calls a scalar powf, but vectorises exp and log."""
    return jnp.exp(exponent * jnp.log(jnp.where(x == -jnp.inf, jnp.inf, x)))


@power.defjvp
def _power_jvp(
    exponent: float, primals: tuple[Array], changes: tuple[Array]
) -> tuple[Array, Array]:
    return power(exponent, *primals), changes[0] * (exponent * power(exponent - 1, *primals))


# XLA has its own of the rest, so only native code calls them, and they need no derivatives.
def exp(x: Array) -> Array:
    x = jnp.clip(x, -104, 89)
    twos = jnp.floor(x * (1 / math.log(2)) + 0.5)
    value = 1 + _series(_EXPONENTIAL, x - twos * _LOG_2_PARTS[0] - twos * _LOG_2_PARTS[1])
    whole = twos.astype(jnp.int32)
    for half in (whole >> 1, whole - (whole >> 1)):  # 2^128 is no float
        value *= ((half + 127) << 23).view(jnp.float32)
    return value


def log(x: Array) -> Array:
    bits = x.view(jnp.int32)
    twos = (bits - np.float32(0.5**0.5).view(np.int32)) >> 23
    rest, twos = (bits - (twos << 23)).view(jnp.float32), twos.astype(jnp.float32)
    ratio = (rest - 1) / (rest + 1)
    value = 2 * (ratio + ratio * _series(_AREA_TANGENT, ratio * ratio))
    value = value + twos * _LOG_2_PARTS[1] + twos * _LOG_2_PARTS[0]
    value = jnp.where(x < np.finfo(np.float32).tiny, jnp.where(x < 0, jnp.nan, -jnp.inf), value)
    return jnp.where(x < jnp.inf, value, x)


def tanh(x: Array) -> Array:
    far = jnp.sign(x) * (1 - 2 / (exp(2 * jnp.abs(x)) + 1))
    return jnp.where(jnp.abs(x) < 0.25, x + x * _series(_TANH, x * x), far)
