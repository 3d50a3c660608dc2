"""A paraboloid at each design point, as in SORM, from gradients or from differences."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from .._laboratory import Laboratory
from .._pace import FEW_INPUTS
from ._following import Follower, Tangent, curvature, mirrored
from ._frozen import Frozen, GivenUpError
from ._guided import Corrected, Guessed
from ._link import FEW_MARGINS

# Shares of the evaluations: those that search and that fit the links, and those that may have been
# spent when the first descent, any other, and the probes of curvature end.
_SEARCH, _LINKS = 0.16, 0.13
_FIRST_DESCENT, _DESCENTS, _PROBES = 0.45, 0.7, 0.5
_SEARCHES, _MOST_MODES, _MOST_PROBES = 2, 8, 60
# Following stops after so many surprises in a row have shown no new mode.
_IN_VAIN = 3
# A boundary this many standard deviations beyond the nearest holds no probability that matters.
_FURTHER = 2.5
# The checks need so many evaluations, whatever else is left undone.
_RESERVE = 40
# With up to so many inputs, a Gaussian process may learn a mode that could not be followed.
_PROCESS_INPUTS = 20
# A mode's samples, in three kinds: their shares, and their means and deviations across the
# boundary. The last kind takes no notice of the curvature, in case that is wrong.
_SHARES, _MEANS, _DEVIATIONS = np.array([[0.5, 0.35, 0.15], [0.1, -0.2, 0.0], [0.3, 0.8, 1.0]])
_BENT, _PRIOR_SHARE, _WIDEST = np.array([1.0, 1.0, 0.0]), 0.03, 2.0


class Paraboloid(NamedTuple):
    """Failure is `x @ normal >= offset + sum(curvatures * ((x - point) @ axes)**2) / 2`."""

    tangent: Tangent
    axes: Float[np.ndarray, "dim rank"]
    curvatures: Float[np.ndarray, " rank"]

    @classmethod
    def flat(cls, tangent: Tangent) -> "Paraboloid":
        return cls(tangent, np.zeros((len(tangent.point), 0)), np.zeros(0))

    def _rise(self, aside: np.ndarray) -> np.ndarray:
        return (aside - self.tangent.point @ self.axes) ** 2 @ self.curvatures / 2

    def distance(self, x: Float[np.ndarray, "n dim"]) -> Float[np.ndarray, " n"]:
        return self.tangent.offset + self._rise(x @ self.axes) - x @ self.tangent.normal

    def _sideways(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and deviation of the failures along each axis (Breitung 1984)."""
        pull = max(self.tangent.offset, 0) * self.curvatures
        precision = np.maximum(1 + pull, _WIDEST**-2)
        return pull * (self.tangent.point @ self.axes) / precision, precision**-0.5

    def moved(self, x: np.ndarray, shift: float, rng: np.random.Generator) -> np.ndarray:
        """Samples of the prior, made into samples of this mode."""
        kind, normal = rng.choice(len(_SHARES), len(x), p=_SHARES), self.tangent.normal
        (mean, deviation), aside, along = self._sideways(), x @ self.axes, x @ normal
        change = _BENT[kind, None] * (mean + (deviation - 1) * aside)
        height = self.tangent.offset - shift + _BENT[kind] * self._rise(aside + change)
        height += _MEANS[kind] + _DEVIATIONS[kind] * along
        return x + np.c_[change, height - along] @ np.c_[self.axes, normal].T

    def log_ratio(self, x: np.ndarray, shift: float) -> np.ndarray:
        """The density of those samples, over the prior's."""
        (mean, deviation), aside, along = self._sideways(), x @ self.axes, x @ self.tangent.normal
        sideways = np.sum(aside**2 - ((aside - mean) / deviation) ** 2, axis=1) / 2
        sideways -= np.log(deviation).sum()
        across = along[:, None] - self.tangent.offset + shift - np.outer(self._rise(aside), _BENT)
        each = (along[:, None] ** 2 - ((across - _MEANS) / _DEVIATIONS) ** 2) / 2
        each += np.outer(sideways, _BENT) + np.log(_SHARES / _DEVIATIONS)
        return np.logaddexp.reduce(each, axis=1)


