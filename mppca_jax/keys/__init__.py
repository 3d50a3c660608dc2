"""Simulators that take a random key, with their own draws turned into inputs."""

from ._keyed import Keyed, keyed

__all__ = ["Keyed", "keyed"]
