"""For small budgets: a Gaussian process chooses the simulations, and checks correct it."""

from ._method import Surrogate

__all__ = ["Surrogate"]
