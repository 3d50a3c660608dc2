"""The stages of a surrogate's run: start, enrich, search, enrich, and check."""

import dataclasses
import math

import numpy as np
import scipy

from ...gaussian_process import (
    CAUTION,
    NUM_COMPONENTS,
    Candidates,
    Mixture,
    Model,
    draw_candidates,
    fit_proposal,
)
from .._records import Predicted
from . import _choosing, _outliers, _verdict
from ._state import NUM_KEPT, Forecast, State

# Shares of the paced evaluations: where the start ends, the search begins, and learning ends.
_START, _SEARCH, _LEARNING = 0.15, 0.25, 0.55
# More inputs leave more room for a mode to hide. So the search, which comes on top of that
# learning, has this many samples for each input but the first, within these shares.
_SEARCH_PER_INPUT, _SEARCH_SHARES = 8, (0.1, 0.3)
# A fit's time grows with the cube of its samples, so a larger budget only adds checks.
MOST_PACED = 1000
_ENRICHING_CANDIDATES, _FINAL_CANDIDATES = 2**12, 2**16
# A misjudged or hidden part below this share of the probability is not worth a whole batch.
_MINOR = 0.02
# The share of a batch that follows outliers. The rest learns the modes that they have shown.
_FOLLOWING = 0.4
# At a step, only signs tell where the boundary is, and the model is surer than it should be.
# This is about the spread of a check if a tenth of the probability is misjudged.
_STEP_SPREAD = 0.6
# A check that fails this many standard deviations from the boundary may show a new mode.
_SURE = 4


def enough_for_a_target(dim: int) -> int:
    """The evaluations by which a run with a target is paced, if its model comes to be sure."""
    return 140 + 30 * dim


@dataclasses.dataclass(frozen=True)
class Stages:
    """The sizes of a run, and the rows at which its stages end."""

    dim: int
    size: int
    budget: int
    target_cov: float | None

    @property
    def paced(self) -> int:
        wanted = enough_for_a_target(self.dim) if self.target_cov else MOST_PACED
        return min(self.budget, max(min(wanted, MOST_PACED), 6 * self.size))

    def row(self, share: float) -> int:
        """The first end of a batch at or after this share of the paced evaluations."""
        return math.ceil(round(share * self.paced / self.size, 6)) * self.size

    @property
    def num_first(self) -> int:
        return self.row(_START)

    @property
    def _search_share(self) -> float:
        return float(np.clip(_SEARCH_PER_INPUT * (self.dim - 1) / self.paced, *_SEARCH_SHARES))

    @property
    def search(self) -> range:
        first = self.row(_SEARCH)
        return range(first, max(self.row(_SEARCH + self._search_share), first + self.size))

    def has_learnt(self, count: int, misjudged: float) -> bool:
        """The model expects the share `misjudged` to be wrong. Checks cut that to about a third."""
        share = _LEARNING + self._search_share
        last = max(round(share * min(self.budget, MOST_PACED)), self.row(share))
        sure = self.target_cov is not None and misjudged <= 2 * self.target_cov
        return count >= (self.row(share) if sure else last)


