"""Migrate the contents of a version 1 file. Its runs held nothing but the method's state."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..diagnostics import LEAST_EFFECTIVE_SIZE, Status
from ..driver import Job, start
from ..methods import (
    FITTED,
    CrossEntropy,
    Failures,
    History,
    Outcome,
    Sums,
    Unexplained,
    log_prior,
    public,
)
from ..proposals import GMM, MPPCA
from ._stored_run import by_path, state_from
from ._version_4 import renamed

_ADAPT, _PROBE = 0, 1


def fields(name: str, stored: dict[str, Any]) -> dict[str, Any]:
    """The fields that version 2 has for the class of this name."""
    match name:
        case "Result":
            none = np.zeros_like(stored["num_evaluations"])
            codes = {"route_code": jnp.int32(none), "_saturated": jnp.int32(none - 1)}
            return stored | codes | {"num_gradients": jnp.asarray(none)}
        case "Plan":
            return stored | {"multiple": 8, "gradients": False}
        case "Job":
            return stored | {"limit": stored["plan"].budget, "unfolded": False}
        case "Failures":
            return stored | {"unknown": None}
    return stored


def run(content: dict[str, Any]) -> dict[str, Any]:
    job, calls, stored = content["job"], content["ledger"], content["state"]
    x, done = calls["asked"] and calls["asked"][0], calls["done"]
    kept = {
        name: calls[name] for name in ("last_told", "errors", "num_retries", "cost_description")
    }
    partial = () if calls["partial"] is None else calls["partial"]
    batches = stored[".num_batches"]
    counts = {name: stored[f".{name}"] for name in ("num_nan", "nan_example", "nan_log_weight")}
    counts |= {
        "num_steps": batches,
        "num_evaluations": batches * job.plan.batch_size,
        "num_gradients": 0 * batches,
    }
    state = renamed(
        {
            path.removeprefix(".state"): leaf
            for path, leaf in stored.items()
            if path.startswith(".state")
        }
    )
    if isinstance(job.method, CrossEntropy):
        so_far, drawn_from_it = _cross_entropy(job, state), state[".search.stage"] != _PROBE
        assert so_far.proposal is not None
        log_weights = None
        if x is not None and drawn_from_it:
            log_weights = log_prior(jnp.asarray(x)) - so_far.proposal.log_prob(x)
            log_weights = log_weights if batches or job.warm_start else jnp.zeros_like(log_weights)
    else:
        # The other methods only gained fields, which start as they do in a new run.
        state = by_path(start(job).state) | state
        restored = state_from(job, state)
        so_far = job.method.finish(job.plan, restored)
        log_weights = None if x is None else job.method.log_weights(restored, jnp.asarray(x))
    pending = None if x is None else (jnp.asarray(x), log_weights)
    return content | {
        "done": done,
        "ledger": kept | {"rows": range(len(partial)), "margins": partial, "checks": ()},
        "counts": counts,
        "so_far": so_far,
        "pending": pending,
        "state": state,
    }


def _part(cls: Any, state: dict[str, Any], path: str, **given: Any) -> Any:
    """A field with a default is newer than version 1, and keeps that default."""
    required = (f.name for f in dataclasses.fields(cls) if f.default is dataclasses.MISSING)
    names = (name for name in required if name not in given)
    return cls(**given, **{name: jnp.asarray(state[f"{path}.{name}"]) for name in names})


def _cross_entropy(job: Job, state: dict[str, Any]) -> Outcome:
    """The outcome of the default method as version 1 had it, with the checks that it made."""
    method = job.method
    assert isinstance(method, CrossEntropy)
    search = {path.removeprefix(".search."): np.asarray(leaf) for path, leaf in state.items()}
    model = _part(GMM if method.proposal == "gmm" else MPPCA, state, ".search.model")
    failures = _part(Failures, state, ".sums.failures")
    earlier = _part(Unexplained, state, ".sums.unexplained", share=jnp.zeros(()))
    sums: Sums = _part(
        Sums, state, ".sums", failures=failures, forgone=jnp.zeros(2), unexplained=earlier
    )
    arrived = jnp.asarray(np.all(search["tracks.threshold"] == 0))
    sampler = method._sampler(model, arrived, jnp.asarray(search["prior_share"]))

    rates, sizes = search["probe_rates"], np.asarray(sums.effective_sizes)
    unsampled = (sizes[:1] if len(rates) == 1 else sizes[1:]) < LEAST_EFFECTIVE_SIZE
    matters = search["tracks.lowest"] > float(sums.log_probabilities[0]) + math.log(0.01)
    lost = np.any(unsampled & ~search["tracks.following"] & matters & (rates > 0.02))
    uncovered = np.sum(np.isfinite(earlier.log_masses) & (np.asarray(earlier.log_weights) > 0))
    probed = min(rates.sum(), 1) * job.plan.batch_size
    left_out = (
        np.sum(np.asarray(model.weights) > 0.01) >= 5
        and probed > 0
        and uncovered > max(0.015 * probed, 5)
    )
    unresolved = Status(int(search["unresolved"])) or (Status.STALLED if lost else Status.OK)
    return sums.outcome(
        job.plan,
        unresolved,
        missed=bool(left_out or (search["slowed"] and search["novel_rate"] > 0.3)),
        saw_failure=bool(np.isfinite(search["witness_log_weights"]).any()),
        num_plain=jnp.asarray(state[".num_plain"]),
        proposal=public(sampler),
        history=_part(History, state, ".history"),
        route=FITTED,
    )
