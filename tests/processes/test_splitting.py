import dataclasses
import functools
import json
import shutil
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import mppca_jax as mj
from mppca_jax import processes
from mppca_jax.analysis import plots
from mppca_jax.bench import __main__ as bench
from mppca_jax.processes import _state
from tests.helpers import (
    DATA,
    approx,
    assert_holds,
    assert_same_tree,
    finish,
    quietly,
    start_python,
)
from tests.processes import walks
from tests.processes.walks import LIMIT, OPTIONS, QUEUE, STEPS, TRUTH, first_passages


@functools.cache
def answer():
    return mj.estimate(QUEUE, **OPTIONS)


def test_a_queue_is_answered_within_the_budget():
    assert_holds(result := answer(), TRUTH)
    assert result.route == "splitting" and result.cov < (TRUTH * 6000) ** -0.5 / 4
    assert 5800 < result.num_evaluations <= 6000


def test_paths_are_possible_and_fail_when_they_should(key):
    paths = np.asarray(answer().sample_failures(key, 2000))
    assert paths.shape == (2000, STEPS + 1) and paths.dtype.kind == "i"
    assert np.all(paths[:, 0] == 0) and np.all(paths[:, -1] == LIMIT)
    moves, held = np.diff(paths), (paths[:, :-1] == 0) | (paths[:, :-1] == LIMIT)
    assert np.all((np.abs(moves) == 1) | (held & (moves == 0)))
    mean = np.average(np.arange(1, STEPS + 1), weights=first_passages())
    assert np.argmax(paths == LIMIT, axis=1).mean() == approx(mean, abs=1.5)


def test_any_score_leaves_a_pass_unbiased(key):
    process = mj.process(walks.start, walks.step, lambda length: 4 - length, STEPS)
    particle = processes.shapes_of(process).particle
    sizes = processes.sizes_for(particle, STEPS, mj.Splitting(32), (2000, None), 0, 8)
    sizes = dataclasses.replace(sizes, num_starts=64)
    passes = processes.TracedPasses(mj.estimator.process_as_it_is(process), sizes, None)

    def one(key):
        state = processes.first_state(sizes, particle, key)
        wild = jax.random.normal(key, state.score.network.matrices[-1].shape) / 2
        score = eqx.tree_at(lambda s: s.network.matrices[-1], state.score, wild)
        guide = _state.guide_of(sizes, state, jnp.int32(9))
        score = dataclasses.replace(score, is_trained=jnp.bool_(True))
        return passes.tree(guide._replace(score=score))[1].estimates[0]

    estimates = np.asarray(jax.jit(jax.vmap(one))(jax.random.split(key, 1500)))
    error = estimates.std() / len(estimates) ** 0.5
    assert abs(estimates.mean() - first_passages(4).sum()) < 4 * error < 0.1 * estimates.mean()


class Both(NamedTuple):
    lengths: jax.Array
    over: jax.Array


@pytest.mark.slow
def test_named_margins_an_early_end_and_a_saved_result(key, tmp_path):
    """The second queue is only a copy with a higher limit, so it never fails first."""

    def step(state, key):
        length = walks.step(state.lengths[0], key)
        return Both(jnp.stack([length, length]), (state.lengths[0] == 0) & (length == 0))

    def margin(state):
        return {"first": 6 - state.lengths[0], "second": 7 - state.lengths[1]}

    start = Both(jnp.zeros(2, int), False)
    process = mj.process(lambda _: start, step, margin, STEPS, ended=lambda state: state.over)
    assert_holds(result := mj.estimate(process, **OPTIONS), first_passages(6, leaves=1).sum())
    assert result.margin_names == ("first", "second")
    assert result.margin_probabilities.tolist() == [approx(result.probability, rel=1e-5), 0]
    assert not result.sample_failures(key, 50).over.any()
    episodes = jax.vmap(process)(jax.random.split(key, 100_000))["first"]
    assert np.mean(episodes.min(axis=1) <= 0) == approx(result.probability, rel=0.3)
    mj.save(tmp_path / "result", result)
    loaded = mj.load(tmp_path / "result")
    assert repr(loaded) == repr(result)
    assert_same_tree(loaded.sample_failures(key, 5), result.sample_failures(key, 5)._asdict())


