"""The walker of jaxprs, against JAX's own evaluation."""

import jax
import jax.numpy as jnp
import numpy as np

from mppca_jax import tracing

WEIGHTS = np.arange(3.0, dtype=np.float32)


def function(x):
    unused = jnp.cos(x)
    return jax.lax.scan(lambda total, a: (total + jnp.sin(a), unused[0]), 1.0, WEIGHTS * x)[0], 2.0


def test_walking_a_program_evaluates_it():
    x = jnp.array([0.5, 1.5, 2.5])
    program = jax.make_jaxpr(function)(x)
    found = tracing.walk(program, [x], lambda _, eqn, operands: tracing.bound(eqn, operands))
    np.testing.assert_allclose(found, function(x), rtol=1e-6)
    assert {"scan", "sin"} <= tracing.primitives_of(program)


def test_only_equations_that_reach_the_result_are_live():
    program = jax.make_jaxpr(lambda x: (jnp.cos(x), jnp.exp(jnp.sin(x)))[1])(1.0)
    assert [eqn.primitive.name for eqn in tracing.live_equations(program)] == ["exp", "sin"]
