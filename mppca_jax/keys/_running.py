"""Run a simulator's program with its draws taken over.

The program always gets the same root key, so the value of a derived key only names a draw. Draws of
one name get the same scores, wherever they are made.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, UInt32

from .. import _checks
from .._random import scrambled
from ..tracing import bound, called, is_key, scan_parts, walk, while_parts
from ._flow import Flow, Path
from ._rejection import inverted
from ._samplers import chosen, sample

ROOTS = np.array([[0x9E3779B9, 0x7F4A7C15], [0xF39CC060, 0x5CEDC834]], np.uint32)
_MOST_TURNS = 4096
# Ends the path of bits that JAX draws and we do without.
UNUSED = -1
_ON_REFERENCES = {"InternalMutableArrayEffect", "ReadEffect", "WriteEffect", "AccumEffect"}


class Plain(NamedTuple):
    """The kinds of draw that are left to JAX, since one key serves several of them.

    Only JAX's own arithmetic relates such draws rightly.
    """

    integers: bool = False
    rejection: bool = False


def as_key(data: Any) -> Array:
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def root_for(program: Any, data: Any) -> Any:
    return as_key(data) if is_key(program.in_avals[0]) else data


def noise(names: UInt32[Array, "... 2"], seed: UInt32[Array, " 2"], size: int) -> Array:
    """Independent scores for each name and seed."""
    draw = jnp.vectorize(
        lambda name: jax.random.normal(as_key(name ^ seed), (size,)), signature="(k)->(n)"
    )
    return draw(names)


class Runner:
    """Evaluates the equations that the key reaches, and leaves the rest as they are.

    Args:
        scores: `scores(path, names, shape)` gives as many for each name as the shape holds.
        seed: that of the draws that stay noise.
    """

    def __init__(
        self,
        flow: Flow,
        scores: Callable[[Path, Array, tuple[int, ...]], Array],
        seed: Array,
        plain: Plain,
    ) -> None:
        self._flow, self._scores, self._seed = flow, scores, seed
        self._plain, self._entered = plain, flow.touched

    def run(self, program: Any, arguments: Sequence[Any], path: Path = ()) -> list[Any]:
        return walk(program, arguments, lambda i, eqn, given: self._apply(eqn, given, (*path, i)))

    def _apply(self, eqn: Any, operands: list[Any], path: Path) -> list[Any]:
        if path in self._flow.choices:
            return [chosen(eqn, *operands)]
        if path not in self._entered:
            return self._untouched(eqn, operands)
        site = self._flow.sites.get(path)
        if site and site.kind == "sampler":
            return sample(eqn, operands, functools.partial(self._draw, path), self._plain.integers)
        if site and site.is_invertible and not self._plain.rejection:
            shape = eqn.outvars[0].aval.shape[operands[0].ndim :]
            family = 1 if eqn.primitive.name == "random_gamma" else 2
            variant = np.array([family, math.prod(shape)], np.uint32)
            return [inverted(eqn, operands[1], self._named(path, eqn, operands[0], variant, shape))]
        if site and site.kind == "rejection":
            data, kind = jax.random.key_data(operands[0]), jax.random.key_impl(operands[0])
            key = jax.random.wrap_key_data(
                data ^ jnp.resize(self._seed, data.shape[-1:]), impl=kind
            )
            return bound(eqn, [key, *operands[1:]])
        if (inner := called(eqn)) is not None:
            return self.run(inner, operands, path)
        match eqn.primitive.name:
            case "scan":
                return self._scan(eqn, operands, path)
            case "while":
                for_test, for_body, carry = while_parts(eqn, operands)
                test, body = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]
                loop = _in_step(
                    lambda carry: self.run(test, for_test + carry, (*path, 0))[0],
                    lambda carry: self.run(body, for_body + carry, (*path, 1)),
                    batched=bool(test.out_avals[0].shape),
                )
                return self._while(*loop, carry)
            case "cond":
                branches = [
                    functools.partial(self.run, branch, operands[1:], (*path, index))
                    for index, branch in enumerate(eqn.params["branches"])
                ]
                return self._switch(operands[0], branches)
        return self._untouched(eqn, operands)

    def _draw(self, path: Path, eqn: Any, key: Array, unused: bool = False) -> Array:
        shape, width = tuple(eqn.params["shape"]), eqn.params["bit_width"]
        # One key gives unrelated bits at each width; and at each size, in JAX's older stream.
        older = not getattr(jax.config, "jax_threefry_partitionable", True)
        variant = np.array([width ^ 32, older * np.prod(shape)], np.uint32)
        return self._named((*path, UNUSED) if unused else path, eqn, key, variant, shape)

    def _named(
        self, path: Path, eqn: Any, key: Array, variant: Any, shape: tuple[int, ...]
    ) -> Array:
        data = jax.random.key_data(key)
        names = data[..., :2] ^ variant
        for start in range(2, data.shape[-1], 2):  # a longer key, such as `rbg`
            names = scrambled(names) ^ data[..., start : start + 2]
        return self._scores(path, names, shape).reshape(eqn.outvars[0].aval.shape)

    def _scan(self, eqn: Any, operands: list[Any], path: Path) -> list[Any]:
        constants, carry, scanned = scan_parts(eqn, operands)

        def turn(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            results = self.run(eqn.params["jaxpr"], constants + carry + row, path)
            return results[: len(carry)], results[len(carry) :]

        options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
        carry, stacked = lax.scan(turn, carry, scanned, **options)
        return carry + stacked

    def _untouched(self, eqn: Any, operands: list[Any]) -> list[Any]:
        return bound(eqn, operands)

    def _while(self, test: Callable, body: Callable, carry: list[Any]) -> list[Any]:
        return lax.while_loop(test, body, carry)

    def _switch(self, index: Array, branches: list[Callable[[], list[Any]]]) -> list[Any]:
        return lax.switch(index, branches)


def _in_step(test: Callable, body: Callable, batched: bool) -> tuple[Callable, Callable]:
    """Under `vmap` a loop goes on until all have ended, and those that have keep their values."""

    def turn(carry: list[Any]) -> list[Any]:
        going = test(carry)
        return [
            lax.select(lax.broadcast_in_dim(going, new.shape, range(going.ndim)), new, old)
            for new, old in zip(map(jnp.asarray, body(carry)), carry, strict=True)
        ]

    return ((lambda carry: jnp.any(test(carry))), turn) if batched else (test, body)


class TrialRunner(Runner):
    """A runner that only looks for keys: it enters every branch, and has no side effects.

    Nothing reads its result, so the compiler drops all that no key depends on.

    Args:
        note: is given the path of each of the flow's switches, and the cases that it takes.
    """

    def __init__(
        self, flow: Flow, scores: Any, seed: Array, note: Callable[[Path, Array], None]
    ) -> None:
        super().__init__(flow, scores, seed, Plain())
        around = {path[:end] for path in flow.switches for end in range(1, len(path))}
        self._note, self._entered = note, flow.touched | around

    def _apply(self, eqn: Any, operands: list[Any], path: Path) -> list[Any]:
        if path in self._flow.switches:
            self._note(path, operands[0])
        return super()._apply(eqn, operands, path)

    def run(self, program: Any, arguments: Sequence[Any], path: Path = ()) -> list[Any]:
        if _checks.is_traced(held := getattr(program, "consts", ())):
            held = [_placeholder(c) if _checks.is_traced(c) else c for c in held]
            program = ClosedJaxpr(program.jaxpr, held)
        return super().run(program, arguments, path)

    def _untouched(self, eqn: Any, operands: list[Any]) -> list[Any]:
        if eqn.effects and not {type(effect).__name__ for effect in eqn.effects} <= _ON_REFERENCES:
            return [_placeholder(atom.aval) for atom in eqn.outvars]
        return bound(eqn, operands)

    def _while(self, test: Callable, body: Callable, carry: list[Any]) -> list[Any]:
        return lax.while_loop(
            lambda loop: test(loop[1]) & (loop[0] < _MOST_TURNS),
            lambda loop: (loop[0] + 1, body(loop[1])),
            (0, carry),
        )[1]

    def _switch(self, index: Array, branches: list[Callable[[], list[Any]]]) -> list[Any]:
        results = [branch() for branch in branches]
        return lax.switch(index, [lambda result=result: result for result in results])


def _placeholder(like: Any) -> Array:
    return jnp.zeros(like.shape, like.dtype) if is_key(like) else jnp.ones(like.shape, like.dtype)
