"""Black boxes that worker processes can import without importing JAX."""

import os


def plane(x):
    return 2.5 - x[0]


def raises(x):
    if x[1] > 2.2:
        raise RuntimeError("<mesh> did not converge")
    return 2.5 - x[0]


def dies(x):
    if x[1] > 2.2:
        os._exit(1)
    return 2.5 - x[0]


class Interrupted(BaseException):
    """Stands for Ctrl-C."""


calls = {"seen": [], "limit": None}


def logged(x):
    """The cost of the stored checkpoints: two planes, with a log of its calls."""
    if len(calls["seen"]) == calls["limit"]:
        raise Interrupted
    calls["seen"].append(tuple(x))
    return 3.0 - max(x[0], x[1])
