"""Estimate for a process: a pilot on its draws, passes of splitting, and then the better way."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .. import _checks, processes
from .._numerics import when
from .._result import Result
from ..compilation import Function, call_theirs, kept
from ..driver import MULTIPLE, Display, checked_limits
from ..evaluation import BlackBox, Snapshot, snapshot_of
from ..keys import Keyed, keyed
from ..methods import CrossEntropy
from ..processes import Passes, Pilot, Process, Shapes, Sizes, Splitting, State
from ..storage import Model, open_passes
from ._of_inputs import estimate_of_inputs
from ._request import Request

# Below this many evaluations for each draw, a pilot learns nothing.
_PILOT_PER_INPUT = 2
# What each key that is derived from the run's is for.
_PILOT, _PASSES, _ANSWER, _PATHS = range(4)


def estimate_of_process(cost: Process | BlackBox, request: Request) -> Result:
    budget, target = checked_limits(request.max_evaluations, request.target_cov)
    key = _checks.random_key(request.key)
    request = dataclasses.replace(request, key=key, max_evaluations=budget, target_cov=target)
    if not isinstance(request.method, Splitting | None):
        raise TypeError(
            f"A process takes no method, or mj.Splitting(); got {request.method!r}. To sample its "
            "draws with another, pass mj.keyed(process), or mj.seeded for plain Python."
        )
    traced = _checks.is_traced((cost, key)) or _checks.is_tracing()
    if isinstance(cost, BlackBox) or request.checkpoint is not None:
        request.require_python(traced)
    if isinstance(cost, BlackBox):
        return _in_plain_python(cost, request)
    return _in_jax(cost, request, traced)


def _in_plain_python(box: BlackBox, request: Request) -> Result:
    if box.batched or box.timeout is not None:
        raise ValueError("A process is stepped one state at a time, with no batched or timeout.")
    process: Any = box.function
    model = request.checkpoint and Model([process], request.checkpoint)
    shapes, reader, trial = processes.examined(process)
    run = _Run(process, shapes, _sizes(process, shapes, request, 0), request, None)
    with processes.PlainPasses(box, reader, run.sizes) as passes:
        state, pilot = run.from_python(passes, model, trial)
    return run.completed(state, pilot, run.judged(state, pilot)[0], 2 * processes.NUM_TRIALS)


def process_as_it_is(process: Process) -> Snapshot:
    def episode(process: Process, _: None) -> Any:
        states = process._episode(jax.random.key(0))[0]
        return process._particles(states, names := []), repr(names)

    return snapshot_of(process, episode, lambda: None, "The process")


def _in_jax(process: Process, request: Request, traced: bool) -> Result:
    snapshot = process_as_it_is(process)
    size = processes.pilot_size(request.max_evaluations, request.target_cov)
    with snapshot.in_effect():
        shapes = processes.shapes_of(process)
        cost = _as_cost(snapshot) if size and request.method is None else None
        trial = None if request.checkpoint is None else _trial_margins(process)
    cost = cost if cost and size >= _PILOT_PER_INPUT * cost.dim else None
    sizes = _sizes(process, shapes, request, size if cost else 0)
    run = _Run(process, shapes, sizes, request, cost)
    passes = processes.TracedPasses(snapshot, sizes, request.mesh)
    model = request.checkpoint and Model([snapshot])
    state, pilot = run.as_one_scan(passes) if traced else run.from_python(passes, model, trial)
    result, sampling_wins = run.judged(state, pilot)

    def by_the_draws(so_far: Result) -> Result:
        answer = run.sampled(_ANSWER, processes.rest_of_budget(sizes), sizes.target_cov)
        return call_theirs(Function(_replayed), snapshot, so_far, answer, cost, run.key(_PATHS))

    if cost and traced:
        result = when(sampling_wins, by_the_draws, result)
    elif cost and sampling_wins:
        result = by_the_draws(result)
    return run.completed(state, pilot, result, int(trial is not None))


def _sizes(process: Process, shapes: Shapes, request: Request, pilot: int) -> Sizes:
    limits, method = (request.max_evaluations, request.target_cov), request.method or Splitting()
    multiple = math.lcm(MULTIPLE, 1 if request.mesh is None else request.mesh.size)
    return processes.sizes_for(shapes.particle, process.num_steps, method, limits, pilot, multiple)


@dataclasses.dataclass(frozen=True)
class _Run:
    """`cost` is the process as a function of its draws, if there is to be a pilot."""

    process: Process
    shapes: Shapes
    sizes: Sizes
    request: Request
    cost: Keyed | None

    def key(self, purpose: int) -> PRNGKeyArray:
        return jax.random.fold_in(self.request.key, purpose)

    def sampled(self, purpose: int, budget: int, target_cov: float | None) -> Result:
        assert self.cost is not None
        options = budget, target_cov, self.request.progress, self.request.mesh
        request = Request(self.key(purpose), CrossEntropy(), *options)
        return estimate_of_inputs(self.cost, self.cost.dim, request)

    def _pilot(self) -> Pilot:
        return Pilot.of(self.cost and self.sampled(_PILOT, self.sizes.pilot, None))

    def _first_state(self) -> State:
        particle = jax.tree.map(
            lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), self.shapes.particle
        )
        return call_theirs(Function(processes.first_state), self.sizes, particle, self.key(_PASSES))

    def _shown_on(self, display: Display) -> Callable[..., None] | None:
        def show(evaluations: Any, passes: Any, estimate: Any) -> None:
            display.report(evaluations + self.sizes.pilot, f"pass {int(passes)}", estimate)

        return show if self.request.progress else None

    def as_one_scan(self, passes: Passes) -> tuple[State, Pilot]:
        pilot, display = self._pilot(), Display(self.sizes.budget)
        show = self._shown_on(display)
        state = processes.as_one_scan(self.sizes, self._first_state(), pilot, passes, show)
        if show:
            jax.debug.callback(lambda _: display.close(), state.num_passes)
        return state, pilot

    def from_python(self, passes: Passes, model: Any, trial: Any) -> tuple[State, Pilot]:
        """A checkpoint knows the `model`, and the margins of `trial` episodes with fixed noise."""
        state, path, pilot = self._first_state(), self.request.checkpoint, None
        with contextlib.ExitStack() as stack:
            checkpoint = None
            if path is not None:
                settings = self.sizes, *jax.random.key_data(self.request.key).tolist()
                known = self.process, model, settings, trial, self.request.assume_same_model
                checkpoint = stack.enter_context(open_passes(path, *known))
                state, pilot = checkpoint.resume((state, Pilot.of(None))) or (state, None)
            pilot = pilot or self._pilot()

            def save(state: State) -> None:
                if checkpoint:
                    checkpoint.save((state, pilot), ended=True)

            save(state)  # a path that cannot be written fails before any pass
            show = self._shown_on(
                stack.enter_context(contextlib.closing(Display(self.sizes.budget)))
            )
            return processes.from_python(self.sizes, state, pilot, passes, show, save), pilot

    def judged(self, state: State, pilot: Pilot) -> tuple[Result, jax.Array]:
        """The result of splitting, and whether it stopped because sampling the draws wins."""
        return call_theirs(Function(_judged), self.sizes, state, pilot)

    def completed(self, state: State, pilot: Pilot, result: Result, trials: int) -> Result:
        result = call_theirs(Function(processes.checked), self.sizes, state, pilot, result)
        return dataclasses.replace(result, _margins=self.shapes.layout, num_retries=trials)


def _judged(sizes: Sizes, state: State, pilot: Pilot) -> tuple[Result, jax.Array]:
    return processes.result_of(sizes, state), processes.wins(sizes, state, pilot)


def _replayed(snapshot: Snapshot, *arguments: Any) -> Result:
    with snapshot.in_effect():
        return processes.with_answer(*arguments)


def _trial_margins(process: Process) -> np.ndarray:
    margins = jax.tree.leaves(process(jax.random.key(0)))
    return np.concatenate([np.ravel(margin) for margin in margins])


@kept(8)
def _surveyed(*_: Any) -> list[Keyed | None]:
    return []


def _as_cost(snapshot: Snapshot) -> Keyed | None:
    """The process as a cost of its draws, if `keyed` takes it. Finding the draws is slow."""
    leaves, structure = jax.tree.flatten(snapshot)
    known = _surveyed(structure, *(jnp.shape(a) if eqx.is_array(a) else a for a in leaves))
    if not known:
        try:
            with _checks.without_warnings():  # draws that stay noise only make the pilot lose
                known.append(dataclasses.replace(keyed(snapshot.function), simulate=None))
        except ValueError:
            known.append(None)
    return known[0] and dataclasses.replace(known[0], simulate=snapshot.function)
