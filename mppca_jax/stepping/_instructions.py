"""JAX's operations on single numbers, as LLVM instructions on a vector of samples."""

import functools
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from ..compilation import kept
from ..tracing import called, walk
from . import _elementary

LANES = 16
_ARITHMETIC = ("add", "sub", "mul", "and", "or", "xor")
_SHIFTS = {"shift_left": "shl", "shift_right_logical": "lshr", "shift_right_arithmetic": "ashr"}
# `view` passes a number through an array of one.
_SAME = ("convert_element_type", "stop_gradient", "broadcast_in_dim", "reshape", "squeeze")
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_INTRINSICS = {"abs": "fabs", "floor": "floor", "ceil": "ceil", "sqrt": "sqrt"}
_IN_FLOAT32 = {"exp": _elementary.exp, "log": _elementary.log, "tanh": _elementary.tanh}
# The C library takes these one sample at a time.
_LIBRARY = ("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh")
_LIBRARY += ("exp", "expm1", "log", "log1p", "pow", "erf", "erfc")


def _sign(x: Any) -> Any:
    one = lax.full_like(x, 1)
    return lax.select(x > 0, one, lax.select(x < 0, -one, x))


def _integer_power(x: Any, y: int) -> Any:
    if y < 2:
        return 1 / _integer_power(x, -y) if y < 0 else x if y else lax.full_like(x, 1)
    return _integer_power(x * x, y // 2) * _integer_power(x, y % 2)


# In terms of other operations. A NaN wins a maximum or a minimum, as it does in XLA.
_COMPOSED: dict[str, Callable[..., Any]] = {
    "max": lambda a, b: lax.select((a > b) | (a != a), a, b),
    "min": lambda a, b: lax.select((a < b) | (a != a), a, b),
    "clamp": lambda low, x, high: lax.min(lax.max(x, low), high),
    "abs": lambda x: lax.select(x < 0, -x, x),
    "sign": _sign,
    "square": lambda x: x * x,
    "rsqrt": lambda x: 1 / lax.sqrt(x),
    "logistic": lambda x: 1 / (1 + lax.exp(-x)),
    "is_finite": lambda x: lax.abs(x) < np.inf,
}
_POWER = functools.cache(lambda y: functools.partial(_integer_power, y=y))


class LackingError(Exception):
    """There is no native code for an operation or a type."""


class Value(NamedTuple):
    name: str
    dtype: np.dtype

    def __str__(self) -> str:
        return f"{vector(self.dtype)} {self.name}"


def scalar(dtype: np.dtype) -> str:
    if dtype in (np.float32, np.float64):
        return "float" if dtype == np.float32 else "double"
    if dtype.kind not in "biu":
        raise LackingError
    return "i1" if dtype.kind == "b" else f"i{8 * dtype.itemsize}"


def vector(dtype: np.dtype) -> str:
    return f"<{LANES} x {scalar(dtype)}>"


def number(value: Any, dtype: np.dtype) -> str:
    kind, value = scalar(dtype), np.asarray(value).astype(dtype).item()
    if dtype.kind == "f":
        return f"{kind} 0x{struct.pack('>d', value).hex()}"
    return f"{kind} {int(value)}"


def constant(value: Any, dtype: np.dtype) -> Value:
    return Value(f"splat ({number(value, dtype)})", dtype)


def trace(function: Callable[..., Any], *dtypes: np.dtype) -> Any:
    return jax.make_jaxpr(lambda *a: function(*a))(*(jax.ShapeDtypeStruct((), d) for d in dtypes))


_traced_once = kept(None)(trace)


class Writer:
    """The body of one function, and what it needs declared outside."""

    def __init__(self, outside: dict[str, str]) -> None:
        self.lines: list[str] = []
        self.outside = outside

    def put(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def inline(self, closed: Any, arguments: list[Value]) -> Value:
        """A jaxpr of scalars with one result."""

        def apply(_: int, equation: Any, operands: list[Value]) -> list[Value]:
            (result,) = equation.outvars
            if (inner := called(equation)) is not None:
                return [self.inline(inner, operands)]
            dtype = np.dtype(result.aval.dtype)
            name = self._apply(equation.primitive.name, equation.params, dtype, *operands)
            return [Value(name, dtype)]

        return walk(closed, arguments, apply, lambda held, aval: constant(held, aval.dtype))[0]

    def _compose(self, function: Callable[..., Any], *operands: Value) -> str:
        return self.inline(_traced_once(function, *(x.dtype for x in operands)), [*operands]).name

    def _apply(self, op: str, params: dict[str, Any], dtype: np.dtype, *operands: Value) -> str:
        first, kind = operands[0], operands[0].dtype.kind
        pair = f"{first}, {operands[-1].name}"
        if op in _SAME:
            return self._convert(first, dtype)
        if op == "bitcast_convert_type":
            return self.put(f"bitcast {first} to {vector(dtype)}")
        if op == "select_n":
            chosen = operands[1]
            for index, case in enumerate(operands[2:], 1):
                reached = self._apply("ge", {}, dtype, first, constant(index, first.dtype))
                chosen = self._select(reached, case, chosen)
            return chosen.name
        if op in _COMPARISONS:
            if kind == "f":
                return self.put(f"fcmp {'u' if op == 'ne' else 'o'}{op} {pair}")
            prefix = "" if op in ("eq", "ne") else "s" if kind == "i" else "u"
            return self.put(f"icmp {prefix}{op} {pair}")
        if kind == "f" and (name := self._of_floats(op, params, *operands)):
            return name
        if op in _ARITHMETIC or op in _SHIFTS:
            return self.put(f"{_SHIFTS.get(op, op)} {pair}")
        if op == "neg":
            return self.put(f"sub {constant(0, dtype)}, {first.name}")
        if op == "not":
            return self.put(f"xor {first}, {constant(-1, dtype).name}")
        if op == "integer_pow":
            return self._compose(_POWER(params["y"]), first)
        if op not in _COMPOSED:
            raise LackingError
        return self._compose(_COMPOSED[op], *operands)

    def _of_floats(self, op: str, params: dict[str, Any], *operands: Value) -> str | None:
        first, last = operands[0], operands[-1]
        if first.dtype != last.dtype:
            raise LackingError
        if op in ("add", "sub", "mul", "div", "rem"):
            # As XLA does: fuse products with sums, and multiply by a constant's reciprocal.
            flags = "contract arcp" if op == "div" and last.name[0] != "%" else "contract"
            return self.put(f"f{op} {flags} {first}, {last.name}")
        if op == "neg":
            return self.put(f"fneg {first}")
        if op in _INTRINSICS or op == "round":
            name = _INTRINSICS.get(op) or ("roundeven" if params["rounding_method"] else "round")
            name, kind = f"@llvm.{name}.v{LANES}f{8 * first.dtype.itemsize}", vector(first.dtype)
            self.outside[name] = f"declare {kind} {name}({kind})"
            return self.put(f"call {kind} {name}({first})")
        if op in _IN_FLOAT32 and first.dtype == np.float32:
            return self._compose(_IN_FLOAT32[op], first)
        return self._from_library(op, *operands) if op in _LIBRARY else None

    def _from_library(self, op: str, *operands: Value) -> str:
        dtype, result = operands[0].dtype, "poison"
        kind, name = scalar(dtype), f"@{op}{'f' * (dtype == np.float32)}"
        self.outside[name] = f"declare {kind} {name}({', '.join([kind] * len(operands))})"
        for lane in range(LANES):
            given = (f"{kind} {self.put(f'extractelement {x}, i32 {lane}')}" for x in operands)
            value = self.put(f"call {kind} {name}({', '.join(given)})")
            result = self.put(f"insertelement {vector(dtype)} {result}, {kind} {value}, i32 {lane}")
        return result

    def _select(self, condition: str, yes: Value, no: Value) -> Value:
        return Value(self.put(f"select <{LANES} x i1> {condition}, {yes}, {no}"), yes.dtype)

    def _convert(self, x: Value, dtype: np.dtype) -> str:
        if dtype.kind == "b" and x.dtype != dtype:
            return self._apply("ne", {}, dtype, x, constant(0, x.dtype))
        if scalar(x.dtype) == scalar(dtype):
            return x.name
        if x.dtype.kind == "f" and dtype.kind != "f":
            return self._to_integer(x, dtype)
        signed, widens = x.dtype.kind == "i", x.dtype.itemsize <= dtype.itemsize
        if x.dtype.kind == "f":
            how = "fpext" if widens else "fptrunc"
        elif dtype.kind == "f":
            how = "sitofp" if signed else "uitofp"
        else:
            how = ("sext" if signed else "zext") if widens else "trunc"
        return self.put(f"{how} {x} to {vector(dtype)}")

    def _to_integer(self, x: Value, dtype: np.dtype) -> str:
        """Beyond the range it is the nearest integer, and a NaN is 0."""
        value = Value(
            self.put(f"fpto{'s' if dtype.kind == 'i' else 'u'}i {x} to {vector(dtype)}"), dtype
        )
        limits = np.iinfo(dtype)
        for test, limit in (("ole", limits.min), ("oge", limits.max), ("uno", 0)):
            beyond = self.put(f"fcmp {test} {x}, {constant(float(limit), x.dtype).name}")
            value = self._select(beyond, constant(limit, dtype), value)
        return value.name
