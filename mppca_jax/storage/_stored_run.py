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

from ..driver import (
    CallLog,
    Carry,
    Job,
    Run,
    Stepper,
    require_memory,
    run_of,
    start,
    start_within,
    stepper_of,
)
from ..methods import Outcome, log_prior

_COUNTS = [field.name for field in dataclasses.fields(Carry) if field.name != "state"]


def by_path(tree: Any) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def content_of(run: Run) -> dict[str, Any]:
    stepper, done = stepper_of(run), run.done
    return {
        "job": stepper.job,
        "calls": stepper.log.stored(),
        "done": done,
        "counts": {name: getattr(stepper.carry, name) for name in _COUNTS},
        "so_far": stepper.outcome(),
        "pending": stepper.pending,
        "state": by_path(stepper.carry.state),
    }


def restored(content: dict[str, Any]) -> Run:
    job, so_far, pending = content["job"], content["so_far"], content["pending"]
    log = CallLog.restored(**content["calls"])
    require_memory(dataclasses.replace(job, inputs=None))
    counts = {name: jnp.asarray(content["counts"][name]) for name in _COUNTS}
    state = state_from(job, content["state"])
    if state is None:
        state, spent = start(job).state, int(counts["num_evaluations"])
        counts["position"] = jnp.zeros_like(counts["position"])
        if spent and not content["done"]:
            state = eqx.filter_jit(job.method.resumed_state)(job.plan, state, so_far, spent)
        if pending and pending[1] is not None and pending[1].dtype.kind == "i":
            pending, log.finished = None, {}  # gradients, which the new state has not asked for
        if pending:
            adds = eqx.filter_jit(job.method.finish)(job.plan, state).num_samples > 0
            pending = pending[0], _weights_if_drawn_from(so_far, *pending) if adds else None
    stepper = Stepper(job, log, Carry(state, **counts), pending)
    if content["done"]:
        stepper.end_with(so_far)
    return run_of(stepper)


def state_from(job: Job, stored: dict[str, Any]) -> Any:
    """The method's state, or None if it is not laid out as the stored one."""
    # A file may hold tables that have rows for its own budget only.
    for plan in (job.method._shape_of(job.plan) or job.plan, job.plan):
        template = eqx.filter_eval_shape(start_within, job, plan).state
        wanted = by_path(template)
        whole = _not_kept(wanted) | stored
        if _shapes(wanted) == _shapes(whole):
            leaves = [jnp.array(whole[path]) for path in wanted]  # copies, for steps to overwrite
            return jax.tree.unflatten(jax.tree.structure(template), leaves)
    return None


def _shapes(leaves: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    return {path: np.shape(leaf) for path, leaf in leaves.items()}


def _not_kept(wanted: dict[str, Any]) -> dict[str, np.ndarray]:
    """The tables that `Failures` gained in version 7, as an older file has them."""
    owners = [
        path.removesuffix(".first_failed") for path in wanted if path.endswith(".first_failed")
    ]
    fills = {
        f"{o}.{name}": v for o in owners for name, v in (("least", np.nan), ("first_failed", -1))
    }
    return {path: np.full(wanted[path].shape, fills[path], wanted[path].dtype) for path in fills}


def _weights_if_drawn_from(so_far: Outcome, x: Any, log_weights: Any) -> Any:
    """A batch from the proposal can be added to its estimate. Any other is only counted."""
    if so_far.proposal is None or log_weights is None:
        return None
    expected = log_prior(jnp.asarray(x)) - so_far.proposal.log_prob(x)
    return log_weights if np.allclose(log_weights, expected, atol=0.1) else None
