"""`rollout` against `vmap` of a scan, on random operations of every type that it takes apart."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from mppca_jax.stepping import _scalarize, rollout
from mppca_jax.stepping._rollout import plain_rollout
from mppca_jax.tracing import primitives_of
from tests.helpers import optimized

WHOLE = ["int8", "uint8", "int16", "uint16", "int32", "uint32"]
NUMBERS = np.array([0, 1, -1, 0.5, -2.5, 3, 7, 130, 255, 256, -200, 70_000, -3e9, 5e9], "float32")
TABLE = np.arange(300, dtype=np.float32)
UNARY = """acos asin atan ceil cos cosh erf erfc exp expm1 floor is_finite log log1p logistic round
rsqrt sin sinh sqrt tan tanh stop_gradient"""


def operations(rng, native):
    """For each: the types that it takes, and a function of two arrays of shape (2, 3)."""
    real = ["float32"] + ["float16", "bfloat16"] * (not native)
    signed, numbers, bits = real + WHOLE[::2], real + WHOLE, ["bool", *WHOLE]
    every, axis = ["bool", *numbers], int(rng.integers(2))
    to, index = rng.choice(every), rng.choice(WHOLE)

    def unary(name):
        return lambda a, b: getattr(lax, name)(a)

    found = [(["float32"], unary(name)) for name in UNARY.split()]
    found += [(signed, unary("abs")), (bits, unary("bitwise_not"))]
    found += [(numbers, unary(name)) for name in ("neg", "sign", "square")]
    found += [(numbers, f) for f in (lax.add, lax.sub, lax.mul)]
    found += [
        (every, f) for f in (lax.max, lax.min, lax.lt, lax.le, lax.gt, lax.ge, lax.eq, lax.ne)
    ]
    found += [(bits, f) for f in (lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor)]
    found += [(["float32"], f) for f in (lax.atan2, lax.pow)]
    found += [(["float32", *WHOLE * (not native)], f) for f in (lax.div, lax.rem)]
    found += [(bits, lambda a, b, f=f: f(a, [axis])) for f in (lax.reduce_and, lax.reduce_or)]
    found += [(every, lambda a, b, f=f: f(a, [axis])) for f in (lax.reduce_max, lax.reduce_min)]
    found += [(WHOLE, lambda a, b: lax.reduce_sum(a, [axis])), (numbers, lambda a, b: a**2 * b**0)]
    found += [(bits, lambda a, b: a @ b.T), (bits, lambda a, b: a.T @ b[:, 0])]
    found += [(numbers, lambda a, b: lax.clamp(a[0, 0], b, a[1, 1]))]
    found += [(WHOLE, lambda a, b: lax.dynamic_slice(TABLE, [a[0, 0]], [2]))]
    found += [(WHOLE, lambda a, b: lax.dynamic_slice(TABLE.reshape(2, -1), [*a[0, :2]], [1, 2]))]
    moves = [
        lambda a, b: a.astype(to),
        lambda a, b: lax.select_n(jnp.clip(a.astype(index), 0, 2).astype("int32"), a, b, a[::-1]),
        lambda a, b: lax.broadcast_in_dim(a, (3, 2, 2), (1 + axis, 0)),
        lambda a, b: lax.broadcast_in_dim(a[:1], (2, 2, 3), (axis, 2)),
        lambda a, b: lax.pad(a, b[0, 0], [(1, -1, 1), (-1, 2, axis)]),
        lambda a, b: lax.slice(a, (0, axis), (2, 3), (1, 2)).T.reshape(-1),
        lambda a, b: jnp.concatenate([a, *jnp.split(b, 3 - (not axis), axis)], axis),
        lambda a, b: jnp.stack(jnp.unstack(a, axis=axis), 1),
        lambda a, b: lax.dynamic_update_slice(a, b[:1, :2], (5, -1)),
        lambda a, b: a.at[np.array([1, 5]), np.array([-1, 0])].set(b[0, :2], mode="drop"),
        lambda a, b: a.at[:, np.array([2, 9])].get(mode="clip"),
        lambda a, b: jnp.where(jnp.eye(2, 3, dtype=bool), a, b),
    ]
    if not native:
        moves += [
            lambda a, b: lax.reshape(a, (6,), (1, 0)),
            lambda a, b: a.at[:, np.array([2, 9])].get(mode="fill", fill_value=1),
            lambda a, b: lax.dynamic_slice(a, [b[0, 0].astype(index)] * 2, (1, 2)),
        ]
    return found + [(every, move) for move in moves]


def random_observer(seed, native):
    """Each operand is a random choice of the state's numbers and of constants."""

    def observe(state):
        rng = np.random.default_rng(seed)

        def operand(dtype, small):
            numbers = jnp.concatenate([state, jnp.asarray(NUMBERS)])
            chosen = numbers[rng.integers(len(numbers), size=(2, 3))]
            return (jnp.clip(chosen, -7, 7) if small else chosen).astype(dtype)

        results = []
        for dtypes, operation in operations(rng, native):
            dtype = rng.choice(dtypes)
            results.append(operation(*(operand(dtype, dtypes == ["float32"]) for _ in range(2))))
        return results

    return observe


def assert_equals_vmap(observe):
    states = jnp.asarray(np.random.default_rng(0).choice(NUMBERS, (40, 14)))

    def step(state, row):
        return state

    ours = jax.jit(lambda s: rollout(step, s, s[:, None], observe=observe)).lower(states)
    theirs = jax.jit(jax.vmap(lambda s: plain_rollout(step, s, s[None], 1, observe)))(states)
    for index, (a, b) in enumerate(zip(ours.compile()(states), theirs, strict=True)):
        assert a.dtype == b.dtype
        tolerance = {"f": 1e-5 if a.itemsize == 4 else 1e-2, "V": 1e-2}.get(a.dtype.kind, 0)
        np.testing.assert_allclose(*np.asarray([a, b], float), tolerance, 1e-30, err_msg=f"{index}")
    return ours.as_text()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
@optimized()
def test_random_operations_equal_vmap(seed):
    native = seed % 3 < 2
    assert ("mppca_rollout" in assert_equals_vmap(random_observer(seed, native))) == native


def test_the_random_operations_include_all_that_have_a_rule():
    used = primitives_of(jax.make_jaxpr(random_observer(0, False))(jnp.zeros(14)))
    assert _scalarize._ELEMENTWISE | {*_scalarize._MOVES, *_scalarize._REDUCTIONS} <= used


def test_small_indices_boolean_products_and_transposing_broadcasts():
    def observe(state):
        flags = (state[:4] > 0).reshape(2, 2)
        turned = lax.broadcast_in_dim(state[:6].reshape(2, 3), (3, 2), (1, 0))
        return [lax.dynamic_slice(TABLE, [state[0].astype("uint8")], [1]), flags @ flags, turned]

    assert_equals_vmap(observe)
