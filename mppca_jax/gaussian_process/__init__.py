"""A Gaussian process of the cost, and importance sampling on it. All is NumPy in 64 bits."""

from ._model import Model, Prediction
from ._sampler import CAUTION, NUM_COMPONENTS, Candidates, Mixture, draw_candidates, fit_proposal

__all__ = [
    "CAUTION",
    "NUM_COMPONENTS",
    "Candidates",
    "Mixture",
    "Model",
    "Prediction",
    "draw_candidates",
    "fit_proposal",
]
