"""An F-16 that recovers from a dive with drifting attitude sensors."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..stepping import plain_rollout, rollout
from ._base import Problem
from ._f16_dynamics import controlled_f16

_SPEED, _ALPHA, _ROLL, _PITCH, _ROLL_RATE, _ALTITUDE, _POWER = 0, 1, 3, 4, 6, 11, 12
_NUM_STATES = 16
_START_ALTITUDE = 950.0
STALL_ANGLE = math.radians(25)
_TIME_STEP = 1 / 500
_STEPS_PER_BLOCK = 30


class F16GCAS(Problem):
    """Ground collision avoidance. Margin 0 is the altitude's; margin 1 is the stall's.

    x[0] and x[1] perturb the initial roll and pitch. The rest are 100 increments of the drift in
    the roll and pitch that the controller sees. Needs the extra `f16`.

    Example:
        ```python
        jet = mj.problems.F16GCAS()
        print(jet.dim, jet.reference_probability)
        ```
    """

    dim: int = eqx.field(static=True, default=202, init=False)

    def __check_init__(self) -> None:
        controlled_f16()

    @property
    def reference_probability(self) -> float:
        """From 10 million plain rollouts, +-1.3%: 3.98e-4 collisions and 2.18e-4 stalls."""
        return 6.16e-4

    def __call__(self, x: Float[Array, " 202"]) -> Float[Array, " 2"]:
        (x,) = self._samples(jnp.asarray(x)[None])
        state, drift = _scenario(x)
        return _margins(plain_rollout(_step, state, drift, _STEPS_PER_BLOCK, _observe))

    def batch(self, xs: Float[Array, "n 202"]) -> Float[Array, "n 2"]:
        return jax.vmap(_margins)(self.trajectories(xs))

    def trajectories(self, xs: Float[Array, "n 202"]) -> Float[Array, "n 100 2"]:
        """The altitude (ft) and angle of attack (rad) every 0.06 s."""
        scenarios = jax.vmap(_scenario)(self._samples(xs))
        return rollout(_step, *scenarios, substeps=_STEPS_PER_BLOCK, observe=_observe)


def _scenario(x: Array) -> tuple[Array, Array]:
    """The initial state and the sensors' drift in each block."""
    start = {
        _SPEED: 500.0,
        _ALPHA: 0.037027,
        _ROLL: 0.15 * x[0],
        _PITCH: -math.pi / 6 + 0.05 * x[1],
        _ALTITUDE: _START_ALTITUDE,
        _POWER: 9.0,
    }
    state = jnp.array([start.get(index, 0.0) for index in range(_NUM_STATES)], x.dtype)
    return state, jnp.cumsum(0.01 * x[2:].reshape(-1, 2), axis=0)


def _wrap(angle: Array) -> Array:
    return angle - 2 * math.pi * jnp.floor(angle * (0.5 / math.pi) + 0.5)


def _step(state: Array, drift: Array) -> Array:
    roll, pitch = _wrap(state[_ROLL] + drift[0]), _wrap(state[_PITCH] + drift[1])
    roll_rate = state[_ROLL_RATE]
    recovered = (pitch - _wrap(state[_ALPHA]) > 0) | (state[_ALTITUDE] >= 1000)
    level = (jnp.abs(roll) < math.radians(5)) & (jnp.abs(roll_rate) < math.radians(10))
    pull = jnp.where(~recovered & level, 5.1, 0.0)
    turn = jnp.where(~recovered & ~level, -4 * roll - 2 * roll_rate, 0.0)
    command = jnp.array([pull, turn, 0.0, 0.0], state.dtype)
    with jax.numpy_dtype_promotion("standard"), jax.default_matmul_precision("highest"):
        derivative = controlled_f16()(state, command).xd
    return state + _TIME_STEP * derivative.astype(state.dtype)


def _observe(state: Array) -> Array:
    return jnp.stack([state[_ALTITUDE], state[_ALPHA]])


def _margins(path: Array) -> Array:
    return jnp.stack([jnp.min(path[:, 0]) / _START_ALTITUDE, 1 - jnp.max(path[:, 1]) / STALL_ANGLE])
