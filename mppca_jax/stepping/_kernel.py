"""A rollout of one vector of samples, as the text of an LLVM function.

`@block(arguments, results, first, last, times)` advances the samples from `first` on. Lanes beyond
`last` repeat that sample, so they write what it writes.
"""

from typing import Any

import numpy as np

from . import _elementary
from ._graph import Node
from ._instructions import (
    LANES,
    LackingError,
    Value,
    Writer,
    constant,
    number,
    scalar,
    trace,
    vector,
)
from ._loop import Loop

_FLOAT = np.dtype(np.float32)
_traced: dict[Any, Any] = {}


def source(loop: Loop, widths: list[int]) -> str:
    """For tables of these widths. It raises `LackingError` if some node has no native code."""
    code = _Kernel({})
    put, add = code.put, code.lines.append
    known = {
        node: code.read(1 + table, node.dtype, str(widths[table]), str(column))
        for node, (table, column) in loop.columns.items()
    }
    slots = {node: put(f"alloca {vector(node.dtype)}") for node in loop.updates}

    def keep(values: list[Value]) -> None:
        code.lines.extend(
            f"store {v}, ptr {slot}" for v, slot in zip(values, slots.values(), strict=True)
        )

    def state() -> dict[Node, Value]:
        return {
            n: Value(put(f"load {vector(n.dtype)}, ptr {s}"), n.dtype) for n, s in slots.items()
        }

    def place(width: int, column: int) -> tuple[str, str]:
        return put(f"mul i64 %times, {width}"), put(
            f"add i64 {put(f'mul i64 %time, {width}')}, {column}"
        )

    keep([known[node] for node in slots])
    add("br label %row\nrow:\n%time = phi i64 [0, %entry], [%later, %record]")
    for column, node in enumerate(loop.inputs):
        known[node] = code.read(0, node.dtype, *place(len(loop.inputs), column))
    add("br label %step\nstep:\n%count = phi i64 [0, %row], [%more, %step]")
    keep(code.evaluate(loop, list(loop.updates.values()), known | state()))
    add(f"%more = add i64 %count, 1\n%again = icmp ult i64 %more, {loop.substeps}")
    add("br i1 %again, label %step, label %record\nrecord:")
    values = iter(code.evaluate(loop, loop.recorded, known | state()))
    for result, record in enumerate(loop.records):
        for column in range(len(record)):
            code.write(result, next(values), *place(len(record), column))
    add("%later = add i64 %time, 1\n%going = icmp ult i64 %later, %times")
    add("br i1 %going, label %row, label %end\nend:\nret void")
    given = "ptr %arguments, ptr %results, i64 %first, i64 %last, i64 %times"
    head = f"define internal void @block({given})"
    return "\n".join([*code.outside.values(), head + " {\nentry:", *code.lines, "}"])