class Paraboloids(NamedTuple):
    """A `Guide`."""

    modes: list[Paraboloid]

    @property
    def centres(self) -> Float[np.ndarray, "modes dim"]:
        return np.array([max(m.tangent.offset, 0) * m.tangent.normal for m in self.modes])

    def axes(self, mode: int) -> Float[np.ndarray, "dim axes"]:
        return self.modes[mode].axes

    def guess(self, x: np.ndarray, masses: np.ndarray | None = None) -> Guessed:
        each = np.array([mode.distance(x) for mode in self.modes])
        masses = np.zeros(len(x)) if masses is None else masses
        return Guessed(x, masses, each.argmin(axis=0), each.min(axis=0))

    def draw(self, shifts: np.ndarray, rng: np.random.Generator, size: int) -> Guessed:
        offsets = np.array([mode.tangent.offset for mode in self.modes]) - shifts
        shares = scipy.special.softmax(scipy.special.log_ndtr(-offsets) / 2)
        counts = np.ceil((1 - _PRIOR_SHARE) * size * shares).astype(int)
        plain = int(np.ceil(_PRIOR_SHARE * size))
        x = rng.standard_normal((counts.sum() + plain, len(self.modes[0].tangent.point)))
        for mode, shift, rows in zip(
            self.modes, shifts, np.split(x, np.cumsum(counts)), strict=False
        ):
            rows[:] = mode.moved(rows, shift, rng)
        ratios = [
            mode.log_ratio(x, shift) + np.log(count)
            for mode, shift, count in zip(self.modes, shifts, counts, strict=True)
        ]
        total = np.logaddexp(np.logaddexp.reduce(ratios, axis=0), np.log(plain))
        return self.guess(x, np.exp(-np.minimum(total, 600)))

    def far(self, scales: np.ndarray, wanted: np.ndarray, rng: np.random.Generator) -> Guessed:
        """A sample that is too near a mode is reflected away from it."""
        x = scales[:, None] * rng.standard_normal((len(scales), len(self.modes[0].tangent.point)))
        for mode, least in zip(self.modes, wanted, strict=True):
            x -= np.outer(2 * np.maximum(least - mode.distance(x), 0), mode.tangent.normal)
        return self.guess(x)


class _Modes:
    """The design points so far, and whether a surprise is left that none of them explains."""

    def __init__(self, lab: Laboratory) -> None:
        self._lab, self.has_lost_one = lab, False
        self.tangents: list[Tangent] = []
        self._mirrors: dict[int, int] = {}  # by a mode's index, that of the one that it mirrors

    @property
    def planes(self) -> Paraboloids:
        return Paraboloids(list(map(Paraboloid.flat, self.tangents)))

    def _limit(self, share: float) -> float:
        """A target paces the run, but a mode that is met must be followed, whatever that takes."""
        pace = self._lab.pace
        scale = pace.evaluations if share == _FIRST_DESCENT else pace.plan.budget
        return min(share * scale, pace.plan.budget - _RESERVE)

    def affords(self, gradients: int = 1) -> bool:
        price = gradients * self._lab.pace.gradient_price
        return self._lab.spent + price < self._limit(_DESCENTS) and len(self.tangents) < _MOST_MODES

    def follow(self, x: np.ndarray, margin: int, share: float = _DESCENTS) -> Tangent | bool:
        far = min((mode.offset for mode in self.tangents), default=np.inf) + _FURTHER
        found = Follower(self._lab, margin, self._limit(share)).follow(x, self.tangents, far)
        if isinstance(found, Tangent):
            self.tangents.append(found)
            faces_none = all(found.normal @ other.normal > -0.8 for other in self.tangents)
            if faces_none and found.offset > 1 and (other := mirrored(self._lab, found)):
                self._mirrors[len(self.tangents)] = len(self.tangents) - 1
                self.tangents.append(other)
        return found

    def explain(self, x: np.ndarray, margins: np.ndarray, surprises: np.ndarray) -> None:
        """Follow the surprises, failures first and the nearest first, until none is news."""
        rows = np.flatnonzero(surprises.any(axis=1))
        rows = rows[np.lexsort((np.linalg.norm(x[rows], axis=1), margins[rows].min(axis=1) > 0))]
        in_vain, known = 0, len(self.tangents)
        for row in rows:
            if any(x[row] @ mode.normal > mode.offset - 1 for mode in self.tangents[known:]):
                continue
            margin = int(np.argmin(np.where(surprises[row], margins[row], np.inf)))
            if not self.affords():
                self.has_lost_one |= not in_vain
                return
            found = self.follow(x[row], margin)
            self.has_lost_one |= found is False
            in_vain = in_vain + 1 if found is True else 0
            if self.has_lost_one or in_vain == _IN_VAIN:
                return

    def curved(self) -> Paraboloids:
        """Probes go to the modes by their probabilities, and a mirror image needs none."""
        pace = self._lab.pace
        price = pace.gradient_price + (not pace.plan.gradients)
        count = max(_PROBES * pace.evaluations - self._lab.spent, 0) / price
        shares = scipy.special.log_ndtr(-np.array([mode.offset for mode in self.tangents])) / 2
        shares[list(self._mirrors)] = -np.inf
        modes: list[Paraboloid] = []
        for index, share in enumerate(scipy.special.softmax(shares)):
            tangent, probes = self.tangents[index], min(int(share * count), _MOST_PROBES)
            if index in self._mirrors:
                modes.append(modes[self._mirrors[index]]._replace(tangent=tangent))
            else:
                modes.append(Paraboloid(tangent, *curvature(self._lab, tangent, probes)))
        return Paraboloids(modes)


