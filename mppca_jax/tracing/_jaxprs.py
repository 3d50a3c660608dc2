"""Walk a jaxpr and read its equations, in the same way on every JAX version."""

import re
from collections.abc import Callable, Sequence
from pathlib import PurePath
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import source_info_util
from jax.extend.core import Literal, jaxprs_in_params

# The operation that `stepping.rollout` leaves in a program, where it runs as native code.
NATIVE_PRIMITIVE = "rollout"
_CALLS = frozenset(
    """jit closed_call core_call eval_jaxpr remat2 checkpoint custom_jvp_call custom_vjp_call
    custom_vmap_call""".split()  # noqa: SIM905
)


def is_key(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def bare(program: Any) -> Any:
    """The jaxpr, whether it comes with its constants or not."""
    return getattr(program, "jaxpr", program)


def called(eqn: Any) -> Any:
    """The program that an equation merely calls, or None."""
    if eqn.primitive.name not in _CALLS:
        return None
    return next(eqn.params[name] for name in ("jaxpr", "call_jaxpr", "call") if name in eqn.params)


def library_name(eqn: Any) -> str | None:
    """The name of the function of `jax.random` that an equation calls, if it calls one."""
    if eqn.primitive.name != "jit":
        return None
    source = bare(eqn.params["jaxpr"]).debug_info.func_src_info or ""
    return eqn.params["name"] if re.search(r"jax[/\\]_src[/\\]random", source) else None


def place_of(eqn: Any) -> str:
    """The file and line in the user's code, as in `model.py:12`."""
    found = re.match(r"(.*?):(\d+)(:\d+)? \(", source_info_util.summarize(eqn.source_info))
    return f"{PurePath(found[1]).name}:{found[2]}" if found else "an unknown place"


def primitives_of(program: Any) -> set[str]:
    names = set()
    for eqn in bare(program).eqns:
        names |= {eqn.primitive.name}.union(*map(primitives_of, jaxprs_in_params(eqn.params)))
    return names


def scan_parts(eqn: Any, operands: Sequence[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """A scan's constants, carry and scanned operands. Only the last have an axis more."""
    body = bare(eqn.params["jaxpr"])

    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True))

    end = unstacked(eqn.invars, body.invars)
    start = end - unstacked(eqn.outvars, body.outvars)
    return list(operands[:start]), list(operands[start:end]), list(operands[end:])


def while_parts(eqn: Any, operands: Sequence[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """The constants of a loop's condition, those of its body, and its carry."""
    start = eqn.params["cond_nconsts"]
    end = start + eqn.params["body_nconsts"]
    return list(operands[:start]), list(operands[start:end]), list(operands[end:])


def bound(eqn: Any, operands: Sequence[Any]) -> list[Any]:
    """The results of an equation as it stands."""
    with eqn.ctx.manager:
        results = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return list(results) if eqn.primitive.multiple_results else [results]


def _as_it_is(value: Any, aval: Any) -> Any:
    return value if is_key(aval) or isinstance(value, jax.Array) else np.asarray(value, aval.dtype)


def variables_of(
    program: Any,
    arguments: Sequence[Any],
    apply: Callable[[int, Any, list[Any]], Sequence[Any]],
    lift: Callable[[Any, Any], Any] = _as_it_is,
) -> Callable[[Any], Any]:
    """Go through a program, and give a function that reads the value of any of its variables.

    Args:
        apply: `apply(index, equation, operands)` gives the results of one equation.
        lift: `lift(constant, aval)` turns a constant into the kind of value that `apply` takes.
    """
    jaxpr = bare(program)
    held = zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True)
    values = {variable: lift(value, variable.aval) for variable, value in held}
    values |= zip(jaxpr.invars, arguments, strict=True)

    def read(atom: Any) -> Any:
        return lift(atom.val, atom.aval) if isinstance(atom, Literal) else values[atom]

    for index, eqn in enumerate(jaxpr.eqns):
        values |= zip(eqn.outvars, apply(index, eqn, list(map(read, eqn.invars))), strict=True)
    return read


def walk(
    program: Any,
    arguments: Sequence[Any],
    apply: Callable[[int, Any, list[Any]], Sequence[Any]],
    lift: Callable[[Any, Any], Any] = _as_it_is,
) -> list[Any]:
    """The results of a program whose equations are interpreted as in `variables_of`."""
    return list(map(variables_of(program, arguments, apply, lift), bare(program).outvars))


def makers_of(program: Any) -> dict[Any, Any]:
    """The equation that makes each variable, for reading a program backward."""
    return {variable: eqn for eqn in bare(program).eqns for variable in eqn.outvars}


def live_equations(
    program: Any, operands: Callable[[Any], list[Any]] = lambda eqn: eqn.invars
) -> list[Any]:
    """The equations that the results depend on or that have effects, last first."""
    needed, live = set(map(id, bare(program).outvars)), []
    for eqn in reversed(bare(program).eqns):
        if eqn.effects or not needed.isdisjoint(map(id, eqn.outvars)):
            live.append(eqn)
            needed.update(map(id, operands(eqn)))
    return live
