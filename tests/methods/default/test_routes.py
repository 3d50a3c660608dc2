"""The default method on many modes, on systems over time, and on costs that resist it."""

import functools

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import chi2, norm

import mppca_jax as mj
from benchmarks.accuracy import overlap, target
from benchmarks.many_modes_suite import meatball
from mppca_jax import _checks, analysis
from mppca_jax.compilation._programs import Programs
from tests.helpers import approx, assert_holds, equations, quietly

DIM, BUDGET = 40, 24_000
WITHOUT = mj.CrossEntropy(gradients=False)
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(DIM, DIM)))[0].astype(np.float32)
THIRTY = 1 - norm.cdf(4.5) ** 30


def union_of(normals, distance, rng):
    """From samples beyond a random plane, each shared among the planes that it crosses."""
    own = normals[rng.integers(len(normals), size=4000)]
    x = rng.normal(size=own.shape)
    x += own * (norm.isf(rng.random(4000) * norm.sf(distance)) - np.sum(own * x, axis=1))[:, None]
    crossed = np.sum(x @ normals.T > distance - 1e-6, axis=1)
    return len(normals) * norm.sf(distance) * np.mean(1 / np.maximum(crossed, 1))


def directions(count, dim):
    normals = np.random.default_rng(0).normal(size=(count, dim))
    return (normals / np.linalg.norm(normals, axis=1, keepdims=True)).astype(np.float32)


CROWD = directions(300, DIM)


def margins(u):
    return 4.5 - (ROTATION @ u)[:30]


def least(u):
    return jnp.min(margins(u))


def run(cost, method=None, seed=0, **options):
    """One size for all, so that the steps compile once."""
    key = jax.random.key(seed)
    return mj.estimate(cost, DIM, key=key, method=method, max_evaluations=BUDGET, **options)


def crowd(u):
    return 4.3 - CROWD @ u


def sphere(u):
    return 5.5 - jnp.linalg.norm(u[:5])


def crowded(limit=0):
    return union_of(CROWD, 4.3 - limit, np.random.default_rng(1))


# Thirty design points are cheap enough to follow. A sphere and a crowd of planes are not.
# Each has its cost, its method, and the probability that the cost is at most a limit.
ROUTES = {
    "design points": (least, WITHOUT, lambda limit: 1 - norm.cdf(4.5 - limit) ** 30),
    "gradient planes": (sphere, None, lambda limit: chi2.sf((5.5 - limit) ** 2, 5)),
    "regression planes": (crowd, WITHOUT, crowded),
    "subset simulation": (lambda u: jnp.min(crowd(u)), WITHOUT, crowded),
}
every_route = pytest.mark.parametrize("route", ROUTES)


@functools.cache
def by_route(route):
    return run(*ROUTES[route][:2])


@every_route
def test_many_planes(route):
    result = by_route(route)
    assert_holds(result, ROUTES[route][2](0))
    assert result.route == route and route in repr(result)
    assert result.cov < (0.25 if route == "subset simulation" else 0.04)
    assert (result.num_gradients > 0) == (route == "gradient planes")
    assert 13 / 14 * BUDGET < int(result.num_evaluations) <= BUDGET


@every_route
def test_result_serves_whichever_way_it_went(route, key, tmp_path):
    result = by_route(route)
    costs = jax.vmap(ROUTES[route][0])(result.sample_failures(key, 100))
    assert np.all(costs.reshape(100, -1).min(axis=1) <= 1e-5)
    curve = analysis.exceedance_curve(result, [1.0, 0.0], level=0.999)
    truth = [ROUTES[route][2](limit) for limit in (1, 0)]
    assert np.all((curve.low < truth) & (truth < curve.high) & (curve.high < 6 * curve.low))
    assert sum(mode.share for mode in analysis.failure_modes(result)) == approx(1)
    mj.save(tmp_path / "result", result)
    loaded = mj.load(tmp_path / "result")
    assert (loaded.route, type(loaded.proposal)) == (route, mj.MPPCA)
    assert loaded.proposal.weights.sum() == approx(1, rel=1e-4)


def test_proposal_of_planes_is_a_density_that_covers_the_failures(key):
    proposal = by_route("regression planes").proposal
    x = proposal.sample(key, 20_000)
    weights = np.exp(norm.logpdf(x).sum(axis=1) - proposal.log_prob(x))
    assert np.mean(weights * np.asarray(jax.vmap(crowd)(x).min(axis=1) <= 0)) == approx(
        crowded(), rel=0.05
    )


