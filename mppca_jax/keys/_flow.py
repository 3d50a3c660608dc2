"""Follow the key and each draw through a simulator's program, without running it.

What a value depends on is a set of bits: the key, an outer tracer, and one for each site.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Literal

from .. import _checks
from ..tracing import bare, called, is_key, library_name, place_of, scan_parts, walk, while_parts
from ._rejection import has_plain_layout, is_by_rejection
from ._samplers import is_choice, is_sampler

KEY, TRACER = 1, 2
_ON_REFERENCES = ("new_ref", "ref", "get", "swap", "addupdate", "freeze")
Path = tuple[int, ...]  # an equation's index in each program around it


@dataclasses.dataclass
class Site:
    """An equation that draws from the key, or that turns it into a number in an unknown way."""

    bit: int
    kind: str  # "sampler", "rejection", "unknown", or "seeded" if its key was made from a draw
    name: str
    size: int  # the numbers that it gives in a run, with each `while` counted once
    bounds: str | None  # a sampler's parameters, if they are fixed
    is_integer: bool
    key_sources: int = 0
    in_while: bool = False
    reuses_bits: bool = False  # as under `vmap` over the bounds, with one key
    is_invertible: bool = False  # for a draw by rejection

    @property
    def varies(self) -> bool:
        """Whether its keys can differ from run to run."""
        return self.in_while or self.key_sources != KEY


class _Around(NamedTuple):
    path: Path = ()
    repeats: int = 1
    in_while: bool = False
    name: str | None = None  # within `jax.random`, that of the user's call

    def at(self, index: int) -> "_Around":
        return self._replace(path=(*self.path, index))


def _union(sources: Iterable[int]) -> int:
    return functools.reduce(operator.or_, sources, 0)


class Flow:
    """The sites of a program of one key, and which of its equations the key reaches.

    Args:
        chosen: for some of the `switches`, the only cases that they ever take.

    Attributes:
        switches: the selections among draws that no draw decides, such as a reset at a time limit.
        choices: the look-ups with which `jax.random.choice` turns a uniform number into an index.
        derivations: the numbers by which keys are made from the key, as `fold_in` has one.
    """

    def __init__(self, program: Any, chosen: Mapping[Path, set[int]] | None = None) -> None:
        self.switches: set[Path] = set()
        self._chosen = chosen or {}
        self.sites: dict[Path, Site] = {}
        self.touched: set[Path] = set()
        self.choices: set[Path] = set()
        self.derivations: dict[Path, str] = {}
        self._stored, before = 0, None
        while before != self._stored:
            before = self._stored
            self._result = _union(self._through(program, [KEY], _Around()))

    @property
    def live(self) -> dict[Path, Site]:
        """The sites that the result depends on."""
        return {path: site for path, site in self.sites.items() if site.bit & self._result}

    @property
    def leaks(self) -> bool:
        """Whether the key reaches the result other than by a draw."""
        return bool(self._result & KEY)

    def _through(self, program: Any, arguments: Sequence[int], around: _Around) -> list[int]:
        return walk(
            program,
            arguments,
            lambda index, eqn, operands: self._apply(eqn, operands, around.at(index)),
            lambda value, _: TRACER * _checks.is_traced(value),
        )

    def _apply(self, eqn: Any, operands: list[int], around: _Around) -> list[int]:
        name, everything = eqn.primitive.name, _union(operands)
        # Whatever is written to a reference is taken to be in all of them, from the start.
        if name in _ON_REFERENCES:
            self._stored |= everything
            everything = self._stored
        if name == "random_fold_in" and everything & KEY:
            self.derivations[around.path] = repr(getattr(eqn.invars[1], "val", None))
        if everything & KEY:
            self.touched.add(around.path)
        if everything & ~TRACER and is_choice(eqn):
            self.choices.add(around.path)
            self.touched |= {around.path[:end] for end in range(len(around.path))}
        if around.name is None and (own := library_name(eqn)):
            around = around._replace(name=f"{own.strip('_')} at {place_of(eqn)}")
        draws = bool(operands) and (is_sampler(eqn) or is_by_rejection(eqn))
        if draws and operands[0] & KEY:
            site = self._site(eqn, "rejection" if is_by_rejection(eqn) else "sampler", around)
            site.key_sources |= operands[0]
            return [site.bit | operands[0] & ~KEY | _union(operands[1:])] * len(eqn.outvars)
        if draws and operands[0] & ~TRACER and _holds_keys(eqn.invars[0].aval):
            return [self._site(eqn, "seeded", around).bit | everything] * len(eqn.outvars)
        if (inner := called(eqn)) is not None:
            return self._through(inner, operands, around)
        match name:
            case "scan":
                return self._scan(eqn, operands, around)
            case "while":
                return self._while(eqn, operands, around._replace(in_while=True))
            case "cond":
                results = [
                    self._through(branch, operands[1:], around.at(index))
                    for index, branch in enumerate(eqn.params["branches"])
                ]
                return [_union(column) | operands[0] for column in zip(*results, strict=True)]
            case "select_n" if not everything & KEY:
                return [self._select(operands[0], operands[1:], around.path)]
            case "optimization_barrier":
                return operands
        if everything & KEY and not all(_holds_keys(atom.aval) for atom in eqn.outvars):
            everything |= self._site(eqn, "unknown", around).bit
        return [everything] * len(eqn.outvars)

    def _select(self, which: int, cases: list[int], path: Path) -> int:
        # A loop comes here again with more sources, so the last visit holds.
        (self.switches.discard if which or len(set(cases)) == 1 else self.switches.add)(path)
        return which | _union(cases[case] for case in self._chosen.get(path, range(len(cases))))

    def _scan(self, eqn: Any, operands: list[int], around: _Around) -> list[int]:
        constants, carry, scanned = scan_parts(eqn, operands)
        around = around._replace(repeats=around.repeats * eqn.params["length"])
        return _settled(
            lambda carry: self._through(eqn.params["jaxpr"], constants + carry + scanned, around),
            carry,
        )

    def _while(self, eqn: Any, operands: list[int], around: _Around) -> list[int]:
        for_test, for_body, carry = while_parts(eqn, operands)

        def turn(carry: list[int]) -> list[int]:
            (test,) = self._through(eqn.params["cond_jaxpr"], for_test + carry, around.at(0))
            results = self._through(eqn.params["body_jaxpr"], for_body + carry, around.at(1))
            # The number of turns depends on the test, and so does all that a turn changes.
            return [result | test for result in results]

        return _settled(turn, carry)

    def _site(self, eqn: Any, kind: str, around: _Around) -> Site:
        if around.path not in self.sites:
            own = eqn.primitive.name.removeprefix("random_")
            fixed = all(isinstance(atom, Literal) for atom in eqn.invars[1:])
            self.sites[around.path] = Site(
                4 << len(self.sites),
                kind,
                around.name or f"{own} at {place_of(eqn)}",
                around.repeats * eqn.outvars[0].aval.size,
                repr([atom.val for atom in eqn.invars[1:]]) if fixed else None,
                library_name(eqn) == "_randint",
                in_while=around.in_while,
                reuses_bits=any(size < eqn.outvars[0].aval.size for size in _bits_drawn(eqn)),
                is_invertible=kind == "rejection" and has_plain_layout(eqn),
            )
        return self.sites[around.path]


def _bits_drawn(eqn: Any) -> list[int]:
    inner = bare(called(eqn)).eqns if library_name(eqn) == "_randint" else ()
    return [e.outvars[0].aval.size for e in inner if e.primitive.name == "random_bits"]


def _holds_keys(aval: Any) -> bool:
    return is_key(aval) or aval.dtype == np.uint32


def _settled(turn: Callable[[list[int]], list[int]], carry: list[int]) -> list[int]:
    """The results of a loop, once more turns add nothing to its carry."""
    while True:
        results = turn(carry)
        grown = [old | new for old, new in zip(carry, results, strict=False)]
        if grown == carry:
            return carry + results[len(carry) :]
        carry = grown
