import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import mppca_jax as mj
from benchmarks.accuracy import misleading
from mppca_jax.problems import Branches, Scalar
from tests.helpers import Counted, Plane, approx, assert_holds, compiled_names, equations, quietly

BRANCHES = Scalar(Branches(40))
PAPER = {"num_samples": 10_000, "num_components": 8, "final_samples": 10_000}


@pytest.mark.slow
def test_cost_that_leads_to_the_wrong_mode():
    for seed in range(5):
        result = mj.estimate(misleading, 80, key=jax.random.key(seed))
        assert_holds(result, 4.855e-4)
        assert result.probability == approx(4.855e-4, rel=0.1)
        assert result.cov <= 0.05


def test_margins_of_any_scale_get_their_own_probabilities(key):
    def cost(u):
        return jnp.array([3 - u[0], 1e3 * (4.5 + u[1]), 1e-3 * (3.5 - u[2]), 1.0])

    result = mj.estimate(cost, 10, key=key, max_evaluations=24_000)
    truths = norm.sf([3, 4.5, 3.5, np.inf])
    assert_holds(result, 1 - np.prod(1 - truths))
    np.testing.assert_allclose(result.margin_probabilities, truths, rtol=0.15)
    assert np.all(np.abs(result.margin_probabilities - truths) < 4 * result.margin_std_errors)


@pytest.mark.parametrize(
    "method",
    [
        mj.CrossEntropy(elite_fraction=0.2, explore=False, rank=8, **PAPER),
        mj.SequentialIS(kernel="mixture", rank=8, **PAPER),
    ],
    ids=["ce", "sis"],
)
@pytest.mark.slow
def test_papers_settings(key, method):
    result = mj.estimate(BRANCHES, 40, key=key, method=method)
    assert_holds(result, BRANCHES.reference_probability)
    assert result.cov < 0.03


@pytest.mark.slow
def test_papers_collapsing_gmm_is_not_ok(key):
    method = mj.CrossEntropy(elite_fraction=0.2, proposal="gmm", **PAPER)
    with pytest.warns(mj.UnreliableEstimateWarning):
        result = mj.estimate(BRANCHES, 40, key=key, method=method)
    assert result.probability < 0.5 * BRANCHES.reference_probability
    assert not result.ok


@pytest.mark.parametrize(
    "method",
    [
        mj.SequentialIS(proposal="gmm", num_components=2),
        mj.CrossEntropy(guarded=False, num_components=1, rank=0),
    ],
    ids=["sis-gmm", "ce-plain"],
)
@pytest.mark.slow
def test_plain_fits_work_in_low_dimension(key, method):
    result = quietly(
        mj.estimate,
        Plane(2.5),
        12 if method.rank == 0 else 2,
        key=key,
        method=method,
        max_evaluations=40_000,
    )
    assert result.probability == approx(norm.sf(2.5), rel=0.15)


@pytest.mark.parametrize(
    "method",
    [mj.CrossEntropy(), mj.SubsetSimulation(), mj.MonteCarlo()],
    ids=["ce", "subset", "mc"],
)
def test_target_cov_is_honoured_and_every_evaluation_is_counted(key, method):
    counts, target = [], 0.004 if isinstance(method, mj.CrossEntropy) else 0.015
    cost = Counted(jnp.asarray(2.5), counts)
    result = mj.estimate(cost, 2, key=key, method=method, target_cov=target)
    jax.effects_barrier()
    assert_holds(result, norm.sf(2.5))
    assert 0.8 * target < result.cov <= target
    # A gradient runs the cost once, and counts as three.
    assert sum(counts) + 2 * result.num_gradients == result.num_evaluations


def test_target_that_the_budget_cannot_reach(key):
    with pytest.warns(mj.UnreliableEstimateWarning, match="TARGET_NOT_REACHED"):
        mj.estimate(
            Plane(1.0), 1, key=key, method=mj.MonteCarlo(), target_cov=0.001, max_evaluations=1000
        )


def test_new_parameter_values_do_not_recompile(key):
    class Own(Plane):
        def __call__(self, u):
            return 1.25 * super().__call__(u)

    run = functools.partial(mj.estimate, inputs=1, key=key, method=mj.MonteCarlo())
    with compiled_names() as at_first:
        first = run(Own(1.0))
    with compiled_names() as later:
        second = run(Own(2.0))
    assert second.probability < first.probability
    assert at_first and not later


def test_changed_globals_and_attributes_are_seen(key):
    @dataclasses.dataclass
    class System:  # mutable, and so not hashable
        limits: np.ndarray

        def __call__(self, u):
            return jnp.min(self.limits * settings["scale"] - u)

    system, settings = System(np.array([1.0, 9.0])), {"scale": 1.0}
    run = functools.partial(mj.estimate, system, 2, key=key, method=mj.MonteCarlo())
    assert_holds(run(), norm.sf(1))
    settings["scale"] = 0.5
    assert_holds(run(), norm.sf(0.5))
    system.limits = np.array([4.0, 9.0])
    assert_holds(run(), norm.sf(2))


