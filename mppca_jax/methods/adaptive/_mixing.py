"""Put the next proposal together from the components, the planes and the prior."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..._numerics import normalize, when
from ...proposals import Defended, Planes
from .._fitting import MixtureMethod, prior_share_for, with_weights
from ._policy import Phase, is_in
from ._state import State
from .learning import WIDE_PROFILE, guessed_shares, improved_shares

# What is spread evenly, against 1 for what is weighed. It protects the small modes and margins.
_EVEN, _EVEN_UNSETTLED, _EVEN_PLANES = 0.25, 1.0, 0.1
# Planes and components each start with this share at least, since a share of 0 cannot grow.
_LEAST_SHARE = 0.1
# On the samples that it was fitted to, a mean with squared error e gains e / 2 in log-density,
# where on fresh ones it multiplies the second moment by exp(e).
_OPTIMISM = 1.5


def with_new_proposal(state: State, method: MixtureMethod, key: PRNGKeyArray) -> State:
    """Until failure is reached, planes and components get half each; then as they deserve."""
    components, reservoir, tangents = state.components, state.reservoir, state.tangents
    arrived, requests = state.levels.arrived, state.requests
    prior_share = prior_share_for(state.levels.log_known)
    fitted = method._sampler(components.model, arrived, prior_share)
    if tangents is None:
        return replace(state, fitted=fitted)
    assert isinstance(fitted, Defended)

    # Planes that had their tries, and did not reach failure, make way for the components.
    given_up = ~arrived & ~requests.wants_planes
    tangents = tangents.with_weights(
        jnp.where(given_up & ~tangents.origins.followed, 0, tangents.planes.weights)
    )
    weighed = reservoir.is_telling & ~state.following.untested
    first = jnp.any(tangents.used & tangents.origins.followed) & ~jnp.isfinite(
        state.levels.log_known
    )
    share = jnp.where(weighed & arrived, state.plane_share, jnp.where(first, 1, 0.5))
    share = jnp.where(tangents.used[0], jnp.clip(share, _LEAST_SHARE, 1 - _LEAST_SHARE), 0)
    planes = guessed_shares(tangents)
    planes = replace(
        planes,
        profile=jnp.where(first & (method.rank != 0), jnp.array(WIDE_PROFILE), planes.profile),
    )
    guess = (1 - share) * fitted.core.weights, replace(planes, weights=share * planes.weights)

    def improve(guess: tuple[Array, Planes]) -> tuple[Array, Planes]:
        log_ratios = (
            fitted.component_log_ratios(reservoir.x) - _OPTIMISM * components.errors[:, None]
        )
        assert tangents is not None
        return improved_shares(guess, tangents, log_ratios, prior_share, reservoir)

    weights, planes = when(weighed, improve, guess)
    share = (1 - prior_share) * jnp.where(arrived, jnp.minimum(jnp.sum(planes.weights), 1), share)
    # Part is spread evenly, since a component that is starved for a level is lost to the next fit.
    even = jnp.where(state.trend.is_settled & ~state.levels.is_pending, _EVEN, _EVEN_UNSETTLED)
    weights = normalize(normalize(weights) + even * normalize((weights > 0).astype(float)))
    core = with_weights(fitted.core, jnp.where(arrived, weights, fitted.core.weights))
    used = normalize(tangents.used.astype(float))
    tangents = tangents.thinned(
        key, replace(planes, weights=normalize(planes.weights) + _EVEN_PLANES * used)
    )
    return replace(
        state,
        requests=requests.tried(
            arrived | ~is_in(state.phase, Phase.LEVEL), tangents.used[0], tangents.stop_short
        ),
        tangents=tangents,
        fitted=replace(fitted, core=core, prior_share=prior_share / (1 - share)),
        plane_share=share,
    )