def test_poor_proposal_is_not_differentiated_in_silence(key):
    with pytest.warns(mj.UnreliableEstimateWarning, match="subset simulation"):
        result = by_route("subset simulation")
        analysis.differentiable_probability(
            lambda _, u: crowd(u).min(), DIM, result, key=key, num_samples=8
        )


@pytest.mark.slow
def test_warm_start_spares_the_following():
    result = run(least, WITHOUT, 1, warm_start=by_route("design points").proposal)
    assert_holds(result, THIRTY)
    assert result.history.num_evaluations[0] < by_route("design points").history.num_evaluations[0]


@pytest.mark.parametrize("route", ["design points", "regression planes", "subset simulation"])
def test_ask_and_tell_with_a_save_on_the_way(route, tmp_path):
    cost, method = jax.vmap(ROUTES[route][0]), ROUTES[route][1]
    current = mj.Run(DIM, key=jax.random.key(0), method=method, max_evaluations=BUDGET)
    for turn in range(1000):
        if current.done:
            break
        batch = current.ask()
        if turn in (2, 9):
            mj.save(tmp_path / "run", current)
            current = mj.load(tmp_path / "run")
        current.tell(cost(batch.astype(np.float32)))
    assert current.result().probability == approx(by_route(route).probability, rel=1e-3)


def test_checkpoint_of_a_run_with_gradients(tmp_path):
    result = run(*ROUTES["gradient planes"][:2], checkpoint=tmp_path / "run")
    assert result.probability == by_route("gradient planes").probability
    assert mj.load(tmp_path / "run").result().num_gradients == result.num_gradients


@pytest.mark.slow
def test_edited_cost_and_like_limits_compile_nothing_of_the_method(monkeypatch):
    compiled, compiling = [], Programs._compiling

    def counted(self, function, *signature):
        compiled.append(function.call.__name__)
        return compiling(self, function, *signature)

    monkeypatch.setenv("MPPCA_JAX_CACHE", "off")
    first = run(least)
    monkeypatch.setattr(Programs, "_compiling", counted)
    run(lambda u: least(u) + 0.125)
    limits = {"max_evaluations": BUDGET + 1500, "target_cov": 0.9, "method": mj.CrossEntropy()}
    early = mj.estimate(least, DIM, key=jax.random.key(0), **limits)
    assert early.ok and early.num_evaluations < first.num_evaluations
    assert compiled == []
    run(lambda u: u[0], mj.MonteCarlo(num_samples=808))  # a new size does compile
    assert {"propose", "take"} <= set(compiled)


def plane(u):
    return 4 - ROTATION[0] @ u


def with_slope(slope):
    """`plane`, with this in place of its gradient."""
    cost = jax.custom_jvp(plane)
    cost.defjvp(lambda u, du: (plane(u[0]), slope(u[0]) @ du[0]))
    return cost


def in_a_loop(u):
    return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] / 2), (0, plane(u)))[1]


def in_a_callback(u):
    shape = jax.ShapeDtypeStruct((), u.dtype)
    return jax.pure_callback(lambda u: 4 - u @ ROTATION[0], shape, u, vmap_method="expand_dims")


@pytest.mark.parametrize(
    "cost",
    [
        in_a_loop,
        in_a_callback,
        with_slope(lambda u: 0 * u),
        with_slope(lambda u: jnp.asarray(ROTATION[1])),
        with_slope(lambda u: jnp.asarray(ROTATION[0])),
        with_slope(lambda u: 1e30 * u),
    ],
    ids=["loop", "callback", "zero", "sideways", "backwards", "huge"],
)
@pytest.mark.slow
def test_gradient_that_is_missing_or_wrong(cost):
    """A shell joins the plane, so that design points do not suffice and a gradient is wanted."""
    result = run(lambda u: jnp.minimum(cost(u), 5.5 - jnp.linalg.norm(ROTATION[1:6] @ u)))
    assert_holds(result, norm.sf(4) + chi2.sf(5.5**2, 5))
    assert (result.num_gradients > 0) == (cost not in (in_a_loop, in_a_callback))


@pytest.mark.slow
def test_gradient_that_is_nan_everywhere_is_right_or_flagged():
    """The search leaves the shell to gradients, which then give no plane at all."""
    cost = with_slope(lambda u: jnp.nan * u)
    result = quietly(run, lambda u: jnp.minimum(cost(u), 5.5 - jnp.linalg.norm(ROTATION[1:6] @ u)))
    assert result.num_gradients > 0
    assert result.status in (mj.Status.OK, mj.Status.MISSED_MODE)
    assert abs(result.probability - norm.sf(4) - chi2.sf(5.5**2, 5)) < 4 * result.std_error


