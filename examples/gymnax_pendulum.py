"""How likely is a noisy motor to lose a pendulum that it has swung up and caught?

The environment is gymnax's as it comes, and its own `reset` draws the start.
"""

import gymnax
import jax
import jax.numpy as jnp

import mppca_jax as mj

env, params = gymnax.make("Pendulum-v1")


def episode(key):
    """The angle from upright at each step, or 0 until the pendulum is first caught."""

    def step(carry, key):
        (cos, sin, speed), state, caught = carry
        angle, energy = jnp.arctan2(sin, cos), speed**2 / 2 + 15 * (cos - 1)
        caught |= (jnp.abs(angle) < 0.05) & (jnp.abs(speed) < 0.2)
        pump = jnp.where(speed < 0, energy, -energy)
        torque = jnp.clip(jnp.where(cos > 0.85, -10 * angle - 2 * speed, pump), -2, 2)
        motor_key, step_key = jax.random.split(key)
        torque += 0.8 * jax.random.normal(motor_key, (1,))
        observation, state, *_ = env.step(step_key, state, torque, params)
        return (observation, state, caught), jnp.where(caught, angle, 0)

    reset_key, steps_key = jax.random.split(key)
    start = (*env.reset(reset_key, params), False)
    return jax.lax.scan(step, start, jax.random.split(steps_key, 120))[1]


def simulate(key):
    return 0.23 - jnp.max(jnp.abs(episode(key)))


if __name__ == "__main__":
    cost = mj.keyed(simulate)
    result = mj.estimate(cost, key=jax.random.key(0), max_evaluations=40_000)
    print(result)
    print(mj.analysis.rank_inputs(result))
    paths = cost.replay(result.sample_failures(jax.random.key(1), 5), episode)
    print("the worst steps of five failures:", jnp.argmax(jnp.abs(paths), axis=1))
