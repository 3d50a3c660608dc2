import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from mppca_jax.problems import F16GCAS, Branches, Oscillator, Scalar
from tests.helpers import DATA, approx, finish, start_python

# Inputs and costs computed with the code that the paper's authors released.
VECTORS = dict(np.load(DATA / "cost_vectors.npz"))


@pytest.mark.parametrize(
    ("name", "problem"),
    [
        ("branches_40", Branches(40)),
        ("oscillator_100", Oscillator(100)),
        ("oscillator_200", Oscillator(200)),
    ],
)
def test_costs_match_the_published_code(name, problem, dtype):
    x = VECTORS[f"{name}_x"].astype(dtype)
    np.testing.assert_allclose(Scalar(problem).batch(x), VECTORS[f"{name}_cost"], atol=1e-4)
    np.testing.assert_allclose(problem(x[0]), problem.batch(x)[0], atol=1e-6)
    assert problem.batch(x).dtype == dtype


def test_f16_matches_the_published_code():
    problem, x = F16GCAS(), VECTORS["f16_x"]
    margins, paths = jax.jit(lambda x: (problem.batch(x), problem.trajectories(x)))(x)
    assert np.mean(np.abs(margins.min(axis=1) - VECTORS["f16_cost"]) < 1e-4) >= 0.99
    assert np.mean(np.abs(paths[..., 0].min(axis=1) - VECTORS["f16_min_altitude"]) < 0.1) >= 0.99
    assert np.mean(np.abs(paths[..., 1].max(axis=1) - VECTORS["f16_max_alpha"]) < 1e-4) >= 0.99
    np.testing.assert_allclose(jax.jit(jax.vmap(problem))(x[:8]), margins[:8], atol=1e-4)


def test_f16_loads_under_a_trace_and_leaves_jax_alone():
    script = """
import jax, jax.numpy as jnp, mppca_jax as mj
before = dict(vars(jnp))
with jax.checking_leaks():
    for _ in range(2):
        jax.eval_shape(lambda x: mj.problems.F16GCAS()(x), jnp.zeros(202))
print(vars(jnp) == before)
"""
    assert finish(start_python("-c", script)).strip() == "True"


@pytest.mark.parametrize(
    ("variant", "first", "steps", "lower"),
    [("table", 0, 499, -0.05), ("text", 1, 500, -0.06), ("demange-chryst", 0, 499, -0.06)],
)
def test_oscillator_variants_follow_their_definitions(variant, first, steps, lower):
    x, spacing = np.random.default_rng(0).normal(size=100), 0.3 * np.pi
    frequencies, u, v = spacing * (first + np.arange(50)), 0.0, 1.5
    for t in 0.004 * np.arange(steps):
        force = np.sqrt(0.01 * spacing) * (
            x[:50] @ np.cos(frequencies * t) + x[50:] @ np.sin(frequencies * t)
        )
        u, v = u + 0.004 * v, v - 0.004 * (force + 0.2 * np.pi * v + 4 * np.pi**2 * (u + u**3))
    problem = Oscillator(100, variant)
    np.testing.assert_allclose(problem(x), [0.1 - u, u - lower], atol=1e-5)
    assert problem.trajectories(x[None]).shape == (1, steps)


def test_reference_probabilities():
    assert Branches(6).reference_probability == approx(1 - (1 - 2 * stats.norm.sf(3.5)) ** 2)
    assert Oscillator(50).reference_probability is None
    assert Oscillator(100, damping=700.0).reference_probability is None


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match="even"):
        Branches(3)
    with pytest.raises(ValueError, match="variant"):
        Oscillator(100, "other")
    with pytest.raises(ValueError, match="dimension 40"):
        Branches(40)(jnp.zeros(80))
