"""Distributions on which their own library's quantiles cannot be trusted."""

import threading
import warnings

import numpy as np
import openturns as ot
import pytest
from scipy import special, stats
from scipy.stats._distr_params import distcont

import mppca_jax as mj
from mppca_jax import _checks
from mppca_jax.inputs import _quantiles, exact_values
from tests.helpers import approx, finish, start_python

CORNERS = [[0, 0], [0, 1], [1, 0], [1, 1]]
TABLE = ot.FiniteDiscreteDistribution(CORNERS, [0.4, 0.15, 0.3, 0.15])
BLOCKS = ot.BlockIndependentCopula([ot.MinCopula(2), ot.IndependentCopula(1)])
RAIN = ot.Mixture([ot.Dirac(0), ot.Exponential(0.2)], [0.7, 0.3])


def samples(joint):
    inputs = mj.Inputs(joint)
    return exact_values(inputs, special.ndtri(stats.qmc.Sobol(inputs.dim, rng=0).random(4096)))


def test_blocks_of_copulas():
    x = samples(ot.JointDistribution([ot.Normal()] * 3, BLOCKS))
    assert np.mean(x.sum(axis=1) > 3) == approx(stats.norm.sf(3 / 5**0.5), abs=0.003)


@pytest.mark.parametrize(
    "joint",
    [
        TABLE,
        ot.BlockIndependentDistribution([TABLE, ot.Dirac(2), ot.Poisson(2)]),
        ot.KPermutationsDistribution(2, 4),
        ot.Multinomial(5, [0.2, 0.3]),
        ot.BlockIndependentDistribution([TABLE, ot.Normal()]),
        ot.MarshallOlkinCopula(0.5, 0.7),
        ot.JointDistribution([ot.Gumbel(), ot.Poisson(2)], ot.MarshallOlkinCopula(1, 0.2)),
        ot.JointDistribution([RAIN, ot.Normal()], ot.ClaytonCopula(2)),
    ],
    ids=lambda joint: joint.getClassName(),
)
def test_joint_distributions_have_their_own_cdf(joint):
    x = samples(joint)
    for point in x[:12] + 1e-6:
        assert np.mean(np.all(x <= point, axis=1)) == approx(joint.computeCDF(point), abs=0.005)


def test_a_joint_distribution_that_cannot_be_served_is_refused_and_its_generator_left_alone():
    ot.RandomGenerator.SetSeed(7)
    first = ot.RandomGenerator.Generate()
    ot.RandomGenerator.SetSeed(7)
    with pytest.raises(ValueError, match="agree with its own samples"):
        mj.Inputs(ot.Mixture([ot.MinCopula(2), ot.IndependentCopula(2)], [0.5, 0.5]))
    assert ot.RandomGenerator.Generate() == first


def test_a_marginal_with_an_atom():
    z = np.linspace(-7, 7, 561)
    rain = exact_values(mj.Inputs({"rain": RAIN}), z[:, None])["rain"]
    truth = 5 * np.maximum(np.log(0.3 / stats.norm.sf(z)), 0)
    np.testing.assert_allclose(rain, truth, rtol=2e-3)


def bisected(family, q, *shapes):
    """SciPy's own root finder takes one number at a time, and minutes for a table."""
    low, high = (np.arcsinh(np.clip(b, -1e30, 1e30)) + 0 * q for b in family._get_support(*shapes))
    for _ in range(62):
        middle = (low + high) / 2
        below = family._cdf(np.sinh(middle), *shapes) < q
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return np.sinh(high)


# Each value of their CDFs takes SciPy a quadrature or a spline, so their tables take many minutes.
SLOWEST = """gausshyper genhyperbolic geninvgauss irwinhall kstwo levy_stable norminvgauss
studentized_range"""


@pytest.mark.parametrize("name, shapes", [f for f in distcont if f[0] not in SLOWEST.split()])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.slow
def test_every_continuous_family_keeps_its_range_and_order(name, shapes, monkeypatch):
    if name != "vonmises":
        monkeypatch.setattr(stats.rv_continuous, "_ppf", bisected)
    family, z = getattr(stats, name)(*shapes), np.linspace(-9, 9, 73)
    table = _quantiles.tabulate(family)
    values = np.interp(z, _quantiles.GRID if table.knots is None else table.knots[0], *table.values)
    low, high = (-np.pi, np.pi) if name == "vonmises" else family.support()
    assert np.all(np.diff(values) >= 0) and low - 1e-9 <= values[0] and values[-1] <= high + 1e-9
    tails = np.where(z < 0, family.cdf(values), family.sf(values))
    np.testing.assert_allclose(tails, stats.norm.sf(np.abs(z)), rtol=0.01, atol=1e-8)


def test_warnings_are_off_in_one_thread_alone_and_only_for_a_while():
    inside, done, before = threading.Event(), threading.Event(), list(warnings.filters)

    def quiet():
        with _checks.without_warnings():
            warnings.warn("unheard", stacklevel=1)
            inside.set()
            done.wait(10)

    (thread := threading.Thread(target=quiet)).start()
    assert inside.wait(10)
    with pytest.raises(UserWarning):
        warnings.warn("heard", stacklevel=1)
    with _checks.without_warnings():
        done.set()
        thread.join()
    assert warnings.filters == before


ON_A_MESH = """
import jax, mppca_jax as mj
from scipy import stats
inputs = mj.Inputs({"a": stats.norm(), "b": mj.inputs.conditional(lambda a: stats.norm(a))})
options = {"key": jax.random.key(0), "max_evaluations": 40_000, "method": mj.MonteCarlo()}
mesh = jax.make_mesh((4,), ("devices",))
print(float(mj.estimate(lambda x: 2 - x["b"], inputs, mesh=mesh, **options).probability))
"""


@pytest.mark.slow
def test_a_conditional_input_on_a_mesh():
    output = finish(start_python("-c", ON_A_MESH, JAX_NUM_CPU_DEVICES="4"))
    assert float(output) == approx(stats.norm.sf(2**0.5), rel=0.06)
