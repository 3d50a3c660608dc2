"""The generators of a plain Python process: fresh noise for a copy, and equal noise for a check."""

import contextlib
import copy
import gc
import pickle
import random
import types
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..evaluation import GENERATORS, Fingerprint

# `deepcopy` shares these between a state and its copy.
_SHARED = type, types.ModuleType, types.FunctionType, types.BuiltinFunctionType


def fresh_copy(state: Any, rng: np.random.Generator) -> Any:
    """A copy whose own generators, such as an environment's `np_random`, are seeded anew."""
    state = copy.deepcopy(state, {id(rng): rng})
    reseed((found for found in _generators_in(state) if found is not rng), rng)
    return state


def outside(process: Any, *inside: Any) -> list[Any]:
    """The generators that a process reaches, but for those of a state, which a global may be."""
    own = set(map(id, _generators_in(inside)))
    return [found for found in Fingerprint(process).generators if id(found) not in own]


def _generators_in(state: Any) -> Iterator[Any]:
    """By the references that the interpreter knows, which no `__deepcopy__` can hide."""
    waiting, seen = [state], set()
    for part in waiting:  # which grows on the way
        if id(part) not in seen and not isinstance(part, _SHARED):
            seen.add(id(part))
            if isinstance(part, GENERATORS):
                yield part
            elif isinstance(part, np.ndarray) and part.dtype.hasobject:
                waiting += part.flat
            else:
                waiting += gc.get_referents(part)


def reseed(generators: Iterable[Any], rng: np.random.Generator) -> None:
    """Generators of one seed give the same numbers, and must go on doing so.

    If one of them is ahead, the other's next numbers are decided already, so both are left alone.
    """
    streams, generators = defaultdict(list), list(generators)
    for generator in generators:
        streams[len(generators) > 1 and _stream_of(generator)].append(generator)
    for stream in streams.values():
        if len(stream) > 1 and len({pickle.dumps(_state_of(each)) for each in stream}) > 1:
            continue
        seed = int(rng.integers(2**63))
        for generator in stream:
            if isinstance(generator, np.random.Generator):
                generator.bit_generator.state = type(generator.bit_generator)(seed).state
            else:
                generator.seed(
                    seed if isinstance(generator, random.Random) else divmod(seed, 2**32)
                )


def _state_of(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    return (
        generator.getstate() if isinstance(generator, random.Random) else generator.get_state(False)
    )


def _stream_of(generator: Any) -> Any:
    """What stays the same as a generator draws: PCG's increment, or another kind's key."""
    if not isinstance(generator, np.random.Generator):  # a Twister renews its key on its first draw
        (generator := copy.deepcopy(generator)).random()
    if not isinstance(state := _state_of(generator), dict):
        return state[1][:-1]
    own = state["state"]
    return own.get("inc") or own.get("key", own.get("state")).tobytes()


@contextlib.contextmanager
def fixed_noise(others: list[Any]) -> Iterator[None]:
    """For a check that needs the same noise twice. All is then put back.

    It fixes the global generators, `others` outside the state, and any that is made without a seed,
    as a Gymnasium space makes one on its first `sample`.
    """
    seeding: Any = np.random.bit_generator
    generators = [np.random.mtrand._rand, random.seed.__self__, *others]  # pyright: ignore[reportAttributeAccessIssue]
    before, entropy = list(map(_state_of, generators)), seeding.randbits
    reseed({id(each): each for each in generators}.values(), np.random.default_rng(0))
    seeding.randbits = random.Random(0).getrandbits
    try:
        yield
    finally:
        seeding.randbits = entropy
        for generator, state in zip(generators, before, strict=True):
            if isinstance(generator, np.random.Generator):
                generator.bit_generator.state = state
            else:
                (getattr(generator, "setstate", None) or generator.set_state)(state)
