"""A Gaussian process of the cost, and importance sampling on it. All is NumPy in 64 bits."""

from ._model import Model
from ._sampler import CAUTION, NUM_COMPONENTS, Candidates, Mixture, draw_candidates, fit_proposal

__all__ = [
    "CAUTION",
    "NUM_COMPONENTS",
    "Candidates",
    "Mixture",
    "Model",
    "draw_candidates",
    "fit_proposal",
]
