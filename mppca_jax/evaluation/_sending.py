"""Have a worker run the model that the caller has.

A worker imports the user's modules anew, so whatever was set or edited since has another value
there. Before its first call it compares each variable with the caller's, and takes the caller's.
"""

import os
import pickle
import secrets
import sys
from typing import Any

from . import _fingerprint
from ._fingerprint import Fingerprint, Variable, names_in

# Larger values go with every call only if a worker is seen to lack them.
_SMALL_BYTES = 2**14
REFUSAL = "another model"  # the `name` of the ImportError with which a worker refuses
# A worker would take seconds to import this package, so it gets this expression instead.
_CALL = """lambda argument: (
    __import__("os").environ.get("MPPCA_JAX_MODEL") == token or loads(adopt)(function),
    function(argument) if runs else None,
)[runs]"""


def _adopt(wanted: dict[str, tuple[str, bytes | None]], token: str, function: Any) -> None:
    """In a worker. A value that it takes can lead to further variables, so it looks again."""
    taken = {"the cost"}
    while differing := {
        label: own
        for label, own in Fingerprint(function, lines=True).variables.items()
        if label not in taken and label in wanted and own.digest != wanted[label][0]
    }:
        if lacking := [label for label in differing if wanted[label][1] is None]:
            raise ImportError(
                f"A worker has another value of {', '.join(lacking)} than this process has, and "
                "cannot be given this one. Set it when its module is imported, or in the pool's "
                "initializer alone, or pass it to the cost with functools.partial.",
                name=REFUSAL,
                path="\n".join(lacking),
            )
        for label, own in differing.items():
            value = pickle.loads(wanted[label][1] or b"")
            if isinstance(own.holder, dict):
                own.holder[own.name] = value
            else:
                setattr(own.holder, own.name, value)
        taken |= differing.keys()
    os.environ["MPPCA_JAX_MODEL"] = token


class Sent:
    """A function that takes its variables along when it is pickled.

    Args:
        initializer: the pool's. What it sets is meant to be each worker's own.
    """

    def __init__(self, function: Any, initializer: Any = None) -> None:
        self._function, self._token, self._runs = function, secrets.token_hex(8), True
        own = Fingerprint(function, lines=True).variables
        first = Fingerprint(initializer).variables
        lazy, assigned = (_names(found, "STORE_GLOBAL") for found in (own, first))
        assigned |= _names(first, "STORE_ATTR")
        used = _names(first, "LOAD_GLOBAL", "LOAD_ATTR")
        self._wanted: dict[str, tuple[str, bytes | None]] = {}
        self._large: dict[str, tuple[str, bytes]] = {}
        for label, variable in list(own.items())[1:]:
            value = variable.value
            # The initializer may have changed such a value in place, and would be undone.
            is_shared = variable.name in used and not _is_fixed(value)
            is_empty = is_shared and isinstance(value, dict | list | set) and not value
            data = _pickled(value) if variable.is_portable and not is_shared else None
            if value is ... or is_empty or variable.name in assigned | (set() if data else lazy):
                continue
            if data and len(data) > _SMALL_BYTES:
                self._large[label], data = (variable.digest, data), None
            self._wanted[label] = variable.digest, data
        self._pack()

    def _pack(self) -> None:
        import cloudpickle

        for module in (_fingerprint, sys.modules[__name__]):
            cloudpickle.register_pickle_by_value(module)
        wanted, token = self._wanted, self._token
        self._adopt = cloudpickle.dumps(lambda function: _adopt(wanted, token, function))

    def load_in(self, pool: Any, always: bool = False) -> None:
        """Learn from one worker which large values to send. `always` readies it in any case."""
        while always or self._large:
            probe = object.__new__(Sent)
            probe.__dict__ = vars(self) | {"_runs": False}
            try:
                return pool.submit(probe, None).result()
            except ImportError as error:
                lacking = (error.path or "").split("\n")
                if error.name != REFUSAL or not self._large.keys() >= set(lacking):
                    raise
                self._wanted |= {label: self._large.pop(label) for label in lacking}
                self._pack()

    def __call__(self, argument: Any) -> Any:
        return self._function(argument) if self._runs else None

    def __reduce__(self) -> Any:
        scope = {"token": self._token, "adopt": self._adopt, "loads": pickle.loads}
        return eval, (_CALL, scope | {"function": self._function, "runs": self._runs})


def _names(variables: dict[str, Variable], *operations: str) -> set[str]:
    codes = [variable.value for variable in variables.values() if variable.name == "__code__"]
    return set().union(*(names_in(code, *operations) for code in codes))


def _is_fixed(value: Any) -> bool:
    return isinstance(value, int | float | str | tuple | None) or callable(value)


def _pickled(value: Any) -> bytes | None:
    import cloudpickle

    try:
        return cloudpickle.dumps(value)
    except Exception:
        return None
