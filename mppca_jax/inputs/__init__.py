"""The user's random variables, as a transform of independent standard normals."""

from ._inputs import Inputs

__all__ = ["Inputs"]
