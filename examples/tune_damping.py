"""Raise the oscillator's damping, by gradient descent, until it fails ten times less often.

This is the oscillator as the paper's text states it. The default variant has a local minimum of
the failure probability next to its nominal damping, where any descent would stop.
"""

import jax
import jax.numpy as jnp
import optax

import mppca_jax as mj
from mppca_jax.problems import Oscillator

DIM = 100


def oscillator(log_damping):
    return Oscillator(DIM, "text", damping=jnp.exp(log_damping))


def estimate(log_damping, seed):
    return mj.estimate(oscillator(log_damping), DIM, key=jax.random.key(seed), target_cov=0.03)


@jax.jit
def slope(log_damping, result, key):
    """d log P / d log damping."""
    probability = mj.analysis.differentiable_probability(
        lambda parameter, x: oscillator(parameter)(x), DIM, result, key=key, num_samples=4000
    )
    return jax.grad(lambda parameter: jnp.log(probability(parameter)))(log_damping)


log_damping = jnp.log(jnp.float32(Oscillator(DIM).damping))
optimizer = optax.adam(0.15)
state = optimizer.init(log_damping)
before = result = estimate(log_damping, 0)
steps = [(jnp.exp(log_damping), result.probability)]
for step in range(1, 30):
    update, state = optimizer.update(slope(log_damping, result, jax.random.key(100 + step)), state)
    log_damping = optax.apply_updates(log_damping, update)
    result = estimate(log_damping, step)  # a fresh proposal for the new damping
    steps.append((jnp.exp(log_damping), result.probability))
    print(f"damping {jnp.exp(log_damping):.0f}: probability {result.probability:.3g}")
    if result.probability < before.probability / 12:  # a little past tenfold, for the error bars
        break

after = estimate(log_damping, 1000)
print(f"{before.probability:.3g} before; {after.probability:.3g} after, estimated independently")
