"""Failures that were not looked at do not count as explained."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import mppca_jax as mj
from mppca_jax.methods import Plan
from mppca_jax.methods.default._verdict import Findings
from mppca_jax.methods.default.search import Modes
from tests.helpers import approx


def test_failures_that_find_no_slot_still_count():
    """A design point at (4, 0) explains the quarter of the failures that lie on its side."""
    modes = eqx.tree_at(lambda m: m.points, Modes.none(1, 40, 2), jnp.array([[4.0, 0.0]]))
    x, every = np.tile(np.float32([[5, 0], [0, 5], [-5, 0], [0, -5]]), (5, 1)), np.ones(20, bool)
    for _ in range(10):
        modes, _ = eqx.filter_jit(Modes.with_failures)(
            modes, x, -np.ones((20, 1), "f4"), every, every
        )
    assert modes.explained_share == approx(0.25, abs=0.02)


@pytest.mark.parametrize(("counted", "status"), [(100, "MISSED_MODE"), (800, "OK")])
def test_a_count_that_the_budget_cut_short_clears_nothing(counted, status):
    way = mj.CrossEntropy()._way(Plan(2, 1, 800, 16, None))

    @eqx.filter_jit
    def verdict(counted):
        search, learning, check = (way.init().stages[name] for name in ("search", "learn", "check"))
        search = eqx.tree_at(lambda s: s.modes.num_failed, search, jnp.asarray(100.0))
        learning = eqx.tree_at(lambda s: s.level.arrived, learning, jnp.bool_(True))
        check = replace(check, scale=jnp.asarray(1.5), counts=jnp.array([counted, 0.0, 9.0]))
        return Findings.of(way.run, search, search.modes, learning, check).unresolved

    assert mj.Status(int(verdict(jnp.asarray(counted, float)))).name == status
