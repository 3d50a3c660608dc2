"""Trial runs of a simulator: they count its draws, meet its rare lines, and find other noise."""

import contextlib
import math
import pickle
import random
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .. import _checks
from ..evaluation import Fingerprint
from ._generator import StandIn
from ._scores import SPARE, Scores, Site, name_of, site_of

# So many runs count the draws of each line, and as many again if their counts differ.
_TRIALS = 8
# Where the count varies, a failing run tends to draw more: a line gets this much over its most.
# All lines share a few more inputs, or as many as a far run needed, up to the second number.
_ROOM, _SPARE, _MOST_SPARE = 1.25, 8, 64
# A far run has only the first draws of each line far out, so that its loops end.
_FAR_RUNS = (
    *(lambda z, far=far: np.full_like(z, far) for far in (-5.0, 5.0)),
    *[lambda z: 3 * z] * 4,
)
_FAR_DRAWS = 64
# A score that moves by the first must not move a margin by the second share of its range.
_NUDGE, _JUMP = 1e-7, 1e-3


class Survey(NamedTuple):
    """How many inputs each site gets, in their order.

    Attributes:
        least_dim: the first inputs, which the ordinary runs need.
        noise: the places that draw without inputs.
    """

    sizes: dict[Site, int]
    least_dim: int
    noise: tuple[str, ...]
    num_trials: int


def survey(simulate: Callable[[Any], Any], goes_far: bool) -> Survey:
    made: dict[Site, set[str]] = {}

    def run(seed: int, bent: Any = None) -> tuple[Scores, np.ndarray]:
        rng = StandIn(scores := Scores(np.zeros(0), {}, seed, bent))
        with _noting_generators(made):
            leaves = jax.tree.leaves(simulate(rng))
        numbers = [np.ravel(leaf) for leaf in leaves if np.asarray(leaf).dtype.kind in "biuf"]
        return scores, np.concatenate([np.zeros(0), *numbers])

    def far_run(seed: int, far: Callable[[np.ndarray], np.ndarray]) -> Scores | None:
        def bent(z: np.ndarray, before: int) -> np.ndarray:
            return np.where(before + np.arange(len(z)) < _FAR_DRAWS, far(z), z)

        with contextlib.suppress(Exception), _checks.without_warnings():
            return run(seed, bent)[0]

    with _no_other_generator(simulate):
        usual = list(map(run, range(_TRIALS)))
        again, nudged = run(0)[1], run(0, lambda z, _: z + _NUDGE)[1]
        far = [far_run(seed, each) for seed, each in enumerate(_FAR_RUNS * goes_far)]
        trials, others = [scores for scores, _ in usual], list(filter(None, far))
        if any(scores.counts != trials[0].counts for scores in trials + others):
            trials += [run(seed)[0] for seed in range(_TRIALS, 2 * _TRIALS)]
    first = usual[0][1]
    if not np.array_equal(first, again, equal_nan=True):
        raise _other_noise("gives other margins for the same draws, so it has other noise")
    noise = {name_of(site) for scores in trials + others for site in scores.noisy}
    noise |= {name_of(site) for site, seeds in made.items() if len(seeds) > 1}
    if not noise and _jumps([margins for _, margins in usual], nudged):
        noise.add("a draw whose last digits change the margins, as a seed's do")
    sizes, least = _sizes([s.counts for s in trials], [s.counts for s in others])
    if not (least or noise):
        raise ValueError("The simulator draws nothing from the generator that it is given.")
    return Survey(sizes, least, tuple(sorted(noise)), len(trials) + len(far) + 2)


def _sizes(usual: list[Counter[Site]], far: list[Counter[Site]]) -> tuple[dict[Site, int], int]:
    sizes, rare = {}, {}
    for site in dict.fromkeys(site for counts in usual for site in counts):
        own = [counts[site] for counts in usual]
        sizes[site] = math.ceil(max(own) * (_ROOM if min(own) < max(own) else 1))
    least = sum(sizes.values()) + _SPARE * any(counts != usual[0] for counts in usual)
    for site, count in (item for counts in far for item in counts.items() if item[0] not in sizes):
        rare[site] = max(rare.get(site, 0), count)
    beyond = [sum(max(counts[site] - sizes[site], 0) for site in sizes) for counts in far]
    return sizes | {SPARE: min(max([_SPARE, *beyond]), _MOST_SPARE)} | rare, least


def _jumps(usual: list[np.ndarray], nudged: np.ndarray) -> bool:
    alike = [margins for margins in usual if margins.shape == nudged.shape]
    with np.errstate(invalid="ignore"):
        return usual[0].shape != nudged.shape or bool(
            np.any(np.abs(nudged - usual[0]) > _JUMP * np.ptp([*alike, nudged], axis=0))
        )


def _other_noise(fault: str) -> ValueError:
    return ValueError(
        f"The simulator {fault}. No search could steer that, and no failure could be run again. "
        "Make every draw with the generator that it is given, or with one of its rng.spawn(n)."
    )


@contextlib.contextmanager
def _no_other_generator(simulate: Any) -> Iterator[None]:
    """A draw from one may change the margins only once in a million runs, but always its state."""
    shared = {"np.random": np.random.get_state, "Python's random module": random.getstate}
    before = {name: pickle.dumps(state()) for name, state in shared.items()}
    held = [g for g in Fingerprint(simulate).generators if not isinstance(g, StandIn)]
    states = pickle.dumps(held)
    yield
    for name in (name for name, state in shared.items() if pickle.dumps(state()) != before[name]):
        raise _other_noise(f"draws from {name}")
    if pickle.dumps(held) != states:
        raise _other_noise("draws from a generator of its own")


@contextlib.contextmanager
def _noting_generators(made: dict[Site, set[str]]) -> Iterator[None]:
    """Note the seed of each generator that is made. One that never changes is a constant.

    NumPy seeds in compiled code, but through the Python function with which `errstate` wraps it.
    """

    def note(frame: Any, event: str, _: Any) -> None:
        if event == "call" and (name := frame.f_code.co_name) in ("inner", "seed"):
            own = frame.f_locals
            maker = next(iter(own.get("args", ())), None) if name == "inner" else own.get("self")
            if isinstance(maker, np.random.SeedSequence):
                seed = maker.entropy
            elif isinstance(maker, random.Random):
                seed = random.SystemRandom().random() if own.get("a") is None else own["a"]
            else:
                return
            made.setdefault(site_of("a new generator", frame), set()).add(repr(seed))

    before = sys.getprofile()
    sys.setprofile(note)
    try:
        yield
    finally:
        sys.setprofile(before)
