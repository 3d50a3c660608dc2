"""A guide, corrected by simulations near its boundary, and searched for what it lacks."""

import numpy as np
import scipy
from jaxtyping import Bool, Float

from ....gaussian_process import Candidates, Mixture, Prediction
from .._laboratory import Laboratory
from ._frozen import Frozen
from ._guessed import Guessed, joined
from ._guide import Guide
from ._link import Link, fitted

# Samples are chosen from so many times as many. Those that give the probability are so many times
# the evaluations, within these bounds and this many numbers.
_SUPPLY, _PER_EVALUATION, _CANDIDATES, _MOST_NUMBERS = 10, 48, (2**14, 2**16), 2**24
# A search's samples have these deviations, as shares of the index of a tenth of the probability,
# which is taken within these bounds. A half-space of that index holds 2 to 7% of them. Wider ones
# would mostly meet the far ends of known modes, where no guide is right.
SCALES, TAIL = (0.48, 0.68), (1e-13, 0.01)
# A search keeps this share of a mode's distance from it. A margin that is still within this many
# standard deviations of 0 is a surprise.
_CLEARANCE, _NEAR = 0.6, 0.5
_PRIOR_SHARE = 0.05
# A check's relative spread is about this many times the scatter and the index.
_SPREAD = 2.3
# A guide is not taken to err by much more than this, in standard deviations. The search is there
# for larger errors.
_BELIEVED = 0.6
# A term that a link gains is worth more than its samples would be as checks. So while a spread is
# above this, and falls by this factor, up to so many rounds take this share of what is left.
_WIDE_SPREAD, _NARROWING, _ROUNDS, _ROUND_SHARE = 0.9, 0.85, 3, 0.15


def search_index(probability: float) -> float:
    return float(-scipy.special.ndtri(np.clip(probability, *TAIL) / 10))


