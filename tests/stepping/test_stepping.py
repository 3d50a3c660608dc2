import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings, strategies as st

import mppca_jax as mj
from benchmarks.second_system import pendulum_step
from mppca_jax.evaluation import inspect
from mppca_jax.inputs import as_inputs
from mppca_jax.stepping import _elementary, _llvm, rollout
from mppca_jax.stepping._loop import traced
from mppca_jax.stepping._rollout import plain_rollout
from tests.helpers import assert_holds, assert_same_tree, optimized

TABLE = np.arange(20, dtype=np.float32).reshape(5, 4) / 20
STEPS = {
    "pendulum": pendulum_step,
    "table": lambda s, u: 0.5 * s + jnp.asarray(TABLE)[(3 * s[0]).astype(int)] + u[0],
    "matrix": lambda s, u: (
        0.1 * (jnp.outer(s, s).T @ s).clip(-1, 1) + TABLE[:4] @ jnp.sin(s) - jnp.max(u)
    ),
    "power": lambda s, u: (1 + s**2) ** -1.7 + jnp.where(jnp.any(u > 0), s[::-1], 0.0),
    "no rule": lambda s, u: jnp.cumsum(jnp.sort(s)).at[1].set(u[0]) * 0.2,
    "applied in place": lambda s, u: s.at[2].apply(jnp.sin) + u[0],
    "control flow": lambda s, u: jax.lax.cond(u[0] > 0, jnp.tanh, jnp.cos, s),
    "solve": lambda s, u: jnp.linalg.solve(3 * jnp.eye(4) + jnp.outer(s, s), s + u[1]),
    "custom derivative": lambda s, u: jax.nn.relu(s - u[0]),
    "large": lambda s, u: jnp.mean(jnp.sin(s[:, None] * jnp.arange(600.0) / 600), axis=1) + u[0],
    "random": lambda s, u: 0.5 * s + jax.random.normal(jax.random.key(0), (4,)),
    "moves": lambda s, u: (
        jnp.pad(s.at[1].set(u[0])[np.array([3, 1, 0])], (0, 1))[::-1] + jnp.split(u, 2)[1]
    ),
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


@pytest.mark.parametrize("step", STEPS.values(), ids=STEPS)
def test_the_path_of_a_gpu_equals_vmap(step, as_on_a_gpu):
    states, inputs = data(200)  # more than a CPU would take at once
    assert not is_native(lambda *both: rollout(step, *both, substeps=2), states, inputs)
    found, expected = rollout(step, states, inputs, substeps=2), plainly(step, states, inputs)
    np.testing.assert_allclose(found, expected, rtol=2e-4, atol=2e-5)


def is_native(function, *arguments):
    return "mppca_rollout" in jax.jit(function).lower(*arguments).as_text()


def test_which_steps_are_native():
    native = {name for name, f in STEPS.items() if is_native(lambda f=f: rollout(f, *data()))}
    assert native == {"pendulum", "table", "matrix", "power", "moves", "constant"}


def test_without_the_compiler_or_for_export_xla_runs_it(monkeypatch):
    def run(*given):
        return rollout(lambda s, u: 0.123 * s + u[0], *given)

    exported = jax.export.export(jax.jit(run))(*data())
    monkeypatch.setattr(_llvm, "_compiler", lambda: None)
    assert not is_native(run, *data())
    np.testing.assert_allclose(run(*data()), exported.call(*data()), atol=1e-6)


UNARY = """abs negative sign floor ceil round sqrt square exp expm1 log log1p sin cos tan tanh
sinh cosh arcsin arccos arctan isfinite isnan logical_not"""
BINARY = "add subtract multiply divide maximum minimum fmod arctan2 less greater_equal not_equal"


def every_operation(state):
    (a, b), lax = state, jax.lax
    whole, other = a.astype(jnp.int32), b.astype(jnp.int32)
    found = {name: getattr(jnp, name)(a) for name in UNARY.split()}
    found |= {name: getattr(jnp, name)(a, b) for name in BINARY.split()}
    found |= {f.__name__: f(a) for f in (lax.rsqrt, lax.logistic, lax.erf, lax.erfc, lax.round)}
    found |= {"powers": [a**3, a**-2, abs(a) ** 0.3, abs(a) ** b], "clamp": lax.clamp(-b, a, b)}
    found["casts"] = [a.astype(t) for t in (jnp.int8, jnp.uint8, jnp.uint32, bool, jnp.float32)]
    found["whole"] = [whole, -whole, ~whole, abs(whole), jnp.sign(whole), whole * other ^ whole]
    found["mixed"] = [jnp.maximum(whole, other), whole.astype(a.dtype), (a > b).astype(a.dtype)]
    found["choice"] = lax.select_n(jnp.clip(whole, 0, 2), a, b, a + b)
    found["table"] = [jnp.asarray(TABLE)[whole, other], jnp.arange(7, dtype=jnp.int8)[whole]]
    return found


def test_native_operations_equal_xla_at_every_kind_of_number(dtype):
    rng = np.random.default_rng(0)
    special = [0, 0.5, -2.5, 1, -1, 88.5, -86, 200, 2**31, -1e10, 1e-9, np.inf, -np.inf, np.nan]
    pairs = np.stack(np.meshgrid(special, special), axis=-1).reshape(-1, 2)
    states = np.r_[pairs, rng.normal(size=(999, 2)) * 10 ** rng.uniform(-3, 1, (999, 1))]
    states = jnp.asarray(states, dtype)

    def native():
        return rollout(lambda s, u: s, states, states[:, None], observe=every_operation)

    assert is_native(native)
    expected = jax.jit(jax.vmap(every_operation))(states)
    for (path, ours), theirs in zip(
        jax.tree.leaves_with_path(native()), jax.tree.leaves(expected), strict=True
    ):
        relative = 3e-6 if dtype == "float32" else 1e-13
        absolute = relative / 6 if path[0].key in ("sin", "cos") else 1e-37
        assert ours.dtype == theirs.dtype
        np.testing.assert_allclose(ours[:, 0], theirs, relative, absolute, err_msg=str(path))


def test_threads_and_vmap_change_no_bit():
    states, inputs = data(1001)

    def run(gain, rows=slice(None)):
        def step(s, u):
            return pendulum_step(s, gain * u)

        return rollout(step, states[rows], inputs[rows], substeps=200)

    gains = jnp.array([0.5, 2.0])
    together = jax.vmap(run)(gains)
    np.testing.assert_array_equal(together[1, -3:], run(gains[1], slice(-3, None)))
    np.testing.assert_array_equal(together[0], run(gains[0]))
    assert not np.allclose(*together)


def test_changed_constant_in_a_native_step_is_seen(key):
    class Walk:
        drift = 0.0

        def batch(self, x):
            return 1 - rollout(lambda s, u: s + u + self.drift, 0 * x, x[:, None])[:, 0, 0]

        def __call__(self, x):
            return self.batch(x[None])[0]

    walk, options = Walk(), {"key": key, "method": mj.MonteCarlo(), "max_evaluations": 800}
    assert_holds(mj.estimate(walk, 1, **options), 0.1587)
    walk.drift = 1.0
    assert_holds(mj.estimate(walk, 1, **options), 0.5)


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

    def operations(observe):
        loop = traced(step, observe, *data(), 1)[0]
        return {node.op for node in loop.graph.needed_for(list(loop.updates.values()))}

    assert operations(lambda s: s[2]) - operations(lambda s: s[0]) == {"exp"}


def test_parameters_can_be_vmapped_and_differentiated():
    def loss(run, gain):
        return jnp.sum(run(lambda s, u: gain * jnp.sin(s) + u[0], *data()) ** 2)

    def gradients(run):
        return jax.vmap(jax.grad(lambda gain: loss(run, gain)))(jnp.array([0.5, 0.9]))

    np.testing.assert_allclose(
        gradients(lambda *a: rollout(*a, substeps=2)), gradients(plainly), rtol=1e-4
    )


@jax.jit
def sine_and_cosine(x):
    return _elementary.sin(_elementary.wrapped(x)), _elementary.cos(_elementary.wrapped(x))


@given(seed=st.integers(0, 1000))
def test_polynomial_sine_and_cosine(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, 4000) * 10 ** rng.uniform(-3, [5, 38.5] * 2000)
    x = np.append(x, [1e10, 8192, np.inf, np.nan]).astype(np.float32)
    with np.errstate(invalid="ignore"):
        truth = np.sin(x.astype(float)), np.cos(x.astype(float))
    np.testing.assert_allclose(sine_and_cosine(x), truth, atol=3e-7, rtol=0)


OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: 0.7 * a * b - 1,
    lambda a, b: jnp.sin(a) + jnp.cos(b),
    lambda a, b: jnp.sin(2.0**33 * jnp.round(jax.lax.stop_gradient(a))) * b,
    lambda a, b: jnp.maximum(a, 0) ** 1.5 - b,
    lambda a, b: (1 + a**2) ** -0.3 * b,
    lambda a, b: jnp.where(a > b, jnp.tanh(a), 0.0),
    lambda a, b: jnp.clip(a, -0.5, 0.5) / (2 + jnp.abs(b)),
    lambda a, b: jnp.arctan2(a, 1 + b**2),
    lambda a, b: jnp.asarray(TABLE[0])[(2 * jnp.abs(a)).astype(int)] + b,
    lambda a, b: jnp.stack([a, 2 * b]).max(),
]
INSTRUCTION = st.tuples(st.sampled_from(OPERATIONS), st.integers(0, 99), st.integers(0, 99))


