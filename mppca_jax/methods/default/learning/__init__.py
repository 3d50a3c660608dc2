"""The second stage: learn a proposal."""

from ._planes import saved_planes
from ._proposal import Proposal
from ._stage import Learning
from .learners import MAX_REGRESSED_DIM

__all__ = ["MAX_REGRESSED_DIM", "Learning", "Proposal", "saved_planes"]
