"""A driven double pendulum: a second system for `mppca_jax.stepping`."""

import jax.numpy as jnp


def pendulum_step(state, torque):
    """One Euler step of 2 ms, with unit masses and lengths, and light damping."""
    upper, lower, upper_rate, lower_rate = state
    sine, cosine = jnp.sin(upper - lower), jnp.cos(upper - lower)
    first = torque[0] - lower_rate**2 * sine - 2 * 9.81 * jnp.sin(upper) - 0.1 * upper_rate
    second = torque[1] + upper_rate**2 * sine - 9.81 * jnp.sin(lower) - 0.1 * lower_rate
    determinant = 2 - cosine**2
    accelerations = (
        (first - cosine * second) / determinant,
        (2 * second - cosine * first) / determinant,
    )
    return state + 0.002 * jnp.array([upper_rate, lower_rate, *accelerations])
