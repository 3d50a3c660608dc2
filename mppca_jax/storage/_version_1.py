"""Migrate the contents of a version 1 file. Its runs held nothing but the method's state."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ..driver import start
from ..methods import CrossEntropy, log_prior
from ._stored_run import by_path, state_from
from ._version_1_outcome import outcome
from ._version_4 import renamed

_PROBE = 1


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
        arrays = {path: np.asarray(leaf) for path, leaf in state.items()}
        so_far = outcome(arrays, job.method.guarded, job.plan.target_cov)
        assert so_far.proposal is not None
        log_weights = None
        if x is not None and state[".search.stage"] != _PROBE:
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
