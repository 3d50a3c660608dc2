"""Whether an estimate can be trusted, by what the earlier stages found."""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics import bulk_size, normalize, relative_weights
from ...diagnostics import MISSED_SHARE, Status, verdict
from .._levels import Level
from .._protocol import Outcome
from .._settings import Settings
from ..missed_modes import Unexplained, contradicts, uncovered
from ._check import NOTABLE_SHARE, Check, num_chains
from .cutting import NOTABLE_GAIN
from .learning import Learning
from .search import Modes, Search


class Findings(eqx.Module):
    """What the earlier stages say of the estimate.

    Attributes:
        unresolved: a status that says why the proposal is not to be trusted, or OK.
    """

    unresolved: Array
    unexplained: Unexplained
    saw_failure: Array
    num_plain: Array
    detection_limit: Array

    @classmethod
    def none(cls, run: Settings) -> Self:
        nothing = Unexplained.none(num_chains(run) if run.has_parts else 1)
        return cls(jnp.int32(0), nothing, jnp.bool_(False), jnp.zeros((), int), jnp.ones(()))

    @classmethod
    def of(
        cls, run: Settings, search: Search, modes: Modes, learning: Learning, check: Check
    ) -> Self:
        """A measurement can be thirty times too low, so none that is notable may be left."""
        level, share = learning.level, check.unexplained_share
        faults = {
            Status.NOT_CONVERGED: ~level.arrived | ~search.has_looked(run),
            Status.MISSED_MODE: (share > NOTABLE_SHARE) | check.has_more_to_do(run),
        }
        if (system := modes.system) is not None:  # cut sets are sought only down to a share
            share = jnp.maximum(share, jnp.where(system.cut_sets.used[0], 3 * NOTABLE_GAIN, 0))
        saw_failure = (search.modes.num_failed > 0) | jnp.any(level.failures > -jnp.inf)
        left = replace(check.ends(run), share=jnp.minimum(share, 1))
        return cls(verdict(faults), left, saw_failure, learning.num_plain, search.detection_limit)

    @classmethod
    def behind(cls, run: Settings, stored: Outcome) -> Self:
        return replace(
            cls.none(run),
            unresolved=stored.unresolved,
            num_plain=jnp.asarray(stored.num_plain, int),
            detection_limit=jnp.asarray(stored.detection_limit, float),
        )


def of_chains(
    chains: Outcome, sampled: Outcome, findings: Findings, level: Level, check: Check
) -> Outcome:
    """Their outcome in the shapes of the `sampled` one, unless the earlier stages found more.

    Chains go by the cost, and may miss what the search led to, or what the check measured. What
    only its count could find is lost by any chains, and so by these too.
    """
    assert sampled.failures and sampled.history and chains.failures and chains.history
    found = jnp.isfinite(chains.log_probability)
    cov = jnp.hypot(bulk_size(level.failures) ** -0.5, jnp.minimum(chains.cov, 1))
    missed = contradicts(level.log_least, chains.log_probability, cov)
    first = chains.failures.resized(sampled.failures.log_weights.shape[1:])
    gaps = uncovered(check.proposal.log_ratio(first.x), check.log_known)
    theirs: Array = jnp.sum(normalize(relative_weights(first.log_weights)), where=gaps)
    measured, counted = jnp.exp(
        jnp.stack([check.log_least, check.log_counted]) - chains.log_probability
    )
    missed |= jnp.maximum(measured - theirs, counted) > MISSED_SHARE
    status = verdict({Status.MISSED_MODE: missed & found}, chains.status)
    # Of the rounds before the chains, only the first still speaks for the prior.
    rounds = replace(sampled.history, valid_below=sampled.history.valid_below.at[1:].set(-jnp.inf))
    return replace(
        chains,
        status=jnp.where(~found & findings.saw_failure, Status.MISSED_MODE.value, status),
        pareto_k=jnp.zeros(()),
        num_plain=sampled.num_plain,
        detection_limit=sampled.detection_limit,
        proposal=sampled.proposal,
        history=rounds.extended(chains.history),
        failures=chains.failures.resized(sampled.failures.log_weights.shape),
        num_samples=jnp.zeros(()),
        route=jnp.int32(chains.route),
    )
