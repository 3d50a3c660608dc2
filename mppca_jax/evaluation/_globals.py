"""Give a worker process the globals that the cost has here.

A worker imports the user's module anew, so a global that was set later has its old value there.
"""

import os
import random
from typing import Any

import numpy as np

from .. import _checks
from ._reach import globals_within_reach

# This runs in a worker, which would take seconds to import this package, so it goes there as text.
# Plain pickle sends a function only by its name.
_IN_A_WORKER = """
import functools, importlib, os, pickle

def holder(module, path):
    return functools.reduce(getattr, path, importlib.import_module(module))

def differing(given):
    for (module, path, name), kind, data in given:
        try:
            own = vars(owner := holder(module, path))[name]
            value = pickle.loads(data) if data else None
        except Exception:
            continue
        try:
            same = pickle.dumps(own) == pickle.dumps(value) if data else type(own).__name__ == kind
        except Exception:
            same = False
        if not same:
            yield owner, name, value, ".".join([module, *path, name])

def names(given):
    return [label for *_, label in differing(given)]

def start(given, mark, initializer, arguments):
    os.environ[mark] = "1"
    for owner, name, value, _ in list(differing(given)):
        setattr(owner, name, value)
    if initializer:
        initializer(*arguments)
"""
# Copies of one generator would give each worker the same noise.
_GENERATORS = np.random.Generator, np.random.RandomState, random.Random


def _call(name: str, *arguments: Any) -> tuple[Any, tuple]:
    """A function and its arguments, which run one of the functions above."""
    code = "(exec(source, scope := {}), scope[name](*arguments))[1]"
    return eval, (code, {"source": _IN_A_WORKER, "name": name, "arguments": arguments})


class Globals:
    """Those that a function can read: the ones that can be sent, and the ones that cannot."""

    def __init__(self, function: Any, own_processes: bool) -> None:
        """Where the user chose `own_processes`, a path may be meant to differ between them."""
        import cloudpickle

        self._sent, self._unsent, self._numbers = [], [], []
        kept = (*_GENERATORS, *((str, os.PathLike) if own_processes else ()))
        for place, value in globals_within_reach(function).items():
            if isinstance(value, kept):
                continue
            try:
                self._sent.append(entry := (place, None, cloudpickle.dumps(value)))
                self._numbers += [entry] * _holds_floats(value)
            except Exception:
                self._unsent.append((place, type(value).__name__, None))

    def start(self, mark: str, initializer: Any, arguments: tuple) -> tuple[Any, tuple]:
        """An initializer that sets them and the `mark`, and then runs the user's own."""
        return _call("start", self._sent, mark, initializer, arguments)

    def lacking_in(self, pool: Any) -> list[str]:
        """The names of those that cannot be sent, and are of another type in a worker."""
        return self._differing(pool, self._unsent)

    def warn_if_stale_in(self, pool: Any) -> None:
        for name in self._differing(pool, self._numbers):
            _checks.warn(
                f"The workers have another value of the global {name} than this process has, since "
                "they import its module anew. Pass it to the cost with functools.partial, or set "
                "it in the pool's initializer."
            )

    @staticmethod
    def _differing(pool: Any, given: list) -> list[str]:
        function, arguments = _call("names", given)
        return pool.submit(function, *arguments).result() if given else []


def _holds_floats(value: Any) -> bool:
    """Other globals are more often counters and logs than settings."""
    if isinstance(value, dict):
        return any(map(_holds_floats, value.values()))
    return isinstance(value, float) or (isinstance(value, np.ndarray) and value.dtype.kind == "f")
