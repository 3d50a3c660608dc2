"""Evaluate a coarse model on many samples, from which a few runs of the fine one are chosen."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from ...proposals import GMM, MPPCA
from .._protocol import Method, Outcome, Plan
from .._records import Predicted
from .._sums import log_prior
from .models import SCALES, TAIL

# The fine model fails near where the coarse one does. So each Gaussian is blurred toward the prior,
# by these correlations and with these shares. The last is the prior itself.
_CORRELATIONS, _SHARES = (0.97, 0.88, 0.7, 0.0), (0.45, 0.38, 0.14, 0.03)
# One sample in so many of a batch is of a widened prior instead, for the search.
_FAR = 8
_BATCHES, _MOST_COMPONENTS = 8, 96


class _State(NamedTuple):
    proposal: MPPCA
    scale: Array
    x: Array
    log_weights: Array
    costs: Array
    count: Array


class Survey(Method):
    """Samples around `warm_start`, and hands all of them back with their least margins.

    Attributes:
        probability: that of the coarse model, which sets how wide the search's samples are.
    """

    probability: Array = eqx.field(converter=jnp.asarray)

    def schedule(self, dim: int, max_evaluations: int | None, multiple: int) -> tuple[int, int]:
        assert max_evaluations is not None
        return max(max_evaluations // _BATCHES // _FAR, 1) * _FAR, max_evaluations

    def init(self, plan: Plan) -> _State:
        raise ValueError("A survey needs a warm_start.")

    def warm_init(self, plan: Plan, proposal: MPPCA | GMM) -> _State:
        assert isinstance(proposal, MPPCA)
        index = -jax.scipy.special.ndtri(jnp.clip(self.probability, *TAIL) / 10)
        rows = jnp.zeros(plan.budget)
        x = jnp.zeros((plan.budget, plan.dim))
        return _State(_blurred(proposal), index, x, rows, rows, jnp.zeros((), int))

    def propose(self, plan: Plan, state: _State, key: PRNGKeyArray) -> Array:
        keys, size = jax.random.split(key, 3), plan.batch_size // _FAR
        scales = state.scale * jax.random.uniform(keys[0], (size, 1), float, *SCALES)
        far = scales * jax.random.normal(keys[1], (size, plan.dim))
        return jnp.concatenate([far, state.proposal.sample(keys[2], plan.batch_size - size)])

    def update(
        self, plan: Plan, state: _State, x: Array, margins: Array, key: PRNGKeyArray
    ) -> _State:
        is_far = jnp.arange(len(x)) < len(x) // _FAR
        log_weights = jnp.where(is_far, -jnp.inf, log_prior(x) - state.proposal.log_prob(x))
        x, log_weights, costs = (
            lax.dynamic_update_slice_in_dim(table, rows, state.count, 0)
            for table, rows in zip(state[2:], (x, log_weights, margins.min(axis=1)), strict=False)
        )
        count = state.count + plan.batch_size
        return state._replace(x=x, log_weights=log_weights, costs=costs, count=count)

    def done(self, plan: Plan, state: _State) -> Array:
        return state.count >= plan.budget

    def finish(self, plan: Plan, state: _State) -> Outcome:
        failed = jnp.where(state.costs <= 0, state.log_weights, -jnp.inf)
        total = jax.nn.logsumexp(failed) - math.log(plan.budget * (1 - 1 / _FAR))
        samples = Predicted(state.x, state.log_weights, None, state.costs)
        return Outcome(total, jnp.zeros(()), predicted=samples)


def heaviest(proposal: MPPCA) -> MPPCA:
    """Its Gaussians of most weight."""
    weights, rows = lax.top_k(proposal.weights, min(len(proposal.weights), _MOST_COMPONENTS))
    fields = proposal.means, proposal.basis, proposal.variances, proposal.noise_variance
    return MPPCA(weights / weights.sum(), *(field[rows] for field in fields))


def _blurred(proposal: MPPCA) -> MPPCA:
    """The law of r x + sqrt(1 - r^2) z, for x from the proposal and z from the prior."""
    each = [
        (
            share * proposal.weights,
            r * proposal.means,
            proposal.basis,
            1 + r**2 * (proposal.variances - 1),
            1 + r**2 * (proposal.noise_variance - 1),
        )
        for r, share in zip(_CORRELATIONS, _SHARES, strict=True)
    ]
    return MPPCA(*map(jnp.concatenate, zip(*each, strict=True)))
