"""Gaussian mixtures: densities, sampling and fitting. They know nothing of failure."""

from ._gmm import GMM
from ._mppca import MPPCA

__all__ = ["GMM", "MPPCA"]
