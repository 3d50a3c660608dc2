"""Freeze a cheap model's forecast, and draw the simulations that check it."""

import numpy as np
from jaxtyping import Float, Int

from ...gaussian_process import CAUTION, NUM_COMPONENTS, Candidates, Mixture
from .._records import Predicted
from ._laboratory import Laboratory, beyond
from ._state import LEAST_PROBABILITY, NUM_KEPT, Forecast, State
from .models import Frozen

# At a step, only signs tell where the boundary is, and the model is surer than it should be.
# This is about the spread of a check if a tenth of the probability is misjudged.
_STEP_SPREAD = 0.6


def chances(candidates: Candidates) -> Float[np.ndarray, " n"]:
    """With which to draw each candidate as a check.

    Some follow the model's chance of error, which is best if that is right. Some take it only as an
    order, with as many checks for each doubling of the probability nearer to the boundary. Some
    are typical failures, and the rest can land anywhere.
    """
    masses, probability = candidates.masses, candidates.probability + 1e-300
    nearer = candidates.less_sure()
    parts = (
        (0.4, masses * np.sqrt(candidates.error_chances(CAUTION))),
        (0.3, masses / (nearer + 0.03 * probability) / (1 + nearer / (10 * probability))),
        (0.15, masses * (candidates.prediction.score <= 0)),
        (0.15, np.ones(len(masses))),
    )
    return np.sum(
        [share * (part + 1e-300) / np.sum(part + 1e-300) for share, part in parts], axis=0
    )


def _capped(chances: Float[np.ndarray, " n"], size: int) -> Float[np.ndarray, " n"]:
    """With none above 1 / size, since a second simulation of one candidate would tell nothing.

    What the likeliest lose goes to the others in proportion. Each of them is then a sure check.
    """
    size, ordered = max(min(size, len(chances)), 1), np.sort(chances)
    rest = np.cumsum(ordered)[::-1][:size]  # without the likeliest 0, 1, 2, ...
    factor = np.max((1 - np.arange(size) / size) / rest)
    return np.minimum(factor * chances, 1 / size)


def _systematic(
    chances: Float[np.ndarray, " n"], order: np.ndarray, size: int, rng: np.random.Generator
) -> Int[np.ndarray, " size"]:
    """Rows drawn by these chances, at even steps along `order` (Madow 1949), and then shuffled."""
    ends = np.cumsum(chances[order])
    places = (np.arange(size) + rng.random()) / max(size, 1) * ends[-1]
    return rng.permutation(order[np.minimum(np.searchsorted(ends, places), len(ends) - 1)])


def with_checks(lab: Laboratory, model: Frozen) -> State:
    """The state with the model's forecast, and with all the rest of the budget waiting."""
    state, (x, masses, (scores, columns, fails, costs)) = lab.state, model.candidates
    far, is_process = x[:0] if model.far is None else model.far, model.is_process
    first, least = len(lab.x) + len(far), lab.pace.batch_sizes[-1]
    size, error_chances = (lab.left - len(far)) // least * least, model.candidates.error_chances(1)
    # A run with a target ends long before its budget, so the cap goes by what it will take.
    drawing = _capped(chances(model.candidates), min(size, lab.pace.evaluations))
    rows = _systematic(drawing, np.argsort(scores), size, lab.rng)
    fails, squares = np.c_[scores <= 0, fails], masses**2
    likely = np.einsum("i,ij->j", masses, fails) > 0.5  # then the complement is the better sampled
    sums, second = (np.einsum("i,ij->j", weights, fails ^ likely) for weights in (masses, squares))
    probabilities = np.where(likely, 1 - sums, sums)
    errors = np.sqrt(np.maximum(second - sums**2 / len(x), 0))
    stepped = _STEP_SPREAD * min(np.sum(model.jumps * probabilities[1:]), probabilities[0])
    spread = np.sqrt(squares @ (error_chances / drawing) + stepped**2)
    hidden = max(probabilities[0], LEAST_PROBABILITY) * model.lacks_a_mode
    forecast = Forecast(first, probabilities, errors, *state.forecast[3:5], spread, hidden)
    forecast.fails[first : first + size] = fails[rows]
    if is_process:
        forecast.scores[len(lab.x) : first + size] = np.r_[np.full(len(far), np.inf), scores[rows]]

    margin = np.where(columns < fails.shape[1] - 1, columns, np.argmax(fails[:, 1:], axis=1))
    # A Gaussian process's candidates are a Sobol sequence, whose start is its best part.
    kept = np.arange(NUM_KEPT) if is_process else np.resize(lab.rng.permutation(len(x)), NUM_KEPT)
    population = x, np.log(masses * len(x)), margin, costs
    weights, means, variances = model.proposal
    spare = NUM_COMPONENTS - len(weights)
    log_weights = np.r_[beyond(far), np.log(masses / drawing)[rows]]
    return state.with_waiting(np.r_[far, x[rows]], log_weights)._replace(
        forecast=forecast,
        population=Predicted(*(table[kept] for table in population)),
        proposal=Mixture(
            np.pad(weights, (0, spare)),
            np.pad(means, [(0, spare), (0, 0)]),
            np.pad(variances, (0, spare), constant_values=1),
        ),
    )