def advance(stages: Stages, state: State, rng: np.random.Generator) -> State:
    """Take in the last batch, and choose further samples if none is waiting."""
    count, first = int(state.samples.count), int(state.forecast.first)
    state, probability = state._replace(stale=False), 0.0
    if first:
        state = _checked(stages, state, rng)
        probability = state.verdict.probabilities[0]
    elif count >= max(stages.num_first, state.samples.chosen):
        state = _learnt(stages, state, rng)
        probability = state.forecast.probabilities[0]
    state.verdict.trace[count // stages.size - 1] = probability
    return state


def _survey(
    stages: Stages, state: State, rng: np.random.Generator
) -> tuple[Model, Mixture, Candidates, np.ndarray]:
    x, margins, _, count, _ = state.samples
    model = Model(x[:count], margins[:count], stages.num_first)
    proposal = fit_proposal(model, rng)
    candidates = draw_candidates(model, proposal, rng, _ENRICHING_CANDIDATES)
    outliers = _outliers.outliers(model, candidates, _MINOR * candidates.probability, rng)
    return model, proposal, candidates, outliers


def _learnt(stages: Stages, state: State, rng: np.random.Generator) -> State:
    model, proposal, candidates, outliers = _survey(stages, state, rng)
    count, size, planned = len(model.x), stages.size, len(stages.search)
    probability = state.forecast.probabilities[0] = candidates.probability
    minor = _MINOR * probability + 1e-300
    misjudged = float(candidates.masses @ candidates.error_chances(CAUTION))
    hidden = probability * bool(len(outliers))
    if stages.has_learnt(count, (misjudged + hidden) / (probability + 1e-300)):
        return _with_checks(stages, state, model, proposal, hidden, rng)

    # What neither the outliers nor the known modes need of a batch goes to a search.
    num_following = num_enriching = 0
    if count in stages.search:
        size = planned
    elif model.failed.any() or probability > 0:
        num_following = math.ceil(size * _FOLLOWING) * bool(len(outliers))
        wanted = max(math.ceil(size * min(misjudged / minor, 1)), 1)
        num_enriching = min(wanted, size - num_following)
    enriching = _choosing.enriching(model, candidates, rng, num_enriching)
    num_searching = size - num_following - num_enriching
    far = np.r_[
        _outliers.following(outliers, rng, num_following),
        _choosing.searching(model, probability, rng, num_searching, planned),
    ]
    weights = np.log(candidates.masses[enriching] * len(candidates.x))
    beyond = scipy.special.log_ndtr(-np.linalg.norm(far, axis=1))
    return _queued(state, np.r_[candidates.x[enriching], far], np.r_[weights, beyond])


def _queued(state: State, x: np.ndarray, log_weights: np.ndarray) -> State:
    samples = state.samples
    rows = slice(samples.count, samples.count + len(x))
    samples.x[rows], samples.log_weights[rows] = x, log_weights
    return state._replace(samples=samples._replace(chosen=rows.stop))


def _with_checks(
    stages: Stages,
    state: State,
    model: Model,
    proposal: Mixture,
    hidden: float,
    rng: np.random.Generator,
) -> State:
    """Freeze the model, and draw all the rest of the budget."""
    candidates, first = draw_candidates(model, proposal, rng, _FINAL_CANDIDATES), len(model.x)
    x, masses, (scores, columns, fails, costs) = candidates
    chances, error_chances = _choosing.chances(candidates), candidates.error_chances(1)
    rows = rng.choice(len(x), stages.budget - first, p=chances)
    fails, squares = np.c_[scores <= 0, fails], masses**2
    likely = np.einsum("i,ij->j", masses, fails) > 0.5  # then the complement is the better sampled
    sums, second = (np.einsum("i,ij->j", weights, fails ^ likely) for weights in (masses, squares))
    probabilities = np.where(likely, 1 - sums, sums)
    errors = np.sqrt(np.maximum(second - sums**2 / len(x), 0))
    stepped = _STEP_SPREAD * min(model.jumps @ probabilities[1:], probabilities[0])
    spread = np.sqrt(squares @ (error_chances / chances) + stepped**2)
    forecast = Forecast(first, probabilities, errors, *state.forecast[3:5], spread, hidden)
    forecast.fails[first:], forecast.scores[first:] = fails[rows], scores[rows]

    margin = np.where(columns < model.num_margins, columns, np.argmax(fails[:, 1:], axis=1))
    kept = x, np.log(masses * len(x)), margin, costs
    spare = NUM_COMPONENTS - len(proposal.weights)
    return _queued(state, x[rows], np.log(masses / chances)[rows])._replace(
        forecast=forecast,
        population=Predicted(*(table[:NUM_KEPT] for table in kept)),
        proposal=Mixture(
            np.pad(proposal.weights, (0, spare)),
            np.pad(proposal.means, [(0, spare), (0, 0)]),
            np.pad(proposal.variances, (0, spare), constant_values=1),
        ),
    )


def _checked(stages: Stages, state: State, rng: np.random.Generator) -> State:
    state = _verdict.judged(state, stages.target_cov)
    count, forecast = state.samples.count, state.forecast
    if not (state.done or count == stages.budget):
        return state
    failed = np.any(state.samples.margins[:count] <= 0, axis=1)
    if np.any(failed & (forecast.scores[:count] > _SURE)):
        _, _, candidates, outliers = _survey(stages, state, rng)
        most = candidates.probability + candidates.masses @ candidates.error_chances(1)
        found = state.verdict.probabilities[0]
        hidden = max(found * bool(len(outliers)), forecast.hidden, most - found)
        state = state._replace(forecast=forecast._replace(hidden=hidden))
        state = _verdict.judged(state, stages.target_cov)
    return state._replace(verdict=state.verdict._replace(shares=_verdict.shares(state)), done=True)
