"""Score a result's failures against plain Monte Carlo's, in input and trajectory space."""

import functools
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._result import Result
from ..analysis import ReferenceSet, average_nll
from ..evaluation import compiled_evaluate
from ..problems import Problem, base_problem
from ._cases import Case
from ._reference import reference_failures

_PROPOSAL_SAMPLES = 10_000
# Enough that the 25 draws of 1,000 for coverage are nearly independent resamplings.
_RESAMPLED = 25_000
# NDB/C takes its samples as independent, and trajectories cost simulations: both get this many.
_TESTED = 2000


@eqx.filter_jit
def trajectories(problem: Problem, x: Any) -> jax.Array:
    return problem.trajectories(x)


@functools.cache
def _references(problem: Problem, cache: Path, count: int) -> tuple[ReferenceSet, ReferenceSet]:
    real, _ = reference_failures(problem, cache, count)
    return ReferenceSet(real), ReferenceSet(trajectories(problem, real))


def generated_failures(case: Case, result: Result, key: jax.Array) -> np.ndarray:
    """The paper scores the proposal's failing draws, unweighted; a user gets resampled ones."""
    if case.score == "proposal" and result.proposal is not None:
        x = result.proposal.sample(key, _PROPOSAL_SAMPLES)
        return np.asarray(x)[
            ~np.all(np.asarray(compiled_evaluate(case.cost, case.inputs, x)) > 0, axis=1)
        ]
    if result.probability == 0:
        return np.empty((0, case.inputs.dim))
    return np.asarray(result.sample_failures(key, _RESAMPLED))


def score(case: Case, generated: np.ndarray, cache: Path) -> dict[str, float]:
    """The metrics that are defined for these failures."""
    if len(generated) < 1000:
        return {}
    problem = base_problem(case.cost)
    inputs, paths = _references(problem, cache, case.num_references)
    # One shape for every trial, so that the simulator compiles once.
    padded = np.resize(generated, (_TESTED, problem.dim))
    simulated = np.asarray(trajectories(problem, padded))[: len(generated)]
    return {
        "nll": average_nll(generated),
        "coverage": inputs.coverage(generated),
        "ndb": inputs.ndb(generated[:_TESTED]),
        "trajectory_coverage": paths.coverage(simulated),
        "trajectory_ndb": paths.ndb(simulated),
    }
