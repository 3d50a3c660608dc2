"""Sweep a controller's gain with vmap: too little lets gusts through, too much amplifies noise."""

import jax
import jax.numpy as jnp

import mppca_jax as mj

STEPS = 20


def failure_probability(gain):
    def margins(noise):
        def step(offset, noise):
            gust, sensor_error = noise
            return offset + 0.3 * gust - gain * (offset + 0.3 * sensor_error), None

        offset, _ = jax.lax.scan(step, 0.0, noise.reshape(STEPS, 2))
        return jnp.array([1.8 - offset, 1.8 + offset])

    result = mj.estimate(margins, 2 * STEPS, key=jax.random.key(0), max_evaluations=18_000)
    return result.probability, result.std_error, result.ok


gains = jnp.array([0.1, 0.3, 0.6, 0.9, 1.2])
probabilities, errors, ok = jax.jit(jax.vmap(failure_probability))(gains)
for gain, probability, error, sound in zip(gains, probabilities, errors, ok, strict=True):
    print(f"gain {gain:.1f}: {probability:.2e} +- {error:.1e}, ok: {sound}")