def test_module_that_needs_its_float_in_python(key):
    class Branching(Plane):
        def __call__(self, u):
            return u[0] if self.distance > 0 else 1.0

    assert_holds(mj.estimate(Branching(1.0), 1, key=key, method=mj.MonteCarlo()), 0.5)


def test_integer_cost_and_raw_key():
    result = mj.estimate(
        lambda u: 2 * jnp.ceil(1 - u[0]).astype(int) - 1,
        1,
        key=jax.random.PRNGKey(0),
        method=mj.MonteCarlo(),
    )
    assert_holds(result, norm.sf(1))


@pytest.mark.parametrize(
    "method",
    [mj.CrossEntropy(), mj.SequentialIS(), mj.SubsetSimulation(), mj.MonteCarlo()],
    ids=["ce", "sis", "subset", "mc"],
)
def test_float64_is_kept_throughout(method):
    with jax.enable_x64():
        result = jax.eval_shape(
            lambda key: mj.estimate(Branches(80), 80, key=key, method=method), jax.random.key(0)
        )
    assert {leaf.dtype.name for leaf in jax.tree.leaves(result) if leaf.dtype.kind == "f"} == {
        "float64"
    }


@pytest.mark.slow
def test_float64_reaches_below_float32():
    with jax.enable_x64():
        assert_holds(mj.estimate(Plane(20.0), 2, key=jax.random.key(0)), norm.sf(20))


@pytest.mark.slow
def test_program_does_not_grow_with_the_budget_or_the_cap(key):
    def size(budget, cap):
        method = mj.CrossEntropy(max_levels=cap)
        jaxpr = jax.make_jaxpr(
            lambda key: mj.estimate(Plane(3.0), 2, key=key, method=method, max_evaluations=budget)
        )(key)
        return len(list(equations(jaxpr.jaxpr)))

    # A large budget draws its final batches in several parts.
    largest = size(100_000_000, 200)
    assert largest < 1.05 * size(1_000_000, 20)
    assert largest < 1.2 * size(100_000, 20)


OPTIONS = {
    mj.CrossEntropy: {
        "num_samples": 999,
        "elite_fraction": 0.3,
        "max_levels": 2,
        "explore": False,
        "gradients": False,
    },
    mj.SequentialIS: {
        "num_samples": 999,
        "seed_fraction": 0.5,
        "kernel": "mixture",
        "burn_in": 1,
        "weight_cov": 1.0,
        "max_levels": 2,
    },
    mj.SubsetSimulation: {"num_samples": 999, "elite_fraction": 0.3, "max_levels": 2},
    mj.MonteCarlo: {"num_samples": 999},
}
FIT_OPTIONS = {
    "proposal": "gmm",
    "guarded": False,
    "num_components": 3,
    "rank": 0,
    "final_samples": 100,
}


@pytest.mark.parametrize("cls", OPTIONS)
@pytest.mark.slow
def test_every_option_changes_the_computation(key, cls):
    """Compares the programs without their dead code, since compiling each would take minutes."""
    options = OPTIONS[cls] | (FIT_OPTIONS if hasattr(cls, "_fit") else {})
    assert options.keys() == {field.name for field in dataclasses.fields(cls)}

    def program(**changes):
        run = jax.jit(
            lambda key: (
                mj.estimate(
                    Plane(3.0), 5, key=key, method=cls(**changes), max_evaluations=50_000
                ).probability
            )
        )
        return run.lower(key).as_text()

    default = program()
    assert program() == default
    for name, value in options.items():
        assert program(**{name: value}) != default, name


@pytest.mark.slow
def test_warm_start_saves_evaluations_and_survives_moved_modes(key):
    class Two(eqx.Module):
        distances: jax.Array

        def __call__(self, u):
            return jnp.min(self.distances - u[:2])

    def run(first, second, **options):
        result = mj.estimate(Two(jnp.array([first, second])), 10, key=key, **options)
        assert_holds(result, norm.sf(first) + norm.sf(second))
        return result

    saved = run(5.0, 30.0).proposal
    assert run(5.2, 30.0, warm_start=saved).num_evaluations < run(5.2, 30.0).num_evaluations
    run(5.0, 4.5, warm_start=saved)  # the old mode is still there, but a new one matters more
    run(30.0, 4.5, warm_start=saved)


def test_progress_shows_the_state(key, capfd):
    mj.estimate(Plane(1.0), 1, key=key, method=mj.MonteCarlo(), max_evaluations=8000, progress=True)
    jax.effects_barrier()
    last = capfd.readouterr().err.strip().split("\r")[-1]
    assert "level 0, threshold 0, estimate 0.1" in last
    assert "8,000/8,000 evaluations" in last


def test_margins_of_exactly_0_are_reported(key):
    options = {"key": key, "max_evaluations": 20_000, "method": mj.MonteCarlo()}
    with pytest.warns(
        mj.UnreliableEstimateWarning, match="About 98% of the failures have a margin"
    ):
        assert mj.estimate(lambda u: jnp.where(u[0] > 2, -1.0, 0), 1, **options).probability == 1
    assert "exactly 0" in mj.estimate(lambda u: jnp.floor(3.5 - u[0]), 1, **options).message
    assert "exactly 0" not in mj.estimate(lambda u: 2.5 - u[0], 1, **options).message
