"""What the proposal is made of: fitted components, tangent planes, and the shares of both."""

from ._components import Components
from ._least_squares import MAX_REGRESSED_DIM, LeastSquares
from ._requests import POOR_VARIANCE, PlaneRequests
from ._shares import WIDE_PROFILE, guessed_shares, improved_shares
from ._tangents import Tangents, chosen, most_planes, picked

__all__ = [
    "MAX_REGRESSED_DIM",
    "POOR_VARIANCE",
    "WIDE_PROFILE",
    "Components",
    "LeastSquares",
    "PlaneRequests",
    "Tangents",
    "chosen",
    "guessed_shares",
    "improved_shares",
    "most_planes",
    "picked",
]
