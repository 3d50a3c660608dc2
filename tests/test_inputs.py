import jax
import jax.numpy as jnp
import numpy as np
import openturns as ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import mppca_jax as mj

from .helpers import approx, assert_holds

Z = np.linspace(-8, 8, 643).astype(np.float32)
NORMAL = stats.norm()


class DensityOnly(stats.rv_continuous):
    """A logistic law without `_sf` or `_isf`, so SciPy's upper quantiles lose their digits."""

    def _pdf(self, x):
        return stats.logistic.pdf(x)

    def _ppf(self, q):
        return np.log(q / (1 - q))


def quantiles(distribution, z):
    z = np.asarray(z, float)
    return np.where(z < 0, distribution.ppf(special.ndtr(z)), distribution.isf(special.ndtr(-z)))


def transformed(marginal, z=Z):
    inputs = mj.Inputs({"x": marginal})
    return np.asarray(jax.jit(jax.vmap(inputs))(np.tile(z[:, None], (1, inputs.dim)))["x"])


CONTINUOUS = {
    "gumbel": (stats.gumbel_r(1300, 270),) * 2,
    "lognormal": (stats.lognorm(2, scale=2200),) * 2,
    "weibull": (stats.weibull_min(0.7),) * 2,
    "gamma": (stats.gamma(0.6),) * 2,
    "beta": (stats.beta(2, 5),) * 2,
    "triangular": (stats.triang(0.3, 1),) * 2,
    "student": (stats.t(3, loc=0.001),) * 2,
    "cauchy": (stats.cauchy(0.001),) * 2,
    "truncated": (stats.truncnorm(0, np.inf, loc=1), stats.halfnorm(1)),
    "new normal": (stats.Normal(mu=20, sigma=2), stats.norm(20, 2)),
    "new transformed": (stats.exp(stats.Normal()), stats.lognorm(1)),
    "new made": (stats.make_distribution(stats.gamma)(a=3), stats.gamma(3)),
    "lost digits": (DensityOnly()(loc=100), stats.logistic(100)),
}


@pytest.mark.parametrize(("marginal", "truth"), CONTINUOUS.values(), ids=CONTINUOUS)
def test_quantiles_out_to_eight_deviations(marginal, truth):
    np.testing.assert_allclose(transformed(marginal), quantiles(truth, Z), rtol=1e-4)


@given(shape=st.floats(0.5, 20), scale=st.floats(1e-3, 1e6))
def test_weibulls_are_accurate_and_monotone(shape, scale):
    distribution = stats.weibull_min(shape, scale=scale)
    values = np.asarray(jax.vmap(mj.Inputs([distribution]))(Z[:, None]))[:, 0]
    np.testing.assert_allclose(values, quantiles(distribution, Z), rtol=1e-4)
    assert np.all(np.diff(values) >= 0)


@pytest.mark.parametrize(
    "marginal",
    [
        stats.poisson(3),
        stats.bernoulli(1e-6),
        stats.geom(0.01),
        stats.randint(-2, 5),
        stats.binom([4, 30], 0.3),
    ],
)
def test_discrete_quantiles(marginal):
    z = np.linspace(-6.1, 6.1, 200).astype(np.float32)
    values = transformed(marginal, z)
    assert values.dtype.kind == "i"
    np.testing.assert_array_equal(
        values, quantiles(marginal, z.reshape(-1, *[1] * (values.ndim - 1)))
    )


def test_listed_and_new_style_discrete():
    z = np.array([-1, 0, 2], np.float32)
    np.testing.assert_array_equal(
        transformed(stats.rv_discrete(values=([0.5, 2, 7], [0.2, 0.7, 0.1])), z), [0.5, 2, 7]
    )
    np.testing.assert_array_equal(transformed(stats.Binomial(n=10, p=0.5), z), [3, 5, 8])


def test_names_arrays_constants_and_functions():
    wind = stats.norm([[1, 2, 3], [4, 5, 6]], 2)
    inputs = mj.Inputs({"z": NORMAL, "count": 3, "wind": wind, "own": jnp.exp, "a": NORMAL})
    values = inputs(jnp.arange(9.0) / 10)
    assert inputs.dim == 9
    expected = {
        "z": 0,
        "count": 3,
        "wind": [[1.2, 2.4, 3.6], [4.8, 6, 7.2]],
        "own": np.exp(0.7),
        "a": 0.8,
    }
    for name, value in expected.items():
        np.testing.assert_allclose(values[name], value, atol=1e-5)
    np.testing.assert_allclose(
        mj.Inputs([stats.norm(5), 2.5, NORMAL])(jnp.ones(2)), [6, 2.5, 1], rtol=1e-6
    )
    assert mj.Inputs.from_transform(lambda u: {"r": jnp.linalg.norm(u)}, 2)(
        jnp.array([3.0, 4.0])
    ) == {"r": 5}


