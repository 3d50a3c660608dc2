"""Tell traced programs apart by what they compute."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from .. import _checks
from ._jaxprs import bare, is_key, live_equations

_PLAIN = bool | int | float | str | bytes | np.dtype | None
# JAX traces an inner `jit`, or the body of a `scan`, once for each value of this context.
_moment = jax.make_user_context()


def as_of(moment: object) -> AbstractContextManager[Any]:
    """Trace without the traces that JAX kept from any other moment. `object()` is a new one."""
    return _moment(moment)


class Digest(NamedTuple):
    """Two programs with equal digests compute the same.

    Attributes:
        text: of the equations and their numbers. It is the same in every process.
        objects: what only compares within this process, such as the function of a callback.
    """

    text: str
    objects: list[Any]


def digest_of(*values: Any) -> Digest:
    """Of programs, arrays and plain values."""
    text, objects = hashlib.sha256(), []
    for part in _parts(values, objects):
        text.update(part if isinstance(part, bytes) else repr(part).encode())
    return Digest(text.hexdigest(), objects)


def _parts(value: Any, objects: list[Any]) -> Iterator[Any]:
    if isinstance(value, ClosedJaxpr | Jaxpr):
        yield from _equations(value, objects)
    elif isinstance(value, tuple | list):
        yield len(value)
        for item in value:
            yield from _parts(item, objects)
    elif isinstance(value, _PLAIN):
        yield value
    elif not hasattr(value, "dtype"):
        objects.append(value)
        yield re.sub(r"0x[0-9a-f]+", "", repr(value))
    elif _checks.is_traced(value):
        objects.append(object())  # a program that holds it serves no later call
    elif isinstance(value, jax.Ref) or not getattr(value, "is_fully_addressable", True):
        objects.append(id(value))
    else:
        with _checks.outside_traces():
            array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
        yield from (array.shape, array.dtype, array.tobytes())


def _equations(program: Any, objects: list[Any]) -> Iterator[Any]:
    """Only those that matter. Others may change freely, as `checkify`'s serial numbers do."""
    jaxpr = bare(program)
    constants = dict(zip(jaxpr.constvars, getattr(program, "consts", ()), strict=False))
    given = [v for v in (*jaxpr.constvars, *jaxpr.invars) if v not in constants]
    numbers = {variable: number for number, variable in enumerate(given)}

    def read(atom: Any) -> Any:
        known = atom.val if isinstance(atom, Literal) else constants.get(atom, numbers.get(atom))
        return str(atom.aval), known

    for eqn in reversed(live_equations(program, _operands)):
        settings = [item for item in sorted(eqn.params.items()) if not _is_idle(eqn, item[1])]
        if eqn.primitive.name == "check":  # its message has a serial number too
            objects.append(settings)
            settings = []
        yield from _parts((eqn.primitive.name, list(map(read, _operands(eqn))), settings), objects)
        numbers |= {variable: len(numbers) + i for i, variable in enumerate(eqn.outvars)}
    yield from _parts(list(map(read, jaxpr.outvars)), objects)


def _operands(eqn: Any) -> list[Any]:
    """Of a `checkify.check`, only its conditions."""
    is_check = eqn.primitive.name == "check"
    return [atom for atom in eqn.invars if not is_check or atom.aval.dtype == bool]


def _is_idle(eqn: Any, setting: Any) -> bool:
    """Functions that are made anew at each trace, and that change no value of this program.

    They are the rules for transforming it, and the callbacks with which Equinox raises.
    """
    if eqn.primitive.name.startswith("custom_") and "call" in eqn.primitive.name:
        return not isinstance(setting, ClosedJaxpr | Jaxpr | _PLAIN)
    return getattr(getattr(setting, "callback_func", None), "__module__", "") == "equinox._errors"
