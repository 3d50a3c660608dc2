import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.second_system import pendulum_step
from mppca_jax.stepping import _trigonometry, rollout
from mppca_jax.stepping._rollout import plain_rollout

from .helpers import equations, optimized

TABLE = np.arange(20, dtype=np.float32).reshape(5, 4) / 20
STEPS = {
    "pendulum": pendulum_step,
    "table": lambda s, u: 0.5 * s + jnp.asarray(TABLE)[(3 * s[0]).astype(int)] + u[0],
    "matrix": lambda s, u: (
        0.1 * (jnp.outer(s, s).T @ s).clip(-1, 1) + TABLE[:4] @ jnp.sin(s) - jnp.max(u)
    ),
    "power": lambda s, u: (1 + s**2) ** -1.7 + jnp.where(jnp.any(u > 0), s[::-1], 0.0),
    "no rule": lambda s, u: jnp.cumsum(jnp.sort(s)).at[1].set(u[0]) * 0.2,
    "control flow": lambda s, u: jax.lax.cond(u[0] > 0, jnp.tanh, jnp.cos, s),
    "solve": lambda s, u: jnp.linalg.solve(3 * jnp.eye(4) + jnp.outer(s, s), s + u[1]),
    "custom derivative": lambda s, u: jax.nn.relu(s - u[0]),
    "large": lambda s, u: jnp.mean(jnp.sin(s[:, None] * jnp.arange(600.0) / 600), axis=1) + u[0],
    "random": lambda s, u: 0.5 * s + jax.random.normal(jax.random.key(0), (4,)),
    "constant": lambda s, u: jnp.array([1.0, s[0], u[0], 0.0 * s[1]]),
}


def data(size=9):
    rng = np.random.default_rng(0)
    return jnp.asarray(rng.normal(size=(size, 4))), jnp.asarray(rng.normal(size=(size, 3, 2)))


def plainly(step, states, inputs, observe=lambda state: state):
    return jax.vmap(lambda *one: plain_rollout(step, *one, 2, observe))(states, inputs)


@pytest.mark.parametrize("step", STEPS.values(), ids=STEPS)
@optimized()
def test_rollout_equals_vmap(step):
    np.testing.assert_allclose(
        rollout(step, *data(), substeps=2), plainly(step, *data()), atol=2e-5
    )


def test_chunks_observation_and_dtype(dtype):
    def observe(state):
        return state[0] * state[1]

    paths = rollout(pendulum_step, *data(1025), substeps=2, observe=observe)
    assert paths.dtype == dtype
    np.testing.assert_allclose(
        paths,
        plainly(pendulum_step, *data(1025), observe),
        atol=1e-5 if dtype == "float32" else 1e-12,
    )


def test_unobserved_states_are_dropped():
    def step(s, u):
        return jnp.array([s[1], s[0] + u[0], jnp.exp(s[2]), s[3]])

    def primitives(observe):
        jaxpr = jax.make_jaxpr(lambda *a: rollout(step, *a, observe=observe))(*data()).jaxpr
        return {equation.primitive.name for equation in equations(jaxpr)}

    assert primitives(lambda s: s[2]) - primitives(lambda s: s[0]) >= {"exp"}


def test_parameters_can_be_vmapped_and_differentiated():
    def loss(run, gain):
        return jnp.sum(run(lambda s, u: gain * jnp.sin(s) + u[0], *data()) ** 2)

    def gradients(run):
        return jax.vmap(jax.grad(lambda gain: loss(run, gain)))(jnp.array([0.5, 0.9]))

    np.testing.assert_allclose(
        gradients(lambda *a: rollout(*a, substeps=2)), gradients(plainly), rtol=1e-4
    )


@given(scale=st.sampled_from([1e-3, 1.0, 30.0, 1e4]), seed=st.integers(0, 1000))
def test_polynomial_sine_and_cosine(scale, seed):
    x = np.random.default_rng(seed).uniform(-scale, scale, 1000).astype(np.float32)
    for name in ("sin", "cos"):
        assert (
            np.abs(
                np.asarray(jax.jit(getattr(_trigonometry, name))(x))
                - getattr(np, name)(x.astype(float))
            ).max()
            < 3e-7
        )


def test_wrong_shapes_are_refused():
    with pytest.raises(ValueError, match="batch, time, input"):
        rollout(pendulum_step, jnp.zeros((3, 4)), jnp.zeros((3, 2)))
    with pytest.raises(ValueError, match="like its state"):
        rollout(lambda s, u: s[:2], *data())