class _Kernel(Writer):
    def evaluate(self, loop: Loop, outputs: list[Node], values: dict[Node, Value]) -> list[Value]:
        nodes = loop.graph.needed_for(outputs)
        for node in (node for node in nodes if node not in values):
            arguments = [values[argument] for argument in node.args]
            if node.op in ("opaque", "element"):
                raise LackingError
            if node.op == "constant":
                values[node] = constant(node.payload, node.dtype)
            elif node.op == "load":
                alike = (n for n in nodes if n.op == "load" and n.args == node.args)
                four = [n for n in alike if n.dtype == node.dtype and n not in values][:4]
                values |= zip(four, self._look_up(four, *arguments), strict=False)
            elif node.op == "wrap":
                values[node] = self._wrapped(*arguments)
            else:
                kind = node.op, node.tag, node.dtype, *(x.dtype for x in arguments)
                if kind not in _traced:
                    _traced[kind] = trace(node.payload, *kind[3:])
                values[node] = self.inline(_traced[kind], arguments)
        return [values[node] for node in outputs]

    def _wrapped(self, x: Value) -> Value:
        """Large angles are rare, and reducing them takes longer than the sine itself."""
        if "@wrap" not in self.outside:
            kind, large, angle = vector(_FLOAT), Writer(self.outside), Value("%x", _FLOAT)
            small = large.inline(trace(lambda x: abs(x) < _elementary.LARGE, _FLOAT), [angle])
            large.lines += [
                f"%lanes = bitcast {small} to i{LANES}\n%all = icmp eq i{LANES} %lanes, -1",
                f"br i1 %all, label %small, label %large\nsmall:\nret {angle}\nlarge:",
            ]
            large.lines.append(f"ret {large.inline(trace(_elementary.wrapped, _FLOAT), [angle])}")
            head = f"define internal {kind} @wrap({angle}) alwaysinline {{"
            self.outside["@wrap"] = "\n".join([head, *large.lines, "}"])
        return Value(self.put(f"call {vector(_FLOAT)} @wrap({x})"), _FLOAT)

    def _look_up(self, loads: list[Node], index: Value) -> list[Value]:
        """Four tables at one index, which is within bounds.

        They are stored side by side, so each lane reads one row and the rows are transposed. A
        processor's own gather takes several times longer.
        """
        dtype = loads[0].dtype
        if dtype.kind == "b":
            raise LackingError
        columns = [np.frombuffer(load.tag, dtype) for load in loads]
        length, kind, name = min(map(len, columns)), scalar(dtype), f"@table{len(self.outside)}"
        table = np.stack([columns[i % len(columns)][:length] for i in range(4)], axis=1)
        numbers = ", ".join(number(value, dtype) for value in table.flat)
        self.outside[name] = (
            f"{name} = internal constant [{table.size} x {kind}] [{numbers}], align 64"
        )
        whole, rows = self.put(f"fptosi {index} to <{LANES} x i32>"), []
        for lane in range(LANES):
            at = self.put(
                f"zext i32 {self.put(f'extractelement <{LANES} x i32> {whole}, i32 {lane}')} to i64"
            )
            address = self.put(f"getelementptr <4 x {kind}>, ptr {name}, i64 {at}")
            rows.append(self.put(f"load <4 x {kind}>, ptr {address}"))

        def shuffle(left: str, right: str, size: int, picks: Any) -> str:
            mask = f"<{len(picks)} x i32> <{', '.join(f'i32 {pick}' for pick in picks)}>"
            return self.put(
                f"shufflevector <{size} x {kind}> {left}, <{size} x {kind}> {right}, {mask}"
            )

        def joined(parts: list[str]) -> str:
            if (half := len(parts) // 2) == 0:
                return parts[0]
            return shuffle(joined(parts[:half]), joined(parts[half:]), 4 * half, range(8 * half))

        def mixed(left: str, right: str, *pattern: int) -> str:
            picks = [at + p % 4 + LANES * (p // 4) for at in range(0, LANES, 4) for p in pattern]
            return shuffle(left, right, LANES, picks)

        a, b, c, d = (joined(rows[start::4]) for start in range(4))
        pairs = [(mixed(a, b, *p), mixed(c, d, *p)) for p in ((0, 4, 1, 5), (2, 6, 3, 7))]
        return [
            Value(mixed(*pair, *p), dtype) for pair in pairs for p in ((0, 1, 4, 5), (2, 3, 6, 7))
        ]

    def read(self, argument: int, dtype: np.dtype, stride: str, offset: str) -> Value:
        """Each sample's number at `offset` in its row of `stride`."""
        name = f"@read.{scalar(dtype)}"
        if name not in self.outside:
            code, value = Writer(self.outside), "poison"
            for lane, address in enumerate(_addresses(code, dtype)):
                item = code.put(f"load {scalar(dtype)}, ptr {address}")
                value = code.put(
                    f"insertelement {vector(dtype)} {value}, {scalar(dtype)} {item}, i32 {lane}"
                )
            head = f"define internal {vector(dtype)} {name}({_ROWS}) {{"
            self.outside[name] = "\n".join([head, *code.lines, f"ret {vector(dtype)} {value}\n}}"])
        rows = self._rows("%arguments", argument, stride, offset)
        return Value(self.put(f"call {vector(dtype)} {name}({rows})"), dtype)

    def write(self, result: int, value: Value, stride: str, offset: str) -> None:
        if value.dtype.kind == "b":
            value = Value(self._convert(value, np.dtype(np.uint8)), np.dtype(np.uint8))
        name, given = f"@write.{scalar(value.dtype)}", Value("%value", value.dtype)
        if name not in self.outside:
            code = Writer(self.outside)
            for lane, address in enumerate(_addresses(code, value.dtype)):
                item = code.put(f"extractelement {given}, i32 {lane}")
                code.lines.append(f"store {scalar(value.dtype)} {item}, ptr {address}")
            head = f"define internal void {name}({_ROWS}, {given}) {{"
            self.outside[name] = "\n".join([head, *code.lines, "ret void\n}"])
        self.lines.append(
            f"call void {name}({self._rows('%results', result, stride, offset)}, {value})"
        )

    def _rows(self, buffers: str, index: int, stride: str, offset: str) -> str:
        data = self.put(f"call ptr @data(ptr {buffers}, i64 {index})")
        return f"ptr {data}, i64 %first, i64 %last, i64 {stride}, i64 {offset}"


_ROWS = "ptr %data, i64 %first, i64 %last, i64 %stride, i64 %offset"


def _addresses(code: Writer, dtype: np.dtype) -> list[str]:
    addresses = []
    for lane in range(LANES):
        row = code.put(
            f"call i64 @llvm.umin.i64(i64 {code.put(f'add i64 %first, {lane}')}, i64 %last)"
        )
        at = code.put(f"add i64 {code.put(f'mul i64 {row}, %stride')}, %offset")
        addresses.append(code.put(f"getelementptr {scalar(dtype)}, ptr %data, i64 {at}"))
    return addresses
