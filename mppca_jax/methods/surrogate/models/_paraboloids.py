"""A paraboloid at each design point, as in SORM, from gradients or from differences."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from ._following import Tangent
from ._guessed import Guessed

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

    @property
    def bends(self) -> Float[np.ndarray, "dim axes"]:
        """Its axes; or, if it was not probed, the ways that its normal turned on the way there."""
        if len(self.curvatures):
            return self.axes
        normal = self.tangent.normal
        turns = self.tangent.turns.reshape(-1, len(normal))[::-1]
        return np.linalg.qr(np.r_[normal[None], turns].T)[0][:, 1:]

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
    modes: list[Paraboloid]

    @property
    def centres(self) -> list[Float[np.ndarray, " dim"]]:
        return [max(mode.tangent.offset, 0) * mode.tangent.normal for mode in self.modes]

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
