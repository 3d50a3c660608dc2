"""Systems of parts: exact densities, minimal cut sets, and answers against closed forms."""

import functools
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import stats

import mppca_jax as mj
from benchmarks import systems
from mppca_jax.inputs import parts_of
from mppca_jax.methods import log_prior
from mppca_jax.methods.default.cutting._reduction import FOUND, Reduction
from mppca_jax.methods.default.learning._pooling import log_ratios_for
from mppca_jax.proposals import CutSets, Products, cells_of
from tests.helpers import approx, assert_holds, assert_same_tree, quietly

CHANCES = np.array([1e-3, 2e-3, 4e-3, 1e-3, 3e-3, 0.01, 0.02, 0.01])
INPUTS = mj.Inputs(
    {
        "pump": stats.bernoulli(CHANCES[:5]),
        "valve": stats.bernoulli(1 - CHANCES[5:]),  # 1 while it works
        "flood": stats.bernoulli(1e-6),
    }
)
ALL_CHANCES = np.append(CHANCES, 1e-6)
OPTIONS = {"key": jax.random.key(0), "max_evaluations": 10_000}
STATES = np.array(list(itertools.product([0, 1], repeat=9)))
MASSES = np.where(STATES, ALL_CHANCES, 1 - ALL_CHANCES).prod(axis=1)


def top_event(broken):
    pumps = broken[..., 0] * broken[..., 1] + broken[..., 1] * broken[..., 2]
    return pumps + broken[..., 5:8].prod(-1) + broken[..., 8] > 0


def tree(v, xp=np):
    broken = xp.concatenate([v["pump"], 1 - v["valve"], v["flood"][..., None]], axis=-1)
    return xp.where(top_event(broken), -1.0, 1.0)


TRUTH = MASSES @ top_event(STATES)


@functools.cache
def of_the_tree():
    return mj.estimate(mj.blackbox(tree, batched=True), INPUTS, **OPTIONS)


def test_a_pass_or_fail_tree_is_answered_to_a_few_percent():
    assert_holds(result := of_the_tree(), TRUTH)
    assert result.cov < 0.03 and result.route == "cut sets"
    assert result.detection_limit > 1e-3  # no more than its plain samples can vouch for


def test_the_modes_are_the_minimal_cut_sets_with_their_shares():
    modes = {mode.name: mode for mode in mj.analysis.failure_modes(of_the_tree())}
    masses = {
        "pump[1] and pump[2]": 8e-6,
        "pump[0] and pump[1]": 2e-6,
        "valve[0], valve[1] and valve[2]": 2e-6,
        "flood": 1e-6,
    }
    assert modes.keys() == masses.keys()
    for name, mass in masses.items():
        assert modes[name].share == approx(mass / TRUTH, abs=0.03)
    assert modes["pump[1] and pump[2]"].cut_set == ("pump[1]", "pump[2]")
    assert modes["flood"].typical["flood"] == 1
    mj.analysis.plots.modes(of_the_tree())


def test_fussell_vesely_is_the_share_that_goes_if_a_part_never_breaks():
    found = mj.analysis.rank_inputs(of_the_tree()).fussell_vesely
    names = [*(f"pump[{i}]" for i in range(5)), *(f"valve[{i}]" for i in range(3)), "flood"]
    for part, name in enumerate(names):
        without = MASSES @ top_event(STATES * (np.arange(9) != part))
        assert found[name] == approx(1 - without / TRUTH, abs=0.03)
    assert next(iter(found)) == "pump[1]"


def test_the_result_shows_the_density_that_drew_its_samples(tmp_path, key):
    mj.save(tmp_path / "result.npz", of_the_tree())
    proposal = mj.load(tmp_path / "result.npz").proposal
    assert_same_tree(proposal, of_the_tree().proposal)
    x = proposal.sample(key, 4000)
    weights = np.exp(log_prior(x) - proposal.log_prob(x)) * (tree(jax.vmap(INPUTS)(x)) <= 0)
    assert weights.mean() == approx(TRUTH, rel=0.05)


def test_a_run_that_is_saved_among_its_cut_sets_goes_on_to_the_same_answer(tmp_path):
    run = mj.Run(INPUTS, **OPTIONS)
    while run.num_evaluations < 1000:
        run.tell(tree(run.ask()))
    mj.save(tmp_path / "run.npz", run)
    run = mj.load(tmp_path / "run.npz")
    while not run.done:
        run.tell(tree(run.ask()))
    assert run.result().probability == of_the_tree().probability