class Corrected:
    """A guide, the simulations near its boundary, and the link that they give for each mode."""

    def __init__(self, lab: Laboratory, guide: Guide) -> None:
        self._lab, none = lab, np.zeros(0, int)
        self.margins = lab.margins[none]
        self.seen = Guessed(lab.x[none], 1.0 * none, none, 1.0 * none)
        self.use(guide)

    def use(self, guide: Guide) -> None:
        self.guide, self.seen = guide, (seen := guide.guess_again(self.seen))
        self.links: list[Link] = []
        for mode in range(len(guide.centres)):
            own = seen.mode == mode
            given = seen.x[own], seen.distance[own], self.margins[own], guide.axes(mode)
            self.links.append(fitted(*given))

    def _each(self, name: str) -> Float[np.ndarray, " modes"]:
        return np.array([getattr(link, name) for link in self.links])

    @property
    def indices(self) -> Float[np.ndarray, " modes"]:
        """The reliability index of each mode, roughly."""
        return np.linalg.norm(self.guide.centres, axis=1) - self._each("shift")

    @property
    def spread(self) -> float:
        """About the standard deviation of one check, over the probability."""
        shares = scipy.special.softmax(scipy.special.log_ndtr(-self.indices))
        return float(_SPREAD * shares @ (self._each("scatter") * np.maximum(self.indices, 1)))

    def learn(self, size: int) -> None:
        """Simulate samples on both sides of the boundaries, as far out as those are in doubt."""
        rng, shifts, indices = self._lab.rng, self._each("shift"), self.indices
        if not (size := min(size, self._lab.left // 3)):
            return
        drawn = self.guide.draw(shifts, rng, _SUPPLY * size)
        distance, index = drawn.distance - shifts[drawn.mode], indices[drawn.mode]
        widths = np.clip(2 * self._each("scatter"), 0.3, 0.6)[drawn.mode]
        # The prior's rise toward the origin is divided out, or nearly all would be safe.
        chances = drawn.masses * np.exp((index - distance) ** 2 / 2 - (distance / widths) ** 2 / 2)
        totals = np.bincount(drawn.mode, chances, len(indices)) + 1e-300
        chances *= (np.sqrt(scipy.special.ndtr(-indices)) / totals)[drawn.mode]
        new = drawn.take(np.argsort(rng.exponential(size=len(chances)) / (chances + 1e-300))[:size])
        self.margins = np.r_[self.margins, self._lab.simulate(new.x)]
        self.seen = joined(self.seen, new)
        self.use(self.guide)

    def refine(self, size: int) -> None:
        """Learn, and go on while that narrows a wide spread."""
        pace = self._lab.pace
        for _ in range(_ROUNDS):
            before = self.spread
            self.learn(size)
            if not _WIDE_SPREAD < self.spread < _NARROWING * before:
                return
            size = pace.in_batches(_ROUND_SHARE * min(self._lab.left, pace.evaluations))

    def search(self, size: int) -> tuple[np.ndarray, np.ndarray, Bool[np.ndarray, "n margins"]]:
        """Samples of a widened prior that the guide calls safe, their margins, and the surprises.

        Bends that the guide lacks shift its boundary, and grow with the square of the widening.
        """
        rng, indices = self._lab.rng, self.indices
        index = search_index(scipy.special.ndtr(-indices).sum())
        scales, widest = index * rng.uniform(*SCALES, 2 * size), index * SCALES[1]
        wanted = (
            _CLEARANCE * np.maximum(indices, 2) + np.maximum(self._each("shift"), 0) * widest**2
        )
        far = self.guide.far(scales, wanted, rng)
        lacking = np.maximum(wanted[far.mode] - far.distance, 0)
        lacking[np.isin(far.x[:, 0], self._lab.x[:, 0])] = np.inf  # a coarse model's may recur
        x = far.x[np.lexsort((rng.random(len(lacking)), lacking))[:size]]
        margins = self._lab.simulate(x)
        slopes = [np.where(np.asarray(k.margins), k.slope, np.inf) for k in self.links if k.slope]
        slopes = np.min(slopes, axis=0) if slopes else np.inf
        return x, margins, margins <= _NEAR * np.where(np.isfinite(slopes), slopes, 0)

    def frozen(self, lacks_a_mode: bool) -> Frozen:
        lab, shifts = self._lab, self._each("shift")
        size = np.clip(_PER_EVALUATION * lab.pace.evaluations, *_CANDIDATES)
        drawn = self.guide.draw(shifts, lab.rng, min(size, _MOST_NUMBERS // lab.x.shape[1]))
        distance, names = np.empty(len(drawn.x)), np.zeros(len(shifts), int)
        for mode, link in enumerate(self.links):
            for rows in np.array_split(np.flatnonzero(drawn.mode == mode), 16):
                distance[rows] = link.distance(drawn.x[rows], drawn.distance[rows])
            names[mode] = np.argmax(np.sum(self.margins[self.seen.mode == mode] <= 0, axis=0))
        column, scatter = names[drawn.mode], self._each("scatter")[drawn.mode]
        scores = distance / scatter * np.maximum(np.abs(distance) / _BELIEVED, 1)
        fails = (distance <= 0)[:, None] & (column[:, None] == np.arange(self.margins.shape[1]))
        # Away from 0 the margin is only extrapolated.
        bounds = distance[:, None] + np.outer(2 * scatter + np.abs(distance) / 2, [0, -1, 1])
        slopes = self._each("slope")
        costs = bounds * np.where(slopes > 0, slopes, slopes.max() or 1)[drawn.mode, None]
        found = Candidates(drawn.x, drawn.masses, Prediction(scores, column, fails, costs))
        centres = self.guide.centres
        weights = scipy.special.softmax(scipy.special.log_ndtr(-self.indices))
        proposal = Mixture(
            np.r_[(1 - _PRIOR_SHARE) * weights, _PRIOR_SHARE],
            np.r_[centres, 0 * centres[:1]],
            np.ones(len(centres) + 1),
        )
        return Frozen(found, proposal, lacks_a_mode)
