"""A guide knows some modes, and guesses how far any sample is from the nearest."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ._coarse import Coarse
from ._guessed import Guessed, joined
from ._paraboloids import Paraboloid, Paraboloids

# Within this many standard deviations of its boundary, a paraboloid overrules the coarse model.
_ZONE = 1.5


class Guide(NamedTuple):
    """The coarse model's modes, if there is one, and then a paraboloid for each other mode."""

    coarse: Coarse | None
    paraboloids: Paraboloids

    @property
    def _first(self) -> int:
        return len(self.coarse.centres) if self.coarse else 0

    @property
    def centres(self) -> Float[np.ndarray, "modes dim"]:
        """Each mode's most likely failure."""
        return np.array([*(self.coarse.centres if self.coarse else ()), *self.paraboloids.centres])

    def axes(self, mode: int) -> Float[np.ndarray, "dim axes"]:
        """The directions in which its boundary bends most."""
        if self.coarse and mode < self._first:
            return self.coarse.axes[mode]
        return self.paraboloids.modes[mode - self._first].bends

    def with_modes(self, new: list[Paraboloid]) -> "Guide":
        return self._replace(paraboloids=Paraboloids(self.paraboloids.modes + new))

    def _numbered(self, guessed: Guessed) -> Guessed:
        return guessed._replace(mode=guessed.mode + self._first)

    def guess_again(self, earlier: Guessed) -> Guessed:
        """The coarse model is known only where it was run, so its guesses are kept."""
        if not self.paraboloids.modes:
            return earlier
        own = self._numbered(self.paraboloids.guess(earlier.x, earlier.masses))
        nearer = (earlier.mode >= self._first) | (own.distance < earlier.distance)
        return earlier._replace(
            mode=np.where(nearer, own.mode, earlier.mode),
            distance=np.where(nearer, own.distance, earlier.distance),
        )

    def draw(self, shifts: np.ndarray, rng: np.random.Generator, size: int) -> Guessed:
        """Weighted samples that cover the boundaries, if those are so shifted."""
        if self.coarse and not self.paraboloids.modes:
            return self.coarse.near
        own = self._numbered(self.paraboloids.draw(shifts[self._first :], rng, size))
        if not self.coarse:
            return own
        outside = self.paraboloids.guess(self.coarse.near.x).distance >= _ZONE
        return joined(self.coarse.near.take(outside), own.take(own.distance < _ZONE))

    def far(self, scales: np.ndarray, wanted: np.ndarray, rng: np.random.Generator) -> Guessed:
        """Samples of about these deviations, if possible as far from each mode as is wanted."""
        if self.coarse:
            return self.guess_again(self.coarse.far)
        return self.paraboloids.far(scales, wanted, rng)
