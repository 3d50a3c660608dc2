"""How likely is a noisy policy to drop the pole? The environment is gymnax's, as it comes."""

import gymnax
import jax
import jax.numpy as jnp

import mppca_jax as mj

env, params = gymnax.make("CartPole-v1")
GAINS = jnp.array([0.05, 0.1, 1.0, 0.3])


def angles(key):
    """The pole's angle at each of 100 steps."""

    def step(carry, key):
        observation, state = carry
        policy_key, step_key = jax.random.split(key)
        push = observation @ GAINS + 0.12 * jax.random.normal(policy_key)
        observation, state, *_, info = env.step(step_key, state, (push > 0).astype(int), params)
        # After a fall the environment resets itself, so read the angle from before that.
        return (observation, state), info["final_observation"][2]

    reset_key, steps_key = jax.random.split(key)
    return jax.lax.scan(step, env.reset(reset_key, params), jax.random.split(steps_key, 100))[1]


def simulate(key):
    return params.theta_threshold_radians - jnp.abs(angles(key))


if __name__ == "__main__":
    cost = mj.keyed(simulate)
    result = mj.estimate(cost, cost.dim, key=jax.random.key(0), max_evaluations=40_000)
    print(result)
    print(mj.analysis.rank_inputs(result))
    falls = cost.replay(result.sample_failures(jax.random.key(1), 5), angles)
    print("steps of five falls:", jnp.argmax(jnp.abs(falls), axis=1))