def test_gradient_follows_the_distribution():
    inputs = mj.Inputs([stats.lognorm(0.5)])
    assert jax.grad(lambda u: inputs(u)[0])(jnp.array([2.0]))[0] == approx(0.5 * np.e, rel=1e-3)


def test_conversions_of_correlation(key):
    def copula(kind, marginals):
        return mj.Inputs(marginals, {("a", "b"): 0.6}, correlation_kind=kind).cholesky[1, 0]

    lognormals = {"a": stats.lognorm(0.5), "fixed": 1.0, "b": stats.lognorm(0.8)}
    spreads = np.sqrt(np.expm1(np.array([0.5, 0.8]) ** 2))
    assert copula("copula", lognormals) == approx(0.6)
    assert copula("pearson", lognormals) == approx(np.log1p(0.6 * spreads.prod()) / 0.4, abs=1e-4)
    assert copula("spearman", lognormals) == approx(2 * np.sin(np.pi * 0.1), abs=1e-4)
    mixed = mj.Inputs(
        [stats.poisson(1), stats.expon()], [[1, 0.6], [0.6, 1]], correlation_kind="spearman"
    )
    assert stats.spearmanr(mixed.sample(key, 200_000)).statistic == approx(0.6, abs=0.006)


def test_correlated_problem_agrees_with_openturns(key):
    marginals = {"load": stats.gumbel_r(1300, 170), "strength": stats.lognorm(0.1, scale=2200)}
    inputs = mj.Inputs(marginals, [[1, 0.4], [0.4, 1]], correlation_kind="spearman")
    options = {"key": key, "method": mj.MonteCarlo(), "max_evaluations": 3_000_000}
    result = mj.estimate(lambda x: x["strength"] - x["load"], inputs, **options)
    correlation = ot.NormalCopula.GetCorrelationFromSpearmanCorrelation(
        ot.CorrelationMatrix([[1, 0.4], [0.4, 1]])
    )
    joint = ot.JointDistribution(
        [ot.Gumbel(170, 1300), ot.LogNormal(np.log(2200), 0.1)], ot.NormalCopula(correlation)
    )
    ot.RandomGenerator.SetSeed(0)
    sample = np.asarray(joint.getSample(3_000_000))
    assert result.probability == approx(np.mean(sample[:, 1] <= sample[:, 0]), rel=0.04)
    np.testing.assert_allclose(
        [inputs(jnp.array([3.0, -2.0]))[name] for name in marginals],
        joint.getInverseIsoProbabilisticTransformation()([3, -2]),
        rtol=1e-5,
    )
    failures = result.sample_failures(key, 500)
    assert np.all(failures["strength"] <= failures["load"])


def test_discrete_tail_probability(key):
    result = mj.estimate(
        lambda x: 6 - x["n"], mj.Inputs({"n": stats.poisson(3)}), key=key, method=mj.MonteCarlo()
    )
    assert_holds(result, stats.poisson(3).sf(5))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"a": stats.gamma},), "'a'.*not frozen"),
        (({"a": stats.Normal},), "not frozen"),
        (({"a": stats.norm(0, -1)},), "'a'.*parameters"),
        (({"a": stats.multivariate_normal([0, 0])},), "univariate"),
        (({"a": "normal"},), "univariate"),
        (({"a": lambda z: np.exp(z)},), "jax.numpy"),
        (({"a": stats.zipf(1.5)},), "spreads over"),
        (({"a": 1.0},), "at least one random"),
        ((NORMAL,), "dict or a list"),
        (([NORMAL] * 2, np.eye(3)), r"shape \(2, 2\)"),
        (([NORMAL] * 2, [[1, 0.5], [0.2, 1]]), "symmetric"),
        (([NORMAL] * 2, [[4, 1], [1, 4]]), "covariance"),
        (([NORMAL] * 3, 1.9 * np.eye(3) - 0.9), "not positive definite"),
        (({"a": NORMAL, "b": NORMAL}, {("a", "c"): 0.5}), "pair"),
    ],
)
def test_bad_inputs(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mj.Inputs(*arguments)


@pytest.mark.parametrize(
    ("marginal", "message"), [(stats.lognorm(1), "allow -0.368"), (stats.cauchy(), "variance")]
)
def test_impossible_pearson_correlation(marginal, message):
    with pytest.raises(ValueError, match=message):
        mj.Inputs([marginal] * 2, [[1, -0.9], [-0.9, 1]], correlation_kind="pearson")


def test_spread_below_float32_warns():
    with pytest.warns(UserWarning, match="jax_enable_x64"):
        mj.Inputs([stats.norm(1e6, 0.01)])
