"""What a file holds of an unfinished run.

A method's state is only a cache. Beside it stand the outcome so far and the batch that awaits its
costs, in classes that do not change with the method, and a run can go on from those alone.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..methods import Outcome, log_prior
from . import _steps
from ._job import Job
from ._ledger import Ledger
from ._run import Run
from ._stepper import Stepper

_COUNTS = [field.name for field in dataclasses.fields(_steps.Carry) if field.name != "state"]


def by_path(tree: Any) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def content_of(run: Run) -> dict[str, Any]:
    stepper, done = run._stepper, run.done
    return {
        "job": stepper.job,
        "ledger": run._ledger.stored(),
        "done": done,
        "counts": {name: getattr(stepper.carry, name) for name in _COUNTS},
        "so_far": stepper.outcome(),
        "pending": stepper.pending,
        "state": by_path(stepper.carry.state),
    }


def restored(content: dict[str, Any]) -> Run:
    job, so_far, pending = content["job"], content["so_far"], content["pending"]
    ledger = Ledger.restored(**content["ledger"])
    _steps.require_memory(dataclasses.replace(job, inputs=None))
    counts = {name: jnp.asarray(content["counts"][name]) for name in _COUNTS}
    state = state_from(job, content["state"])
    if state is None:
        state, spent = _steps.start(job).state, int(counts["num_evaluations"])
        if spent and not content["done"]:
            state = eqx.filter_jit(job.method._resumed)(job.plan, state, so_far, spent)
            pending = pending and (pending[0], _weights_if_drawn_from(so_far, *pending))
    stepper = Stepper(job, _steps.Carry(state, **counts), pending)
    if content["done"]:
        stepper.end_with(so_far)
    return Run._of(stepper, ledger)


def state_from(job: Job, stored: dict[str, Any]) -> Any:
    """The method's state, or None if it is not laid out as the stored one."""
    shapes = {path: np.shape(leaf) for path, leaf in stored.items()}
    # A file may hold tables that have rows for its own budget only.
    for plan in (job.method._shape_of(job.plan) or job.plan, job.plan):
        template = eqx.filter_eval_shape(_steps.start_within, job, plan).state
        wanted = by_path(template)
        if {path: np.shape(leaf) for path, leaf in wanted.items()} == shapes:
            leaves = [jnp.array(stored[path]) for path in wanted]  # copies, for steps to overwrite
            return jax.tree.unflatten(jax.tree.structure(template), leaves)
    return None


def _weights_if_drawn_from(so_far: Outcome, x: Any, log_weights: Any) -> Any:
    """A batch from the proposal can be taken up by any state. Any other is only counted."""
    if so_far.proposal is None or log_weights is None:
        return None
    expected = log_prior(jnp.asarray(x)) - so_far.proposal.log_prob(x)
    return log_weights if np.allclose(log_weights, expected, atol=0.1) else None
