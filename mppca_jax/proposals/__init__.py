"""Gaussian mixtures: densities, sampling and fitting. They know nothing of failure."""

from ._defended import Defended
from ._gmm import GMM, isotropic
from ._guarded import Fit, fit
from ._linalg import cholesky, eigh
from ._mixture import LOG_TWO_PI
from ._mppca import MPPCA, standard_normal
from ._shrinkage import shrunk
from ._subspace import noise_edges
from ._user import Model, UserProposal, checked_class, known_class

__all__ = [
    "GMM",
    "LOG_TWO_PI",
    "MPPCA",
    "Defended",
    "Fit",
    "Model",
    "UserProposal",
    "checked_class",
    "cholesky",
    "eigh",
    "fit",
    "isotropic",
    "known_class",
    "noise_edges",
    "shrunk",
    "standard_normal",
]
