"""Put the next proposal together from the components, the planes and the prior."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._numerics import normalize, when
from ..proposals import Defended, Planes
from . import _weighing
from ._course import PROBE
from ._fitting import MixtureMethod, prior_share_for, with_weights
from ._state import State

# What is spread evenly, against 1 for what is weighed. It protects the small modes and margins.
_EVEN, _EVEN_UNSETTLED, _EVEN_PLANES = 0.25, 1.0, 0.1


def with_new_proposal(state: State, method: MixtureMethod, key: PRNGKeyArray) -> State:
    """Until failure is reached, planes and components get half each; then as they deserve."""
    components, witnesses, tangents = state.components, state.witnesses, state.tangents
    arrived, course = state.levels.arrived, state.course
    prior_share = prior_share_for(jnp.where(arrived, state.levels.log_failure, -jnp.inf))
    fitted = method._sampler(components.model, arrived, prior_share, on_trial=components.scouting)
    if tangents is None:
        return replace(state, fitted=fitted)
    assert isinstance(fitted, Defended)

    # Planes that had their tries, and did not reach failure, make way for the components.
    given_up = ~arrived & ~course.seeks_planes
    tangents = tangents.with_weights(jnp.where(given_up, 0, tangents.planes.weights))
    weighed = witnesses.are_telling & ~components.scouting
    share = jnp.where(weighed & arrived & (course.purpose != PROBE), state.plane_share, 0.5)
    share = jnp.where(tangents.used[0], jnp.clip(share, 0.1, 0.9), 0)
    planes = _weighing.guessed(tangents)
    guess = (1 - share) * fitted.core.weights, replace(planes, weights=share * planes.weights)

    def improve(guess: tuple[Array, Planes]) -> tuple[Array, Planes]:
        # On the samples that it was fitted to, a mean with squared error e gains e / 2 in
        # log-density, where on fresh ones it multiplies the second moment by exp(e).
        log_ratios = fitted.component_log_ratios(witnesses.x) - 1.5 * components.errors[:, None]
        assert tangents is not None
        return _weighing.improved(guess, tangents, log_ratios, prior_share, witnesses)

    weights, planes = when(weighed, improve, guess)
    share = (1 - prior_share) * jnp.where(arrived, jnp.minimum(jnp.sum(planes.weights), 1), share)
    # Part is spread evenly, since a component that is starved for a level is lost to the next fit.
    even = jnp.where(course.is_settled & ~state.levels.is_pending, _EVEN, _EVEN_UNSETTLED)
    weights = normalize(normalize(weights) + even * normalize((weights > 0).astype(float)))
    core = with_weights(fitted.core, jnp.where(arrived, weights, fitted.core.weights))
    used = normalize(tangents.used.astype(float))
    tangents = tangents.thinned(
        key, replace(planes, weights=normalize(planes.weights) + _EVEN_PLANES * used)
    )
    return replace(
        state,
        course=course.tried_planes(arrived, tangents.used[0], tangents.stop_short),
        tangents=tangents,
        fitted=replace(fitted, core=core, prior_share=prior_share / (1 - share)),
        plane_share=share,
    )
