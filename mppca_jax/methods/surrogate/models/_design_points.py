"""Which samples to follow to a design point, and how to share the probes of curvature."""

import numpy as np
import scipy
from jaxtyping import Bool, Float

from .._laboratory import Laboratory
from ._following import Follower, Tangent, curvature, mirrored
from ._link import FEW_MARGINS
from ._paraboloids import Paraboloid, Paraboloids

# The shares of the evaluations that may have been spent when the first descent ends, and any other.
_FIRST_DESCENT, _DESCENTS = 0.45, 0.85
# The probes of curvature take this share of the evaluations, or this of those that are left.
_PROBES, _PROBES_OF_THE_REST = 0.22, 0.35
_MOST_MODES, _MOST_PROBES = 8, 60
# Following stops after so many surprises in a row have shown no new mode.
_IN_VAIN, _MOST_SURPRISES = 3, 24
# Far ends of the known modes can go on giving surprises. Once they have wasted this share of the
# evaluations, a surprise is followed only if it still fails at this share of its distance.
_WASTE, _NEARER = 0.08, 0.85
# A boundary this many standard deviations beyond the nearest holds no probability that matters.
_FURTHER = 2.5
# The checks need so many evaluations, whatever else is left undone.
_RESERVE = 40
# Gradients are cheap if so many are within reach. Then samples that did not fail are followed too.
_PLENTY = 10


class DesignPoints:
    """Those found so far.

    Attributes:
        has_lost_one: whether a surprise is left that no mode explains.
    """

    def __init__(self, lab: Laboratory, known: Float[np.ndarray, "modes dim"]) -> None:
        """`known` are those of a coarse model."""
        self._lab, self._given, self.has_lost_one = lab, list(known), False
        self.tangents: list[Tangent] = []
        self._wasted = 0
        self._mirrors: dict[int, int] = {}  # by a mode's index, that of the one that it mirrors

    @property
    def planes(self) -> Paraboloids:
        return Paraboloids(list(map(Paraboloid.flat, self.tangents)))

    @property
    def num_distinct(self) -> int:
        return len(self.tangents) - len(self._mirrors)

    def _limit(self, is_first: bool = False) -> float:
        """A target paces the run, but a mode that is met must be followed, whatever that takes."""
        pace = self._lab.pace
        wanted = _FIRST_DESCENT * pace.evaluations if is_first else _DESCENTS * pace.plan.budget
        return min(wanted, pace.plan.budget - _RESERVE)

    def _affords(self) -> bool:
        spent = self._lab.spent + self._lab.pace.gradient_price
        return spent < self._limit() and len(self.tangents) < _MOST_MODES

    def _has_plenty(self) -> bool:
        pace = self._lab.pace
        spent = self._lab.spent + _PLENTY * pace.gradient_price
        return self._affords() and spent < min(self._limit(), _DESCENTS * pace.evaluations)

    def _follow(self, x: np.ndarray, margin: int) -> Tangent | bool:
        known = [*self._given, *self.planes.centres]
        far = min(map(np.linalg.norm, known), default=np.inf) + _FURTHER
        follower = Follower(self._lab, margin, self._limit(not known))
        found = follower.follow(x, known, float(far))
        if found is False and follower.best:  # a rough plane is a better guide than none
            self.tangents.append(follower.best)
            self.has_lost_one = True
        if isinstance(found, Tangent):
            self.tangents.append(found)
            faces_none = all(found.normal @ point > -0.8 * np.linalg.norm(point) for point in known)
            if faces_none and found.offset > 1 and (other := mirrored(self._lab, found)):
                self._mirrors[len(self.tangents)] = len(self.tangents) - 1
                self.tangents.append(other)
        return found

    def descend(self, x: np.ndarray, margins: np.ndarray) -> None:
        """From the lowest sample of each margin, and first for the one nearest to failing."""
        sizes, are_few = np.abs(np.clip(margins, -1e30, 1e30)), margins.shape[1] <= FEW_MARGINS
        margins = margins / (np.median(sizes, axis=0 if are_few else None) + 1e-300)
        for margin in np.argsort(margins.min(axis=0))[: None if are_few else 1]:
            is_first = not self._given and not self.tangents
            has_room = self._lab.left - self._lab.pace.gradient_price >= _RESERVE
            is_flat = len(x) > 1 and not np.ptp(sizes[:, margin])
            if not is_flat and (has_room if is_first else self._has_plenty()):
                self._follow(x[np.argmin(margins[:, margin])], int(margin))

    def explain(
        self, x: np.ndarray, margins: np.ndarray, surprises: Bool[np.ndarray, "n margins"]
    ) -> None:
        """Follow the surprises, failures first and the nearest first, until none is news."""
        rows = np.flatnonzero(surprises.any(axis=1))
        rows = rows[np.lexsort((np.linalg.norm(x[rows], axis=1), margins[rows].min(axis=1) > 0))]
        in_vain, known = 0, len(self.tangents)
        for row in rows[:_MOST_SURPRISES]:
            if any(x[row] @ mode.normal > mode.offset - 1 for mode in self.tangents[known:]):
                continue
            start, before = x[row], self._lab.spent
            margin = int(np.argmin(np.where(surprises[row], margins[row], np.inf)))
            if self._wasted > _WASTE * self._lab.pace.evaluations and self._lab.left > _RESERVE:
                start = _NEARER * start
                if self._lab.simulate(start[None]).min() > 0:
                    continue
            if not self._affords():
                self.has_lost_one = True
                return
            found = self._follow(start, margin)
            self._wasted += (self._lab.spent - before) * (found is True)
            self.has_lost_one |= found is False
            in_vain = in_vain + 1 if found is True else 0
            if found is False or in_vain == _IN_VAIN:
                return

    def curved(self) -> Paraboloids:
        """Probes go to the modes by their probabilities, and a mirror image needs none."""
        if not self.tangents:
            return self.planes
        pace = self._lab.pace
        price = pace.gradient_price + (not pace.plan.gradients)
        allowed = min(_PROBES * pace.evaluations, _PROBES_OF_THE_REST * self._lab.left)
        count = allowed / price
        shares = scipy.special.log_ndtr(-np.array([mode.offset for mode in self.tangents])) / 2
        shares[list(self._mirrors)] = -np.inf
        modes: list[Paraboloid] = []
        for index, share in enumerate(scipy.special.softmax(shares)):
            tangent, probes = self.tangents[index], min(int(share * count), _MOST_PROBES)
            probes *= probes > 1  # one alone shows a direction, and little of its curvature
            if index in self._mirrors:
                modes.append(modes[self._mirrors[index]]._replace(tangent=tangent))
            else:
                modes.append(Paraboloid(tangent, *curvature(self._lab, tangent, probes)))
        return Paraboloids(modes)
