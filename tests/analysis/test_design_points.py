"""Design points where the margin is not smooth, against closed forms and enumeration."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mppca_jax as mj
from mppca_jax import analysis
from tests.helpers import approx

WAYS = pytest.mark.parametrize("way", [lambda cost: cost, mj.blackbox], ids=["JAX", "black box"])


def found(cost, inputs, *start):
    mode = analysis.Mode(1.0, 0.0, 0.0, 0, 1, None, np.array(start), np.array(start))
    return analysis.design_point(cost, inputs, mode)


@WAYS
@pytest.mark.parametrize("start", [(2.6, 0.9), (0.5, 5.2), (3.5, -0.4)])
def test_a_count_and_a_normal(way, start):
    inputs = mj.Inputs({"trucks": stats.poisson(3), "wind": stats.norm()})
    point = found(way(lambda x: 9 - x["trucks"].astype(float) - x["wind"]), inputs, *start)
    assert point.converged and point.reliability_index == approx(2.472, abs=2e-3)
    assert point.input["trucks"] == 8
    assert point.importance_factors["wind"] == approx(1 / 2.472**2, abs=2e-3)


@pytest.mark.parametrize("correlation", [0, 0.5])
def test_counts_alone(correlation):
    marginals, matrix = (
        [stats.poisson(3), stats.binom(10, 0.2)],
        [[1, correlation], [correlation, 1]],
    )
    point = found(mj.blackbox(lambda x: 15 - x[0] - x[1]), mj.Inputs(marginals, matrix), 3.0, 3.0)
    corners = [
        stats.norm.isf([m.sf(k - 1) for m, k in zip(marginals, (15 - second, second), strict=True)])
        for second in range(3, 11)
    ]
    nearest = min(z @ np.linalg.solve(matrix, z) for z in corners) ** 0.5
    assert point.converged and point.reliability_index == approx(nearest, abs=2e-3)


@WAYS
@pytest.mark.parametrize("corner", [(2.2, 2.4), (1.0, 3.0, 2.0)])
def test_the_corner_of_a_parallel_system(way, corner):
    corner = np.array(corner, np.float32)
    point = found(way(lambda u: jnp.max(corner - u)), len(corner), *(corner + 0.3))
    assert point.converged and point.reliability_index == approx(np.linalg.norm(corner), abs=5e-3)
    factors = [point.importance_factors[f"x[{i}]"] for i in range(len(corner))]
    np.testing.assert_allclose(factors, corner**2 / (corner @ corner), atol=3e-3)


@pytest.mark.parametrize("mean, bend", [(100, 0), (100, 0.1), (500, 0.1)])
def test_a_solver_that_prints_three_digits(mean, bend):
    def cost(u):
        stress = mean + 20 * (0.6 * u[0] + 0.8 * u[1] - bend * u[2] ** 2)
        return mean + 70.5 - float(f"{stress:.3g}")

    point = found(mj.blackbox(cost), 3, 2.6, 2.9, 0.2)
    assert point.converged and point.reliability_index == approx(3.525, abs=0.04)
    assert point.importance_factors["x[1]"] == approx(0.64, abs=0.04)


def test_a_step_within_the_cost_is_not_passed_off_as_converged():
    point = found(lambda u: 6 - jnp.floor(2 * u[0]) - u[1], 2, 2.6, 1.4)
    assert not point.converged
