"""Find the draws of a simulator, and give each its place among the inputs."""

import math
from collections import Counter, defaultdict
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import _checks
from ._flow import TRACER, Flow, Path, Site
from ._running import ROOTS, UNUSED, Plain, TrialRunner, noise, root_for

# Where keys depend on the run, a draw is an input if it is made in two of so many trial runs.
_TRIALS = 8
# The rows of a trial run's first log. A run that needs more is made again.
_USUAL_ROWS = 2**15
_Name = tuple[int, int]


class _Draw(NamedTuple):
    path: Path
    name: _Name
    shape: tuple[int, ...]


class Survey(NamedTuple):
    """The draws that become inputs, in the order of the inputs."""

    names: np.ndarray
    sizes: np.ndarray
    variables: tuple[tuple[str, tuple[int, ...]], ...]
    plain: Plain
    noisy: list[str]  # the sites with draws that do not


def survey(program: Any, flow: Flow) -> Survey:
    _require_draws(flow)
    count = _TRIALS if any(site.varies for site in flow.live.values()) else 1
    runs, chosen = _trial_runs(program, flow, count)
    live = Flow(program, chosen).live
    *trials, other = ([draw for draw in run if draw.path in live] for run in runs)
    elsewhere = {draw.name for draw in other}
    for draw in (draw for trial in trials for draw in trial if draw.name in elsewhere):
        raise ValueError(
            f"The draw {live[draw.path].name} takes a constant key at times and the simulator's "
            "key at others. Derive all of its keys from the simulator's, or none."
        )
    seen = Counter(name for trial in trials for name in {draw.name for draw in trial})
    plain = Plain(
        *(any(f(run, live) for run in runs) for f in (_shares_integers, _shares_rejection))
    )
    unfit = {
        path
        for path, site in live.items()
        if site.kind not in ("sampler", "rejection")
        or site.key_sources & TRACER
        or (plain.integers and site.is_integer)
        or (plain.rejection and site.kind == "rejection")
    }
    draws = [draw for trial in trials for draw in trial if draw.path not in unfit]
    noisy = unfit | {draw.path for draw in draws if seen[draw.name] < count}
    names, sizes, variables = _laid_out([d for d in draws if seen[d.name] >= min(count, 2)], live)
    return Survey(names, sizes, variables, plain, sorted({live[path].name for path in noisy}))


def _require_draws(flow: Flow) -> None:
    if flow.leaks:
        places = [site.name for site in flow.live.values() if site.kind == "unknown"]
        raise ValueError(
            f"The key reaches the result other than through jax.random, by "
            f"{places[0] if places else 'being returned'}. Return margins alone, and make each "
            "random number with a function of jax.random."
        )
    if not flow.live:
        raise ValueError("The simulator's result depends on no draw from its key.")


def _trial_runs(
    program: Any, flow: Flow, count: int
) -> tuple[list[list[_Draw]], dict[Path, set[int]]]:
    """The live draws of `count` runs, and then of one from another root key; and the cases
    that each switch took."""
    runs: list[list[_Draw]] = []
    live, chosen = flow.live, defaultdict(set)
    places: list[tuple[Path, tuple[int, ...] | None]] = []  # a draw's shape, or None for a switch

    def run(root: jax.Array, seed: jax.Array, room: int) -> tuple[jax.Array, jax.Array]:
        """A log of each place and its two words. A callback would need a CPU beside a GPU."""
        log, length = jax.new_ref(jnp.zeros((room, 3), np.uint32)), jax.new_ref(jnp.int32(0))

        def note(path: Path, shape: tuple[int, ...] | None, words: jax.Array) -> None:
            rows = jnp.pad(words.reshape(-1, 2), ((0, 0), (1, 0)), constant_values=len(places))
            places.append((path, shape))
            if 0 < len(rows) <= room:
                log[...] = jax.lax.dynamic_update_slice_in_dim(log[...], rows, length[...], 0)
            length[...] += len(rows)

        def note_cases(path: Path, cases: jax.Array) -> None:
            cases = jnp.ravel(cases).astype(np.uint32)
            note(path, None, jnp.stack([cases, cases], axis=1))

        def scores(path: Path, names: jax.Array, shape: tuple[int, ...]) -> jax.Array:
            if _site_of(path) in live and math.prod(shape):
                note(path, shape, names)
            return noise(names, seed, math.prod(shape))

        TrialRunner(flow, scores, seed, note_cases).run(program, [root_for(program, root)])
        return log[...], length[...]

    with _checks.outside_traces():
        compiled, room = jax.jit(run, static_argnums=2), _USUAL_ROWS
        for index, root in enumerate([ROOTS[0]] * count + [ROOTS[1]]):
            while (found := compiled(root, np.array([index, 1], np.uint32), room))[1] > room:
                room = 2 * int(found[1])
            runs.append([])
            for place, *name in np.asarray(found[0])[: int(found[1])].tolist():
                path, shape = places[place]
                if shape is None:
                    chosen[path].add(name[0])
                else:
                    runs[-1].append(_Draw(path, (name[0], name[1]), shape))
    return runs, chosen


def _site_of(path: Path) -> Path:
    return path[:-1] if path[-1] == UNUSED else path


def _shares_integers(draws: list[_Draw], sites: dict[Path, Site]) -> bool:
    """Whether an integer's bits have another use, to which only JAX's remainders relate rightly."""
    uses = defaultdict(set)
    for draw in draws:
        if site := sites.get(_site_of(draw.path)):
            use = (site.bounds or object(), draw.path[-1] == UNUSED) if site.is_integer else None
            uses[draw.name].add(use)
    return any(site.reuses_bits for site in sites.values()) or any(
        len(own) > 1 for own in uses.values()
    )


def _shares_rejection(draws: list[_Draw], sites: dict[Path, Site]) -> bool:
    """Whether one key serves two draws by rejection, or may do so."""
    own = {path: site for path, site in sites.items() if site.kind == "rejection"}
    # A name's second word also holds the draw's size.
    keys = [draw.name[0] for draw in draws if draw.path in own]
    return len(set(keys)) < len(keys) or not all(site.is_invertible for site in own.values())


def _laid_out(draws: list[_Draw], sites: dict[Path, Site]) -> tuple[np.ndarray, np.ndarray, Any]:
    """A name's scores belong to the first site that draws the most of them."""
    owners: dict[_Name, _Draw] = {}
    for draw in draws:
        if math.prod(draw.shape) > math.prod(owners.setdefault(draw.name, draw).shape):
            owners[draw.name] = draw
    by_site = defaultdict(list)
    for draw in owners.values():
        by_site[draw.path].append(draw)
    variables, times = [], Counter()
    for path, own in by_site.items():
        times[name := sites[path].name] += 1
        shape = own[0].shape if len(own) == 1 else (len(own), *own[0].shape)
        variables.append((name if times[name] == 1 else f"{name} ({times[name]})", shape))
    ordered = [draw for own in by_site.values() for draw in own]
    return (
        np.array([draw.name for draw in ordered], np.uint32).reshape(-1, 2),
        np.array([math.prod(draw.shape) for draw in ordered], np.int32),
        tuple(variables),
    )
