"""Find the margins behind a scalar JAX cost, such as each moment's in `limit - max(abs(path))`.

The cost's program is read backward from its result, through the operations that keep or reverse
the order of values, to the arrays whose least element it is.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Literal
from jaxtyping import Array

from ..tracing import bound, makers_of, variables_of

# A minimum or maximum is looked for behind this many of these operations.
_DEPTH = 8
_RESHAPING = ("convert_element_type", "copy", "squeeze", "reshape")
_PASSING = (*_RESHAPING, "neg", "min", "max", "abs", "add", "sub", "mul", "div")


def unfolded(function: Any, argument: Any) -> Array:
    """Values along a new first axis, the least of which is `function(argument)`."""
    program = jax.make_jaxpr(lambda argument: function(argument))(argument)
    return _Reader(program, jax.tree.leaves(argument)).parts(program.jaxpr.outvars[0], 1)


class _Reader:
    """A program and the value of each of its variables. The compiler drops those not read."""

    def __init__(self, program: ClosedJaxpr, arguments: list[Any]) -> None:
        self._makers = makers_of(program)
        self._read = variables_of(program, arguments, lambda _, eqn, given: bound(eqn, given))

    def _value(self, atom: Any) -> Array:
        return jnp.asarray(self._read(atom))

    def parts(self, atom: Any, sign: int) -> Array:
        """Values along a new first axis, the least of which is `sign` times the atom's."""
        real = jnp.issubdtype(atom.aval.dtype, jnp.floating)
        known = real and not isinstance(atom, Literal) and atom in self._makers
        found = self._by_rule(atom, sign) if known else None
        return sign * self._value(atom)[None] if found is None else found

    def _by_rule(self, atom: Any, sign: int) -> Array | None:
        eqn, shape = self._makers[atom], atom.aval.shape
        name, operands = eqn.primitive.name, eqn.invars

        def parts(index: int, sign: int) -> Array:
            found = self.parts(operands[index], sign)
            lined_up = found.reshape(
                len(found), *[1] * (len(shape) + 1 - found.ndim), *found.shape[1:]
            )
            return jnp.broadcast_to(lined_up, (len(found), *shape))

        match name, sign:
            case "neg", _:
                return parts(0, -sign)
            case ("min", 1) | ("max", -1) if self._is_folded(atom):
                return jnp.concatenate([parts(0, sign), parts(1, sign)])
            case "abs", -1:
                real = operands[0].aval.dtype == atom.aval.dtype
                return jnp.concatenate([parts(0, -1), parts(0, 1)]) if real else None
            case ("reduce_min", 1) | ("reduce_max", -1):
                axes = [axis + 1 for axis in eqn.params["axes"]]
                moved = jnp.moveaxis(self.parts(operands[0], sign), axes, range(1, len(axes) + 1))
                return moved.reshape(math.prod(moved.shape[: len(axes) + 1]), *shape)
            case "add" | "sub", _:
                signs = sign, sign if name == "add" else -sign
                for own, other in ((0, 1), (1, 0)):
                    if self._is_folded(operands[own]) and not self._is_folded(operands[other]):
                        return parts(own, signs[own]) + signs[other] * self._value(operands[other])
            case "mul" | "div", _:
                own = int(name == "mul" and not self._is_folded(operands[0]))
                if self._is_folded(operands[own]):
                    factor, found = self._value(operands[1 - own]), parts(own, sign)
                    scaled = found * factor if name == "mul" else found / factor
                    return jnp.where(factor > 0, scaled, sign * self._value(atom))
            case "reshape", _ if eqn.params["dimensions"] is not None:
                return None
            case _ if name in _RESHAPING:
                if self._is_folded(operands[0]) and operands[0].aval.dtype.kind == "f":
                    return self.parts(operands[0], sign).reshape(-1, *shape).astype(atom.aval.dtype)
            case "jit", _ if self._is_folded(atom):
                inner = eqn.params["jaxpr"]
                reader = _Reader(inner, [self._value(operand) for operand in operands])
                return reader.parts(inner.jaxpr.outvars[eqn.outvars.index(atom)], sign)
        return None

    def _is_folded(self, atom: Any) -> bool:
        return _comes_from_an_extreme(atom, self._makers, _DEPTH)


def _comes_from_an_extreme(atom: Any, makers: dict[Any, Any], depth: int) -> bool:
    if depth == 0 or isinstance(atom, Literal) or atom not in makers:
        return False
    eqn = makers[atom]
    if eqn.primitive.name == "jit":
        inner = eqn.params["jaxpr"].jaxpr
        result = inner.outvars[eqn.outvars.index(atom)]
        return _comes_from_an_extreme(result, makers_of(inner), depth)
    if eqn.primitive.name in _PASSING:
        return any(_comes_from_an_extreme(operand, makers, depth - 1) for operand in eqn.invars)
    return eqn.primitive.name in ("reduce_min", "reduce_max")
