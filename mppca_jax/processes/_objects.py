"""The states of a plain Python process: reading their numbers."""

import collections
import dataclasses
import inspect
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ..evaluation import GENERATORS

_SEQUENCES = list | tuple | collections.deque
# How far into a state numbers are looked for. A Gymnasium wrapper is one level.
_DEEPEST, _MOST_ITEMS = 10, 32
# Beyond the first many numbers, only those that were seen to change are kept, up to the second.
_FEW_NUMBERS, _MOST_NUMBERS = 32, 256
# One step toward a number: by "item", "attribute" or "length", with the index or the name.
Route = tuple[tuple[str, Any], ...]


def numbers_in(value: Any, route: Route = (), around: tuple[int, ...] = ()) -> dict[Route, Any]:
    """A copy of every number and array of numbers that `value` holds, by the way to it."""
    if isinstance(value, numbers.Real | np.generic | np.ndarray | jax.Array):
        array = np.array(value)
        return {route: array} if array.dtype.kind in "biuf" and array.size else {}
    if id(value) in around or len(route) >= _DEEPEST:
        return {}
    found: dict[Route, Any] = {}
    if isinstance(value, Mapping | _SEQUENCES | set) and not isinstance(value, tuple):
        found[*route, ("length", "length")] = np.array(len(value))
    for way, part in _parts_of(value)[:_MOST_ITEMS]:
        found |= numbers_in(part, (*route, way), (*around, id(value)))
    return found


def _parts_of(value: Any) -> list[tuple[tuple[str, Any], Any]]:
    if isinstance(value, Mapping):
        return [(("item", key), part) for key, part in value.items() if isinstance(key, str | int)]
    if isinstance(value, _SEQUENCES) and not hasattr(value, "_fields"):
        return [(("item", index), part) for index, part in enumerate(value)]
    if inspect.ismodule(value) or inspect.isclass(value) or isinstance(value, GENERATORS):
        return []
    names = [
        name for kind in ("_fields", "__slots__", "__dict__") for name in getattr(value, kind, ())
    ]
    return [(("attribute", name), getattr(value, name, None)) for name in names]


@dataclasses.dataclass(frozen=True)
class Reader:
    """Reads the same numbers from each state. One that a state lacks is 0.

    Attributes:
        blanks: zeros of each number's shape and type.
    """

    blanks: dict[Route, np.ndarray]

    @classmethod
    def learnt_from(cls, samples: Sequence[dict[Route, np.ndarray]]) -> "Reader":
        blanks, changing = {}, []
        for route in dict.fromkeys(route for sample in samples for route in sample):
            values = [sample[route] for sample in samples if route in sample]
            if len({value.shape for value in values}) == 1:
                whole = all(value.dtype.kind != "f" for value in values)
                blanks[route] = np.zeros(values[0].shape, np.int32 if whole else float)
                if len(values) < len(samples) or np.any(np.array(values) != values[0]):
                    changing.append(route)
        if sum(blank.size for blank in blanks.values()) > _FEW_NUMBERS:
            totals = np.cumsum([blanks[route].size for route in changing])
            if len(totals) and totals[-1] > _MOST_NUMBERS and blanks.keys() != {()}:
                raise ValueError(
                    f"The state holds {totals[-1]:,} numbers that change, too many to learn from. "
                    "Give the process an observe= that returns one array of those that matter."
                )
            blanks = {route: blanks[route] for route in changing}
        return cls(blanks)

    def __call__(self, states: Sequence[Any]) -> Any:
        """An array for each number, by a name such as "0.state"; or one, if that is the state."""
        columns = {}
        for route, blank in self.blanks.items():
            column = np.zeros((len(states), *blank.shape))
            for row, state in enumerate(states):
                value: Any = state
                try:
                    for way, name in route:
                        if way == "attribute":
                            value = getattr(value, name)
                        else:
                            value = value[name] if way == "item" else len(value)
                    column[row] = value
                except (AttributeError, LookupError, TypeError, ValueError):
                    continue
            with np.errstate(invalid="ignore", over="ignore"):
                kind = jax.dtypes.canonicalize_dtype(blank.dtype)
                columns[".".join(str(name) for _, name in route)] = column.astype(kind)
        return columns.get("", columns)
