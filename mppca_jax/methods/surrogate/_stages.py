"""A surrogate's run, from top to bottom: learn a cheap model, freeze it, and check it."""

import numpy as np

from ...diagnostics import MISSED_SHARE, Status
from . import _verdict, models
from ._checks import with_checks
from ._laboratory import Laboratory, WaitingError
from ._pace import Pace
from ._state import State

# About the relative spread of one sample of `CrossEntropy`, if its learning is counted in.
_SPREAD_OF_SAMPLING = 1.5
# So many checks show their spread.
_ENOUGH_CHECKS = 50


def advance(pace: Pace, state: State, rng: np.random.Generator) -> State:
    """Take in the last answers, and choose further samples if none is waiting."""
    state = state._replace(stale=False)
    state = _checked(pace, state, rng) if state.forecast.first else _learnt(pace, state)
    checked = state.samples.count > state.forecast.first > 0
    found = (state.verdict if checked else state.forecast).probabilities[0]
    state.verdict.trace[max(state.samples.count // pace.plan.batch_size - 1, 0) :] = found
    return state


def _learnt(pace: Pace, state: State) -> State:
    lab = Laboratory(pace, state)
    try:
        state = with_checks(lab, models.learnt(lab))
    except WaitingError as waiting:
        return waiting.state
    except models.GivenUpError:
        return _given_up(state)
    forecast = state.forecast
    return _given_up(state) if _is_beaten(pace, state, forecast.spread) else state


def _checked(pace: Pace, state: State, rng: np.random.Generator) -> State:
    (*_, count, chosen), forecast = state.samples, state.forecast
    if count < forecast.first:
        return state
    state = _verdict.judged(state, pace.plan.target_cov) if count > forecast.first else state
    ended, size = state.done or count == chosen, count - forecast.first
    # A surprise is looked into at the end, and while there is still time to sample instead.
    is_first = 0 <= size <= pace.batch_sizes[0] and pace.could_sample(state.spent)
    if models.surprises(state).any() and (ended or is_first):
        found = (state.verdict if size > _ENOUGH_CHECKS or ended else forecast).probabilities[0]
        hidden = max(models.hidden_after_checks(pace.plan, state, found, rng), forecast.hidden)
        state = state._replace(forecast=forecast._replace(hidden=hidden))
        state = _verdict.judged(state, pace.plan.target_cov) if size else state
    if not ended:
        spread = _verdict.spread(state) if size >= _ENOUGH_CHECKS else forecast.spread
        return _given_up(state) if _is_beaten(pace, state, spread) else state
    return state._replace(verdict=state.verdict._replace(shares=_verdict.shares(state)), done=True)


def _is_beaten(pace: Pace, state: State, spread: float) -> bool:
    """Whether sampling can take over, and would do better than checks of this spread."""
    probability = state.forecast.probabilities[0]
    misses_a_mode = state.forecast.hidden > MISSED_SHARE * probability
    is_poor = not spread < _SPREAD_OF_SAMPLING * probability
    if target := pace.plan.target_cov:  # sampling takes thousands to start, whatever its spread
        is_poor &= not spread < target * probability * np.sqrt(pace.plan.budget - state.spent)
    return pace.could_sample(state.spent) and (misses_a_mode or is_poor)


def _given_up(state: State) -> State:
    verdict = state.verdict._replace(status=Status.POOR_SURROGATE.value)
    return state._replace(verdict=verdict, done=True)