def suits(lab: Laboratory) -> bool:
    return lab.pace.plan.dim > FEW_INPUTS and lab.left >= lab.pace.gradient_price + 1.5 * _RESERVE


def learnt(lab: Laboratory) -> Frozen | None:
    """Descend to a design point, search for others, probe their curvature, and fit the links."""
    if not suits(lab):
        return None
    pace, modes = lab.pace, _Modes(lab)
    earlier = lab.x, lab.margins
    _descend(lab, modes)
    if not modes.tangents or modes.has_lost_one:
        return _given_up(lab)
    apart = modes.planes.guess(earlier[0]).distance > 1
    modes.explain(*earlier, (earlier[1] <= 0) & apart[:, None])
    model = Corrected(lab, modes.planes)
    model.learn(pace.rows(_LINKS / 4))
    for _ in range(_SEARCHES):
        if modes.has_lost_one:
            break
        x, margins, surprises = model.search(pace.rows(_SEARCH / _SEARCHES))
        modes.explain(x, margins, surprises)
        # A mode that no sample has reached may still show as a low margin.
        if len(x) and not surprises.any() and modes.affords(10):
            row, margin = np.unravel_index(np.argmin(margins / _units(margins)), margins.shape)
            modes.has_lost_one |= modes.follow(x[row], int(margin)) is False and bool(
                np.ptp(margins)
            )
        model.use(modes.planes, modes.planes.guess(model.seen.x))
    if modes.has_lost_one and (pace.could_sample(lab.spent) or pace.plan.dim <= _PROCESS_INPUTS):
        return _given_up(lab)
    guide = modes.curved()
    model.use(guide, guide.guess(model.seen.x))
    model.learn(pace.rows(_LINKS / 4))
    model.learn(pace.rows(_LINKS / 2))
    return model.frozen(modes.has_lost_one)


def _descend(lab: Laboratory, modes: _Modes) -> None:
    """From the lowest sample of each margin, beginning with the one that is nearest to failing."""
    x, margins = lab.x, lab.margins / _units(lab.margins)
    order = np.argsort(margins.min(axis=0))[: 1 if margins.shape[1] > FEW_MARGINS else None]
    for margin in order:
        if (not modes.tangents and margin == order[0]) or modes.affords(10):
            modes.follow(x[np.argmin(margins[:, margin])], int(margin), _FIRST_DESCENT)


def _units(margins: np.ndarray) -> np.ndarray:
    """Each margin's typical size, or one for all if they are many."""
    sizes = np.abs(np.clip(margins, -1e30, 1e30))
    return np.median(sizes, axis=0 if margins.shape[1] <= FEW_MARGINS else None) + 1e-300


def _given_up(lab: Laboratory) -> None:
    if lab.pace.could_sample(lab.spent):
        raise GivenUpError
