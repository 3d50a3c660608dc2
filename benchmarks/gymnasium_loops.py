"""The two gymnax problems of `process_suite.py`, on Gymnasium's own environments.

The dynamics are the same, and so are the probabilities.
"""

import math

import gymnasium
import numpy as np

import mppca_jax as mj

GAINS = np.array([0.05, 0.1, 1, 0.3])


def cartpole():
    env = gymnasium.make("CartPole-v1").unwrapped

    def start(rng):
        env.np_random = rng
        return env, env.reset()[0]

    def step(state, rng):
        env, seen = state
        return env, env.step(int(seen @ GAINS + 0.12 * rng.normal() > 0))[0]

    def margin(state):
        return env.theta_threshold_radians - abs(float(state[1][2]))

    def ended(state):
        return abs(state[1][0]) > env.x_threshold

    return mj.process(start, step, margin, 100, ended=ended, observe=lambda state: state[1])


def pendulum():
    env = gymnasium.make("Pendulum-v1").unwrapped

    def angle_of(seen):
        return math.atan2(seen[1], seen[0])

    def upright(seen):
        return abs(angle_of(seen)) < 0.05 and abs(float(seen[2])) < 0.2

    def start(rng):
        env.np_random = rng
        seen = env.reset()[0]
        return env, seen, upright(seen)

    def step(state, rng):
        env, seen, caught = state
        cos, _, speed = seen.tolist()
        energy = speed**2 / 2 + 15 * (cos - 1)
        pump = energy if speed < 0 else -energy
        torque = min(max(-10 * angle_of(seen) - 2 * speed if cos > 0.85 else pump, -2), 2)
        seen = env.step(np.array([torque + 0.8 * rng.normal()]))[0]
        return env, seen, caught or upright(seen)

    def margin(state):
        return 0.23 - abs(angle_of(state[1])) * state[2]

    return mj.process(start, step, margin, 119, observe=lambda state: state[1:])


def whole_episodes(process):
    """The process as a black box of its draws."""

    def simulate(rng):
        state, least = process.start(rng), math.inf
        for _ in range(process.num_steps):
            state = process.step(state, rng)
            least = min(least, process.margin(state))
            if least <= 0 or (process.ended and process.ended(state)):
                break
        return least

    return mj.seeded(simulate)


PROCESSES = {"cartpole": cartpole, "pendulum": pendulum}