def test_a_sum_of_parts_and_a_rare_event_beside_it_are_both_found():
    """Six of eight is a crowd that levels reach. The margin gives no sign of the ninth part."""
    inputs = mj.Inputs({"part": stats.bernoulli(np.full(8, 0.1)), "event": stats.bernoulli(1e-5)})
    cost = mj.blackbox(lambda v: 5.5 - v["part"].sum(-1) - 9 * v["event"], batched=True)
    truth = 1 - stats.binom.cdf(5, 8, 0.1) * (1 - 1e-5)
    assert_holds(result := mj.estimate(cost, inputs, **OPTIONS), truth)
    assert result.cov < 0.05


def test_parts_may_be_always_broken_never_broken_or_broken_half_the_time():
    inputs = mj.Inputs({"part": stats.bernoulli([0, 1, 0.5, 0.5, 1e-3, 1e-3, 1e-3, 0.9, 0.1])})

    def margin(v):
        p = v["part"].T
        return np.where(p[0] + p[1] * (1 - p[2]) * p[3] * p[4] * (p[5] + p[6]) > 0, -1.0, 1.0)

    result = mj.estimate(mj.blackbox(margin, batched=True), inputs, **OPTIONS)
    assert_holds(result, 0.25e-3 * (1 - 0.999**2))
    assert all(np.isfinite(list(mj.analysis.rank_inputs(result).fussell_vesely.values())))


def test_a_system_that_cannot_fail_says_so():
    result = quietly(
        mj.estimate, mj.blackbox(lambda v: 1.0 + 0 * v["flood"], batched=True), INPUTS, **OPTIONS
    )
    assert result.status == mj.Status.NO_FAILURE_FOUND


@pytest.mark.slow
def test_a_system_runs_as_one_program_with_its_inputs_as_arguments():
    @eqx.filter_jit
    def estimate(inputs):
        return mj.estimate(functools.partial(tree, xp=jnp), inputs, **OPTIONS)

    assert_holds(estimate(INPUTS), TRUTH)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["heavy_tails", "redundancy", "loads", "energy"])
def test_systems_of_continuous_parts(family):
    errors = []
    for seed in range(0, 10, 2):  # of one size
        result, truth = quietly(systems.run, "box", family, seed)
        errors.append(abs(result.probability / truth - 1))
        if result.ok:
            assert_holds(result, truth, 0.9999)
    assert np.median(errors) < 0.1


@eqx.filter_jit
def reduced(parts, sets, turns):
    broken = jnp.where(parts.edges[:, 0] > 0, 6.0, -6.0)

    def step(_, row):
        is_broken = row.sample(parts) != 0
        failed = jnp.any(jnp.all(is_broken | ~sets, axis=1))
        return jax.tree.map(
            lambda a, b: jnp.where(row.has_ended, a, b), row, row.after(parts, failed, 9)
        )

    return jax.lax.fori_loop(0, 45, step, Reduction.of(broken, 0 * broken, turns, jnp.asarray(9)))


@given(
    st.lists(st.sets(st.integers(0, 8), min_size=1), min_size=3, max_size=3),
    st.permutations(range(9)),
)
def test_a_reduction_ends_at_a_minimal_cut_set(sets, turns):
    table = jnp.array([[part in own for part in range(9)] for own in sets])
    row = reduced(parts_of(INPUTS).parts, table, jnp.array(turns))
    found = set(np.flatnonzero(row.needed).tolist())
    assert row.stage == FOUND and found in sets and not any(own < found for own in sets)


def test_inputs_are_grouped_as_they_were_stated():
    load, marginals = stats.lognorm(0.3), {"a": stats.norm(np.zeros(20)), "b": stats.norm()}
    marginals |= {"c": load, "d": load, "e": stats.bernoulli(0.1), "f": stats.bernoulli(0.2)}
    parts = parts_of(mj.Inputs(marginals)).parts
    assert parts.groups.tolist() == [0] * 20 + [20, 21, 21, 23, 23]
    assert parts.is_discrete.tolist() == [False] * 23 + [True] * 2
    np.testing.assert_allclose(parts.edges[23:, 0], stats.norm.isf([0.1, 0.2]), rtol=1e-6)
    assert not parts_of(mj.Inputs(marginals, {("e", "f"): 0.5})).parts.is_discrete[24]
    assert parts_of(mj.Inputs({"b": load, "e": marginals["e"]})) is None


@functools.cache
def fitted_products():
    """To samples whose first group is shifted and whose counts are raised."""
    inputs = mj.Inputs({"x": stats.norm(np.zeros(20)), "n": stats.poisson(np.full(10, 0.5))})
    parts = parts_of(inputs).parts
    x = jnp.asarray(np.random.default_rng(0).normal(0.5, 1, (60, 30)), float)
    table = eqx.filter_jit(log_ratios_for)(parts, x, cells_of(parts.edges, x), jnp.ones((60, 1)))
    return Products(jnp.ones(1), parts.edges, parts.is_discrete, table)


