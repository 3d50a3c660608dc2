"""Stages run in order and once each, whatever drives them."""

import dataclasses

import jax
import jax.numpy as jnp
import pytest

import mppca_jax as mj
from mppca_jax.methods import Outcome, Simulate
from mppca_jax.methods._stages import Entry, Pipeline, Stage
from tests.helpers import Plane


class Counting(Stage):
    """Takes `wanted` batches of 8."""

    spent: jax.Array
    taken: jax.Array
    wanted: jax.Array

    @classmethod
    def empty(cls, run):
        return cls(jnp.zeros((), int), jnp.zeros((), int), jnp.asarray(2, int))

    @classmethod
    def steps(cls, run):
        def update(state, batch, key):
            return dataclasses.replace(state, taken=state.taken + 1)

        return [Simulate(8, lambda state, key: (jnp.zeros((8, 1)), jnp.zeros(8)), update)]

    def is_over(self, run):
        return self.taken >= self.wanted


def wanting(name, count):
    return lambda s, key: dataclasses.replace(s[name], wanted=jnp.asarray(count(s), int))


PIPELINE = Pipeline(
    None,
    [
        Entry("first", Counting),
        Entry("idle", Counting, wanting("idle", lambda s: 0)),
        Entry("passed", Counting, wanting("passed", lambda s: 9), lambda s: s["first"].taken > 2),
        Entry("last", Counting, wanting("last", lambda s: s["first"].taken + 1)),
    ],
)


class InStages(mj.Method):
    def schedule(self, dim, max_evaluations, multiple):
        return 8, 800

    def init(self, plan):
        return PIPELINE.start()

    def make_steps(self, plan):
        return list(PIPELINE.steps().values())

    def done(self, plan, state):
        return PIPELINE.is_done(state)

    def finish(self, plan, state):
        return Outcome(-state.stages["last"].spent.astype(float), jnp.asarray(0.01))


@pytest.mark.parametrize("wrapped", [lambda f: f, jax.jit], ids=["python", "jit"])
def test_a_stage_begins_from_earlier_results_and_knows_what_was_spent(wrapped, key):
    result = wrapped(lambda key: mj.estimate(Plane(1.0), 1, key=key, method=InStages()))(key)
    assert result.num_evaluations == 8 * (2 + 3)
    assert result.log_probability == -40
