import jax
import jax.numpy as jnp
import numpy as np
import openturns as ot
import pytest
from hypothesis import given, strategies as st
from scipy import special, stats

import mppca_jax as mj
from mppca_jax.inputs import _masses
from tests.helpers import approx, assert_holds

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


@pytest.mark.slow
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
    inputs = mj.Inputs({"n": stats.poisson(3)})
    with pytest.warns(mj.UnreliableEstimateWarning, match="margin of exactly 0"):
        result = mj.estimate(lambda x: 6 - x["n"], inputs, key=key, method=mj.MonteCarlo())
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


@pytest.mark.parametrize(
    "marginal",
    [stats.binom(10, 0.3, loc=0.3), stats.poisson(3, 0.1), stats.randint(0, 4, [0.7, -2])],
)
def test_shifted_discrete_keeps_every_value(marginal):
    z = np.linspace(-5, 5, 300).astype(np.float32)
    values = transformed(marginal, z)
    truth = quantiles(marginal, z.reshape(-1, *[1] * (values.ndim - 1)))
    np.testing.assert_allclose(values, truth, rtol=1e-6)


def test_far_component_of_a_mixture_keeps_its_quantiles():
    parts = [stats.Normal(mu=0, sigma=1), stats.Normal(mu=50, sigma=0.01)]
    mixture, z = (
        stats.Mixture(parts, weights=[1 - 1e-5, 1e-5]),
        np.float32([-6, 1, 4.2, 4.27, 4.5, 7]),
    )
    truth = np.where(z < 0, mixture.icdf(NORMAL.cdf(z)), mixture.iccdf(NORMAL.sf(z)))
    np.testing.assert_allclose(transformed(mixture, z), truth, rtol=1e-3)
    across = transformed(mixture, np.linspace(4.25, 4.28, 5000).astype(np.float32))
    assert not np.any((across > 8) & (across < 49.9))


def test_no_value_falls_in_an_empty_bin():
    histogram = stats.rv_histogram(([5, 0, 1, 30], [0, 1, 7, 8, 9]), density=False)
    z = np.linspace(-3, 3, 50_001).astype(np.float32)
    np.testing.assert_allclose(transformed(histogram, z), quantiles(histogram, z), atol=5e-3)


@pytest.mark.parametrize("kind", ["pearson", "spearman"])
@pytest.mark.parametrize(
    ("chance", "wanted"), [(0.5, 0.96), (0.01, 0.9), (0.5, -0.99), (1e-4, 0.3)]
)
def test_correlation_of_two_bernoullis(chance, wanted, kind):
    pair = [stats.bernoulli(chance)] * 2
    r = mj.Inputs(pair, [[1, wanted], [wanted, 1]], correlation_kind=kind).cholesky[1, 0]
    both = chance - 2 * special.owens_t(NORMAL.isf(chance), np.sqrt((1 - r) / (1 + r)))
    assert (both - chance**2) / (chance - chance**2) == approx(wanted, abs=2e-4)


@given(weights=st.lists(st.floats(-20, 0), min_size=2, max_size=8))
def test_rare_values_keep_their_chances_and_are_not_hidden(weights):
    chances = special.softmax(weights)
    table = _masses.tabulate(stats.rv_discrete(values=(range(len(chances)), chances)))
    moved = table.with_rare_values_outside()
    np.testing.assert_array_equal(moved.masses, chances[moved.values])
    assert sorted(moved.values[0]) == list(range(len(chances)))
    bounds = np.concatenate([[-np.inf], moved.edges[0], [np.inf]])
    assert np.all(np.diff(bounds)[table.hidden[0][moved.values[0]]] > 0.015)


def test_rare_value_that_a_correlation_holds_in_place_warns():
    classes = stats.rv_discrete(values=([0, 1, 2], [0.6, 1e-4, 0.3999]))
    with pytest.warns(UserWarning, match="'kind' has a rare value"):
        mj.Inputs({"kind": classes, "load": NORMAL}, {("kind", "load"): 0.5})
