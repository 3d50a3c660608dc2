"""The outcome of a `CrossEntropy` run of version 1, whose file holds only the method's state.

It reads plain arrays and calls no method. Only the status and the error bar follow `diagnostics`.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..diagnostics import Status, pareto_shape, verdict
from ..methods import FITTED, Failures, History, Outcome
from ..proposals import GMM, MPPCA

State = dict[str, np.ndarray]
_LEAST_EFFECTIVE_SIZE = 30


@np.errstate(all="ignore")
def outcome(state: State, guarded: bool, target_cov: float | None) -> Outcome:
    """With the checks that version 1 made."""
    count = float(state[".sums.num_batches"]) * state[".sums.failures.x"].shape[1]
    totals, squares = state[".sums.totals"].astype(float)
    found = totals > 0
    logs = np.where(found, state[".sums.shift"] + np.log(totals / count), -np.inf)
    sizes = np.where(found, totals**2 / squares, 0)
    covs = np.where(found, np.sqrt(np.maximum(1 / sizes - np.divide(1, count), 0)), np.inf)

    def share_above(log_weight: float) -> float:
        """Of the estimate, what earlier failures with heavier weights stood for."""
        heavier = state[".sums.unexplained.log_weights"] > log_weight
        return np.sum(np.exp(state[".sums.unexplained.log_masses"][heavier] - logs[0]))

    largest = state[".sums.largest"]
    shape = pareto_shape(jnp.asarray(largest), jnp.asarray(sizes[0], float))
    bounded = np.clip(float(shape), 0, 0.7)
    cov = np.hypot(covs[0], max(bounded / (1 - bounded) / totals[0], share_above(largest[0])))
    missed = share_above(logs[0] + np.log(2 * covs[0] * count)) > max(2 * covs[0], 0.12)
    saw_failure = np.isfinite(state[".search.witness_log_weights"]).any()
    faults = {
        Status.NO_FAILURE_FOUND: not (found[0] or saw_failure),
        Status.MISSED_MODE: missed or not found[0] or _left_a_mode_out(state),
        Status.TOO_FEW_FAILURES: sizes[0] < _LEAST_EFFECTIVE_SIZE,
        Status.HEAVY_TAILS: float(shape) > 0.7 and totals[0] < 12.5,
        Status.TARGET_NOT_REACHED: bool(target_cov and cov > target_cov),
    }
    status = verdict(faults, _unresolved(state, logs[0], sizes))
    model = _part(MPPCA if ".search.model.basis" in state else GMM, state, ".search.model")
    return Outcome(
        log_probability=jnp.asarray(logs[0], float),
        cov=jnp.asarray(cov, float),
        status=jnp.asarray(status),
        margin_log_probabilities=jnp.asarray(logs[1:], float),
        margin_covs=jnp.asarray(covs[1:], float),
        effective_sample_size=jnp.asarray(sizes[0], float),
        pareto_k=shape,
        num_plain=jnp.asarray(state[".num_plain"]),
        proposal=_defended(model, state) if guarded and isinstance(model, MPPCA) else model,
        history=_part(History, state, ".history"),
        failures=_part(Failures, state, ".sums.failures"),
        num_samples=jnp.asarray(count, float),
        route=FITTED,
    )


def _part(cls: Any, state: State, path: str) -> Any:
    """A field with a default is newer than version 1, and keeps that default."""
    names = (f.name for f in dataclasses.fields(cls) if f.default is dataclasses.MISSING)
    return cls(**{name: jnp.asarray(state[f"{path}.{name}"]) for name in names})


def _unresolved(state: State, log_probability: float, sizes: np.ndarray) -> Status:
    """A margin that was let go, though the search saw it fail, has stalled."""
    rates = state[".search.probe_rates"]
    unsampled = (sizes[:1] if len(rates) == 1 else sizes[1:]) < _LEAST_EFFECTIVE_SIZE
    matters = state[".search.tracks.lowest"] > log_probability + np.log(0.01)
    lost = np.any(unsampled & ~state[".search.tracks.following"] & matters & (rates > 0.02))
    return Status(int(state[".search.unresolved"])) or (Status.STALLED if lost else Status.OK)


def _left_a_mode_out(state: State) -> bool:
    earlier = np.isfinite(state[".sums.unexplained.log_masses"])
    uncovered = np.sum(earlier & (state[".sums.unexplained.log_weights"] > 0))
    probed = min(state[".search.probe_rates"].sum(), 1) * state[".sums.failures.x"].shape[1]
    is_crowded = np.sum(state[".search.model.weights"] > 0.01) >= 5
    slowed = state[".search.slowed"] and state[".search.novel_rate"] > 0.3
    return bool(slowed or (is_crowded and probed > 0 and uncovered > max(0.015 * probed, 5)))


def _defended(core: MPPCA, state: State) -> MPPCA:
    """What drew the samples: the components, a defensive copy of each, and the prior."""
    even, reach = (0.25, 0.8) if np.all(state[".search.tracks.threshold"] == 0) else (0.4, 1)
    prior_share, used = float(state[".search.prior_share"]), np.asarray(core.weights) > 0
    weights = (1 - prior_share) * ((1 - even) * np.asarray(core.weights) + even * used / used.sum())
    wide = np.maximum(core.variances, np.minimum(core.noise_variance, 1)[:, None])
    tables = [
        (0.6 * weights, 0.4 * weights, [prior_share]),
        (core.means, reach * core.means, 0 * core.means[:1]),
        (core.basis, core.basis, 0 * core.basis[:1]),
        (core.variances, wide, np.ones((1, core.rank))),
        (core.noise_variance, core.noise_variance, [1]),
    ]
    return MPPCA(*(jnp.asarray(np.concatenate(parts), float) for parts in tables))
