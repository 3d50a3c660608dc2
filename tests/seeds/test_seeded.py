import numpy as np
import pytest
from scipy import stats

import mppca_jax as mj
from tests.helpers import approx, assert_holds

LAWS = [
    ("random", (), stats.uniform()),
    ("uniform", (2, 5), stats.uniform(2, 3)),
    ("integers", (3, 9), stats.randint(3, 9)),
    ("standard_normal", (), stats.norm()),
    ("normal", (1, 2), stats.norm(1, 2)),
    ("lognormal", (1, 0.5), stats.lognorm(0.5, scale=np.e)),
    ("standard_exponential", (), stats.expon()),
    ("exponential", (3,), stats.expon(scale=3)),
    ("weibull", (2,), stats.weibull_min(2)),
    ("rayleigh", (2,), stats.rayleigh(scale=2)),
    ("pareto", (3,), stats.lomax(3)),
    ("power", (3,), stats.powerlaw(3)),
    ("gumbel", (1, 2), stats.gumbel_r(1, 2)),
    ("logistic", (1, 2), stats.logistic(1, 2)),
    ("laplace", (1, 2), stats.laplace(1, 2)),
    ("triangular", (1, 2, 5), stats.triang(0.25, 1, 4)),
    ("standard_gamma", (0.5,), stats.gamma(0.5)),
    ("gamma", (3, 2), stats.gamma(3, scale=2)),
    ("chisquare", (5,), stats.chi2(5)),
    ("beta", (2, 3), stats.beta(2, 3)),
    ("standard_t", (4,), stats.t(4)),
    ("standard_cauchy", (), stats.cauchy()),
    ("geometric", (0.2,), stats.geom(0.2)),
    ("poisson", (4,), stats.poisson(4)),
    ("binomial", (30, 0.2), stats.binom(30, 0.2)),
    ("negative_binomial", (3, 0.4), stats.nbinom(3, 0.4)),
]
SCORES = np.array([-6, -2.2, -0.3, 0.4, 1.7, 6])


@pytest.mark.parametrize("name, parameters, law", LAWS, ids=[name for name, *_ in LAWS])
def test_a_draw_is_the_quantile_of_numpys_own_law(name, parameters, law):
    def simulate(rng):
        return getattr(rng, name)(*parameters), getattr(rng, name)(*parameters, size=5)

    one, many = mj.seeded(simulate).replay(SCORES)
    expected = np.where(SCORES > 0, law.isf(stats.norm.sf(SCORES)), law.ppf(stats.norm.cdf(SCORES)))
    np.testing.assert_allclose([one, *many], expected, rtol=1e-6)
    own = simulate(np.random.default_rng(0))
    assert type(one) is type(own[0]) and many.dtype == own[1].dtype
    draws = getattr(np.random.default_rng(0), name)(*parameters, size=20_000)
    assert np.mean(draws <= expected[3]) == approx(law.cdf(expected[3]), abs=0.015)


def test_choices_orders_and_scipy_are_steered():
    def simulate(rng):
        rng.shuffle(cards := list("abc"))
        return (
            "".join(cards),
            rng.choice(["low", "high"], p=[0.999, 0.001]),
            rng.choice(7),
            rng.integers(1, 6, endpoint=True),
            stats.gamma(2).rvs(random_state=rng),
            stats.weibull_min(2).rvs(random_state=np.random.default_rng(rng)),
            rng.multivariate_normal([1.0], [[4.0]], method="cholesky")[0],
        )

    tail = stats.norm.sf(4)
    quantiles = (approx(law.isf(tail), rel=1e-6) for law in (stats.gamma(2), stats.weibull_min(2)))
    assert mj.seeded(simulate).replay([3, 2, 1] + [4] * 6) == ("cba", "high", 6, 6, *quantiles, 9)


def test_draws_beyond_the_inputs_keep_their_law_and_can_be_run_again():
    def simulate(rng):
        count = 1
        while rng.random() < 0.8:
            count += 1
        return count, rng.vonmises(0, 1), rng.choice(4, 2, replace=False)[0]

    with pytest.warns(UserWarning, match=r"stay noise: vonmises at test_seeded.py:\d+\. "):
        cost = mj.seeded(simulate)
    x = np.random.default_rng(0).normal(size=(3000, cost.dim))
    counts, angles, chosen = np.array(cost.replay(x)).T
    assert counts.mean() == approx(5, abs=0.3) and chosen.mean() == approx(1.5, abs=0.08)
    assert stats.kstest(angles, stats.vonmises(1).cdf).pvalue > 1e-3
    endless = cost.replay(np.full(cost.dim, -3.0))
    assert endless[0] > cost.variables[0][1][0] and endless == cost.replay(np.full(cost.dim, -3.0))


def test_each_line_has_its_own_inputs():
    def simulate(rng):
        if rng.random() < 0.5:
            rng.normal()
        return rng.normal()

    cost = mj.seeded(simulate)
    x = np.arange(cost.dim, dtype=float)
    assert cost.replay(np.r_[-1, x[1:]]) == cost.replay(np.r_[1, x[1:]])


def test_an_estimate_needs_no_inputs_and_names_the_lines(key):
    cost = mj.seeded(lambda rng: 18 - rng.exponential(size=3).sum())
    result = mj.estimate(cost, key=key, max_evaluations=4800)
    assert_holds(result, stats.gamma(3).sf(18))
    assert result.num_retries == 16 and max(cost.replay(result.sample_failures(key, 9))) <= 0
    assert next(iter(mj.analysis.rank_inputs(result))).startswith("exponential at test_seeded.py")


def test_bad_input():
    with pytest.raises(ValueError, match="draws nothing"):
        mj.seeded(lambda rng: np.random.normal())
    with pytest.raises(ValueError, match="scale < 0"):
        mj.seeded(lambda rng: rng.normal(0, -1))
    with pytest.raises(ValueError, match=r"has 1 inputs"):
        mj.seeded(lambda rng: rng.normal()).replay(np.zeros(3))
