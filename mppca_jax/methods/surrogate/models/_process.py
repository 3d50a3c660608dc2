"""A Gaussian process of the margins, learnt in four stages: start, enrich, search, enrich."""

import dataclasses
import math

import numpy as np
from jaxtyping import Bool

from ....gaussian_process import CAUTION, Candidates, Mixture, Model, draw_candidates, fit_proposal
from ..._protocol import Plan
from .._laboratory import Laboratory, beyond
from .._pace import MOST_FITTED, enough_for_a_target
from .._state import State
from . import _choosing, _outliers
from ._frozen import Frozen, GivenUpError

# Shares of the paced evaluations: where the start ends, the search begins, and learning ends.
_START, _SEARCH, _LEARNING = 0.15, 0.25, 0.55
# More inputs leave more room for a mode to hide. So the search, which comes on top of that
# learning, has this many samples for each input but the first, within these shares.
_SEARCH_PER_INPUT, _SEARCH_SHARES = 8, (0.1, 0.3)
# This share of a budget beyond the paced evaluations searches too, and the rest is checks.
_LATE_SEARCH = 0.15
_ENRICHING_CANDIDATES, _FINAL_CANDIDATES, _MOST_NUMBERS = 2**12, 2**16, 2**24
# A misjudged or hidden part below this share of the probability is not worth a whole batch.
_MINOR = 0.02
# The share of a batch that follows outliers. The rest learns the modes that they have shown.
_FOLLOWING = 0.4
# A failure this many standard deviations from the boundary may show a new mode.
_SURE = 4
# Sampling takes over from a model that has searched, and still misjudges this share of the
# probability after this share of the budget.
_POOR, _PATIENCE = 0.5, 0.1


@dataclasses.dataclass(frozen=True)
class Stages:
    """The rows at which the stages end."""

    plan: Plan

    @property
    def _is_open(self) -> bool:
        """Whether learning ends once the model is sure, which saves evaluations or time."""
        return self.plan.target_cov is not None or self.plan.sampling_budget > 0

    @property
    def paced(self) -> int:
        wanted = enough_for_a_target(self.plan.dim) if self._is_open else MOST_FITTED
        return min(self.plan.budget, max(min(wanted, MOST_FITTED), 6 * self.plan.batch_size))

    def row(self, share: float) -> int:
        """The first end of a batch at or after this share of the paced evaluations."""
        size = self.plan.batch_size
        return math.ceil(round(share * self.paced / size, 6)) * size

    @property
    def num_first(self) -> int:
        return self.row(_START)

    @property
    def _search_share(self) -> float:
        wanted = _SEARCH_PER_INPUT * (self.plan.dim - 1) / self.paced
        return float(np.clip(wanted, *_SEARCH_SHARES))

    @property
    def search(self) -> range:
        first = self.row(_SEARCH)
        last = max(self.row(_SEARCH + self._search_share), first + self.plan.batch_size)
        return range(first, last)

    def has_learnt(self, spent: int, misjudged: float) -> bool:
        """The model expects the share `misjudged` to be wrong. Checks cut that to about a third."""
        share = _LEARNING + self._search_share
        last = max(round(share * min(self.plan.budget, MOST_FITTED)), self.row(share))
        sure = self._is_open and misjudged <= 2 * (self.plan.target_cov or _MINOR)
        return spent >= (self.row(share) if sure else last)

    def is_overdue(self, spent: int) -> bool:
        return spent >= max(self.search.stop, _PATIENCE * self.plan.budget)


def surprises(state: State) -> Bool[np.ndarray, " count"]:
    """The simulated failures that the frozen model was sure of being safe."""
    _, margins, _, count, _ = state.samples
    return np.any(margins[:count] <= 0, axis=1) & (state.forecast.scores[:count] > _SURE)


def _survey(
    stages: Stages, state: State, rng: np.random.Generator
) -> tuple[Model, Mixture, Candidates, np.ndarray]:
    """Of the samples that a frozen model foretold, only the surprises are fitted."""
    x, margins, _, count, _ = state.samples
    rows = np.flatnonzero((np.arange(count) < MOST_FITTED) | surprises(state))
    model = Model(x[rows], margins[rows], stages.num_first)
    proposal = fit_proposal(model, rng)
    candidates = draw_candidates(model, proposal, rng, _ENRICHING_CANDIDATES)
    outliers = _outliers.outliers(model, candidates, _MINOR * candidates.probability, rng)
    return model, proposal, candidates, outliers


def learnt(lab: Laboratory) -> Frozen:
    """It is fitted to whatever has been simulated, so it needs no earlier question again."""
    lab.read_all()
    stages, count = Stages(lab.pace.plan), len(lab.x)
    rng = np.random.default_rng([int(lab.rng.integers(2**32)), count])
    model, proposal, candidates, outliers = _survey(stages, lab.state, rng)
    size, planned = stages.plan.batch_size, len(stages.search)
    probability = lab.state.forecast.probabilities[0] = candidates.probability
    misjudged = float(candidates.masses @ candidates.error_chances(CAUTION))
    hidden = probability * bool(len(outliers))
    doubt = (misjudged + hidden + 1e-300) / (probability + 1e-300)
    if doubt > _POOR and stages.is_overdue(lab.spent) and lab.pace.could_sample(lab.spent):
        raise GivenUpError
    if stages.has_learnt(lab.spent, doubt) or lab.left < 2 * size:
        spare = 0 if stages.plan.target_cov else max(stages.plan.budget - MOST_FITTED, 0)
        late = int(_LATE_SEARCH * min(spare, lab.left)) // size * size
        far = _choosing.widely(model, probability, rng, late)
        far = far[: len(far) // size * size]
        fitting = 2 ** int(math.log2(_MOST_NUMBERS / stages.plan.dim))
        candidates = draw_candidates(model, proposal, rng, min(_FINAL_CANDIDATES, fitting))
        return Frozen(candidates, proposal, bool(len(outliers)), model.jumps, far, is_process=True)

    # What neither the outliers nor the known modes need of a batch goes to a search.
    num_following = num_enriching = 0
    if count in stages.search:
        size = max(min(stages.search.stop - count, lab.left // 2), size)
    elif model.failed.any() or probability > 0:
        num_following = math.ceil(size * _FOLLOWING) * bool(len(outliers))
        wanted = max(math.ceil(size * min(misjudged / (_MINOR * probability + 1e-300), 1)), 1)
        num_enriching = min(wanted, size - num_following)
    enriching = _choosing.enriching(model, candidates, rng, num_enriching)
    num_searching = size - num_following - num_enriching
    far = np.r_[
        _outliers.following(outliers, rng, num_following),
        _choosing.searching(model, probability, rng, num_searching, planned),
    ]
    weights = np.log(candidates.masses[enriching] * len(candidates.x))
    lab.wait_for(np.r_[candidates.x[enriching], far], np.r_[weights, beyond(far)])


def hidden_after_checks(plan: Plan, state: State, found: float, rng: np.random.Generator) -> float:
    """The probability that `found` may lack, by a model that has seen the surprises too."""
    _, _, candidates, outliers = _survey(Stages(plan), state, rng)
    most = candidates.probability + candidates.masses @ candidates.error_chances(1)
    return max(found * bool(len(outliers)), float(most - found))
