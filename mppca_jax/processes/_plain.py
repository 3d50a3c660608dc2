"""The passes of a plain Python process, in this thread or on an executor."""

import copy
import dataclasses
import os
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._names import Layout
from ..evaluation import BlackBox, CostError, host_margins, narrowed, pool_for
from ._noise import fixed_noise, fresh_copy, outside, reseed
from ._objects import Reader, numbers_in
from ._passes import Guide, Particles, Tree, first_selected, rows_of, selected
from ._process import Process, Shapes
from ._sizes import Sizes
from ._state import Summary, summarised

# Episodes that are run first, to see the state's numbers; and as many again from copies.
NUM_TRIALS = 2
# `start` may reset one environment each time, so no two threads may be in it at once.
_starting = threading.Lock()
_first_selected = jax.jit(first_selected, static_argnums=2)
_selected = jax.jit(selected, static_argnums=4)
_summarised = jax.jit(summarised, static_argnums=1)


def _started(process: Process, rng: np.random.Generator) -> Any:
    with _starting:
        return fresh_copy(process.start(rng), rng)


def _stepped(process: Process, state: Any, rng: np.random.Generator) -> Any:
    if (after := process.step(state, rng)) is None:
        raise CostError("step must return the state, even if it changes that in place.")
    return after


def _seen(process: Process, state: Any) -> Any:
    return state if process.observe is None else process.observe(state)


def _particles(process: Process, reader: Reader, states: list[Any]) -> tuple[Particles, Layout]:
    margins, layout = host_margins(list(map(process.margin, states)), len(states))
    ended = np.array([bool(process.ended and process.ended(state)) for state in states])
    seen = reader([_seen(process, state) for state in states])
    arrays: Any = narrowed(margins), ended  # NumPy's, since they stay on the host
    return Particles(None, seen, *arrays), layout


def _trial(
    process: Process, state: Any, rng: np.random.Generator, steps: int, others: list[Any]
) -> tuple[Any, list]:
    """The last state, and the numbers and margins on the way. It stops short of an end."""
    way = []
    with fixed_noise(others):
        for _ in range(steps):
            state = _stepped(process, state, rng)
            margins = host_margins([process.margin(state)], 1)[0][0]
            way.append((numbers_in(_seen(process, state)), margins))
            if not np.all(margins > 0) or (process.ended and process.ended(state)):
                return None, way
    return state, way


def _copied(value: Any) -> Any:
    try:
        return copy.deepcopy(value)
    except Exception as error:
        raise CostError(
            f"The state cannot be copied ({error!r}), and splitting needs copies. Define "
            "__deepcopy__ for it, or run whole episodes through mj.seeded."
        ) from error


def _require_faithful_copy(process: Process, state: Any, rng: Any, steps: int) -> list:
    """Run on from a state, and then from its copy, with the same noise. Gives the way."""
    (twin, twin_rng), others = _copied((state, rng)), outside(process, state, rng)
    way, cause = _trial(process, state, rng, steps, others)[1], None
    try:
        twin_way = _trial(process, twin, twin_rng, steps, others)[1]
        # Other numbers of a state may differ harmlessly, as a clock's reading does.
        if np.array_equal(*([m for _, m in w] for w in (way, twin_way)), equal_nan=True):
            return way
    except Exception as error:
        cause = error
    raise CostError(
        "A copy of the state does not go on as its original does, so splitting would give a wrong "
        "probability. Either step reads something that is not in the state, or copy.deepcopy "
        "loses part of it, as it does with Gymnasium's EzPickle environments, which it starts "
        "anew. Put everything into the state and define __deepcopy__ where needed, or run whole "
        "episodes through mj.seeded."
    ) from cause


