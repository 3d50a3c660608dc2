"""Every learner's density is that of its samples, and shares follow the failures."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import mppca_jax as mj
from mppca_jax.methods import Batch, Plan, log_prior
from mppca_jax.methods._levels import Level
from mppca_jax.methods._quantiles import next_threshold
from mppca_jax.methods.default.learning import Learning
from mppca_jax.methods.default.learning._learner import Lesson
from mppca_jax.methods.default.search import Modes
from tests.helpers import approx

DIM, SIZE, DISTANCES = 6, 2000, np.array([3.0, 3.6], np.float32)
RUN = mj.CrossEntropy()._way(Plan(DIM, 2, SIZE, 16, None, gradients=True)).run
TRUTH = 1 - np.prod(norm.cdf(DISTANCES))


def batch_of(proposal, seed):
    x, log_weights = proposal.draw(jax.random.key(seed), SIZE)
    return Batch(x, DISTANCES - x[:, :2], log_weights)


@functools.cache
@eqx.filter_jit
def taught(index):
    """A proposal of that learner alone, after a batch from around the two design points."""
    empty, modes = Learning.empty(RUN), Modes.none(2, 8, DIM)
    modes = eqx.tree_at(lambda m: m.points, modes, DISTANCES[:, None] * jnp.eye(2, DIM))
    first = empty.begun(modes).proposal
    batch, learner = batch_of(first, 0), empty.proposal.learners[index].given(modes)
    level = Level.start(SIZE, 2).lowered(batch, 0.12, eager=True)
    lesson, gradients = Lesson(batch, level, *jnp.zeros(3)), None
    if learner.num_gradients(RUN):
        gradients = -jnp.eye(DIM)[learner.gradients_at(RUN, lesson)[1]]
    return empty.proposal.with_learner(
        index, learner.fitted(RUN, lesson, jax.random.key(1), gradients)
    )


every_learner = pytest.mark.parametrize("index", range(len(Learning.empty(RUN).proposal.learners)))


@every_learner
def test_a_learner_estimates_the_probability_with_the_density_that_it_exports(index):
    batch = eqx.filter_jit(batch_of)(proposal := taught(index), 2)
    weights = np.where(batch.margins.min(axis=1) <= 0, np.exp(batch.log_weights), 0)
    error = weights.std() / np.sqrt(SIZE)
    assert abs(weights.mean() - TRUTH) < 4 * error < 0.3 * TRUTH
    exported = log_prior(batch.x) - eqx.filter_jit(proposal.exported)(4).log_prob(batch.x)
    np.testing.assert_allclose(batch.log_weights, exported, atol=2e-3)


@pytest.mark.parametrize("index", [1, 2], ids=["gradients", "regression"])
def test_the_tangents_of_flat_margins_are_their_planes_once_each(index):
    planes = taught(index).learners[index]
    assert planes.num_components == 2
    points = np.asarray(planes.offsets[:2, None] * planes.normals[:2])
    np.testing.assert_allclose(
        points[np.argsort(-points[:, 0])], DISTANCES[:, None] * np.eye(2, DIM), atol=0.1
    )


def test_shares_move_toward_the_modes_probabilities_and_promise_the_variance():
    proposal = taught(0)
    for seed in range(3, 6):
        batch = eqx.filter_jit(batch_of)(proposal, jnp.asarray(seed))
        failures = jnp.where(batch.margins.min(axis=1) <= 0, batch.log_weights, -jnp.inf)
        measured = np.var(np.exp(failures)) / TRUTH**2
        proposal, promised = eqx.filter_jit(type(proposal).reshared)(
            proposal, batch.x, failures, jnp.asarray(0.04)
        )
    assert proposal.learners[0].weights[1].sum() == approx(norm.sf(3.6) / TRUTH, abs=0.05)
    assert promised == approx(measured, rel=0.25) and promised < 1.2


def test_a_level_lowers_the_threshold_to_its_elite_and_gives_each_margin_the_same_total():
    x = np.random.default_rng(0).normal(size=(SIZE, 2)).astype(np.float32)
    batch = Batch(x, np.float32([5, 9]) - x, np.zeros(SIZE, np.float32))
    level = eqx.filter_jit(Level.lowered)(Level.start(SIZE, 2), batch, 0.2)
    np.testing.assert_allclose(level.thresholds.value, np.array([5, 9]) - norm.isf(0.1), atol=0.12)
    assert np.exp(level.targets).sum() == approx(2 * SIZE, rel=1e-3) and not level.arrived


@pytest.mark.parametrize(
    ("costs", "wanted", "threshold"),
    [
        ([1, 2, 3, 4, 5, 6], 2, 2),
        ([1, 2, 3, 4, 5, 6], 6, 6),
        ([1, 2, 2, 2, 5, 6], 2, 2),
        ([1, 2, 2, 2, 2, 6], 2, 1),
        ([2, 2, 2, 2, 2, 6], 2, 2),
        ([-3, -1, 3, 4, 5, 6], 2, 0),
    ],
)
def test_threshold_steps_below_a_plateau(costs, wanted, threshold):
    assert next_threshold(jnp.array(costs, float), wanted, 1)[0] == threshold
