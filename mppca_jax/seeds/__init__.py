"""A simulator of a NumPy generator as a cost of standard normal inputs."""

from ._seeded import Seeded, seeded

__all__ = ["Seeded", "seeded"]
