"""Take the sampling noise out of a mean."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics import divide

# A frequency stands out if it and its neighbours have this many times the power of the rest.
# White noise does that once in a thousand.
_NEIGHBOURS, _LOUD = 2, 3.0
# Fewer inputs have too few frequencies to tell the loud ones from the rest.
_LEAST_DIM = 32
# A mean that was shrunk away entirely may still have held this share of the noise as signal.
_LEAST_LEFT = 0.3


def shrunk(
    means: Float[Array, "k dim"], anchors: Array, free: Array | int, error: Float[Array, " k"]
) -> tuple[Array, Array]:
    """James-Stein shrinkage toward `anchors`, and the squared error that is left.

    The means differ from the anchors in `free` directions, with variance `error` in each. Inputs
    that follow one another in time or space tend to move together, so a mean has few frequencies
    where its noise has all. Those that stand out are shrunk apart from the rest (Cai 1999).
    """
    novel, dim = means - anchors, means.shape[1]
    parts, sizes = novel[None], jnp.ones((1, len(means)), means.dtype)
    if dim >= _LEAST_DIM:
        spectrum = jnp.fft.fft(novel)
        loud = _standing_out(spectrum.real**2 + spectrum.imag**2)
        signal, size = jnp.fft.ifft(jnp.where(loud, spectrum, 0)).real, _share(loud, means)
        parts, sizes = jnp.stack([signal, novel - signal]), jnp.stack([size, 1 - size])
    noise = jnp.maximum(sizes * jnp.asarray(free, means.dtype) - 2, 0) * error
    noise_share = jnp.minimum(divide(noise, jnp.sum(parts**2, axis=2)), 1)
    left = noise * jnp.maximum(1 - noise_share, _LEAST_LEFT)
    return means - jnp.sum(noise_share[..., None] * parts, axis=0), jnp.sum(left, axis=0)


def _standing_out(power: Float[Array, "k dim"]) -> Bool[Array, "k dim"]:
    shifts = range(-_NEIGHBOURS, _NEIGHBOURS + 1)
    around = sum(jnp.roll(power, shift, axis=1) for shift in shifts) / len(shifts)
    loud = jnp.zeros(power.shape, bool)
    for _ in range(3):
        rest = divide(jnp.mean(jnp.where(loud, 0, power), axis=1), 1 - _share(loud, power))
        loud = around > _LOUD * rest[:, None]
    return loud


def _share(marked: Bool[Array, "k dim"], like: Array) -> Float[Array, " k"]:
    return jnp.mean(marked.astype(like.dtype), axis=1)
