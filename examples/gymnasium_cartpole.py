"""How likely is a policy with a noisy sensor to drop the pole within 50 steps?

The environment is Gymnasium's as it comes. Splitting copies the episodes that get into trouble.
"""

import gymnasium
import jax
import numpy as np

import mppca_jax as mj

GAINS, NOISE = np.array([0.05, 0.1, 1, 0.3]), 0.18
# Without its wrappers it is quicker to step and to copy.
template = gymnasium.make("CartPole-v1").unwrapped


def start(rng):
    template.np_random = rng
    return template, template.reset()[0]  # each episode gets a copy


def step(state, rng):
    env, observation = state
    push = observation @ GAINS + NOISE * rng.normal()
    return env, env.step(int(push > 0))[0]


def margin(state):
    env, (position, _, angle, _) = state
    return min(1 - abs(angle) / env.theta_threshold_radians, 1 - abs(position) / env.x_threshold)


process = mj.process(start, step, margin, 50, observe=lambda state: state[1])

if __name__ == "__main__":
    result = mj.estimate(mj.blackbox(process), key=jax.random.key(0), max_evaluations=16_000)
    print(result)
    paths = result.sample_failures(jax.random.key(1), 5)
    print("the last angles of five failures:", paths[:, -1, 2])
