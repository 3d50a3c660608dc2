import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mppca_jax import _random
from tests.helpers import optimized


@pytest.mark.parametrize("shape", [(), (0,), (7,), (50, 3), (2, 3, 5)])
@optimized()
def test_numbers_are_those_of_jax(dtype, shape):
    keys = jax.random.split(jax.random.key(3), 4)

    @jax.jit
    @jax.vmap
    def draw(key):
        return [(m.uniform(key, shape), m.normal(key, shape)) for m in (_random, jax.random)]

    ours, theirs = draw(keys)
    assert ours[0].dtype == ours[1].dtype == dtype
    np.testing.assert_array_equal(ours[0], theirs[0])
    np.testing.assert_allclose(ours[1], theirs[1], rtol=50 * np.finfo(dtype).eps)


@pytest.mark.parametrize("kind", ["threefry2x32", "rbg"])
def test_derived_keys_are_those_of_jax(kind):
    key = jax.random.key(3, impl=kind)
    assert jnp.all(_random.split(key) == jax.random.split(key))
    assert _random.fold_in(key, jnp.asarray(7)) == jax.random.fold_in(key, 7)


def test_other_kinds_of_key_are_left_to_jax():
    key = jax.random.key(3, impl="rbg")
    np.testing.assert_array_equal(_random.uniform(key, (9,)), jax.random.uniform(key, (9,)))


def test_hash_shares_no_kernel_with_its_users(key):
    """Fused into an update of a table, it once took all memory to compile."""

    def use(key):
        values = _random.uniform(key, (64,))
        return jnp.tanh(values), jnp.cos(values)

    text = jax.jit(use).lower(key).compile().as_text()
    (hashing,) = [
        body
        for body in re.findall(r"\{\n(.*?)^\}", text, re.M | re.S)
        if "xor(" in body and "shift-left(" in body
    ]
    assert "tanh(" not in hashing and "cosine(" not in hashing
