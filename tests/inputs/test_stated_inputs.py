"""Inputs by moments, from data, as labels, conditional on others, as fields and from OpenTURNS."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import openturns as ot
import pytest
from hypothesis import given, strategies as st
from openturns.usecases import cantilever_beam, flood_model
from scipy import integrate, special, stats

import mppca_jax as mj
from mppca_jax.bench import _cases, _config
from mppca_jax.inputs import by_moments, categories, conditional, field, measured, seed
from mppca_jax.inputs._inputs import exact_values
from tests.helpers import approx, assert_holds, assert_same_tree, quietly

PLAIN = {"key": jax.random.key(0), "max_evaluations": 192, "method": mj.MonteCarlo(num_samples=96)}
FAMILIES = "normal lognormal gumbel gumbel_min weibull frechet gamma uniform logistic laplace"
TIMES = np.arange(51.0)


def smooth(dt):
    return np.exp(-((dt / 10) ** 2))


def normals(count, dim):
    return np.random.default_rng(0).standard_normal((count, dim))


@pytest.mark.parametrize("family", [*FAMILIES.split(), "exponential", "rayleigh"])
@given(log_mean=st.floats(-8, 11), cov=st.floats(0.003, 1.5))
def test_moments_are_those_asked_for(family, log_mean, cov):
    mean = 10**log_mean
    for made in (by_moments(family, mean, cov=cov), by_moments(family.upper(), mean, cov * mean)):
        assert (made.mean(), made.std()) == approx((mean, cov * mean), rel=1e-7)


def test_moments_of_arrays_bounds_and_defaults():
    made = by_moments("weibull_min", [1, 20], cov=[0.1, 0.3])
    np.testing.assert_allclose([made.mean(), made.std()], [[1, 20], [0.1, 6]])
    made = by_moments("beta", 3, 0.5, bounds=(2, 6))
    assert (made.mean(), made.std(), *made.support()) == approx((3, 0.5, 2, 6), rel=1e-9)
    assert by_moments("exponential", 5).sf(5) == approx(math.exp(-1), rel=1e-9)
    assert by_moments("gumbel", -10, cov=0.1).std() == approx(1, rel=1e-9)


@pytest.mark.parametrize(
    "make, text",
    [
        (lambda: by_moments("cauchy", 1, 1), "family must be one of"),
        (lambda: by_moments("normal", 1), "exactly one of std and cov"),
        (lambda: by_moments("normal", 1, 1, cov=1), "exactly one of std and cov"),
        (lambda: by_moments("normal", 0, cov=0.1), "must be positive"),
        (lambda: by_moments("normal", "1", 1), "mean must be a finite number"),
        (lambda: by_moments("lognormal", -1, 1), "positive mean"),
        (lambda: by_moments("beta", 3, 1), "check its bounds"),
        (lambda: by_moments("normal", 3, 1, bounds=(0, 5)), "beta family alone"),
        (lambda: measured([1, np.nan, 2]), r"data\[1\] is missing"),
        (lambda: measured(np.ma.masked_equal([1, 2, 0], 0)), r"data\[2\] is missing"),
        (lambda: measured(np.ones((3, 2))), "must be a vector"),
        (lambda: categories({"a": 60, "b": 40}), "add up to 1"),
        (lambda: categories(["a", "b"]), "must map labels"),
        (lambda: mj.Inputs([seed()]), "needs a name"),
        (lambda: mj.Inputs({"t": conditional(lambda h: stats.norm(h))}), "'h', which is not"),
        (lambda: mj.Inputs({"h": 1, "t": conditional(lambda h: h)}), "must return a SciPy"),
        (lambda: mj.Inputs({"a": stats.norm(), "b": seed()}, {("a", "b"): 0.5}), "ties b"),
        (lambda: field(TIMES, lambda dt: 1.0 * (dt < 10)), "not positive definite"),
        (lambda: field(TIMES, lambda dt: 1 - smooth(dt)), "variogram"),
        (lambda: field(TIMES, np.eye(3)), "51 by 51"),
        (lambda: field(TIMES, smooth, mean=[1, 2]), "mean must be"),
        (lambda: field(TIMES, smooth, mean=1, marginal=stats.norm()), "give no mean"),
        (lambda: mj.Inputs({"a": ot.Normal(2)}), "give it alone"),
        (lambda: mj.Inputs(ot.Normal(2), np.eye(2)), "its own copula"),
    ],
)
def test_bad_statements_name_their_cause(make, text):
    with pytest.raises((ValueError, TypeError), match=text):
        make()


def test_measurements_are_one_input_and_a_raw_array_warns(key):
    data = np.random.default_rng(0).normal(10, 1, 1000).round(1)
    inputs = mj.Inputs({"strength": measured(data), "load": stats.norm(np.zeros(9), 1)})
    result = mj.estimate(
        lambda x: x["strength"] - x["load"].sum(), inputs, key=key, max_evaluations=24_000
    )
    assert_holds(result, stats.norm.sf(data / 3).mean())
    z = np.tile(stats.norm.ppf((np.arange(1000) + 0.5) / 1000)[:, None], 10)
    np.testing.assert_array_equal(exact_values(inputs, z)["strength"], np.sort(data))
    for raw in (data, np.sort(data), data[:20].tolist(), data[:, None]):
        with pytest.warns(UserWarning, match=r"constant array.*mj.inputs.measured") as caught:
            mj.Inputs({"strength": raw, "load": stats.norm()})
        assert caught[0].filename == __file__
    curves = {"times": TIMES, "shape": np.sin(TIMES / 5), "mask": TIMES % 2}
    assert mj.Inputs(curves | {"load": stats.norm()}).dim == 1


@pytest.mark.slow
def test_a_rare_category_is_found_and_keeps_its_label(key, tmp_path):
    chances, limits = {"dry": 0.7, "ice": 1e-4, "wet": 0.2999}, {"dry": 6, "wet": 4.5, "ice": 0.5}
    inputs = mj.Inputs({"road": categories(chances), "gust": stats.norm(np.zeros(9), 1)})
    truth = sum(chances[road] * stats.norm.sf(limits[road]) for road in chances)
    box = mj.blackbox(lambda x: limits[x["road"]] - x["gust"][0])
    for cost in (lambda x: x["road"].choose(limits) - x["gust"][0], box):
        result = mj.estimate(cost, inputs, key=key, max_evaluations=24_000)
        assert_holds(result, truth)
        mj.save(tmp_path / "result", result)
        assert_same_tree(mj.load(tmp_path / "result"), result)
        assert np.mean(result.sample_failures(key, 400)["road"] == "ice") > 0.9
    road = inputs(jnp.zeros(10))["road"]
    assert repr(road) == "Category('dry')" and road == road and road != "wet"
    with pytest.raises(ValueError, match="'snow'"):
        assert road == "snow"
    with pytest.raises(TypeError, match="choose"):
        limits[road]


def period_given(height):
    return stats.lognorm(0.05 + 0.1 * np.exp(-0.3 * height), scale=4 + 2 * np.sqrt(height))


SEA = {"height": stats.weibull_min(1.5, scale=2.8), "period": conditional(period_given)}


@pytest.mark.parametrize(
    "law",
    [
        period_given,
        lambda height: period_given(math.fabs(height)),
        lambda height: period_given(np.max(height)),  # it takes arrays, but wrongly
    ],
)
def test_conditional_tails_are_exact(law):
    z = np.array([[0.3, -11], [-2, 0.1], [4, 7.5], [1, 12]])
    values = exact_values(mj.Inputs(SEA | {"period": conditional(law)}), z)
    spread, scale = 0.05 + 0.1 * np.exp(-0.3 * values["height"]), 4 + 2 * values["height"] ** 0.5
    np.testing.assert_allclose(values["period"], scale * np.exp(spread * z[:, 1]), rtol=1e-9)


@pytest.mark.slow
def test_conditional_input_has_slopes_and_the_right_probability(key, dtype):
    inputs = mj.Inputs(SEA)

    def exact(u):
        height = inputs(u)["height"]
        return (4 + 2 * jnp.sqrt(height)) * jnp.exp((0.05 + 0.1 * jnp.exp(-0.3 * height)) * u[1])

    u = jnp.array([[1.0, -2.0], [0.0, 0.0]])
    slopes = jax.jit(jax.vmap(jax.grad(lambda u: inputs(u)["period"])))(u)
    np.testing.assert_allclose(slopes, jax.vmap(jax.grad(exact))(u), rtol=1e-4)
    if dtype == "float32":
        inputs = mj.Inputs(SEA | {"unused": stats.norm(np.zeros(8))})
        result = mj.estimate(
            lambda x: x["period"] - 0.75 * x["height"], inputs, key=key, max_evaluations=24_000
        )
        density = SEA["height"].pdf
        assert_holds(
            result, integrate.quad(lambda h: density(h) * period_given(h).cdf(0.75 * h), 4, 40)[0]
        )


def test_chains_of_conditions_on_labels_arrays_and_counts(tmp_path):
    inputs = mj.Inputs(
        {
            "site kind": categories({"open": 0.25, "sheltered": 0.75}),
            "rate": conditional(lambda k: stats.gamma({"open": 9, "sheltered": 1}[k]), "site kind"),
            "storms": conditional(lambda rate: stats.poisson(rate)),
            "peaks": conditional(lambda storms: stats.norm(storms + np.array([0, 10]))),
            "seed": seed(),
        }
    )
    values = exact_values(inputs, normals(3000, 6))
    assert values["storms"][values["site kind"] == "open"].mean() == approx(9, abs=0.5)
    np.testing.assert_allclose(values["peaks"].mean(axis=0), [3, 13], atol=0.25)
    run = mj.Run(inputs, **PLAIN)
    mj.save(tmp_path / "run", run)
    assert_same_tree(mj.load(tmp_path / "run", inputs=inputs).ask(), run.ask())


@pytest.mark.parametrize("shift", [0, 3])
def test_seeds_are_uniform_wherever_their_normal_lies(shift):
    seeds = exact_values(mj.Inputs({"seed": seed()}), shift + normals(1_000_000, 1))["seed"]
    assert stats.kstest(seeds / 2**31, "uniform").statistic < 0.003


def test_checkpoint_knows_its_conditional_law(tmp_path):
    def run(spread):
        inputs = mj.Inputs(SEA | {"period": conditional(lambda height: stats.norm(height, spread))})
        box = mj.blackbox(lambda x: x["period"] - 2, batched=True)
        return mj.estimate(box, inputs, checkpoint=tmp_path / "run", **PLAIN)

    assert run(1.0).probability == run(1.0).probability
    with pytest.raises(ValueError, match="cost or inputs"):
        run(1.5)


@pytest.mark.parametrize(
    "covariance",
    [
        lambda dt: 4 * smooth(dt),
        lambda dt: 4 * math.exp(-((dt / 10) ** 2)),
        lambda s, t: 4 * smooth(np.linalg.norm(s - t)),
        lambda dt: 4 * jnp.exp(-(jnp.asarray(dt / 10) ** 2)),
        4 * smooth(TIMES[:, None] - TIMES),
    ],
)
def test_smooth_field_has_its_covariance(covariance):
    inputs = mj.Inputs({"soil": field(TIMES, covariance, mean=TIMES)})
    modes = exact_values(inputs, np.eye(inputs.dim))["soil"] - TIMES
    assert inputs.dim < 30
    np.testing.assert_allclose(modes.T @ modes, 4 * smooth(TIMES[:, None] - TIMES), atol=1e-5)


def test_brownian_motion_and_a_lognormal_field_in_the_plane():
    places, marginal = normals(30, 2), by_moments("lognormal", 5, 2)
    inputs = mj.Inputs(
        {"path": field(TIMES, np.minimum), "soil": field(places, smooth, marginal=marginal)}
    )
    modes = exact_values(inputs, np.eye(inputs.dim))
    np.testing.assert_allclose(
        modes["path"].T @ modes["path"], np.minimum.outer(TIMES, TIMES), atol=1e-9
    )
    scores = special.ndtri(marginal.cdf(modes["soil"]))
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    np.testing.assert_allclose(scores.T @ scores, smooth(distances), atol=1e-6)


def test_correlation_that_is_singular_to_rounding_is_accepted():
    matrix = smooth(TIMES[:, None] - TIMES)
    assert np.linalg.eigvalsh(matrix)[0] < 0
    for kind, tolerance in (("copula", 1e-12), ("pearson", 1e-3)):
        factor = mj.Inputs([stats.norm()] * 51, matrix, correlation_kind=kind).cholesky
        np.testing.assert_allclose(factor @ factor.T, matrix, atol=tolerance)
        assert not np.triu(factor, 1).any()


@pytest.mark.parametrize(
    "theirs, ours",
    [
        (ot.Normal(3, 2), stats.norm(3, 2)),
        (ot.LogNormal(1, 0.5), stats.lognorm(0.5, scale=math.e)),
        (ot.Gumbel(2, 10), stats.gumbel_r(10, 2)),
        (ot.WeibullMin(2, 1.5), stats.weibull_min(1.5, scale=2)),
        (ot.Gamma(3, 2), stats.gamma(3, scale=0.5)),
        (ot.Student(5), stats.t(5)),
        (ot.Triangular(1, 2, 5), stats.triang(0.25, 1, 4)),
        (ot.Poisson(3), stats.poisson(3)),
        (ot.TruncatedDistribution(ot.Normal(), -1.0), stats.truncnorm(-1, np.inf)),
    ],
    ids=lambda value: value.getClassName() if hasattr(value, "getClassName") else "",
)
def test_openturns_marginals_match_scipy_in_the_tails(theirs, ours):
    z = np.tile(np.linspace(-7, 7, 57)[:, None], 2)
    values = exact_values(mj.Inputs({"theirs": theirs, "ours": ours}), z)
    np.testing.assert_allclose(values["theirs"], values["ours"], rtol=1e-3, atol=1e-7)


CORRELATION = ot.CorrelationMatrix([[1, -0.6], [-0.6, 1]])


@pytest.mark.parametrize(
    "copula",
    [
        ot.IndependentCopula(2),
        ot.NormalCopula(CORRELATION),
        ot.StudentCopula(4, CORRELATION),
        ot.ClaytonCopula(2),
        ot.GumbelCopula(2),
        ot.FrankCopula(-3),
        ot.AliMikhailHaqCopula(0.8),
        ot.PlackettCopula(5),
        ot.GalambosCopula(1),
        ot.MinCopula(2),
    ],
    ids=lambda copula: copula.getClassName(),
)
def test_openturns_copulas(copula):
    joint = ot.JointDistribution([ot.Gumbel(), ot.Uniform(1, 3)], copula)
    z = special.ndtri(stats.qmc.Sobol(2, rng=0).random(512))
    x = exact_values(mj.Inputs(joint), z)
    for point in ([-0.5, 1.3], [0.5, 2.0], [2.0, 1.5], [-0.3, 2.7], [2.0, 2.8]):
        assert np.mean(np.all(x <= point, axis=1)) == approx(joint.computeCDF(point), abs=0.012)


@pytest.mark.parametrize("name", ["beam", "flood"])
@pytest.mark.slow
def test_openturns_use_cases_run_as_they_are(name, key):
    case = cantilever_beam.CantileverBeam() if name == "beam" else flood_model.FloodModel()
    ot.RandomGenerator.SetSeed(0)
    outputs = np.asarray(case.model(case.distribution.getSample(400_000)))[:, 0]
    limit = np.quantile(outputs, 0.997)
    box = mj.blackbox(lambda x: limit - case.model(x)[0])
    result = mj.estimate(box, case.distribution, key=key, max_evaluations=200)
    assert result.ok and result.probability == approx(0.003, rel=0.15)
    assert set(mj.analysis.rank_inputs(result)) <= set(case.distribution.getDescription())


@pytest.mark.slow
def test_jax_cost_under_a_copula_with_a_heavy_corner(key):
    joint = ot.JointDistribution([ot.Normal()] * 2, ot.ClaytonCopula(2))
    result = mj.estimate(
        lambda x: jnp.maximum(x[0], x[1]) + 4, joint, key=key, max_evaluations=8000
    )
    assert_holds(result, (2 * stats.norm.cdf(-4) ** -2 - 1) ** -0.5)


@pytest.mark.parametrize("seeded", [False, True])
@pytest.mark.slow
def test_black_box_with_noise(seeded, key):
    rng, marginals = np.random.default_rng(0), {"u": stats.norm([0, 0]), "seed": seed()}

    def noisy(x):
        # A seed stands for a draw here, since a generator for each sample would be slow.
        noise = special.ndtri((x["seed"] + 0.5) / 2**31) if seeded else rng.normal(size=len(x["u"]))
        return 4 * 2**0.5 - x["u"].sum(axis=1) / 2**0.5 + noise

    box = mj.blackbox(noisy, batched=True)
    options = {"key": key, "max_evaluations": 200_000}
    result = quietly(mj.estimate, box, mj.Inputs(marginals), **options)
    low, high = result.confidence_interval(0.999)
    assert low < 3.167e-5 < high and result.cov < 0.5
    assert result.status == (mj.Status.OK if result.cov <= 0.25 else mj.Status.TOO_FEW_FAILURES)


def test_config_states_inputs_by_moments(tmp_path):
    def inputs_of(entry):
        (tmp_path / "stated.py").write_text('def margin(x):\n    return 9 - x["a"]\n')
        (tmp_path / "a.toml").write_text(f'[[problems]]\ncost="stated:margin"\ninputs.a={entry}')
        return _cases.build(_config.read(tmp_path / "a.toml"), tmp_path)[0].inputs

    stated = inputs_of('{distribution="Log-normal", mean=5, cov=0.75}')
    assert stated(np.zeros(1))["a"] == approx(4, rel=1e-6)
    for keys in ("std=1", "mean=1, std=1, loc=2", "mean=1", "mean=true, std=1"):
        with pytest.raises(_config.ConfigError, match=r"inputs\.a"):
            inputs_of(f'{{distribution="normal", {keys}}}')


def test_a_search_claims_nothing_of_the_noise_behind_a_seed(key):
    box = mj.blackbox(lambda x: 4 - x["u"], batched=True)
    inputs = mj.Inputs({"u": stats.norm(), "seed": seed()})
    result = mj.estimate(box, inputs, key=key, max_evaluations=24_000)
    assert result.detection_limit > 1 / result.num_evaluations