def test_plots_and_analyses(key):
    lines = plots.paths(answer(), quantity=lambda length: 2 * length, count=3).lines
    assert [line.get_ydata()[-1] for line in lines] == [2 * LIMIT] * 6
    assert plots.paths(answer()).lines[0].get_ydata()[[0, -1]].tolist() == [LIMIT, 0]
    steps, heights = plots.timing(answer()).lines[0].get_data()
    assert np.diff(steps) @ heights[:-1] == approx(1, rel=1e-6) and heights[0] == 0
    analysis = mj.analysis
    for function in (analysis.failure_modes, analysis.rank_inputs, analysis.exceedance_curve):
        with pytest.raises(ValueError, match=r"needs inputs.*mj.keyed\(process\)"):
            function(answer())


def test_a_checkpoint_resumes_to_the_same_digits(tmp_path, monkeypatch, capsys):
    path, real, calls = tmp_path / "run", processes.TracedPasses.tree, []

    def tree(self, guide):
        calls.append(guide)
        if len(calls) in (3, 12):
            raise KeyboardInterrupt
        return real(self, guide)

    expected = answer()
    monkeypatch.setattr(processes.TracedPasses, "tree", tree)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            mj.estimate(QUEUE, checkpoint=path, **OPTIONS)
    result = mj.estimate(QUEUE, checkpoint=path, progress=True, **OPTIONS)
    assert result.probability == expected.probability and len(calls) == 16 + 2
    assert "pass 16, estimate" in capsys.readouterr().err
    with pytest.raises(ValueError, match="made with another process, key"):
        mj.estimate(QUEUE, checkpoint=path, **OPTIONS | {"key": jax.random.key(1)})
    with pytest.raises(ValueError, match="checkpoint of a process"):
        mj.load(path)


@pytest.mark.slow
def test_a_target_stops_the_passes_or_is_reported_as_missed():
    options = OPTIONS | {"method": mj.Splitting(184)}
    assert_holds(result := mj.estimate(QUEUE, target_cov=0.15, **options), TRUTH)
    assert result.num_evaluations == 22 * 184
    missed = quietly(mj.estimate, QUEUE, target_cov=0.001, **options)
    assert missed.status == mj.Status.TARGET_NOT_REACHED


class Shifted(eqx.Module):
    limit: jax.Array
    broken: jax.Array

    def __call__(self, length):
        return jnp.where(length == self.broken, jnp.nan, self.limit - length.astype(float))


def shifted(limit, broken=-1):
    return mj.process(walks.start, walks.step, Shifted(limit, jnp.asarray(broken)), STEPS)


@pytest.mark.slow
def test_never_always_and_nan():
    never, always, nan = (
        quietly(mj.estimate, shifted(jnp.float32(limit), broken), **OPTIONS)
        for limit, broken in [(99, -1), (0, -1), (9, 7)]
    )
    assert never.status == mj.Status.NO_FAILURE_FOUND and never.confidence_interval()[1] > 0.1
    assert always.ok and always.probability == 1 and always.confidence_interval()[0] > 0.9
    assert nan.status == mj.Status.NAN_COSTS and "at the state 7" in nan.message
    assert nan.probability == approx(first_passages(7).sum(), rel=0.25)


@pytest.mark.slow
def test_under_jit_and_vmap():
    results = jax.jit(jax.vmap(lambda limit: mj.estimate(shifted(limit), **OPTIONS)))
    for result, limit in zip(results(jnp.array([5.0, 9.0])), (5, 9), strict=True):
        assert_holds(result, first_passages(limit).sum())


@pytest.mark.slow
def test_a_changed_global_is_seen(monkeypatch):
    answer()
    monkeypatch.setattr(walks, "LIMIT", 5)
    assert_holds(mj.estimate(QUEUE, **OPTIONS), first_passages(5).sum())


@pytest.mark.slow
def test_on_a_mesh():
    code = """
import jax, mppca_jax as mj
from tests.processes.walks import OPTIONS, QUEUE
result = mj.estimate(QUEUE, mesh=jax.make_mesh((2,), ("devices",)), **OPTIONS)
print(float(result.probability), float(result.std_error))
"""
    probability, error = map(
        float, finish(start_python("-c", code, JAX_NUM_CPU_DEVICES="2")).split()
    )
    assert abs(probability - TRUTH) < 4 * error < 0.4 * TRUTH


def drifting(state, key):
    return state[0], state[1] + state[0] + 0.1 * jax.random.normal(key)


