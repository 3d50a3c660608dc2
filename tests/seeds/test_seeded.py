import random
import zlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from scipy import stats

import mppca_jax as mj
from mppca_jax.seeds._generator import StandIn
from mppca_jax.seeds._scores import Scores
from tests.helpers import approx, assert_holds, finish, quietly, start_python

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


def replayed(simulate, scores):
    cost = mj.seeded(simulate)
    return cost.replay(np.pad(scores, (0, cost.dim - len(scores))))


@pytest.mark.parametrize("name, parameters, law", LAWS, ids=[name for name, *_ in LAWS])
def test_a_draw_is_the_quantile_of_numpys_own_law(name, parameters, law):
    def simulate(rng):
        return getattr(rng, name)(*parameters), getattr(rng, name)(*parameters, size=5)

    one, many = replayed(simulate, SCORES)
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
    assert replayed(simulate, [3, 2, 1] + [4] * 6) == ("cba", "high", 6, 6, *quantiles, 9)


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


@pytest.mark.slow
def test_an_estimate_needs_no_inputs_and_names_the_lines(key):
    cost = mj.seeded(lambda rng: 18 - rng.exponential(size=3).sum())
    result = mj.estimate(cost, key=key, max_evaluations=4800)
    assert_holds(result, stats.gamma(3).sf(18))
    assert result.num_retries == 16 and max(cost.replay(result.sample_failures(key, 9))) <= 0
    assert next(iter(mj.analysis.rank_inputs(result))).startswith("exponential at test_seeded.py")


def test_bad_input():
    with pytest.raises(ValueError, match="draws nothing"):
        mj.seeded(lambda rng: 1.0)
    with pytest.raises(ValueError, match="scale < 0"):
        mj.seeded(lambda rng: rng.normal(0, -1))
    with pytest.raises(ValueError, match=r"has 9 inputs"):
        mj.seeded(lambda rng: rng.normal()).replay(np.zeros(3))


SIZES = st.sampled_from([0, 1e-3, 0.5, 1, 2.5, 40, 1e11])
CHANCES = st.sampled_from([0, 1e-9, 0.3, 1])
WRAPS = st.sampled_from([float, np.float32, lambda a: [a, a], lambda a: pd.Series([a, a], [7, 3])])


@settings(max_examples=300)
@given(st.sampled_from(LAWS), st.tuples(SIZES, SIZES, SIZES), CHANCES, WRAPS)
def test_every_method_has_numpys_law_for_any_arguments(law, sizes, chance, wrap):
    name, usual, _ = law
    values = [*sorted(sizes[: len(usual)])]
    if name in ("geometric", "binomial", "negative_binomial"):
        values[-1] = chance

    def draw(rng):
        return getattr(rng, name)(*map(wrap, values), size=(2000, 2)).ravel()

    try:
        with np.errstate(all="ignore"):
            theirs = draw(np.random.default_rng(1))
    except (TypeError, ValueError) as error:
        with pytest.raises(type(error)):
            draw(StandIn(Scores(np.zeros(0), {})))
        return
    ours = draw(StandIn(Scores(np.zeros(0), {})))
    assert ours.dtype == theirs.dtype
    # Values that underflow, or that round to a bound, may do so to either side.
    ours, theirs = (np.clip(a, -1e15, 1e15).round(9) for a in (ours, theirs))
    assert stats.ks_2samp(ours, theirs, method="asymp").pvalue > 1e-5


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.choice(5, 3, replace=False),
        lambda rng: rng.choice(4, 2, replace=False, p=[0.1, 0.5, 0.01, 0.39]),
        lambda rng: rng.choice([[1, 2, 3], [4, 5, 6]], p=[0.6, 0.02, 0.38], axis=1),
        lambda rng: rng.choice(np.array([3.0, 4.0]), p=[0.2, 0.8]),
        lambda rng: rng.choice(3, p=[0.5, 0.02, 0.48]),
        lambda rng: rng.choice(5_000_000, 3, replace=False) // 10**6,
        lambda rng: rng.shuffle(a := np.ma.array([1, 2, 3], mask=[0, 1, 0])) or a.filled(9),
        lambda rng: rng.uniform(pd.Series([0, 5], [1, 2]), pd.Series([1, 6], [2, 1])).round(),
    ],
)
@pytest.mark.filterwarnings("ignore:you are shuffling")
def test_choices_and_orders_have_numpys_law(draw):
    generators = StandIn(Scores(np.zeros(0), {})), np.random.default_rng(0)
    ours, theirs = ([repr(draw(rng)) for _ in range(1500)] for rng in generators)
    table = pd.crosstab(np.repeat([0, 1], 1500), np.array(ours + theirs))
    assert stats.chi2_contingency(table).pvalue > 1e-4