def drawn(model, *key):
    noise = jnp.asarray(np.random.default_rng(1).normal(size=(20_000, 30)), float)
    x = eqx.filter_jit(type(model).draw)(model, jnp.linspace(0, 1, len(noise)), noise, *key)
    return np.asarray(x), np.exp(-eqx.filter_jit(type(model).log_ratio)(model, x))


def test_pooling_learns_a_shared_shift_from_too_few_samples_for_each_input(key):
    """One input's own mean would be off by 0.13."""
    x, _ = drawn(fitted_products(), key)
    assert np.sqrt(np.mean((x[:, :20].mean(axis=0) - 0.5) ** 2)) < 0.08


def test_independent_inputs_weigh_a_sum_exactly(key):
    x, weights = drawn(fitted_products(), key)
    assert np.mean(weights * (x.sum(axis=1) > 15)) == approx(stats.norm.sf(15 / 30**0.5), rel=0.1)


def test_cut_sets_weigh_their_union_exactly():
    members, thresholds = jnp.array([[0, 1], [1, 0]] * 32), jnp.zeros((64, 2))
    thresholds = thresholds.at[:2].set(jnp.array([[2.0, -1.0], [-3.0, 0.0]]))
    sets = CutSets.none(64, 2, True).of(members, thresholds, members == 0)
    x, weights = drawn(eqx.tree_at(lambda s: s.weights, sets, sets.weights.at[:2].set(1 / 6)))
    inside = ((x[:, 0] > 2) & (x[:, 1] < -1)) | (x[:, 1] < -3)
    truth = stats.norm.sf(2) * (stats.norm.cdf(-1) - stats.norm.cdf(-3)) + stats.norm.cdf(-3)
    assert np.mean(weights * inside) == approx(truth, rel=0.03)


def test_too_wide_an_error_bar_is_not_ok_and_says_what_would_do(key):
    options = {"key": key, "method": mj.SubsetSimulation()}
    result = quietly(mj.estimate, lambda x: 4.5 - x[0], 2, max_evaluations=6000, **options)
    assert result.cov > 0.25 and result.status == mj.Status.TOO_FEW_FAILURES
    needed = int(result.message.split("About ")[1].split()[0].replace(",", ""))
    again = mj.estimate(lambda x: 4.5 - x[0], 2, max_evaluations=needed, **options)
    assert_holds(again, stats.norm.sf(4.5))
    assert again.cov == approx(0.1, abs=0.04)


def test_a_system_takes_a_warm_start_and_stops_at_its_target():
    cost, earlier = mj.blackbox(tree, batched=True), of_the_tree().proposal
    result = mj.estimate(cost, INPUTS, **OPTIONS, target_cov=0.05, warm_start=earlier)
    assert_holds(result, TRUTH)
    assert result.num_evaluations < of_the_tree().num_evaluations


def test_a_stored_system_goes_on_from_its_outcome_if_the_state_has_changed(tmp_path, monkeypatch):
    run = mj.Run(INPUTS, **OPTIONS)
    while run.num_evaluations < 7000:
        run.tell(tree(run.ask()))
    mj.save(tmp_path / "run.npz", run)
    monkeypatch.setattr("mppca_jax.storage._stored_run.state_from", lambda *_: None)
    run = mj.load(tmp_path / "run.npz")
    while not run.done:
        run.tell(tree(run.ask()))
    assert_holds(result := run.result(), TRUTH)
    assert result.cov < 0.03


@pytest.mark.slow
def test_many_valued_parts_are_named_with_their_values_in_64_bits():
    roads = mj.inputs.categories({"dry": 0.9, "wet": 0.099, "ice": 0.001})
    marginals = {"road": roads, "brake": stats.bernoulli(0.001), "faults": stats.poisson(0.01)}
    inputs = mj.Inputs(marginals | {"speed": stats.norm(50, 5)})

    def margin(v):
        skids = (v["road"] == "ice") & (v["brake"] == 1)
        return np.where(skids | ((v["faults"] >= 2) & (v["road"] != "dry")), -1.0, 1.0)

    with jax.enable_x64():
        result = mj.estimate(mj.blackbox(margin, batched=True), inputs, **OPTIONS)
        assert_holds(result, 1e-6 + 0.1 * stats.poisson.sf(1, 0.01))
        names = [mode.name for mode in mj.analysis.failure_modes(result)]
    assert names[:2] == ["road = wet and faults = 2", "road = ice and brake"]
