"""Mixtures: densities, sampling and fitting. They know nothing of failure."""

from ._cells import bounds, cells_of, chance_between
from ._cut_sets import BLOCK as CUT_SET_BLOCK, SLACKS, CutSets
from ._defended import Defended
from ._gmm import GMM, isotropic
from ._guarded import Fit, fit
from ._linalg import cholesky, eigh
from ._mixture import LOG_TWO_PI
from ._mppca import MPPCA, standard_normal
from ._products import Products, log_ratios_at
from ._shrinkage import shrunk
from ._subspace import noise_edges
from ._user import Model, UserProposal, checked_class, known_class
from ._with_parts import WithParts

__all__ = [
    "CUT_SET_BLOCK",
    "GMM",
    "LOG_TWO_PI",
    "MPPCA",
    "SLACKS",
    "CutSets",
    "Defended",
    "Fit",
    "Model",
    "Products",
    "UserProposal",
    "WithParts",
    "bounds",
    "cells_of",
    "chance_between",
    "checked_class",
    "cholesky",
    "eigh",
    "fit",
    "isotropic",
    "known_class",
    "log_ratios_at",
    "noise_edges",
    "shrunk",
    "standard_normal",
]