def test_gradient_too_large_for_memory(monkeypatch):
    def cost(u):
        return jax.lax.scan(lambda s, _: (jnp.sinh(s), None), u, length=10**7)[0].sum()

    monkeypatch.setattr(_checks, "memory_limit", lambda: 2**32)
    run = jax.jit(lambda key: mj.estimate(cost, DIM, key=key, max_evaluations=BUDGET).num_gradients)
    names = {e.primitive.name for e in equations(run.trace(jax.random.key(0)).jaxpr.jaxpr)}
    assert "sinh" in names and "cosh" not in names


def test_sphere_without_gradients():
    result = run(lambda u: 5.5 - jnp.linalg.norm(u[:3]), WITHOUT)
    assert_holds(result, chi2.sf(5.5**2, 3))
    assert result.cov < 0.08


@pytest.mark.parametrize("problem", [target(0.05), target(0.005), (overlap, 2, 8.88e-6)])
def test_small_target_and_thin_overlap(problem, key):
    cost, dim, truth = problem
    assert_holds(mj.estimate(cost, dim, key=key), truth)


@pytest.mark.parametrize("seed", range(3))
def test_cost_that_leads_away_from_its_failures(seed):
    assert_holds(run(meatball, WITHOUT, seed), 1.129e-5)
    result = quietly(run, meatball, mj.SubsetSimulation(), seed)
    assert not result.ok or result.probability > 1.129e-5 / 3


@pytest.mark.slow
def test_solve_that_blows_up_only_on_widened_inputs(capfd):
    def cost(u):
        """y' = a y^2 from y = 1 blows up before time 1 if a > 1, that is if u[1] > 7."""
        term = diffrax.ODETerm(lambda time, y, _: u[1] / 7 * y**2)
        steps = diffrax.PIDController(1e-3, 1e-3)
        with jax.numpy_dtype_promotion("standard"):
            end = diffrax.diffeqsolve(
                term, diffrax.Bosh3(), 0, 1, 0.1, 1.0, stepsize_controller=steps, max_steps=32
            ).ys[0]
        return 4 - u[0] + 0 * end

    result = quietly(run, cost, WITHOUT)
    assert_holds(result, norm.sf(4))
    assert result.num_nan == len(result.errors) > 0
    assert all(x[1] > 6 and "maximum number of solver steps" in error for x, error in result.errors)
    assert "Traceback" not in capfd.readouterr().err


def test_error_on_samples_of_the_prior_is_raised():
    with pytest.raises(eqx.EquinoxRuntimeError, match="too large"):
        run(lambda u: eqx.error_if(plane(u), u[0] > 1, "too large"), WITHOUT)


@pytest.mark.slow
def test_gradient_that_is_blind_to_a_switch():
    """The path behind the last maximum is regressed, and the result still shows one margin."""

    def cost(u):
        path = CROWD @ jax.lax.stop_gradient(u)
        return 1 - jnp.max(path) / 4.3

    result = run(cost)
    assert_holds(result, crowded())
    assert result.route == "regression planes" and result.cov < 0.04
    assert result.margin_probabilities.tolist() == [result.probability]
    assert {mode.margin for mode in analysis.failure_modes(result)} == {0}


@pytest.mark.slow
@pytest.mark.parametrize(("count", "budget"), [(2000, 40_000), (500, 8000)])
def test_a_crowd_of_modes_is_counted_whole_or_flagged(count, budget):
    normals = directions(count, 100)
    truth = union_of(normals, 5, np.random.default_rng(1))
    for key in jax.random.split(jax.random.key(0), 3):
        options = {"key": key, "max_evaluations": budget}
        result = quietly(mj.estimate, lambda u: 5 - normals @ u, 100, **options)
        assert not result.ok or abs(result.probability - truth) < 4 * result.std_error


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_design_points_on_a_wide_shell_do_not_hide_a_plane(seed):
    """The shell holds the search so near that it hardly meets the plane, which the levels find."""
    result = run(lambda u: jnp.minimum(4 - u[0], 9.6 - jnp.linalg.norm(u[1:])), WITHOUT, seed)
    assert_holds(result, norm.sf(4) + chi2.sf(9.6**2, DIM - 1))
