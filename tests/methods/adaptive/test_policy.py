"""The rules that choose the next phase, and the switches that take parts out."""

import jax.numpy as jnp
import pytest

import mppca_jax as mj
from mppca_jax.methods import Plan
from mppca_jax.methods.adaptive._policy import Facts, Phase, next_phase
from mppca_jax.methods.adaptive._round import steps_in_a_round
from mppca_jax.methods.adaptive._settings import Spending

TRUE = "reached_failure has_settled can_descend can_refine can_sample"
SETTLED = dict.fromkeys(Facts._fields, False) | dict.fromkeys(TRUE.split(), True)


def phase_after(changes, without=()):
    facts = Facts(**{name: jnp.asarray(value) for name, value in (SETTLED | changes).items()})
    return Phase(int(next_phase(facts, without))).name


@pytest.mark.parametrize(
    ("changes", "phase"),
    [
        ({}, "FINAL"),
        ({"level_would_pay": True}, "LEVEL"),
        ({"reached_failure": False}, "LEVEL"),
        ({"reached_failure": False, "can_descend": False}, "FINAL"),
        ({"search_is_due": True}, "SEARCH"),
        ({"search_is_due": True, "can_sample": False}, "FINAL"),
        ({"search_is_due": True, "following_is_due": True}, "SEARCH"),
        ({"following_is_due": True, "has_untested_modes": True}, "FOLLOW"),
        ({"has_untested_modes": True, "measuring_is_due": True}, "LEVEL"),
        ({"measuring_is_due": True, "level_would_pay": True}, "MEASURE"),
        ({"measuring_is_due": True, "level_would_pay": True, "has_settled": False}, "LEVEL"),
        ({"unexplained_share": 0.2}, "SUBSET"),
        ({"unexplained_share": 0.05}, "FINAL"),
        ({"subset_would_win": True}, "SUBSET"),
        ({"subset_would_win": True, "can_refine": False}, "FINAL"),
        ({"found_nothing": True}, "SUBSET"),
        ({"found_nothing": True, "can_refine": False}, "STOPPED"),
    ],
)
def test_the_first_rule_that_holds_decides(changes, phase):
    assert phase_after({"unexplained_share": 0.0} | changes) == phase


def test_a_phase_that_is_off_is_passed_over():
    changes = {"search_is_due": True, "measuring_is_due": True, "unexplained_share": 0.2}
    assert phase_after(changes, ["search"]) == "MEASURE"
    assert phase_after(changes, ["search", "measure"]) == "SUBSET"
    assert phase_after(changes, ["search", "measure", "subset"]) == "FINAL"


@pytest.mark.parametrize(
    ("switch", "steps"),
    [
        ("subset", {"move chains", "review chains"}),
        ("follow", {"line", "cloud"}),
        ("gradients", {"differentiate"}),
        ("regression", {"regress"}),
    ],
)
def test_a_switch_takes_its_steps_out_of_the_round(switch, steps):
    def listed(*without):
        settings = mj.CrossEntropy(_without=without)._settings(Plan(9, 3, 800, 16, None, 8, True))
        return {name for name, step in steps_in_a_round(settings).items() if step}

    assert listed() - listed(switch) == steps


@pytest.mark.parametrize(
    ("spent", "percent", "fits"),
    [(14_000, 100, True), (14_001, 100, False), (7000, 50, True), (7001, 50, False)],
)
def test_a_batch_must_fit_in_its_part_of_the_budget_and_leave_a_final_one(spent, percent, fits):
    run = mj.CrossEntropy()._settings(Plan(9, 1, 1000, 16, None))
    assert Spending.start().plus(spent).affords(run, percent) == fits