@settings(max_examples=8)
@given(program=st.lists(INSTRUCTION, min_size=5, max_size=8))
@example(program=[(operation, 4, 1) for operation in OPERATIONS[2:6]])
@pytest.mark.slow
def test_random_steps_equal_plain_jax_with_their_gradients(program):
    def step(state, row):
        values = [*state, *row]
        for operation, first, second in program:
            values.append(operation(values[first % len(values)], values[second % len(values)]))
        return jnp.tanh(jnp.stack(values[-4:]))

    def with_gradients(run):
        paths, pull = jax.vjp(run, *data())
        return paths, pull(jnp.ones_like(paths))

    both = (lambda *a: rollout(step, *a, substeps=2)), (lambda *a: plainly(step, *a))
    found, expected = jax.jit(lambda: [with_gradients(run) for run in both])()
    np.testing.assert_allclose(both[0](*data()), expected[0], atol=1e-4, rtol=1e-3)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4, rtol=1e-3, equal_nan=False)


@pytest.mark.parametrize("size", [9, 200])
def test_observation_may_be_any_pytree(size):
    def observe(state):
        return {"pair": (state[0], state[1:3]), "high": state[0] > 0, "fixed": 2, "none": None}

    found = rollout(STEPS["constant"], *data(size), substeps=2, observe=observe)
    assert_same_tree(found, plainly(STEPS["constant"], *data(size), observe))


def test_wrong_shapes_are_refused():
    with pytest.raises(ValueError, match="batch, time, input"):
        rollout(pendulum_step, jnp.zeros((3, 4)), jnp.zeros((3, 2)))
    with pytest.raises(ValueError, match="like its state"):
        rollout(lambda s, u: s[:2], *data())


def test_the_default_takes_no_gradient_of_a_native_rollout():
    class Walk:
        def __init__(self, run):
            self.run = run

        def batch(self, x):
            return 9 - self.run(lambda s, u: s + u, x[:, :1], x[:, 1:, None])[:, -1, 0]

    def in_xla(step, states, inputs):
        return states[:, None] + jnp.cumsum(inputs, axis=1)

    found = [inspect(Walk(run), as_inputs(9), True, range(0))[1] for run in (rollout, in_xla)]
    assert found == [False, True]