def rare_branch(rng):
    branch, coin = rng.choice(3, p=[0.6, 2e-5, 0.39998]), rng.random()
    return -1 if branch == 1 and coin < 0.5 else 4.7 - rng.normal()


def cold_standby(rng):
    life = rng.exponential(200)
    return life + rng.exponential(200) - 1 if life < 1 else life


def two_designs(rng):
    state, first = rng.bit_generator.state, 1.2 - rng.normal()
    rng.bit_generator.state = state
    return max(first, 3 - rng.normal(0, 2))


def retries(rng):
    count = 0
    while rng.random() < 0.5:
        count += 1
    return 24.5 - count


@pytest.mark.parametrize(
    ("simulate", "truth"),
    [
        (rare_branch, 1e-5 + stats.norm.sf(4.7)),
        (cold_standby, stats.gamma(2, scale=200).cdf(1)),
        (two_designs, stats.norm.sf(1.5)),
    ],
)
@pytest.mark.slow
def test_rare_branches_rare_lines_and_shared_loads(simulate, truth, key):
    assert_holds(mj.estimate(mj.seeded(simulate), key=key, max_evaluations=20_000), truth)


def test_inputs_reach_a_rare_line_a_rare_branch_and_a_long_loop():
    for simulate in (cold_standby, rare_branch, retries):
        cost = mj.seeded(simulate)
        ends = np.where(np.arange(cost.dim) == 0, [[-5], [5]], -5)
        assert min(cost.replay(ends)) <= 0


OWN = np.random.default_rng(0)


@pytest.mark.parametrize("other", [np.random.random, random.random, lambda: OWN.random()])
def test_a_draw_from_another_generator_is_refused_however_seldom_it_matters(other):
    with pytest.raises(ValueError, match="draws from"):
        mj.seeded(lambda rng: -1 if other() < 1e-9 else 5 - rng.normal())


@pytest.mark.parametrize(
    "part",
    [
        lambda rng: np.random.default_rng(rng.integers(2**32)).random() < 3e-5,
        lambda rng: random.Random(int(rng.integers(1000))).random() < 3e-5,
        lambda rng: np.random.Generator(rng.bit_generator).random() < 3e-5,
        lambda rng: zlib.crc32(str(rng.random()).encode()) % 99,
    ],
)
@pytest.mark.slow
def test_a_part_that_cannot_be_steered_keeps_a_rare_probability_from_being_ok(part, key):
    def given(limit):
        with pytest.warns(UserWarning, match="stay noise"):
            cost = mj.seeded(lambda rng: limit - rng.normal() - part(rng) / 99)
        return quietly(mj.estimate, cost, key=key, max_evaluations=3000)

    assert given(4.5).status == mj.Status.UNSTEERED_NOISE
    assert given(1).ok


def test_a_generator_with_a_fixed_seed_is_a_constant():
    assert not mj.seeded(lambda rng: np.random.default_rng(3).random() - rng.normal()).noise


PROGRAM = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

def simulate(rng):
    return 1 - rng.normal()

if __name__ == "__main__":
    import jax, mppca_jax as mj
    options = {"key": jax.random.key(0), "max_evaluations": 192, "method": mj.MonteCarlo(96)}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        cost = mj.seeded(simulate, executor=pool)
        failures = mj.estimate(cost, **options).sample_failures(jax.random.key(0), 50)
    assert max(cost.replay(failures)) <= 0
"""


@pytest.mark.slow
def test_workers_that_know_the_script_by_another_path(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    finish(start_python("./program.py", cwd=tmp_path))