@pytest.mark.slow
@pytest.mark.parametrize("compiled", [lambda f: f, jax.jit], ids=["from Python", "under jit"])
def test_the_pilot_samples_the_draws_when_the_start_decides(compiled, key):
    process = mj.process(
        lambda key: (jax.random.normal(key), 0), drifting, lambda state: 20 - state[1], 4
    )
    result = compiled(lambda: mj.estimate(process, key=key, max_evaluations=12_000))()
    assert_holds(result, norm.sf(20 / 16.04**0.5))
    assert result.route != "splitting" and result.cov < 0.04 and result.num_evaluations <= 12_000
    drifts, positions = result.sample_failures(key, 100)
    assert np.all(positions[:, -1] >= 20) and drifts.mean() == approx(5.2, abs=0.15)
    assert result.margin_probabilities.tolist() == [approx(result.probability, rel=1e-4)]


def test_a_short_run_that_found_clearly_more_is_not_passed_over():
    particle = processes.shapes_of(QUEUE).particle
    sizes = processes.sizes_for(particle, STEPS, mj.Splitting(), (6000, None), 0, 8)
    state, result = processes.first_state(sizes, particle, OPTIONS["key"]), answer()
    for factor, status in [(1.05, mj.Status.OK), (3, mj.Status.MISSED_MODE)]:
        pilot = processes.Pilot.of(result)._replace(probability=factor * result.probability)
        assert processes.checked(sizes, state, pilot, result).status == status


def test_an_answer_by_the_draws_is_flagged_by_one_pass_that_found_far_more():
    particle = processes.shapes_of(QUEUE).particle
    sizes = processes.sizes_for(particle, STEPS, mj.Splitting(), (40_000, None), 4800, 8)
    state = processes.first_state(sizes, particle, OPTIONS["key"])
    state = eqx.tree_at(lambda state: state.score.is_trained, state, jnp.bool_(True))
    pilot = processes.Pilot.of(answer())
    for factor, status in [(2, mj.Status.OK), (20, mj.Status.MISSED_MODE)]:
        estimates = jnp.full_like(state.estimates, pilot.probability).at[3].multiply(factor)
        learnt = dataclasses.replace(state, estimates=estimates)
        assert processes.checked(sizes, learnt, pilot, answer()).status == status


@pytest.mark.slow
def test_from_a_config(tmp_path):
    (tmp_path / "queue.toml").write_text(
        f'trials = 2\nmax_evaluations = 6000\n[[problems]]\ncost = "{walks.__name__}:QUEUE"\n'
    )
    output = tmp_path / "out.json"
    arguments = [tmp_path / "queue.toml", "--output", output, "--html", tmp_path / "out.html"]
    finish(start_python("-m", bench.__package__, *arguments, XDG_CACHE_HOME=str(tmp_path)))
    (case,) = json.loads(output.read_text())["cases"]
    assert case["num_ok"] == 2 and case["probability"] == approx(TRUTH, rel=0.25)


@pytest.mark.parametrize(
    "changes, options, message",
    [
        ({"step": lambda s, key: (s, s)}, {}, "structure and shapes"),
        ({"step": walks.plain_step}, {}, r"mj.blackbox\(process\)"),
        ({"margin": lambda s: s > 3}, {}, "boolean"),
        ({}, {"inputs": 3}, "takes no inputs"),
        ({}, {"method": mj.MonteCarlo()}, r"mj.keyed\(process\)"),
        ({}, {"max_evaluations": 100}, "must be at least 256"),
    ],
)
def test_bad_input(changes, options, message):
    with pytest.raises(Exception, match=message):
        mj.estimate(dataclasses.replace(QUEUE, **changes), **OPTIONS | options)


def test_bad_arguments(key):
    with pytest.raises(TypeError, match="step must be a function"):
        mj.process(walks.start, 3, walks.margin, 5)
    with pytest.raises(ValueError, match="num_steps must be at least 1"):
        mj.process(walks.start, walks.step, walks.margin, 0)
    with pytest.raises(TypeError, match=r"needs an mj\.process"):
        mj.estimate(jnp.sum, 2, **OPTIONS)
    with pytest.raises(TypeError, match="estimate needs inputs"):
        mj.estimate(jnp.sum, key=key)


def test_files_of_version_6(tmp_path, key):
    """A result, and the checkpoint of the same run after its eighth pass."""
    result = mj.load(DATA / "v6_result_process.npz")
    assert_holds(result, TRUTH)
    assert np.all(result.sample_failures(key, 5)[:, -1] == LIMIT)
    path = shutil.copy(DATA / "v6_checkpoint_process.npz", tmp_path)
    resumed = mj.estimate(QUEUE, checkpoint=path, **OPTIONS)
    assert_holds(resumed, TRUTH)
    assert resumed.num_evaluations == result.num_evaluations
