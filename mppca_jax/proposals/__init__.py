"""Gaussian mixtures: densities, sampling and fitting. They know nothing of failure."""

from ._blend import Blend
from ._defended import Defended
from ._gmm import GMM, isotropic
from ._guarded import Fit, fit
from ._linalg import cholesky, eigh
from ._mixture import LOG_TWO_PI
from ._mppca import MPPCA, standard_normal
from ._planes import BLOCK, PROFILE, Planes, block, layer_log_ratios, layers, with_block
from ._shrinkage import shrunk
from ._subspace import noise_edges
from ._user import Model, UserProposal, checked_class, known_class

__all__ = [
    "BLOCK",
    "GMM",
    "LOG_TWO_PI",
    "MPPCA",
    "PROFILE",
    "Blend",
    "Defended",
    "Fit",
    "Model",
    "Planes",
    "UserProposal",
    "block",
    "checked_class",
    "cholesky",
    "eigh",
    "fit",
    "isotropic",
    "known_class",
    "layer_log_ratios",
    "layers",
    "noise_edges",
    "shrunk",
    "standard_normal",
    "with_block",
]
