"""Samples with a guide's guesses."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int


class Guessed(NamedTuple):
    """Samples, each with its nearest mode and its distance from that one's boundary.

    Attributes:
        masses: over any event they sum to its probability.
        distance: in standard deviations of the inputs, and at most 0 in failure.
    """

    x: Float[np.ndarray, "n dim"]
    masses: Float[np.ndarray, " n"]
    mode: Int[np.ndarray, " n"]
    distance: Float[np.ndarray, " n"]

    def take(self, rows: np.ndarray) -> "Guessed":
        return Guessed(*(table[rows] for table in self))


def joined(first: Guessed, second: Guessed) -> Guessed:
    return Guessed(*map(np.concatenate, zip(first, second, strict=True)))
