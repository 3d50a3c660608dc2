"""The user's random variables, as a transform of independent standard normals."""

from ._categories import Category, categories
from ._conditional import conditional
from ._fields import field
from ._inputs import Inputs
from ._moments import by_moments
from ._recipes import measured, seed

__all__ = [
    "Category",
    "Inputs",
    "by_moments",
    "categories",
    "conditional",
    "field",
    "measured",
    "seed",
]
