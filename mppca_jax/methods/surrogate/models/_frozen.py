"""What every cheap model hands to the checks."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ....gaussian_process import Candidates, Mixture


class Frozen(NamedTuple):
    """A model that has learnt all that it will.

    Attributes:
        candidates: weighted samples with its predictions, which give its probability.
        proposal: Gaussians at its modes.
        lacks_a_mode: whether it has met failures that it could not learn.
        jumps: for each margin, how far it jumps at 0, from 0 to 1.
        far: samples that it calls safe, which are simulated before the checks.
        is_process: whether it is a Gaussian process, which claims to know the cost everywhere.
    """

    candidates: Candidates
    proposal: Mixture
    lacks_a_mode: bool
    jumps: Float[np.ndarray, " margins"] | float = 0.0
    far: Float[np.ndarray, "n dim"] | None = None
    is_process: bool = False


class GivenUpError(Exception):
    """The cost fits no cheap model, and enough evaluations are left to sample."""