def examined(process: Process) -> tuple[Shapes, Reader, np.ndarray]:
    """Check that copies are faithful. Gives also the trial episodes' margins."""
    way, rng = [], np.random.default_rng(0)
    with fixed_noise([]):  # a generator outside the state may be made only on its first use
        _stepped(process, _copied(process.start(rng)), rng)
    for seed in range(NUM_TRIALS):
        rng = np.random.default_rng(seed)
        with fixed_noise([]):
            _copied(state := process.start(rng))
        # The first trial is copied at its start, and the second on its way.
        before = seed * min(process.num_steps // 2, 5)
        state, first = _trial(process, state, rng, before, outside(process, state, rng))
        way += first
        if state is not None:
            way += _require_faithful_copy(process, state, rng, process.num_steps - before)
    reader = Reader.learnt_from([found for found, _ in way])
    particle, layout = _particles(process, reader, [_started(process, np.random.default_rng(0))])
    return Shapes(particle, layout), reader, np.concatenate([margins for _, margins in way])


@dataclasses.dataclass(frozen=True)
class _OnePass:
    process: Process
    reader: Reader
    sizes: Sizes
    home: int = dataclasses.field(default_factory=os.getpid)

    def __call__(self, guide: Guide) -> Summary:
        return self.run(guide)[1]

    def run(self, guide: Guide) -> tuple[Tree, Summary]:
        process, count = self.process, self.sizes.num_particles
        guide_key, noise_key, paths_key = jax.random.split(guide.key, 3)
        guide = guide._replace(key=guide_key)
        rng = np.random.default_rng(np.asarray(jax.random.key_data(noise_key)))
        if self.home != os.getpid():  # each worker would get the same copies of them
            reseed(outside(process), rng.spawn(1)[0])
        states = [_started(process, rng) for _ in range(self.sizes.num_starts)]
        starts = _particles(process, self.reader, states)[0]
        parents, weights = jax.device_get(_first_selected(guide, starts, count))
        states, particles = _children(states, parents[weights > 0], rng), rows_of(starts, parents)
        levels, rows = [particles], []
        for step in range(process.num_steps):
            if weights.any():
                chosen = _selected(guide, particles, weights, np.int32(step), count)
                parents, weights = jax.device_get(chosen)
                # The particles with any weight come first, and only they are stepped.
                states = _children(states, parents[weights > 0], rng)
                states = [_stepped(process, state, rng) for state in states]
                padded = np.minimum(np.arange(count), len(states) - 1)
                particles = rows_of(_particles(process, self.reader, states)[0], padded)
            levels.append(particles)
            rows.append((parents, weights))
            running = np.all(particles.margins > 0, axis=1) & ~particles.ended
            weights = np.where(running, weights, 0)
        levels, rows = (jax.tree.map(lambda *a: np.stack(a), *each) for each in (levels, rows))
        return _summarised(Tree(levels, *rows), self.sizes.slots[1], paths_key)


def _children(states: list[Any], parents: np.ndarray, rng: np.random.Generator) -> list[Any]:
    """Siblings are neighbours. The first is its parent itself, and the others are copies."""
    firsts = np.append(True, parents[1:] != parents[:-1])
    return [
        states[parent] if first else fresh_copy(states[parent], rng)
        for parent, first in zip(parents.tolist(), firsts, strict=True)
    ]


class PlainPasses:
    """Passes that learn run here, one after the other. The rest go to the executor whole."""

    def __init__(self, box: BlackBox, reader: Reader, sizes: Sizes) -> None:
        assert isinstance(box.function, Process)
        self._one = _OnePass(box.function, reader, sizes)
        self._pool = pool_for(dataclasses.replace(box, function=self._one))
        self.width = self._pool.workers

    def tree(self, guide: Guide) -> tuple[Tree, Summary]:
        return self._one.run(guide)

    def summaries(self, guides: Sequence[Guide]) -> Iterator[Summary]:
        futures = list(map(self._pool.submit, guides))
        return (jax.tree.map(jnp.asarray, future.result()) for future in futures)

    def __enter__(self) -> "PlainPasses":
        return self

    def __exit__(self, kind: Any, *_: Any) -> None:
        self._pool.close(abruptly=kind is not None)
